//! Events and deliveries, in records and in exports.

use std::{net::IpAddr, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    event::{
        self, Awaited, BodyKept, DeliveryState, DeliveryTotals, Due, EventId, SecretId, Timestamp,
    },
    journal::format::v1::{self, Disposition, Trigger},
};

/// Room for optional fields, each a tag and its bytes. Without any it takes one byte. The tag 2 is
/// not in use. Unknown tags are dropped, so a release that adds one must raise the format.
type Extras = Vec<(u8, Bytes)>;

const TENANT: u8 = 1;
const MATCHED_SECRET: u8 = 3;
/// Big-endian.
const TURN: u8 = 4;
/// Tags that have no bytes.
const UNSIGNED_EVENT: u8 = 5;
const CARRIED_DELIVERY: u8 = 6;
/// Its bytes are names with commas between them.
const DROPPED_HEADERS: u8 = 7;
const RESENT_ATTEMPT: u8 = 8;
const AWAITED_THEN_DEAD: u8 = 9;
const AWAITED_THEN_RETRIED: u8 = 10;
const BODY_UNTIL_DELIVERED: u8 = 11;
const BODY_DROPPED: u8 = 12;
/// Text.
const ITEM_TYPE: u8 = 13;
const BOOKMARK: u8 = 14;

fn flag(tag: u8, is_set: bool) -> Extras {
    match is_set {
        true => vec![(tag, Bytes::new())],
        false => Extras::new(),
    }
}

fn text_of(extras: &Extras, tag: u8) -> Option<Arc<str>> {
    let (_, bytes) = extras.iter().find(|(known, _)| *known == tag)?;
    Some(String::from_utf8_lossy(bytes).into())
}

fn array_of<const N: usize>(extras: &Extras, tag: u8) -> Option<[u8; N]> {
    let (_, bytes) = extras.iter().find(|(known, _)| *known == tag)?;
    bytes[..].try_into().ok()
}

fn has_flag(extras: &Extras, tag: u8) -> bool {
    extras.iter().any(|(known, _)| *known == tag)
}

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
    own_size: u64,
    has_head: bool,
    marker: Option<([u8; 16], Timestamp)>,
    extras: Extras,
}

/// An event's counts of its deliveries. The log and exports leave them out, since they follow.
#[derive(Serialize, Deserialize)]
pub struct Totals {
    by_upstream: Vec<(Arc<str>, DeliveryCounts)>,
    states_size: u64,
    records_size: u64,
}

#[derive(Serialize, Deserialize)]
pub struct DeliveryCounts {
    waiting: i64,
    held: i64,
    delivered: i64,
    dead: i64,
    moved: i64,
}

#[derive(Serialize, Deserialize)]
pub struct Delivery {
    number: u32,
    upstream: Arc<str>,
    entry: Option<EntryIdentity>,
    entry_position: u16,
    part: u32,
    is_split: bool,
    repeats_part: bool,
    rewritten_size: Option<u64>,
    state: State,
    round: u32,
    position: u64,
    order_key: Option<u64>,
    bulk: bool,
    queued_at: Timestamp,
    routeless: bool,
    trigger: Trigger,
    attempts: u32,
    failures: u32,
    first_attempt: Option<v1::Attempt>,
    body_record_size: u32,
    attempt_records_size: u32,
    extras: Extras,
}

/// Without extras it is written as in format 1. Only such a one is kept in its delivery's record.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    number: u32,
    trigger: Trigger,
    started_at: Timestamp,
    duration_ms: u32,
    status: Option<u16>,
    error: Option<String>,
    reply: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    extras: Extras,
}

