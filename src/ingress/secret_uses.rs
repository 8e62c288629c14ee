//! When each of a route's secrets last verified a request on this node.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use crate::{
    event::{SecretId, Timestamp},
    provider::Provider,
};

/// Each secret's last use, in Unix milliseconds; 0 if never.
pub struct SecretUses(Vec<(SecretId, Arc<AtomicI64>)>);

impl SecretUses {
    pub fn new(provider: &Provider, earlier: Option<&Self>) -> Self {
        let carried_over = |id| {
            earlier
                .and_then(|earlier| earlier.find(id))
                .cloned()
                .unwrap_or_default()
        };
        Self(
            provider
                .secret_ids()
                .map(|id| (id, carried_over(id)))
                .collect(),
        )
    }

    fn find(&self, wanted: SecretId) -> Option<&Arc<AtomicI64>> {
        self.0
            .iter()
            .find(|(id, _)| *id == wanted)
            .map(|(_, last)| last)
    }

    pub fn note(&self, secret: SecretId, at: Timestamp) {
        if let Some(last) = self.find(secret) {
            last.store(at.millis(), Ordering::Relaxed);
        }
    }

    /// In the order of the config.
    pub fn all(&self) -> impl Iterator<Item = (SecretId, Option<Timestamp>)> {
        self.0.iter().map(|(id, last)| {
            let millis = last.load(Ordering::Relaxed);
            (*id, (millis > 0).then(|| Timestamp::from_millis(millis)))
        })
    }
}
