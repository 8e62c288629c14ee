//! The writes that the journal takes.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;

use crate::{
    event::{
        Body, BodyKept, Delivery, DeliveryId, DeliveryStatus, Entry, Event, EventId, Marker,
        MarkerKey, Plan, Priority, Request, SecretId, Timestamp,
    },
    journal::{
        Job, Settlement,
        claim::{Content, Holder},
        format::{self, record},
        inbox::Queued,
        part::Part,
    },
};

/// What an event's state and its keys are taken to add to its records' size.
pub(super) const EVENT_OVERHEAD: u64 = 200;
/// Changing a delivery takes about as long as writing this many bytes, and as much memory.
pub const DELIVERY_WEIGHT: u64 = 2 << 10;

const SMALL_BATCH: usize = 64;

pub enum Op {
    Append(Arc<NewEvent>, Comparison),
    /// Uses up the single-use signature of a genuine request that is refused.
    Spend(SingleUse),
    Settle(Settlement),
    Replay(Subject, Box<Replay>),
    Move(Subject, Box<Move>),
    /// Brings its retries forward, because the clock has stepped back by so much.
    Hasten(Subject, Duration),
    Cancel {
        event: Subject,
        upstream: Option<Arc<str>>,
    },
    /// What these deliveries were held for is back.
    Release {
        event: EventId,
        numbers: Vec<u32>,
    },
    Erase(Subject),
    /// Gives the event a name, or takes it away.
    Bookmark(EventId, Option<Arc<str>>),
    /// Writes records again, which encrypts them with today's key.
    Rewrite(Subject, Box<Rewrite>),
    /// Leaves the request as this record has it, without its body.
    DropBody(Subject, Bytes),
    /// The condition saves an event that was replayed since it was listed.
    Expire {
        event: Subject,
        unchanged_since: Timestamp,
    },
    Import(Box<ImportedEvent>),
    /// The rest of a history that was too long to come with its event.
    ImportAttempts {
        event: EventId,
        records: Vec<(Part, Bytes)>,
    },
    ImportMarkers(Vec<Marker>),
    /// Sends a delivery to the back of its line. Done to a whole line in turn, it sets its order.
    Requeue(DeliveryId),
}

/// An event that a write takes as a whole.
#[derive(Clone, Copy)]
pub struct Subject {
    pub id: EventId,
    /// As last seen. It tells how much work the write is.
    deliveries: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// So many deliveries were queued, cancelled or settled, or events removed or imported.
    Done(usize),
    Duplicate {
        of: EventId,
    },
    /// It looks like a duplicate, and has not been stored, since [`Comparison::Ask`] was given.
    Resembles(EventId),
    /// There is no such event.
    Missing,
    Full,
}

/// Plans whose bodies are already in their stored form, so the writer has nothing to compress.
#[derive(Default)]
pub struct Plans {
    pub(super) items: Vec<(Plan, Body)>,
    /// The request without its body, if any plan has a body of its own.
    pub(super) head: Option<Bytes>,
    size: u64,
}

/// What passing its route's checks makes known about an event.
#[derive(Clone, Default)]
pub struct Admission {
    pub verified: bool,
    pub secret: Option<SecretId>,
    pub is_unsigned: bool,
    pub kind: Option<Arc<str>>,
    pub provider_id: Option<Arc<str>>,
    /// The provider's identity for it.
    pub identity: Option<Marker>,
    /// Its ID alone, if its identity is more than that. Markers of format 1 are made of it.
    pub former_identity: Option<MarkerKey>,
    pub single_use: Option<SingleUse>,
    /// Those that its route names. A resend revives no delivery to another.
    pub upstreams: Arc<[Arc<str>]>,
    /// Why it would have been rejected, if an operator forced it through.
    pub forced: Option<String>,
}

/// A signed value that must not vouch for a second event.
#[derive(Clone, Copy)]
pub struct SingleUse {
    pub spent: Marker,
    /// Says that it was spent on this very payload, which was refused and so may come again.
    pub refused: Marker,
}

/// What is known of how a new event compares with the one whose identity it has.
#[derive(Clone, Copy)]
pub enum Comparison {
    /// The markers alone decide.
    Skip,
    Ask,
    Made(EventId, Likeness),
}

#[derive(Clone, Copy, Default)]
pub struct Likeness {
    /// It is no duplicate after all.
    pub is_distinct: bool,
    /// If this is not set and there is no difference, nothing was left to compare it with.
    pub is_alike: bool,
    pub difference: Option<&'static str>,
}

impl Likeness {
    pub const DISTINCT: Self = Self {
        is_distinct: true,
        is_alike: false,
        difference: None,
    };
}

