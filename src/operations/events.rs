//! Replays, cancels or erases one event.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use bytes::Bytes;
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    audit::Operator,
    case::Prepared,
    error::{Error, Result},
    filter::EventFilter,
    page::Page,
    replay::ReplayRequest,
    state::Operations,
};
use crate::{
    event::{
        Attempt, BodyKept, DeadCause, Delivery, DeliveryState, DeliveryStatus, Event, EventId,
        MAX_BODY, Request, Sequence, Status,
    },
    journal::{Order, Outcome, WholeEvent},
};

/// A page ends early once it holds this many deliveries, which only split batches reach.
const MAX_DELIVERIES_PER_PAGE: u64 = 20_000;
const MAX_ATTEMPTS_SHOWN: usize = 50_000;

#[derive(Serialize, ToSchema)]
pub struct Changed {
    #[schema(value_type = String)]
    id: EventId,
    /// How many deliveries were queued or cancelled.
    deliveries: usize,
    /// Those that a replay has queued deliveries for.
    #[serde(skip_serializing_if = "Option::is_none")]
    upstreams: Option<BTreeSet<String>>,
    /// Why a replay has left a delivery as it was: a rule for it fails now.
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<String>,
}

fn missing() -> Error {
    Error::NotFound("there is no such event; it may have passed its retention, or this may be a provider's ID, which the filter `provider_id` finds".into())
}

fn body_gone() -> Error {
    Error::Conflict(
        "its body is gone, because its route has keep_body = \"until_delivered\"".into(),
    )
}

/// Keeps a replay to the deliveries in `status`, as a job's filter does.
fn narrowed(
    request: ReplayRequest,
    status: Option<Status>,
    event: &Event,
) -> Result<ReplayRequest> {
    let Some(status) = status else {
        return Ok(request);
    };
    // `to` may be one of the event's own upstreams, or another.
    let upstream = request
        .to
        .clone()
        .filter(|name| event.deliveries.upstream(name).total() > 0);
    let counts = upstream.as_ref().map_or(event.deliveries.all(), |name| {
        event.deliveries.upstream(name)
    });
    match status.of_delivery() {
        Some(only) if counts.deliveries(only) == 0 => Err(Error::Conflict(format!(
            "it has no such {} delivery",
            status.as_str()
        ))),
        None if event.status() != status => Err(Error::Conflict(format!(
            "it is {}",
            event.status().as_str()
        ))),
        only if upstream.is_some() => Ok(ReplayRequest {
            to: None,
            upstream,
            only,
            ..request
        }),
        only => Ok(ReplayRequest { only, ..request }),
    }
}

/// The delivery that an operator most needs to know about.
fn most_troubled(deliveries: &[Delivery]) -> Option<&Delivery> {
    let tried = deliveries.iter().filter(|delivery| delivery.attempts > 0);
    tried.max_by_key(|delivery| match delivery.status() {
        DeliveryStatus::Pending => 3,
        DeliveryStatus::Dead => 2,
        DeliveryStatus::Delivered => 1,
        DeliveryStatus::Moved => 0,
    })
}

impl Operations {
    /// `written` is an event's ID, or `@` and a bookmark's name.
    async fn id_of(&self, written: &str) -> Result<EventId> {
        match written.strip_prefix('@') {
            Some(name) => self.find_bookmark(name).await,
            None => written.parse().map_err(|_| missing()),
        }
    }

    pub async fn event(&self, id: &str) -> Result<Event> {
        let id = self.id_of(id).await?;
        self.journal.event(id).await?.ok_or_else(missing)
    }

    pub async fn whole_event(&self, id: &str) -> Result<WholeEvent> {
        let id = self.id_of(id).await?;
        self.journal.whole_event(id).await?.ok_or_else(missing)
    }

    /// Newest first.
    pub async fn list_events(
        &self,
        chosen: &EventFilter,
        limit: usize,
        cursor: Option<EventId>,
    ) -> Result<Page<WholeEvent>> {
        let (filter, search) = (chosen.parse()?, self.search_for(chosen).await?);
        let cursor = cursor.map(Sequence::from);
        let list = (self.journal).list(&filter, &search, Order::NewestFirst, cursor, limit);
        let mut page = list.await?;
        page.truncate_to_budget(MAX_DELIVERIES_PER_PAGE, Event::delivery_count);
        let mut items = self.journal.with_deliveries(&page.events).await?;
        // An event may have moved on between the two reads.
        items.retain(|whole| filter.matches(&whole.event));
        let next = page.next.map(Sequence::key);
        Ok(Page { items, next })
    }

    /// For each event, the latest attempt of its most troubled delivery, with that one's upstream.
    pub async fn last_attempts(
        &self,
        events: &[WholeEvent],
    ) -> Result<HashMap<EventId, (Arc<str>, Attempt)>> {
        let chosen = Vec::from_iter(
            events
                .iter()
                .filter_map(|whole| Some((whole.event.id, most_troubled(&whole.deliveries)?))),
        );
        let attempts = self.journal.last_attempts(&chosen).await?;
        let found = chosen.into_iter().zip(attempts);
        Ok(found
            .filter_map(|((id, delivery), attempt)| {
                Some((id, (delivery.upstream.clone(), attempt?)))
            })
            .collect())
    }

