//! Removes the bodies of delivered events, on routes with `keep_body = "until_delivered"`.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::{
    Filter, Journal, Result, cost_of_reading, format,
    ledger::{Op, Subject},
    part::Part,
};
use crate::{
    event::{Event, EventId},
    log::Throttle,
};

const EVERY: Duration = Duration::from_secs(1);
/// On a shared journal, a scan of all events finds the bodies that a stopped node did not remove.
const ROUNDS_BETWEEN_FULL_SCANS: u64 = 60;
const BYTES_PER_STEP: u64 = 8 << 20;

impl Journal {
    /// It never returns.
    pub async fn drop_delivered_bodies(&self) {
        let complaints = Throttle::default();
        let mut noted_before = None;
        for round in 1_u64.. {
            tokio::time::sleep(EVERY).await;
            if self.is_shared() && round.is_multiple_of(ROUNDS_BETWEEN_FULL_SCANS) {
                self.context.note_due_body(EventId::MIN);
            }
            // An event is noted before its write is committed, so each note counts for two rounds.
            let noted = self.context.first_due_body.lock().take();
            let Some(first) = noted.into_iter().chain(noted_before).min() else {
                continue;
            };
            noted_before = noted;
            if let Err(error) = self.drop_bodies_from(first).await {
                self.context.note_due_body(first);
                if let Some(suppressed) = complaints.admit() {
                    tracing::warn!(%error, suppressed, "removing delivered bodies is held up");
                }
            }
        }
    }

    async fn drop_bodies_from(&self, first: EventId) -> Result<()> {
        let filter = Filter {
            body_due_to_go: true,
            ..Filter::default()
        };
        let mut cursor = Some(EventId::first_at(first.time() - EVERY).into());
        while cursor.is_some() {
            let mut page = self.step(&filter, cursor).await?;
            page.truncate_to_budget(BYTES_PER_STEP, cost_of_reading);
            self.drop_bodies(&page.events).await?;
            cursor = page.next;
        }
        Ok(())
    }

    async fn drop_bodies(&self, events: &[Event]) -> Result<()> {
        let wanted = Vec::from_iter(events.iter().map(|event| (event.id, Part::Request)));
        let requests = self.parts(&wanted).await?;
        // Nothing is left of a request that is damaged.
        let heads = tokio::task::spawn_blocking(move || {
            let decoded = requests
                .into_iter()
                .map(|stored| format::decode_request(&stored?).ok());
            Vec::from_iter(decoded.map(|found| {
                found
                    .map(|(route, request)| format::encode_request(&route, &request.without_body()))
                    .unwrap_or_default()
            }))
        });
        let ops = events
            .iter()
            .zip(heads.await?)
            .map(|(event, head)| Op::DropBody(Subject::of(event), head));
        try_join_all(ops.map(|op| self.store.write(op))).await?;
        Ok(())
    }
}
