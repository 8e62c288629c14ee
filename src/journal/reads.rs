//! Reading events, deliveries and their records.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use bytes::Bytes;

use super::{
    Error, Job, Journal, Payload, Periods, Result, Tallies, WholeEvent,
    claim::{Content, INLINE_RECORD},
    error::unless_damaged,
    format::{self, record},
    part::Part,
    records::decrypt_part,
};
use crate::event::{Attempt, Body, Delivery, Event, EventId, EventsByStatus, Reply, Request};

/// Attempts read at once; each may take over 1 KiB.
const ATTEMPTS_PER_STEP: u32 = 2000;
const BODIES_PER_STEP: usize = 1000;
const SMALL_EVENT: u64 = 64;

impl Journal {
    pub async fn whole_event(&self, id: EventId) -> Result<Option<WholeEvent>> {
        Ok(self.whole_events(&[id]).await?.pop())
    }

    /// The events as they are now, with their deliveries. Those that have gone are left out.
    pub async fn with_deliveries(&self, events: &[Event]) -> Result<Vec<WholeEvent>> {
        let ids: Vec<_> = events.iter().map(|event| event.id).collect();
        self.whole_events(&ids).await
    }

    pub async fn request(&self, id: EventId) -> Result<Request> {
        decode_request(self.part(id, Part::Request).await?).await
    }

    /// The body that `split` or `transform` made for one delivery.
    pub async fn rewritten_body(&self, id: EventId, delivery: u32) -> Result<Bytes> {
        decode_body(self.part(id, Part::Body { delivery }).await?).await
    }

    /// What the sender was given of this delivery's first attempt, if it was given anything.
    pub async fn reply(&self, id: EventId, delivery: u32) -> Result<Option<Reply>> {
        let found = self.parts(&[(id, Part::reply(delivery))]).await?.pop();
        match found.flatten() {
            Some(stored) => unless_damaged(decode(stored, format::decode_reply).await),
            None => Ok(None),
        }
    }

    /// Those of several deliveries, by number. One that is damaged is left out.
    pub async fn rewritten_bodies(
        &self,
        id: EventId,
        deliveries: &[u32],
    ) -> Result<HashMap<u32, Bytes>> {
        let mut bodies = HashMap::new();
        for step in deliveries.chunks(BODIES_PER_STEP) {
            let wanted = Vec::from_iter(step.iter().map(|&delivery| (id, Part::Body { delivery })));
            let records = self.parts(&wanted).await?;
            let opened = move || {
                Vec::from_iter(
                    records
                        .into_iter()
                        .map(|stored| record::open(&stored?).ok()),
                )
            };
            for (number, body) in step.iter().zip(tokio::task::spawn_blocking(opened).await?) {
                bodies.extend(body.map(|body| (*number, body)));
            }
        }
        Ok(bodies)
    }

    /// Reads what did not come with the job. A rewritten body is read without the original.
    pub async fn payload(&self, job: &Job) -> Result<Payload> {
        let payload = self.read_payload(job).await?;
        let body = payload.rewritten.as_ref().unwrap_or(&payload.request.body);
        // Another attempt has delivered it since this one's lease was voided.
        if job.may_lose_body && body.is_empty() && job.size_to_send() > 0 {
            return Err(Error::Unavailable(
                "the event's body is no longer kept".into(),
            ));
        }
        Ok(payload)
    }

    async fn read_payload(&self, job: &Job) -> Result<Payload> {
        let (head, body) = match (&job.content, job.delivery.body) {
            (Content::Request(request), Body::Original) => {
                return Ok(Payload::original(request.clone()));
            }
            (_, Body::Original) => {
                let request = Box::pin(self.request(job.event)).await?;
                return Ok(Payload::original(Arc::new(request)));
            }
            (Content::Records { head, body }, _) => {
                let keyring = self.context.keyring.load();
                let decrypt =
                    |part, stored: &Bytes| decrypt_part(&keyring, job.event, part, stored.clone());
                let delivery = job.delivery.number;
                (
                    Some(decrypt(Part::Head, head)?),
                    decrypt(Part::Body { delivery }, body)?,
                )
            }
            _ => Box::pin(self.head_and_body(job)).await?,
        };
        let request = match head.filter(|head| record::is_intact(head)) {
            Some(head) => decode_request(head).await?,
            None => Box::pin(self.request(job.event)).await?,
        };
        Ok(Payload {
            request: Arc::new(request),
            rewritten: Some(decode_body(body).await?),
        })
    }

    /// Whether nothing has paused, cancelled, moved or erased a job since its claim.
    pub async fn may_still_go(&self, job: &Job) -> Result<bool> {
        if self.is_paused(&job.delivery.upstream).await? {
            return Ok(false);
        }
        let Some(event) = self.event(job.event).await? else {
            return Ok(false);
        };
        // This spares most parts of a large batch a read of all its deliveries.
        let counts = event.deliveries.upstream(&job.delivery.upstream);
        if counts.dead + counts.moved == 0 && event.delivery_count() > SMALL_EVENT {
            return Ok(true);
        }
        let whole = self.store.with_deliveries(&[job.event]).await?;
        let mut deliveries = whole.iter().flat_map(|whole| &whole.deliveries);
        Ok(deliveries
            .any(|now| (now.number, now.round) == (job.delivery.number, job.delivery.round)))
    }