    /// Each delivery's attempts, for as many deliveries as one answer may hold.
    pub async fn attempts(&self, whole: &WholeEvent) -> Result<Vec<Vec<Attempt>>> {
        let mut attempts = Vec::new();
        let mut count = 0;
        while attempts.len() < whole.deliveries.len() && count < MAX_ATTEMPTS_SHOWN {
            let rest = &whole.deliveries[attempts.len()..];
            let step = self.journal.attempts(whole.event.id, rest).await?;
            count += step.iter().map(Vec::len).sum::<usize>();
            attempts.extend(step);
        }
        Ok(attempts)
    }

    pub async fn request_with_body(&self, event: &Event) -> Result<Request> {
        let request = self.journal.request(event.id).await?;
        match event.has_lost_body(&request) {
            true => Err(body_gone()),
            false => Ok(request),
        }
    }

    pub async fn rewritten_body(&self, event: &Event, delivery: u32) -> Result<Bytes> {
        match event.body_kept {
            BodyKept::NoLonger => Err(body_gone()),
            _ => Ok(self.journal.rewritten_body(event.id, delivery).await?),
        }
    }

    /// The event's body without its content encoding.
    pub async fn decoded_body(&self, event: &Event) -> Result<Bytes> {
        let request = self.request_with_body(event).await?;
        self.compute(move || request.decoded_body(MAX_BODY))
            .await?
            .map_err(|why| Error::Conflict(why.to_string()))
    }

    pub async fn replay(
        &self,
        operator: &Operator,
        id: &str,
        request: ReplayRequest,
        status: Option<Status>,
    ) -> Result<Changed> {
        if let Some(name) = &request.to {
            self.require_upstream(name)?;
        }
        let event = self.event(id).await?;
        let request = narrowed(request, status, &event)?;
        let Prepared {
            write: replay,
            shortfall,
        } = self.prepare_replay(&event, &request).await?;
        let before = self.rounds_of(event.id).await?;

        let forced = replay
            .admission
            .as_ref()
            .and_then(|admission| admission.forced.clone());
        let action = if forced.is_some() { "force" } else { "replay" };
        let to = request.to.as_ref().map(|to| format!("to {to}"));
        let notes: Vec<_> = forced.into_iter().chain(to).collect();
        let detail = (!notes.is_empty()).then(|| notes.join("; "));
        self.audit(operator, action, event.id, detail).await?;

        match self.journal.replay(&event, replay).await? {
            Outcome::Done(deliveries) => Ok(Changed {
                id: event.id,
                deliveries,
                upstreams: Some(self.requeued_since(event.id, &before).await),
                problem: shortfall.map(|why| why.to_string()),
            }),
            Outcome::Duplicate { of } | Outcome::Resembles(of) => Err(Error::Conflict(format!(
                "it passes its checks now, but is a duplicate of {of}"
            ))),
            Outcome::Missing | Outcome::Full => Err(missing()),
        }
    }

    /// Each delivery's round, by number.
    async fn rounds_of(&self, id: EventId) -> Result<HashMap<u32, u32>> {
        let deliveries = self
            .journal
            .whole_event(id)
            .await?
            .into_iter()
            .flat_map(|whole| whole.deliveries);
        Ok(deliveries
            .map(|delivery| (delivery.number, delivery.round))
            .collect())
    }

    /// The upstreams of the deliveries that are new or have started again. The replay stands even if they cannot be read.
    async fn requeued_since(&self, id: EventId, rounds: &HashMap<u32, u32>) -> BTreeSet<String> {
        let whole = self.journal.whole_event(id).await.ok().flatten();
        let deliveries = whole.iter().flat_map(|whole| &whole.deliveries);
        deliveries
            .filter(|delivery| rounds.get(&delivery.number) != Some(&delivery.round))
            .filter(|delivery| {
                !matches!(
                    delivery.state,
                    DeliveryState::Moved
                        | DeliveryState::Dead {
                            cause: DeadCause::Cancelled | DeadCause::RuleFailed,
                            ..
                        }
                )
            })
            .map(|delivery| delivery.upstream.to_string())
            .collect()
    }

    /// Makes the event's pending deliveries dead: all of them, or those to `upstream`.
    pub async fn cancel(
        &self,
        operator: &Operator,
        id: &str,
        upstream: Option<Arc<str>>,
    ) -> Result<Changed> {
        let event = self.event(id).await?;
        let counts = match &upstream {
            Some(name) => event.deliveries.upstream(name),
            None => event.deliveries.all(),
        };
        if counts.deliveries(DeliveryStatus::Pending) == 0 {
            return Err(Error::Conflict(
                "the event has no such pending delivery".into(),
            ));
        }
        let detail = upstream.as_ref().map(|name| format!("to {name}"));
        self.audit(operator, "cancel", event.id, detail).await?;
        let Outcome::Done(deliveries) = self.journal.cancel(&event, upstream).await? else {
            return Err(missing());
        };
        Ok(Changed {
            id: event.id,
            deliveries,
            upstreams: None,
            problem: None,
        })
    }

    pub async fn erase(&self, operator: &Operator, id: &str) -> Result<()> {
        let event = self.event(id).await?;
        let detail = format!(
            "a {} event of route {}",
            event.status().as_str(),
            event.route
        );
        self.audit(operator, "erase", event.id, Some(detail))
            .await?;
        self.journal.erase(&event).await?;
        Ok(())
    }
}
