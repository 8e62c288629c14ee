//! An event, or one part of it, bound for one upstream.

use std::{borrow::Cow, fmt, sync::Arc};

use bytes::Bytes;
use serde::Serialize;
use utoipa::ToSchema;

use super::{DeliveryStatus, Entry, EventId, Timestamp};
use crate::secret;

/// No stored delivery or attempt takes more than this besides its texts.
const DELIVERY_OVERHEAD: usize = 112;
const ATTEMPT_OVERHEAD: usize = 24;
const AWAITED_OVERHEAD: usize = 2;
const TURN_OVERHEAD: usize = 10;

/// The same over retries and replays, and different for each entry and each part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeliveryId {
    pub event: EventId,
    pub number: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Delivery {
    /// Counts its event's deliveries from 0. It never changes, and is never given out again.
    pub number: u32,
    pub upstream: Arc<str>,
    pub entry: Entry,
    /// Its number in a split batch; 0 otherwise.
    pub part: u32,
    pub is_split: bool,
    /// The type of its item in a batch, if that is not the event's type. Empty if it has none.
    pub item_kind: Option<Arc<str>>,
    /// An earlier delivery of the event takes the same part to the same upstream.
    pub repeats_part: bool,
    pub body: Body,
    /// A move has brought its body from another upstream's delivery, so no entry can work it out.
    pub is_carried: bool,
    /// The `drop_headers` of the entry that it was moved from, with commas between them.
    pub dropped_headers: Option<Arc<str>>,
    /// Its event's sender was to get the reply to its first attempt.
    pub awaited: Option<Awaited>,

    pub state: DeliveryState,
    /// The fence. A replay, cancel or move raises it, which voids the leases taken before.
    pub round: u32,
    /// From the journal's sequence. It orders the queue, and the line of an `order_key`.
    pub position: u64,
    /// Orders the queue before `position` does, so that tenants take turns. 0 where there are none.
    pub turn: u64,
    pub order_key: Option<u64>,
    pub priority: Priority,
    pub queued_at: Timestamp,
    /// An operator sent it on although its route is gone.
    pub routeless: bool,

    /// What the next attempt reports as its trigger.
    pub trigger: Trigger,
    pub attempts: u32,
    /// The attempts that count against the retry policy, which a replay starts afresh.
    pub failures: u32,
    /// A short first attempt is kept here, which saves most deliveries a record.
    pub first_attempt: Option<Attempt>,
    /// Stored bytes of its rewritten body, and of its other attempts.
    pub body_record_size: u32,
    pub attempt_records_size: u32,
}

