//! Enough about a page of events to skip it without reading it: about 6 bytes an event.

use super::row::{EventRow, Usage};
use crate::{
    event::{Event, EventId, EventsByStatus, Timestamp},
    journal::{
        filter::{Tag, for_each_tag},
        format::v2::embedded as stored,
    },
};

const TAG_BITS: usize = 512;

#[derive(Clone, PartialEq)]
pub struct Summary {
    pub statuses: EventsByStatus,
    pub last: EventId,
    pub earliest_arrival: Timestamp,
    pub latest_arrival: Timestamp,
    /// A Bloom filter of the events' tags.
    tags: [u64; TAG_BITS / 64],
    pub(super) usage: Usage,
}

/// The bits of the Bloom filter that a tag sets.
pub struct TagBits([usize; 3]);

impl From<Tag<'_>> for TagBits {
    fn from(tag: Tag<'_>) -> Self {
        let mut hasher = crc32fast::Hasher::new_with_initial(tag.kind.into());
        hasher.update(tag.name.as_bytes());
        hasher.update(tag.status.unwrap_or_default().as_bytes());
        let hash = hasher.finalize() as usize;
        Self([hash, hash >> 9, hash >> 18].map(|bits| bits % TAG_BITS))
    }
}

impl Summary {
    /// `None` for an empty page.
    pub fn of(rows: &[EventRow]) -> Option<Self> {
        let last = &rows.last()?.event;
        let mut summary = Self {
            statuses: EventsByStatus::default(),
            last: last.id,
            earliest_arrival: last.received_at,
            latest_arrival: last.received_at,
            tags: Default::default(),
            usage: Usage::default(),
        };
        let mut previous: Option<&Event> = None;
        for row in rows {
            let event = &row.event;
            row.add_usage_to(&mut summary.usage);
            summary.statuses[event.status()] += 1;
            summary.earliest_arrival = summary.earliest_arrival.min(event.received_at);
            summary.latest_arrival = summary.latest_arrival.max(event.received_at);
            if !previous.is_some_and(|previous| has_same_tags(previous, event)) {
                for_each_tag(event, |tag| summary.add_tag(tag.into()));
            }
            previous = Some(event);
        }
        summary.usage.0.shrink_to_fit();
        Some(summary)
    }

    fn add_tag(&mut self, bits: TagBits) {
        for bit in bits.0 {
            self.tags[bit / 64] |= 1 << (bit % 64);
        }
    }

    pub fn may_have(&self, bits: &TagBits) -> bool {
        let is_set = |bit: &usize| self.tags[bit / 64] & 1 << (bit % 64) != 0;
        bits.0.iter().all(is_set)
    }

    pub fn uses(&self, segment: u32) -> bool {
        self.usage.includes(segment)
    }
}

fn has_same_tags(a: &Event, b: &Event) -> bool {
    a.route == b.route
        && a.tenant == b.tenant
        && a.bookmark == b.bookmark
        && a.is_body_due_to_go() == b.is_body_due_to_go()
        && a.kind == b.kind
        && a.disposition == b.disposition
        && a.verified == b.verified
        && a.deliveries.by_upstream == b.deliveries.by_upstream
}

impl From<&Summary> for stored::Summary {
    fn from(summary: &Summary) -> Self {
        Self {
            statuses: (&summary.statuses).into(),
            last: summary.last,
            earliest_arrival: summary.earliest_arrival,
            latest_arrival: summary.latest_arrival,
            tags: summary.tags,
            usage: summary.usage.0.clone(),
        }
    }
}

impl From<stored::Summary> for Summary {
    fn from(summary: stored::Summary) -> Self {
        Self {
            statuses: summary.statuses.into(),
            last: summary.last,
            earliest_arrival: summary.earliest_arrival,
            latest_arrival: summary.latest_arrival,
            tags: summary.tags,
            usage: Usage(summary.usage),
        }
    }
}