#[derive(Serialize, Deserialize)]
struct EntryIdentity {
    name: Option<Arc<str>>,
    rules: u32,
    headers: Option<u32>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Waiting,
    WaitingUntil(Timestamp),
    Held(HoldCause),
    Delivered,
    Dead { cause: DeadCause, reason: Arc<str> },
    Moved,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HoldCause {
    RouteGone,
    EntryGone,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeadCause {
    GaveUp,
    Cancelled,
    RuleFailed,
    Damaged,
}

impl From<&event::Event> for Event {
    fn from(event: &event::Event) -> Self {
        let mut extras = flag(UNSIGNED_EVENT, event.is_unsigned);
        if let Some(tenant) = &event.tenant {
            extras.push((TENANT, Bytes::copy_from_slice(tenant.as_bytes())));
        }
        if let Some(secret) = &event.secret {
            extras.push((MATCHED_SECRET, Bytes::copy_from_slice(&secret.0)));
        }
        if let Some(name) = &event.bookmark {
            extras.push((BOOKMARK, Bytes::copy_from_slice(name.as_bytes())));
        }
        match event.body_kept {
            BodyKept::ForRetention => {}
            BodyKept::UntilDelivered => extras.push((BODY_UNTIL_DELIVERED, Bytes::new())),
            BodyKept::NoLonger => extras.push((BODY_DROPPED, Bytes::new())),
        }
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
            own_size: event.own_size,
            has_head: event.has_head,
            marker: event.marker.map(|marker| (marker.key, marker.expires)),
            extras,
        }
    }
}

impl From<Event> for event::Event {
    fn from(stored: Event) -> Self {
        let marker = stored.marker.map(|(key, expires)| event::Marker {
            key,
            event: stored.id,
            expires,
        });
        Self {
            kind: stored.kind,
            provider_id: stored.provider_id,
            changed_at: stored.changed_at,
            client_ip: stored.client_ip,
            verified: stored.verified,
            is_unsigned: has_flag(&stored.extras, UNSIGNED_EVENT),
            tenant: text_of(&stored.extras, TENANT),
            bookmark: text_of(&stored.extras, BOOKMARK),
            secret: array_of(&stored.extras, MATCHED_SECRET).map(SecretId),
            body_kept: match &stored.extras {
                extras if has_flag(extras, BODY_DROPPED) => BodyKept::NoLonger,
                extras if has_flag(extras, BODY_UNTIL_DELIVERED) => BodyKept::UntilDelivered,
                _ => BodyKept::ForRetention,
            },
            disposition: stored.disposition.into(),
            reason: stored.reason,
            body_size: stored.body_size,
            own_size: stored.own_size,
            has_head: stored.has_head,
            marker,
            ..Self::blank(stored.id, stored.route, stored.received_at)
        }
    }
}

impl From<&DeliveryTotals> for Totals {
    fn from(totals: &DeliveryTotals) -> Self {
        let upstreams = totals.by_upstream.iter();
        Self {
            by_upstream: upstreams
                .map(|(name, counts)| (name.clone(), counts.into()))
                .collect(),
            states_size: totals.states_size,
            records_size: totals.records_size,
        }
    }
}

impl From<Totals> for DeliveryTotals {
    fn from(stored: Totals) -> Self {
        let upstreams = stored.by_upstream.into_iter();
        Self {
            by_upstream: upstreams
                .map(|(name, counts)| (name, counts.into()))
                .collect(),
            states_size: stored.states_size,
            records_size: stored.records_size,
        }
    }
}

impl From<&event::DeliveryCounts> for DeliveryCounts {
    fn from(counts: &event::DeliveryCounts) -> Self {
        Self {
            waiting: counts.waiting,
            held: counts.held,
            delivered: counts.delivered,
            dead: counts.dead,
            moved: counts.moved,
        }
    }
}

impl From<DeliveryCounts> for event::DeliveryCounts {
    fn from(stored: DeliveryCounts) -> Self {
        Self {
            waiting: stored.waiting,
            held: stored.held,
            delivered: stored.delivered,
            dead: stored.dead,
            moved: stored.moved,
        }
    }
}

impl From<&event::Delivery> for Delivery {
    fn from(delivery: &event::Delivery) -> Self {
        let mut extras = flag(CARRIED_DELIVERY, delivery.is_carried);
        if let Some(names) = &delivery.dropped_headers {
            extras.push((DROPPED_HEADERS, Bytes::copy_from_slice(names.as_bytes())));
        }
        if let Some(kind) = &delivery.item_kind {
            extras.push((ITEM_TYPE, Bytes::copy_from_slice(kind.as_bytes())));
        }
        if let Some(awaited) = delivery.awaited {
            let tag = match awaited {
                Awaited::ThenDead => AWAITED_THEN_DEAD,
                Awaited::ThenRetried => AWAITED_THEN_RETRIED,
            };
            extras.push((tag, Bytes::new()));
        }
        if delivery.turn > 0 {
            extras.push((TURN, Bytes::copy_from_slice(&delivery.turn.to_be_bytes())));
        }
        let identity = delivery.entry.identity.as_ref();
        Self {
            number: delivery.number,
            upstream: delivery.upstream.clone(),
            entry: identity.map(|identity| EntryIdentity {
                name: identity.name.clone(),
                rules: identity.rules,
                headers: identity.headers,
            }),
            entry_position: delivery.entry.position,
            part: delivery.part,
            is_split: delivery.is_split,
            repeats_part: delivery.repeats_part,
            rewritten_size: match delivery.body {
                event::Body::Original => None,
                event::Body::Rewritten { size } => Some(size),
            },
            state: (&delivery.state).into(),
            round: delivery.round,
            position: delivery.position,
            order_key: delivery.order_key,
            bulk: delivery.priority == event::Priority::Bulk,
            queued_at: delivery.queued_at,
            routeless: delivery.routeless,
            trigger: delivery.trigger.into(),
            attempts: delivery.attempts,
            failures: delivery.failures,
            first_attempt: delivery.first_attempt.as_ref().map(Into::into),
            body_record_size: delivery.body_record_size,
            attempt_records_size: delivery.attempt_records_size,
            extras,
        }
    }
}

impl From<Delivery> for event::Delivery {
    fn from(stored: Delivery) -> Self {
        let identity = stored.entry.map(|identity| event::EntryIdentity {
            name: identity.name,
            rules: identity.rules,
            headers: identity.headers,
        });
        Self {
            number: stored.number,
            upstream: stored.upstream,
            entry: event::Entry {
                identity,
                position: stored.entry_position,
            },
            part: stored.part,
            is_split: stored.is_split,
            item_kind: text_of(&stored.extras, ITEM_TYPE),
            repeats_part: stored.repeats_part,
            is_carried: has_flag(&stored.extras, CARRIED_DELIVERY),
            dropped_headers: text_of(&stored.extras, DROPPED_HEADERS),
            awaited: stored.extras.iter().find_map(|(tag, _)| match *tag {
                AWAITED_THEN_DEAD => Some(Awaited::ThenDead),
                AWAITED_THEN_RETRIED => Some(Awaited::ThenRetried),
                _ => None,
            }),
            body: match stored.rewritten_size {
                None => event::Body::Original,
                Some(size) => event::Body::Rewritten { size },
            },
            state: stored.state.into(),
            round: stored.round,
            position: stored.position,
            turn: array_of(&stored.extras, TURN).map_or(0, u64::from_be_bytes),
            order_key: stored.order_key,
            priority: if stored.bulk {
                event::Priority::Bulk
            } else {
                event::Priority::Live
            },
            queued_at: stored.queued_at,
            routeless: stored.routeless,
            trigger: stored.trigger.into(),
            attempts: stored.attempts,
            failures: stored.failures,
            first_attempt: stored.first_attempt.map(Into::into),
            body_record_size: stored.body_record_size,
            attempt_records_size: stored.attempt_records_size,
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
            extras: flag(RESENT_ATTEMPT, attempt.resent),
        }
    }
}

impl From<Attempt> for event::Attempt {
    fn from(stored: Attempt) -> Self {
        Self {
            resent: has_flag(&stored.extras, RESENT_ATTEMPT),
            number: stored.number,
            trigger: stored.trigger.into(),
            started_at: stored.started_at,
            duration_ms: stored.duration_ms,
            status: stored.status,
            error: stored.error,
            reply: stored.reply,
        }
    }
}

impl From<&DeliveryState> for State {
    fn from(state: &DeliveryState) -> Self {
        match state {
            DeliveryState::Waiting(due) | DeliveryState::Leased(due) => match due {
                Due::Now => Self::Waiting,
                Due::At(time) => Self::WaitingUntil(*time),
            },
            DeliveryState::Held(cause) => Self::Held(match cause {
                event::HoldCause::RouteGone => HoldCause::RouteGone,
                event::HoldCause::EntryGone => HoldCause::EntryGone,
            }),
            DeliveryState::Delivered => Self::Delivered,
            DeliveryState::Dead { cause, reason } => Self::Dead {
                cause: match cause {
                    event::DeadCause::GaveUp => DeadCause::GaveUp,
                    event::DeadCause::Cancelled => DeadCause::Cancelled,
                    event::DeadCause::RuleFailed => DeadCause::RuleFailed,
                    event::DeadCause::Damaged => DeadCause::Damaged,
                },
                reason: reason.clone(),
            },
            DeliveryState::Moved => Self::Moved,
        }
    }
}

impl From<State> for DeliveryState {
    fn from(stored: State) -> Self {
        match stored {
            State::Waiting => Self::Waiting(Due::Now),
            State::WaitingUntil(time) => Self::Waiting(Due::At(time)),
            State::Held(HoldCause::RouteGone) => Self::Held(event::HoldCause::RouteGone),
            State::Held(HoldCause::EntryGone) => Self::Held(event::HoldCause::EntryGone),
            State::Delivered => Self::Delivered,
            State::Dead { cause, reason } => Self::Dead {
                cause: match cause {
                    DeadCause::GaveUp => event::DeadCause::GaveUp,
                    DeadCause::Cancelled => event::DeadCause::Cancelled,
                    DeadCause::RuleFailed => event::DeadCause::RuleFailed,
                    DeadCause::Damaged => event::DeadCause::Damaged,
                },
                reason,
            },
            State::Moved => Self::Moved,
        }
    }
}
