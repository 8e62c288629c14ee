//! One node's turn to deal with the authority, and the challenges that all answer meanwhile.
//!
//! The holder keeps rewriting its record. Another takes over when that has stood still for long
//! enough by its own clock, so the nodes' clocks need not agree.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::{sync::Mutex, time::Instant};

use crate::journal::{self, Expect, Journal};

const BEAT: Duration = Duration::from_secs(3);
const ABANDONED_AFTER: Duration = Duration::from_secs(20);

/// By domain, the digest that proves control of it, in hex.
pub type Challenges = BTreeMap<String, String>;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    is_taken: bool,
    beat: u64,
    challenges: Challenges,
}

/// A node's view of whose turn it is.
pub struct Lookout {
    journal: Arc<Journal>,
    key: String,
    /// The record as last seen, and since when it has been so.
    seen: Option<(Record, Bytes, Instant)>,
}

pub struct Turn {
    journal: Arc<Journal>,
    key: String,
    written: Mutex<(Record, Bytes)>,
}

impl Lookout {
    pub fn new(journal: Arc<Journal>, key: String) -> Self {
        Self {
            journal,
            key,
            seen: None,
        }
    }

    /// The challenges of whoever has the turn.
    pub async fn look(&mut self) -> journal::Result<Challenges> {
        let found = match self.journal.document::<Record>(&self.key).await {
            Err(journal::Error::Damaged(_)) => {
                self.journal.remove_document(&self.key).await.map(|()| None)
            }
            found => found,
        };
        self.seen = found?.map(|(record, stored)| {
            let same = self.seen.as_ref().filter(|(_, seen, _)| *seen == stored);
            let since = same.map_or_else(Instant::now, |(_, _, since)| *since);
            (record, stored, since)
        });
        let challenges = self
            .seen
            .as_ref()
            .map(|(record, ..)| record.challenges.clone());
        Ok(challenges.unwrap_or_default())
    }

    /// `None` if another node has it, or has had it since the last look.
    pub async fn take(&self) -> journal::Result<Option<Turn>> {
        let expect = match &self.seen {
            None => Expect::Nothing,
            Some((record, _, since)) if record.is_taken && since.elapsed() < ABANDONED_AFTER => {
                return Ok(None);
            }
            Some((_, stored, _)) => Expect::Exactly(stored.clone()),
        };
        let record = Record {
            is_taken: true,
            beat: fastrand::u64(..),
            ..Record::default()
        };
        let stored = self
            .journal
            .put_document(&self.key, &record, expect)
            .await?;
        Ok(stored.map(|stored| Turn {
            journal: self.journal.clone(),
            key: self.key.clone(),
            written: Mutex::new((record, stored)),
        }))
    }
}

impl Turn {
    /// False if another node has taken over.
    async fn rewrite(&self, change: impl FnOnce(&mut Record)) -> journal::Result<bool> {
        let mut written = self.written.lock().await;
        let mut record = Record {
            beat: fastrand::u64(..),
            ..written.0.clone()
        };
        change(&mut record);
        let expect = Expect::Exactly(written.1.clone());
        let stored = self
            .journal
            .put_document(&self.key, &record, expect)
            .await?;
        let Some(stored) = stored else {
            return Ok(false);
        };
        *written = (record, stored);
        Ok(true)
    }

    pub async fn publish(&self, challenges: &Challenges) -> Result<(), String> {
        match self
            .rewrite(|record| record.challenges = challenges.clone())
            .await
        {
            Ok(true) => Ok(()),
            Ok(false) => Err("another node has taken the order over".into()),
            Err(error) => Err(format!(
                "cannot tell the other nodes of the challenge: {error}"
            )),
        }
    }

    /// Keeps the turn until `work` is done. Work that outlasts it goes on, because to drop an order
    /// that is nearly done costs more than a second certificate.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        let (done, mut is_done) = tokio::sync::oneshot::channel();
        let working = async {
            let result = work.await;
            let _ = done.send(());
            result
        };
        // It is never stopped in the middle of a write, after which the record would be unknown.
        let beating = async {
            while tokio::time::timeout(BEAT, &mut is_done).await.is_err() {
                let _ = self.rewrite(|_| {}).await;
            }
        };
        let (result, ()) = tokio::join!(working, beating);
        let release = |record: &mut Record| {
            record.is_taken = false;
            record.challenges.clear();
        };
        // If this fails, the turn is taken for abandoned soon.
        let _ = self.rewrite(release).await;
        result
    }
}
