//! An event as the index has it.

use crate::{
    event::Event,
    journal::{
        embedded::entry::{DeliveryRow, Location},
        format::v2::embedded as stored,
    },
};

/// So many of an event's deliveries are kept with it, which spares most events a block.
pub const INLINE_DELIVERIES: u32 = 4;
/// What the log holds for an event besides its texts, and for a record besides its bytes, at most.
const EVENT_OVERHEAD: u64 = 172;
const RECORD_OVERHEAD: u64 = 16;

#[derive(Clone)]
pub struct EventRow {
    pub event: Event,
    /// Its segment is the event's home: the log has all of the event's state from there on.
    pub request: Location,
    pub head: Option<Location>,
    pub(super) inline: Vec<DeliveryRow>,
    /// Its other deliveries are in the blocks numbered below this.
    pub(super) blocks: u32,
    /// The bytes of its deliveries' records.
    pub(super) delivery_usage: Usage,
}

/// Live bytes by segment of the log.
#[derive(Clone, Default, PartialEq)]
pub struct Usage(pub Vec<(u32, u64)>);

impl Usage {
    pub fn add(&mut self, segment: u32, bytes: u64) {
        match self.0.iter_mut().find(|(known, _)| *known == segment) {
            Some((_, total)) => *total += bytes,
            None => self.0.push((segment, bytes)),
        }
    }

    pub fn add_record(&mut self, location: Location) {
        self.add(location.segment, size_of_record(location));
    }

    pub fn remove_record(&mut self, location: Location) {
        for (segment, total) in &mut self.0 {
            if *segment == location.segment {
                *total = total.saturating_sub(size_of_record(location));
            }
        }
        self.0.retain(|(_, total)| *total > 0);
    }

    pub fn includes(&self, segment: u32) -> bool {
        self.0.iter().any(|(known, _)| *known == segment)
    }
}

fn size_of_record(location: Location) -> u64 {
    u64::from(location.length) + RECORD_OVERHEAD
}

impl EventRow {
    pub(super) fn new(event: Event, request: Location, head: Option<Location>) -> Self {
        Self {
            event,
            request,
            head,
            inline: Vec::new(),
            blocks: 0,
            delivery_usage: Usage::default(),
        }
    }

    /// Adds what copying the event forward would write, which is what reclaiming goes by.
    pub(super) fn add_usage_to(&self, usage: &mut Usage) {
        let event = &self.event;
        let texts = [
            Some(&*event.route),
            event.tenant.as_deref(),
            event.kind.as_deref(),
            event.provider_id.as_deref(),
            event.reason.as_deref(),
            event.bookmark.as_deref(),
        ];
        let texts: usize = texts.into_iter().flatten().map(str::len).sum();
        let states = EVENT_OVERHEAD + texts as u64 + event.deliveries.states_size;
        usage.add(self.request.segment, states + size_of_record(self.request));
        if let Some(head) = self.head {
            usage.add_record(head);
        }
        for (segment, bytes) in &self.delivery_usage.0 {
            usage.add(*segment, *bytes);
        }
    }

    pub fn uses(&self, segment: u32) -> bool {
        self.request.segment == segment
            || self.head.is_some_and(|head| head.segment == segment)
            || self.delivery_usage.includes(segment)
    }
}

/// The row of a delivery among those of one block, or among an event's inline ones.
pub fn find(rows: &[DeliveryRow], number: u32) -> Result<usize, usize> {
    rows.binary_search_by_key(&number, |row| row.delivery.number)
}

impl From<&EventRow> for stored::EventRow {
    fn from(row: &EventRow) -> Self {
        Self {
            event: (&row.event).into(),
            totals: (&row.event.deliveries).into(),
            request: row.request,
            head: row.head,
            inline: row.inline.iter().map(Into::into).collect(),
            blocks: row.blocks,
            delivery_usage: row.delivery_usage.0.clone(),
        }
    }
}

impl From<stored::EventRow> for EventRow {
    fn from(row: stored::EventRow) -> Self {
        Self {
            event: Event {
                deliveries: row.totals.into(),
                ..row.event.into()
            },
            request: row.request,
            head: row.head,
            inline: row.inline.into_iter().map(Into::into).collect(),
            blocks: row.blocks,
            delivery_usage: Usage(row.delivery_usage),
        }
    }
}