    async fn head_and_body(&self, job: &Job) -> Result<(Option<Bytes>, Bytes)> {
        let delivery = job.delivery.number;
        let wanted = [Part::Head, Part::Body { delivery }].map(|part| (job.event, part));
        let mut records = self.parts(&wanted).await?.into_iter();
        let head = records.next().flatten();
        Ok((head, records.next().flatten().ok_or_else(missing)?))
    }

    async fn part(&self, id: EventId, part: Part) -> Result<Bytes> {
        let found = self.parts(&[(id, part)]).await?.pop();
        found.flatten().ok_or_else(missing)
    }

    /// The attempts that are kept of each of the first deliveries, oldest first. It takes as many
    /// deliveries as one bounded read allows, and at least one.
    pub async fn attempts(&self, id: EventId, of: &[Delivery]) -> Result<Vec<Vec<Attempt>>> {
        let mut expected = 0;
        let affordable = of.iter().take_while(|delivery| {
            let is_affordable = expected < ATTEMPTS_PER_STEP;
            expected += delivery.attempts.min(Part::ATTEMPT_SLOTS);
            is_affordable
        });
        let deliveries = &of[..affordable.count()];
        let with_records: Vec<_> = deliveries
            .iter()
            .filter(|delivery| delivery.has_attempt_records())
            .map(|delivery| delivery.number)
            .collect();
        let mut recorded = self.recorded_attempts(id, &with_records).await?;
        let attempts_of = |delivery: &Delivery| {
            let mut attempts = recorded.remove(&delivery.number).unwrap_or_default();
            attempts.extend(delivery.first_attempt.clone());
            attempts.sort_by_key(|attempt| attempt.number);
            attempts
        };
        Ok(deliveries.iter().map(attempts_of).collect())
    }

    /// The latest attempt of each of these deliveries, if it has had one that can be read.
    pub async fn last_attempts(&self, of: &[(EventId, &Delivery)]) -> Result<Vec<Option<Attempt>>> {
        let inline = |delivery: &Delivery| {
            delivery
                .first_attempt
                .clone()
                .filter(|_| delivery.attempts == 1)
        };
        let is_recorded = |delivery: &Delivery| delivery.attempts > 0 && inline(delivery).is_none();
        let recorded = of.iter().filter(|(_, delivery)| is_recorded(delivery));
        let wanted = Vec::from_iter(
            recorded.map(|(id, delivery)| (*id, Part::attempt(delivery.number, delivery.attempts))),
        );
        let mut records = self.parts(&wanted).await?.into_iter();
        let mut attempts = Vec::with_capacity(of.len());
        for (_, delivery) in of {
            let mut attempt = match is_recorded(delivery) {
                true => records
                    .next()
                    .flatten()
                    .and_then(|stored| format::decode_attempt(&stored).ok()),
                false => inline(delivery),
            };
            if let Some(attempt) = &mut attempt {
                attempt.mask();
            }
            attempts.push(attempt);
        }
        Ok(attempts)
    }

    /// Those in records of their own, by delivery.
    pub(super) async fn recorded_attempts(
        &self,
        id: EventId,
        deliveries: &[u32],
    ) -> Result<BTreeMap<u32, Vec<Attempt>>> {
        let mut attempts = BTreeMap::<_, Vec<_>>::new();
        if deliveries.is_empty() {
            return Ok(attempts);
        }
        let stored = self.store.attempts(id, deliveries).await?.into_iter();
        let (places, records): (Vec<_>, Vec<_>) = stored
            .map(|(part, record)| ((id, part), Some(record)))
            .unzip();
        for ((_, part), stored) in places.iter().zip(self.decrypt_all(&places, records).await?) {
            // One unreadable attempt is reported where it is found, and must not hide the event.
            if let Some(delivery) = part.delivery()
                && let Ok(mut attempt) = format::decode_attempt(&stored.unwrap_or_default())
            {
                attempt.mask();
                attempts.entry(delivery).or_default().push(attempt);
            }
        }
        Ok(attempts)
    }

    pub async fn tallies(&self) -> Result<Tallies> {
        self.store.tallies().await
    }

    /// The events that arrived in each period, by their status now.
    pub async fn traffic(&self, periods: Periods) -> Result<Vec<EventsByStatus>> {
        self.store.traffic(periods).await
    }

    /// Bytes on disk, which is more than what is live.
    pub async fn disk_size(&self) -> Result<u64> {
        self.store.disk_size().await
    }
}

impl Payload {
    fn original(request: Arc<Request>) -> Self {
        Self {
            request,
            rewritten: None,
        }
    }
}

fn missing() -> Error {
    Error::Damaged("it is missing".into())
}

async fn decode_request(stored: Bytes) -> Result<Request> {
    let (_, request) = decode(stored, format::decode_request).await?;
    Ok(request)
}

async fn decode_body(stored: Bytes) -> Result<Bytes> {
    decode(stored, record::open).await
}

/// Runs `read` here if the record is small, and on the blocking pool if not.
async fn decode<T: Send + 'static>(stored: Bytes, read: fn(&[u8]) -> Result<T>) -> Result<T> {
    if stored.len() <= INLINE_RECORD {
        return read(&stored);
    }
    tokio::task::spawn_blocking(move || read(&stored)).await?
}
