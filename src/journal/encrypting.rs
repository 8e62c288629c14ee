//! Encrypts what is stored again, with today's key.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::{
    Error, Expect, Journal, Outcome, Result, WholeEvent,
    error::unless_damaged,
    format::record,
    keyring::Place,
    ledger::{Op, Rewrite, Subject},
    part::Part,
    reasons,
    store::PRIVATE,
};
use crate::event::{Delivery, Event, EventId};

const DOCUMENTS_PER_STEP: usize = 256;
/// Of an event's records, about so many bytes are in memory at once.
const BYTES_PER_WRITE: u64 = 4 << 20;
const DELIVERIES_PER_WRITE: usize = 256;
/// A rewrite starts again if the event changes under it, as in a replay or a cancellation.
const TRIES: usize = 10;

fn parts_of(delivery: &Delivery) -> impl Iterator<Item = Part> + use<> {
    let number = delivery.number;
    let attempts = (1..=delivery.attempts.min(Part::ATTEMPT_SLOTS))
        .map(move |attempt| Part::attempt(number, attempt));
    [
        Part::Body { delivery: number },
        Part::reply(number),
        Part::rule_error(number),
    ]
    .into_iter()
    .chain(attempts)
}

/// How many of the first deliveries one write takes.
fn affordable(deliveries: &[Delivery]) -> usize {
    let mut size = 0;
    let fitting = deliveries
        .iter()
        .take(DELIVERIES_PER_WRITE)
        .take_while(|delivery| {
            let fits = size < BYTES_PER_WRITE;
            size += delivery.records_size();
            fits
        });
    fitting.count()
}

impl Journal {
    /// Removed events stay in the embedded log as they were written. So a job begins a new file, whose
    /// number this gives, and ends with [`delete_files_before`](Self::delete_files_before) that.
    pub async fn begin_file(&self) -> Result<u32> {
        self.store.begin_file().await
    }

    /// Call it until it gives true.
    pub async fn delete_files_before(&self, file: u32) -> Result<bool> {
        self.store.delete_files_before(file).await
    }

    /// False if there was nothing to do.
    pub async fn encrypt_event(&self, id: EventId) -> Result<bool> {
        for _ in 0..TRIES {
            if let Some(has_changed) = self.try_to_encrypt(id).await? {
                return Ok(has_changed);
            }
        }
        Err(Error::Unavailable(format!("the event {id} keeps changing")))
    }

    /// `None` if the event has changed meanwhile.
    async fn try_to_encrypt(&self, id: EventId) -> Result<Option<bool>> {
        let Some(WholeEvent { event, deliveries }) = self.store.with_deliveries(&[id]).await?.pop()
        else {
            return Ok(Some(false));
        };
        let mut has_changed = false;
        let mut own_parts = &[Part::Request, Part::Head][..];
        let mut rest = &deliveries[..];
        while !(own_parts.is_empty() && rest.is_empty()) {
            let step;
            (step, rest) = rest.split_at(affordable(rest));
            if let Some(rewrite) = self
                .rewrite_of(&event, std::mem::take(&mut own_parts), step)
                .await?
            {
                match self
                    .store
                    .write(Op::Rewrite(Subject::of(&event), Box::new(rewrite)))
                    .await?
                {
                    Outcome::Done(1) => has_changed = true,
                    _ => return Ok(None),
                }
            }
        }
        Ok(Some(has_changed))
    }

    /// `None` if all is as it should be. A damaged record stays as it is.
    async fn rewrite_of(
        &self,
        event: &Event,
        own_parts: &[Part],
        deliveries: &[Delivery],
    ) -> Result<Option<Rewrite>> {
        let keyring = self.keyring();
        let parts = own_parts
            .iter()
            .copied()
            .chain(deliveries.iter().flat_map(parts_of));
        let wanted = Vec::from_iter(parts.map(|part| (event.id, part)));
        let mut stored = self.store.parts(&wanted).await?;
        for record in &mut stored {
            record.take_if(|record| keyring.is_current(record) || !record::is_readable(record));
        }
        let plain = wanted.iter().zip(self.decrypt_all(&wanted, stored).await?);
        let records = Vec::from_iter(plain.filter_map(|((_, part), record)| {
            Some((*part, record.filter(|record| !record.is_empty())?))
        }));
        let has_old_reason = !own_parts.is_empty()
            && event
                .reason
                .as_ref()
                .is_some_and(|reason| !keyring.is_text_current(reason))
            || deliveries
                .iter()
                .any(|delivery| reasons::is_exposed(delivery, &keyring));
        Ok((!records.is_empty() || has_old_reason).then(|| Rewrite {
            body_kept: event.body_kept,
            deliveries: deliveries.to_vec(),
            records,
        }))
    }

    /// Takes some of the private documents before this key, and gives the key to go on from.
    pub async fn encrypt_documents(&self, before: Option<&str>) -> Result<Option<String>> {
        for prefix in PRIVATE.iter().rev() {
            let found = self
                .store
                .documents(prefix, before, DOCUMENTS_PER_STEP)
                .await?;
            if let Some((last, _)) = found.last() {
                try_join_all(
                    found
                        .iter()
                        .map(|(key, stored)| self.encrypt_document(key, stored)),
                )
                .await?;
                return Ok(Some(last.clone()));
            }
        }
        Ok(None)
    }

    /// Whoever has written it meanwhile has encrypted it.
    async fn encrypt_document(&self, key: &str, stored: &Bytes) -> Result<()> {
        let (keyring, place) = (self.keyring(), Place::Document(key));
        if !keyring.is_current(stored)
            && let Some(plain) = unless_damaged(keyring.decrypt(stored.clone(), place))?
        {
            let expect = Expect::Exactly(stored.clone());
            self.store
                .put_document(key, Some(keyring.encrypt(plain, place)), expect)
                .await?;
        }
        Ok(())
    }
}