/// What follows if the attempt that a sender waits for fails, or is never made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Awaited {
    ThenDead,
    ThenRetried,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Body {
    Original,
    /// Made by `split` or `transform`.
    Rewritten {
        size: u64,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum DeliveryState {
    Waiting(Due),
    /// A lane has claimed it. Leases are kept apart from the record, which still says `Waiting`.
    Leased(Due),
    Held(HoldCause),
    Delivered,
    Dead {
        cause: DeadCause,
        reason: Arc<str>,
    },
    Moved,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Due {
    /// As soon as its turn comes, whatever the clock says.
    Now,
    At(Timestamp),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HoldCause {
    RouteGone,
    /// Its entry set or dropped headers, and is gone or cannot be told from another.
    EntryGone,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeadCause {
    GaveUp,
    Cancelled,
    RuleFailed,
    Damaged,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    #[default]
    Live,
    /// Queued by a bulk job, so live traffic goes first.
    Bulk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Trigger {
    Initial,
    Retry,
    Replay,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct Attempt {
    /// From 1.
    pub number: u32,
    pub trigger: Trigger,
    #[schema(value_type = String, format = DateTime)]
    pub started_at: Timestamp,
    pub duration_ms: u32,
    /// The upstream's HTTP status, if it answered.
    pub status: Option<u16>,
    pub error: Option<String>,
    /// The start of the upstream's reply.
    pub reply: String,
    /// A reused connection closed without an answer, and the request was sent again on a new one.
    pub resent: bool,
}

/// A delivery that a route's rules ask for.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub upstream: Arc<str>,
    pub entry: Entry,
    pub part: u32,
    pub is_split: bool,
    pub item_kind: Option<Arc<str>>,
    pub body: Option<Bytes>,
    pub is_carried: bool,
    pub dropped_headers: Option<Arc<str>>,
    pub order_key: Option<u64>,
    pub turn: u64,
    /// A rule failed on this payload, so the delivery is dead from the start.
    pub failure: Option<Arc<str>>,
    /// The node that holds the request makes the first attempt. No lane claims it before this time.
    pub awaited: Option<(Awaited, Timestamp)>,
}

impl Delivery {
    /// As it is before it is first queued.
    pub fn planned(number: u32, plan: &Plan, at: Timestamp) -> Self {
        Self {
            number,
            upstream: plan.upstream.clone(),
            entry: plan.entry.clone(),
            part: plan.part,
            is_split: plan.is_split,
            item_kind: plan.item_kind.clone(),
            repeats_part: false,
            body: Body::Original,
            is_carried: plan.is_carried,
            dropped_headers: plan.dropped_headers.clone(),
            awaited: plan.awaited.map(|(awaited, _)| awaited),
            state: DeliveryState::Waiting(plan.awaited.map_or(Due::Now, |(_, end)| Due::At(end))),
            round: 0,
            position: 0,
            turn: plan.turn,
            order_key: plan.order_key,
            priority: Priority::Live,
            queued_at: at,
            routeless: false,
            trigger: Trigger::Initial,
            attempts: 0,
            failures: 0,
            first_attempt: None,
            body_record_size: 0,
            attempt_records_size: 0,
        }
    }

    pub fn status(&self) -> DeliveryStatus {
        self.state.status()
    }

    pub fn is_pending(&self) -> bool {
        self.status() == DeliveryStatus::Pending
    }

    /// Whether it is wrong to send it once its sender has stopped waiting, unless an operator says so.
    pub fn is_now_or_never(&self) -> bool {
        self.awaited == Some(Awaited::ThenDead) && self.round == 0
    }

    /// Whether the attempt that its sender waits for may be under way.
    pub fn is_reserved(&self) -> bool {
        let is_untouched = self.round == 0 && self.attempts == 0;
        self.awaited.is_some()
            && is_untouched
            && matches!(self.state, DeliveryState::Waiting(Due::At(_)))
    }

    pub fn is_rewritten(&self) -> bool {
        self.body != Body::Original
    }

    pub fn next_attempt_at(&self) -> Option<Timestamp> {
        match self.state {
            DeliveryState::Waiting(due) | DeliveryState::Leased(due) => match due {
                Due::Now => Some(self.queued_at),
                Due::At(time) => Some(time),
            },
            _ => None,
        }
    }

    /// Whether some of its attempts are in records of their own.
    pub fn has_attempt_records(&self) -> bool {
        self.attempts > u32::from(self.first_attempt.is_some())
    }

    /// The most that its own record takes when stored.
    pub fn state_size(&self) -> u64 {
        let reason = match &self.state {
            DeliveryState::Dead { reason, .. } => reason.len(),
            _ => 0,
        };
        let attempt = match &self.first_attempt {
            Some(attempt) => ATTEMPT_OVERHEAD + attempt.text_size(),
            None => 0,
        };
        fixed_size(
            &self.upstream,
            &self.entry,
            [&self.dropped_headers, &self.item_kind],
        ) + (reason + attempt + size_of_extras(self.awaited.is_some(), self.turn)) as u64
    }

    pub fn records_size(&self) -> u64 {
        u64::from(self.body_record_size) + u64::from(self.attempt_records_size)
    }
}

fn size_of_extras(is_awaited: bool, turn: u64) -> usize {
    AWAITED_OVERHEAD * usize::from(is_awaited) + TURN_OVERHEAD * usize::from(turn > 0)
}

fn fixed_size(upstream: &str, entry: &Entry, optional_texts: [&Option<Arc<str>>; 2]) -> u64 {
    let texts: usize = optional_texts
        .into_iter()
        .flatten()
        .map(|text| text.len() + 4)
        .sum();
    let name = entry.name().map_or(0, |name| name.len());
    (DELIVERY_OVERHEAD + upstream.len() + name + texts) as u64
}

impl Plan {
    /// The [`Delivery::state_size`] that it starts with.
    pub fn state_size(&self) -> u64 {
        let reason = self.failure.as_ref().map_or(0, |reason| reason.len());
        fixed_size(
            &self.upstream,
            &self.entry,
            [&self.dropped_headers, &self.item_kind],
        ) + (reason + size_of_extras(self.awaited.is_some(), self.turn)) as u64
    }
}

impl DeliveryState {
    pub fn status(&self) -> DeliveryStatus {
        match self {
            Self::Waiting(_) | Self::Leased(_) | Self::Held(_) => DeliveryStatus::Pending,
            Self::Delivered => DeliveryStatus::Delivered,
            Self::Dead { .. } => DeliveryStatus::Dead,
            Self::Moved => DeliveryStatus::Moved,
        }
    }

    /// Why it is held or dead.
    pub fn reason(&self) -> Option<&str> {
        match self {
            Self::Held(HoldCause::RouteGone) => Some("its route is not in the config"),
            Self::Held(HoldCause::EntryGone) => Some(
                "its entry of `to` had headers of its own, and is gone or cannot be told from \
                 another; put the entry back, or replay the event",
            ),
            Self::Dead { reason, .. } => Some(reason),
            _ => None,
        }
    }

    pub fn cancelled() -> Self {
        Self::Dead {
            cause: DeadCause::Cancelled,
            reason: "cancelled by an operator".into(),
        }
    }

    pub fn mark_leased(&mut self) {
        if let Self::Waiting(due) = *self {
            *self = Self::Leased(due);
        }
    }
}

impl Attempt {
    /// One that format 1 stored, or an earlier config, may hold a secret of today's.
    pub fn mask(&mut self) {
        for text in self.error.iter_mut().chain([&mut self.reply]) {
            if let Cow::Owned(masked) = secret::mask_reply(text, std::iter::empty()) {
                *text = masked;
            }
        }
    }

    pub fn text_size(&self) -> usize {
        self.reply.len() + self.error.as_ref().map_or(0, String::len)
    }
}

impl Trigger {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Initial => "initial",
            Self::Retry => "retry",
            Self::Replay => "replay",
        }
    }
}

impl fmt::Display for DeliveryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}", self.event, self.number)
    }
}
