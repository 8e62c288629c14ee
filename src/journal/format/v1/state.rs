//! An event with its deliveries, in records and in exports.

use std::{collections::HashSet, net::IpAddr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::event::{
    self, Body, DeadCause, DeliveryState, DeliveryTotals, Due, Entry, EventId, HoldCause, Priority,
    Timestamp,
};

/// The due time of a delivery whose route is missing from the config.
const NEVER: Timestamp = Timestamp::MAX;
const CANCELLED: &str = "cancelled by an operator";
const DAMAGED: [&str; 2] = [
    "the stored record is damaged",
    "the request could not be built",
];

#[derive(Serialize, Deserialize)]
pub struct Event {
    id: EventId,
    route: Arc<str>,
    #[serde(rename = "type")]
    kind: Option<Arc<str>>,
    provider_id: Option<Arc<str>>,
    received_at: Timestamp,
    changed_at: Timestamp,
    client_ip: IpAddr,
    verified: bool,
    disposition: Disposition,
    reason: Option<String>,
    body_size: u64,
    /// With its deliveries' bodies and attempts, but not their states.
    stored_size: u64,
    marker: Option<([u8; 16], Timestamp)>,
    deliveries: Vec<Delivery>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Disposition {
    Accepted,
    Rejected,
    DuplicateOf(EventId),
    Salvaged,
}

#[derive(Serialize, Deserialize)]
struct Delivery {
    upstream: Arc<str>,
    target: u16,
    part: u32,
    status: DeliveryStatus,
    rewritten: bool,
    place: Option<Place>,
    due: Timestamp,
    attempts: u32,
    /// In a dead delivery, zero means that it was cancelled or that a rule failed.
    failures: u32,
    queued_at: Timestamp,
    trigger: Trigger,
    bulk: bool,
    routeless: bool,
    reason: Option<String>,
    first_attempt: Option<Attempt>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Place {
    key: u64,
    position: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum DeliveryStatus {
    Pending,
    Delivered,
    Dead,
    Moved,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Trigger {
    Initial,
    Retry,
    Replay,
}

#[derive(Serialize, Deserialize)]
pub struct Attempt {
    number: u32,
    trigger: Trigger,
    started_at: Timestamp,
    duration_ms: u32,
    status: Option<u16>,
    error: Option<String>,
    reply: String,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Marker {
    key: [u8; 16],
    event: EventId,
    expires: Timestamp,
}

impl Event {
    pub fn upgrade(self) -> (event::Event, Vec<event::Delivery>) {
        let deliveries = upgrade_deliveries(self.deliveries);
        let event = event::Event {
            is_unsigned: false,
            tenant: None,
            bookmark: None,
            secret: None,
            body_kept: event::BodyKept::ForRetention,
            id: self.id,
            sequence: self.id.into(),
            route: self.route,
            kind: self.kind,
            provider_id: self.provider_id,
            received_at: self.received_at,
            changed_at: self.changed_at,
            client_ip: self.client_ip,
            verified: self.verified,
            disposition: self.disposition.into(),
            reason: self.reason,
            body_size: self.body_size,
            own_size: self.stored_size,
            has_head: false,
            marker: self.marker.map(|(key, expires)| event::Marker {
                key,
                event: self.id,
                expires,
            }),
            deliveries: DeliveryTotals::of(&deliveries),
        };
        (event, deliveries)
    }

    pub fn downgrade(event: &event::Event, deliveries: &[event::Delivery]) -> Self {
        Self {
            id: event.id,
            route: event.route.clone(),
            kind: event.kind.clone(),
            provider_id: event.provider_id.clone(),
            received_at: event.received_at,
            changed_at: event.changed_at,
            client_ip: event.client_ip,
            verified: event.verified,
            disposition: event.disposition.into(),
            reason: event.reason.clone(),
            body_size: event.body_size,
            stored_size: event.own_size + event.deliveries.records_size,
            marker: event.marker.map(|marker| (marker.key, marker.expires)),
            deliveries: deliveries.iter().map(Delivery::downgrade).collect(),
        }
    }
}

fn upgrade_deliveries(stored: Vec<Delivery>) -> Vec<event::Delivery> {
    let split_entries: HashSet<_> = stored
        .iter()
        .filter(|delivery| delivery.part > 0)
        .map(|delivery| (delivery.upstream.clone(), delivery.target))
        .collect();
    let mut parts = HashSet::new();
    let mut deliveries = Vec::with_capacity(stored.len());
    for (number, delivery) in (0..).zip(stored) {
        deliveries.push(event::Delivery {
            is_split: split_entries.contains(&(delivery.upstream.clone(), delivery.target)),
            repeats_part: !parts.insert((delivery.upstream.clone(), delivery.part)),
            ..delivery.upgrade(number)
        });
    }
    deliveries
}

impl Delivery {
    fn upgrade(self, number: u32) -> event::Delivery {
        event::Delivery {
            awaited: None,
            turn: 0,
            is_carried: false,
            dropped_headers: None,
            item_kind: None,
            number,
            state: self.state(),
            upstream: self.upstream,
            entry: Entry {
                identity: None,
                position: self.target,
            },
            part: self.part,
            is_split: false,
            repeats_part: false,
            // The size was not kept. Without a head, the event's own body is budgeted instead.
            body: if self.rewritten {
                Body::Rewritten { size: 0 }
            } else {
                Body::Original
            },
            round: 0,
            // Those without a place go before all later deliveries, in the order of their events.
            position: self.place.map_or(0, |place| place.position),
            order_key: self.place.map(|place| place.key),
            priority: if self.bulk {
                Priority::Bulk
            } else {
                Priority::Live
            },
            queued_at: self.queued_at,
            routeless: self.routeless,
            trigger: self.trigger.into(),
            attempts: self.attempts,
            failures: self.failures,
            first_attempt: self.first_attempt.map(Into::into),
            body_record_size: 0,
            attempt_records_size: 0,
        }
    }

    fn state(&self) -> DeliveryState {
        match self.status {
            DeliveryStatus::Pending if self.due == NEVER => {
                DeliveryState::Held(HoldCause::RouteGone)
            }
            DeliveryStatus::Pending if self.trigger == Trigger::Retry => {
                DeliveryState::Waiting(Due::At(self.due))
            }
            DeliveryStatus::Pending => DeliveryState::Waiting(Due::Now),
            DeliveryStatus::Delivered => DeliveryState::Delivered,
            DeliveryStatus::Moved => DeliveryState::Moved,
            DeliveryStatus::Dead => {
                let reason = self.reason.as_deref().unwrap_or_default();
                let cause = match self.failures {
                    0 if reason == CANCELLED => DeadCause::Cancelled,
                    0 => DeadCause::RuleFailed,
                    _ if DAMAGED.iter().any(|text| reason.starts_with(text)) => DeadCause::Damaged,
                    _ => DeadCause::GaveUp,
                };
                let reason = reason.into();
                DeliveryState::Dead { cause, reason }
            }
        }
    }

    fn downgrade(delivery: &event::Delivery) -> Self {
        let (status, failures) = match delivery.state {
            // Format 1 would release it at once, under whichever entry has its position.
            DeliveryState::Held(HoldCause::EntryGone) => (DeliveryStatus::Dead, 0),
            // Format 1 would send it, however late.
            _ if delivery.is_pending() && delivery.is_now_or_never() => (DeliveryStatus::Dead, 0),
            DeliveryState::Waiting(_) | DeliveryState::Leased(_) | DeliveryState::Held(_) => {
                (DeliveryStatus::Pending, delivery.failures)
            }
            DeliveryState::Delivered => (DeliveryStatus::Delivered, 0),
            DeliveryState::Moved => (DeliveryStatus::Moved, 0),
            DeliveryState::Dead { cause, .. } => match cause {
                DeadCause::Cancelled | DeadCause::RuleFailed => (DeliveryStatus::Dead, 0),
                DeadCause::GaveUp | DeadCause::Damaged => {
                    (DeliveryStatus::Dead, delivery.failures.max(1))
                }
            },
        };
        Self {
            upstream: delivery.upstream.clone(),
            target: delivery.entry.position,
            part: delivery.part,
            status,
            rewritten: delivery.is_rewritten(),
            place: delivery.order_key.map(|key| Place {
                key,
                position: delivery.position,
            }),
            due: match delivery.state {
                DeliveryState::Held(HoldCause::RouteGone) => NEVER,
                _ => delivery.next_attempt_at().unwrap_or(delivery.queued_at),
            },
            attempts: delivery.attempts,
            failures,
            queued_at: delivery.queued_at,
            trigger: delivery.trigger.into(),
            bulk: delivery.priority == Priority::Bulk,
            routeless: delivery.routeless,
            reason: delivery.state.reason().map(Into::into),
            first_attempt: delivery.first_attempt.as_ref().map(Into::into),
        }
    }
}

impl From<Disposition> for event::Disposition {
    fn from(stored: Disposition) -> Self {
        match stored {
            Disposition::Accepted => Self::Accepted,
            Disposition::Rejected => Self::Rejected,
            Disposition::DuplicateOf(original) => Self::DuplicateOf(original),
            Disposition::Salvaged => Self::Salvaged,
        }
    }
}

impl From<event::Disposition> for Disposition {
    fn from(disposition: event::Disposition) -> Self {
        match disposition {
            event::Disposition::Accepted => Self::Accepted,
            event::Disposition::Rejected => Self::Rejected,
            event::Disposition::DuplicateOf(original) => Self::DuplicateOf(original),
            event::Disposition::Salvaged => Self::Salvaged,
        }
    }
}

impl From<Trigger> for event::Trigger {
    fn from(stored: Trigger) -> Self {
        match stored {
            Trigger::Initial => Self::Initial,
            Trigger::Retry => Self::Retry,
            Trigger::Replay => Self::Replay,
        }
    }
}

impl From<event::Trigger> for Trigger {
    fn from(trigger: event::Trigger) -> Self {
        match trigger {
            event::Trigger::Initial => Self::Initial,
            event::Trigger::Retry => Self::Retry,
            event::Trigger::Replay => Self::Replay,
        }
    }
}

impl From<Attempt> for event::Attempt {
    fn from(stored: Attempt) -> Self {
        Self {
            number: stored.number,
            trigger: stored.trigger.into(),
            started_at: stored.started_at,
            duration_ms: stored.duration_ms,
            status: stored.status,
            error: stored.error,
            reply: stored.reply,
            resent: false,
        }
    }
}

impl From<&event::Attempt> for Attempt {
    fn from(attempt: &event::Attempt) -> Self {
        Self {
            number: attempt.number,
            trigger: attempt.trigger.into(),
            started_at: attempt.started_at,
            duration_ms: attempt.duration_ms,
            status: attempt.status,
            error: attempt.error.clone(),
            reply: attempt.reply.clone(),
        }
    }
}

impl From<Marker> for event::Marker {
    fn from(stored: Marker) -> Self {
        Self {
            key: stored.key,
            event: stored.event,
            expires: stored.expires,
        }
    }
}

impl From<event::Marker> for Marker {
    fn from(marker: event::Marker) -> Self {
        Self {
            key: marker.key,
            event: marker.event,
            expires: marker.expires,
        }
    }
}