pub struct NewEvent {
    pub(in crate::journal) event: Event,
    pub(in crate::journal) request: Arc<Request>,
    pub(super) record: Bytes,
    /// Without this the event is stored as rejected.
    pub(super) admission: Option<Admission>,
    pub(super) plans: Plans,
}

#[derive(Default)]
pub struct Replay {
    /// For an event that was not accepted before.
    pub admission: Option<Admission>,
    pub plans: Plans,
    /// Today's entry for deliveries, by number. A plan for that entry and part starts it again.
    pub entries: HashMap<u32, Entry>,
    /// Pending deliveries whose entry is gone, so that they are or will be held. Those that no plan
    /// starts again are ended.
    pub stranded: Vec<Stranded>,
    /// Leave alone the deliveries that are in any other status.
    pub only: Option<DeliveryStatus>,
    /// Carried deliveries to start again with the bodies that they have, each under this entry.
    pub carried: Vec<(u32, Entry)>,
    pub priority: Priority,
    pub routeless: bool,
}

pub struct Stranded {
    pub number: u32,
    /// The positions of the entries whose parts are the same as its own.
    pub alike: Vec<u16>,
}

pub struct Move {
    /// A delivery that is no longer in this status stays as it is.
    pub status: DeliveryStatus,
    /// In the order in which they join their new queue.
    pub handovers: Vec<Handover>,
    pub plans: Plans,
    /// As for a [`Replay`].
    pub entries: HashMap<u32, Entry>,
    pub routeless: bool,
}

/// A delivery, and which of a move's plans take its place.
pub struct Handover {
    pub number: u32,
    pub plans: Range<usize>,
    /// In place of any plan: a delivery that has carried the same body to the new upstream before.
    pub twin: Option<u32>,
}

/// It takes effect only if nothing has replaced its records since they were read.
pub struct Rewrite {
    pub body_kept: BodyKept,
    /// As they were before that read.
    pub deliveries: Vec<Delivery>,
    pub records: Vec<(Part, Bytes)>,
}

impl Rewrite {
    pub fn has_request(&self) -> bool {
        self.records.iter().any(|(part, _)| *part == Part::Request)
    }
}

pub struct ImportedEvent {
    pub event: Event,
    pub deliveries: Vec<Delivery>,
    pub records: Vec<(Part, Bytes)>,
}

impl Subject {
    pub fn of(event: &Event) -> Self {
        Self {
            id: event.id,
            deliveries: event.delivery_count(),
        }
    }
}

impl Plans {
    /// Compresses the bodies, which takes time in proportion to their size.
    pub fn new(plans: Vec<Plan>, route: &str, request: &Request) -> Self {
        let mut prepared = Self::default();
        if plans.iter().any(|plan| plan.body.is_some()) {
            let head = format::encode_head(route, request);
            prepared.size = head.len() as u64;
            prepared.head = Some(head);
        }
        prepared.items.reserve_exact(plans.len());
        for mut plan in plans {
            let mut body = Body::Original;
            if let Some(bytes) = &mut plan.body {
                let size = bytes.len() as u64;
                body = Body::Rewritten { size };
                *bytes = record::seal(bytes);
                prepared.size += bytes.len() as u64;
            }
            prepared.size += plan.state_size();
            prepared.items.push((plan, body));
        }
        prepared
    }

    fn weight(&self) -> u64 {
        self.size + self.items.len() as u64 * DELIVERY_WEIGHT
    }
}

impl NewEvent {
    /// Compresses the request, which takes time in proportion to its size.
    pub fn rejected(mut event: Event, request: Arc<Request>) -> Self {
        let record = format::encode_request(&event.route, &request);
        event.own_size = record.len() as u64 + EVENT_OVERHEAD;
        Self {
            event,
            request,
            record,
            admission: None,
            plans: Plans::default(),
        }
    }

    pub fn accepted(
        event: Event,
        request: Arc<Request>,
        admission: Admission,
        plans: Vec<Plan>,
    ) -> Self {
        Self {
            admission: Some(admission),
            plans: Plans::new(plans, &event.route, &request),
            ..Self::rejected(event, request)
        }
    }

    /// What it will count towards `max_size`.
    pub fn size(&self) -> u64 {
        self.event.own_size + self.plans.size
    }

    /// Whether all that can stand in its way is an earlier event with its identity.
    pub fn is_plain(&self) -> bool {
        let mut plans = self.plans.items.iter();
        self.admission
            .as_ref()
            .is_some_and(|admission| admission.single_use.is_none())
            && !self.is_large_batch()
            && plans.all(|(plan, _)| plan.order_key.is_none())
    }

