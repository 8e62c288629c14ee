//! A claimed delivery, the lease under which it is held, and the result that ends the lease.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::format;
use crate::event::{
    Attempt, Body, BodyKept, DeadCause, Delivery, DeliveryId, DeliveryState, Event, EventId,
    HoldCause, Priority, Reply, Request, Timestamp,
};

/// A body up to this size may come with its job. A larger one stays on disk until it is sent.
pub const INLINE_BODY: u64 = 64 << 10;

/// The same for the record of a rewritten body, which may be compressed.
pub const INLINE_RECORD: usize = 16 << 10;

/// Which due deliveries a claim takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pick {
    /// Those that have waited longest, of this priority before the other.
    InTurn(Priority),
    /// For a probe: the retry of this priority that has been due longest.
    DueRetry(Priority),
    /// For a probe: the last of this priority to have been queued.
    Newest(Priority),
}

#[derive(Default)]
pub struct Claim {
    pub jobs: Vec<Job>,
    /// How long until more is due, if any is known of.
    pub wait: Option<Duration>,
}

/// A delivery with what its attempt needs to know of its event.
#[derive(Clone)]
pub struct Job {
    pub event: EventId,
    pub route: Arc<str>,
    pub tenant: Option<Arc<str>>,
    pub(super) event_kind: Option<Arc<str>>,
    pub verified: bool,
    pub is_unsigned: bool,
    pub received_at: Timestamp,
    pub delivery: Delivery,
    pub(super) body_size: u64,
    pub(super) has_head: bool,
    pub(super) may_lose_body: bool,
    pub(super) content: Content,
    pub(super) lease: Lease,
}

/// What a store had at hand of a job's bytes.
#[derive(Clone)]
pub enum Content {
    Unread,
    Request(Arc<Request>),
    /// The stored head and rewritten body.
    Records {
        head: Bytes,
        body: Bytes,
    },
}

/// The bytes of a job.
pub struct Payload {
    /// Its body may be left out if there is a rewritten one.
    pub request: Arc<Request>,
    pub rewritten: Option<Bytes>,
}

#[derive(Clone, Default)]
pub struct Lease {
    /// Tells this claim from a later one of the same delivery.
    pub token: i64,
    pub holder: Holder,
    /// For a lease that can run out. The store renews it for as long as any job has it.
    pub expiry: Option<Arc<Expiry>>,
    /// What the claim read, for a store that would otherwise read it again to apply the result.
    pub seen: Option<Arc<(Event, Delivery)>>,
}

/// Who makes the attempt.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Holder {
    #[default]
    Lane,
    /// Outside the process, since this time. It may report twice, or late.
    Consumer(Timestamp),
    /// The node at which the sender waits. It has no token: the delivery is simply not due yet.
    Responder,
}

pub struct Expiry(pub Mutex<Instant>);

/// How an attempt ended, or why none was made.
#[derive(Clone)]
pub struct Settlement {
    pub(super) delivery: DeliveryId,
    pub(super) upstream: Arc<str>,
    /// The result stands only if the lease still has this token, and the delivery this round.
    pub(super) token: i64,
    pub(super) round: u32,
    pub(super) holder: Holder,
    /// It stands only if the loan has not been extended after all.
    pub(super) is_lapse: bool,
    /// The record of what the sender was given.
    pub(super) reply: Option<Bytes>,
    pub(super) attempt: Option<Attempt>,
    pub(super) next: Next,
    pub(super) is_in_line: bool,
    pub(super) seen: Option<Arc<(Event, Delivery)>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Next {
    Delivered,
    /// By the steady clock, since the wall clock may step before this is stored.
    Retry(Instant),
    /// As `Retry`, but without using up one of the retry policy's attempts.
    Postpone(Instant),
    Dead {
        cause: DeadCause,
        reason: String,
    },
    Hold(HoldCause),
    /// No attempt was made, and it waits for its turn again.
    GiveBack,
}

impl Job {
    /// `None` unless the delivery is waiting.
    pub(super) fn new(event: &Event, mut delivery: Delivery, content: Content) -> Option<Self> {
        if !matches!(delivery.state, DeliveryState::Waiting(_)) {
            return None;
        }
        delivery.state.mark_leased();
        Some(Self {
            event: event.id,
            route: event.route.clone(),
            tenant: event.tenant.clone(),
            may_lose_body: event.body_kept != BodyKept::ForRetention,
            event_kind: event.kind.clone(),
            verified: event.verified,
            is_unsigned: event.is_unsigned,
            received_at: event.received_at,
            delivery,
            body_size: event.body_size,
            has_head: event.has_head,
            content,
            lease: Lease::default(),
        })
    }

    pub fn id(&self) -> DeliveryId {
        DeliveryId {
            event: self.event,
            number: self.delivery.number,
        }
    }

    /// The type of its item in a batch, or else of its event.
    pub fn kind(&self) -> Option<&str> {
        self.delivery
            .item_kind
            .as_deref()
            .or(self.event_kind.as_deref())
            .filter(|kind| !kind.is_empty())
    }

    pub fn lease_token(&self) -> i64 {
        self.lease.token
    }

    /// The bytes of body that are sent.
    pub fn size_to_send(&self) -> u64 {
        match self.delivery.body {
            Body::Original => self.body_size,
            Body::Rewritten { size } => size,
        }
    }

    /// The bytes of body that reading its [`Payload`] brings into memory.
    pub fn size_to_read(&self) -> u64 {
        match (&self.content, self.delivery.body) {
            (Content::Request(_), Body::Original) => 0,
            (_, Body::Original) => self.body_size,
            (_, Body::Rewritten { size }) if self.has_head => size,
            (_, Body::Rewritten { size }) => size + self.body_size,
        }
    }

    /// False once another node may have taken it over, as after a long stall.
    pub fn has_lease(&self) -> bool {
        let expiry = self.lease.expiry.as_ref();
        expiry.is_none_or(|expiry| *expiry.0.lock() > Instant::now())
    }

    pub fn settlement(&self, attempt: Option<Attempt>, next: Next) -> Settlement {
        Settlement {
            delivery: self.id(),
            upstream: self.delivery.upstream.clone(),
            token: self.lease.token,
            round: self.delivery.round,
            holder: self.lease.holder,
            is_lapse: false,
            reply: None,
            attempt,
            next,
            is_in_line: self.delivery.order_key.is_some(),
            seen: self.lease.seen.clone(),
        }
    }
}

impl Settlement {
    /// For a loan that was seen to have run out.
    pub fn into_lapse(self) -> Self {
        Self {
            is_lapse: true,
            ..self
        }
    }

    pub fn with_reply(self, reply: &Reply) -> Self {
        let reply = Some(format::encode_reply(reply));
        Self { reply, ..self }
    }
}
