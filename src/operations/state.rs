//! The running parts that every operation works on. Each file adds its operations as methods.

use std::sync::Arc;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::{
    activity::Activity,
    error::{Error, Result},
    settings::Settings,
};
use crate::{
    delivery::Dispatcher,
    event::{EventId, Timestamp},
    ingress::Ingress,
    journal::Journal,
    net::CertificateStore,
    route::EntryHistories,
    tenant::Tenants,
};

pub struct Operations {
    pub settings: watch::Receiver<Arc<Settings>>,
    pub journal: Arc<Journal>,
    pub ingress: Arc<Ingress>,
    pub dispatcher: Arc<Dispatcher>,
    pub entries: Arc<EntryHistories>,
    pub tenants: Arc<Tenants>,
    /// The public listener's, for URLs where the config gives no public one.
    pub origin: String,
    /// Of the public listener and of the admin listener.
    pub certificates: [Arc<CertificateStore>; 2],
    pub stopping: CancellationToken,
    pub started_at: Timestamp,
    /// Tells this process from the others that share its journal.
    pub node: EventId,
    pub job_added: Notify,
    pub activity: Activity,
}

impl Operations {
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    pub(super) fn require_upstream(&self, name: &str) -> Result<()> {
        if self.settings().upstreams.contains_key(name) {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the config has no upstream `{}`",
            crate::text::clip(name, 64)
        )))
    }

    pub(super) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        self.ingress.compute(work).await.map_err(Error::Unavailable)
    }
}