    /// The delivery whose reply the sender waits for, as it is once the event is stored.
    pub fn awaited_job(&self) -> Option<Job> {
        let plans = &self.plans.items;
        let number = plans.iter().position(|(plan, _)| plan.awaited.is_some())?;
        let (plan, body) = &plans[number];
        let is_same_part = |(other, _): &(Plan, Body)| {
            (&other.upstream, other.part) == (&plan.upstream, plan.part)
        };
        let delivery = Delivery {
            body: *body,
            repeats_part: plans[..number].iter().any(is_same_part),
            ..Delivery::planned(number as u32, plan, self.event.received_at)
        };
        let content = match self.plans.head.clone().zip(plan.body.clone()) {
            Some((head, body)) => Content::Records { head, body },
            None => Content::Request(self.request.clone()),
        };
        let admission = self.admission.as_ref()?;
        let mut job = Job::new(&self.event, delivery, content)?;
        job.verified = admission.verified;
        job.is_unsigned = admission.is_unsigned;
        job.lease.holder = Holder::Responder;
        Some(job)
    }

    /// Whether storing it takes long enough to hold other events up.
    pub fn is_large_batch(&self) -> bool {
        self.plans.items.len() > SMALL_BATCH
    }
}

impl Op {
    /// For a write that must wait while the disk is nearly full, the bytes that it takes.
    pub fn intake_size(&self) -> Option<u64> {
        match self {
            Self::Append(new, _) => Some(new.size()),
            Self::Import(imported) => {
                let states = imported.deliveries.iter().map(Delivery::state_size);
                Some(size_of_records(&imported.records) + states.sum::<u64>())
            }
            Self::ImportAttempts { records, .. } => Some(size_of_records(records)),
            Self::Rewrite(_, rewrite) => Some(size_of_records(&rewrite.records)),
            _ => None,
        }
    }

    fn admission(&self) -> Option<&Admission> {
        match self {
            Self::Append(new, _) => new.admission.as_ref(),
            Self::Replay(_, replay) => replay.admission.as_ref(),
            _ => None,
        }
    }

    fn single_use(&self) -> Option<SingleUse> {
        match self {
            Self::Spend(single_use) => Some(*single_use),
            _ => self.admission()?.single_use,
        }
    }

    /// The markers that two writes must not decide on at the same time.
    pub fn contested_markers(&self) -> impl Iterator<Item = MarkerKey> + use<> {
        let identity = self.admission().and_then(|admission| admission.identity);
        let spent = self.single_use().map(|single_use| single_use.spent);
        identity.into_iter().chain(spent).map(|marker| marker.key)
    }

    /// Every marker that the ledger looks at for it.
    pub fn marker_keys(&self) -> impl Iterator<Item = MarkerKey> {
        let imported = match self {
            Self::ImportMarkers(markers) => markers.as_slice(),
            Self::Import(imported) => imported.event.marker.as_slice(),
            _ => &[],
        };
        self.contested_markers()
            .chain(self.admission().and_then(|known| known.former_identity))
            .chain(self.single_use().map(|known| known.refused.key))
            .chain(imported.iter().map(|marker| marker.key))
    }
}

pub fn size_of_records(records: &[(Part, Bytes)]) -> u64 {
    records.iter().map(|(_, record)| record.len() as u64).sum()
}

impl Queued for Op {
    fn weight(&self) -> u64 {
        match self {
            Self::Append(new, _) => new.event.own_size + new.plans.weight(),
            Self::Replay(event, replay) => {
                event.deliveries * DELIVERY_WEIGHT + replay.plans.weight()
            }
            Self::Move(event, moving) => event.deliveries * DELIVERY_WEIGHT + moving.plans.weight(),
            Self::Cancel { event, .. }
            | Self::Hasten(event, _)
            | Self::Erase(event)
            | Self::DropBody(event, _)
            | Self::Expire { event, .. } => event.deliveries * DELIVERY_WEIGHT,
            Self::Rewrite(event, rewrite) => {
                event.deliveries * DELIVERY_WEIGHT + size_of_records(&rewrite.records)
            }
            Self::Release { numbers, .. } => numbers.len() as u64 * DELIVERY_WEIGHT,
            Self::Import(imported) => {
                size_of_records(&imported.records)
                    + imported.deliveries.len() as u64 * DELIVERY_WEIGHT
            }
            Self::ImportAttempts { records, .. } => size_of_records(records),
            Self::Settle(result) => result.reply.as_ref().map_or(0, |reply| reply.len() as u64),
            Self::Spend(_) | Self::Bookmark(..) | Self::ImportMarkers(_) | Self::Requeue(_) => 0,
        }
    }

    /// A lane's result is urgent only if the next delivery in its line waits for it.
    fn is_urgent(&self) -> bool {
        match self {
            Self::Settle(settlement) => settlement.is_in_line || settlement.holder != Holder::Lane,
            _ => true,
        }
    }
}
