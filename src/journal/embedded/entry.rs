//! The entries of the log, which say what has changed, and their stored forms.

use bytes::Bytes;

pub use crate::journal::format::v2::embedded::{Location, Position};
use crate::{
    event::{
        Attempt, Delivery, DeliveryId, DeliveryState, DeliveryTotals, Event, EventId, Marker,
        MarkerKey, Timestamp, Trigger,
    },
    journal::{
        HAS_FORMAT_1, Result,
        format::{self, record, v1, v2::embedded as stored},
        part::Part,
    },
};

pub enum Entry {
    /// A new event, or one whose own state has changed. Its counts follow from its deliveries.
    Event {
        event: Event,
        request: Location,
        head: Option<Location>,
    },
    Delivery {
        event: EventId,
        changed_at: Timestamp,
        row: DeliveryRow,
    },
    Progress(Progress),
    Removed(EventId),
    /// As `Removed`, and its records are overwritten.
    Erased(EventId),
    Marker(Marker),
    MarkerRemoved(MarkerKey),
    Document(String, Option<Bytes>),
}

/// A delivery, and where its records are in the log.
#[derive(Clone)]
pub struct DeliveryRow {
    pub delivery: Delivery,
    pub body: Option<Location>,
    /// By slot.
    pub attempts: Vec<(u8, Location)>,
}

/// What a result changes in a delivery. The values are absolute, so one that damage takes from the
/// log does not spoil the next.
pub struct Progress {
    pub id: DeliveryId,
    pub changed_at: Timestamp,
    pub state: DeliveryState,
    pub trigger: Trigger,
    pub attempts: u32,
    pub failures: u32,
    pub attempt_records_size: u32,
    pub attempt: NewAttempt,
}

pub enum NewAttempt {
    None,
    First(Attempt),
    Record { slot: u8, location: Location },
}

impl DeliveryRow {
    pub fn new(delivery: Delivery) -> Self {
        Self {
            delivery,
            body: None,
            attempts: Vec::new(),
        }
    }

    pub fn place(&mut self, part: Part, location: Location) {
        match part {
            Part::Body { .. } => self.body = Some(location),
            Part::Attempt { slot, .. } => self.place_attempt(slot, location),
            Part::Request | Part::Head => {}
        }
    }

    fn place_attempt(&mut self, slot: u8, location: Location) {
        match self.attempts.binary_search_by_key(&slot, |(slot, _)| *slot) {
            Ok(index) => self.attempts[index].1 = location,
            Err(index) => self.attempts.insert(index, (slot, location)),
        }
    }

    pub fn locations(&self) -> impl Iterator<Item = Location> {
        let attempts = self.attempts.iter().map(|(_, location)| *location);
        self.body.into_iter().chain(attempts)
    }

    pub fn locations_mut(&mut self) -> impl Iterator<Item = &mut Location> {
        let attempts = self.attempts.iter_mut().map(|(_, location)| location);
        self.body.iter_mut().chain(attempts)
    }

    pub fn advance(&mut self, progress: Progress) {
        let delivery = &mut self.delivery;
        delivery.state = progress.state;
        delivery.trigger = progress.trigger;
        delivery.attempts = progress.attempts;
        delivery.failures = progress.failures;
        delivery.attempt_records_size = progress.attempt_records_size;
        match progress.attempt {
            NewAttempt::None => {}
            NewAttempt::First(attempt) => delivery.first_attempt = Some(attempt),
            NewAttempt::Record { slot, location } => self.place_attempt(slot, location),
        }
    }
}

impl Entry {
    /// Changes nothing. The writer skips a frame without entries, so an empty frame holds this.
    pub fn nothing() -> Self {
        Self::Document(String::new(), None)
    }

    /// The event that it is about.
    pub fn event(&self) -> Option<EventId> {
        match self {
            Self::Event { event, .. } => Some(event.id),
            Self::Delivery { event, .. } | Self::Removed(event) | Self::Erased(event) => {
                Some(*event)
            }
            Self::Progress(progress) => Some(progress.id.event),
            Self::Marker(_) | Self::MarkerRemoved(_) | Self::Document(..) => None,
        }
    }
}

pub fn encode(entries: &[Entry]) -> Bytes {
    let entries: Vec<stored::Entry> = entries.iter().map(Into::into).collect();
    record::encode_all(&entries)
}

/// Reads the entries of a frame of any format.
pub fn decode(frame_end: &[u8]) -> Result<Vec<Entry>> {
    if record::version(frame_end) != 1 {
        let entries: Vec<stored::Entry> = record::decode(frame_end)?;
        return Ok(entries.into_iter().map(Into::into).collect());
    }
    // A rebuild that meets format 1 must say so too, as an upgrade does.
    let mut entries = vec![has_format_1()];
    for entry in record::decode::<Vec<v1::embedded::Entry>>(frame_end)? {
        match entry {
            v1::embedded::Entry::Event(row) => entries.extend(from_format_1(*row)),
            v1::embedded::Entry::Removed(id) => entries.push(Entry::Removed(id)),
            v1::embedded::Entry::Marker(_, Some(marker)) => {
                entries.push(Entry::Marker(marker.into()));
            }
            v1::embedded::Entry::Marker(key, None) => entries.push(Entry::MarkerRemoved(key)),
            v1::embedded::Entry::Document(key, value) => entries.push(Entry::Document(key, value)),
        }
    }
    Ok(entries)
}

pub fn has_format_1() -> Entry {
    Entry::Document(HAS_FORMAT_1.into(), Some(format::encode_document(&true)))
}

/// An entry for the event, and one for each of its deliveries.
pub fn from_format_1(row: v1::embedded::EventRow) -> Vec<Entry> {
    let (event, deliveries) = row.event.upgrade();
    let mut rows: Vec<_> = deliveries.into_iter().map(DeliveryRow::new).collect();
    let mut request = Location::NOWHERE;
    for (code, location) in row.parts {
        let Some(part) = Part::from_code(code) else {
            continue;
        };
        match part.delivery() {
            None => request = location,
            Some(number) if (number as usize) < rows.len() => {
                rows[number as usize].place(part, location);
            }
            Some(_) => {}
        }
    }
    snapshot(event, request, None, rows)
}

/// The entries that are enough to rebuild an event from.
pub fn snapshot(
    event: Event,
    request: Location,
    head: Option<Location>,
    rows: Vec<DeliveryRow>,
) -> Vec<Entry> {
    let (id, changed_at) = (event.id, event.changed_at);
    let mut entries = vec![Entry::Event {
        event: Event {
            deliveries: DeliveryTotals::default(),
            ..event
        },
        request,
        head,
    }];
    entries.extend(rows.into_iter().map(|row| Entry::Delivery {
        event: id,
        changed_at,
        row,
    }));
    entries
}

impl From<&DeliveryRow> for stored::DeliveryRow {
    fn from(row: &DeliveryRow) -> Self {
        Self {
            delivery: (&row.delivery).into(),
            body: row.body,
            attempts: row.attempts.clone(),
        }
    }
}

impl From<stored::DeliveryRow> for DeliveryRow {
    fn from(row: stored::DeliveryRow) -> Self {
        Self {
            delivery: row.delivery.into(),
            body: row.body,
            attempts: row.attempts,
        }
    }
}

impl From<&Entry> for stored::Entry {
    fn from(entry: &Entry) -> Self {
        match entry {
            Entry::Event {
                event,
                request,
                head,
            } => Self::Event {
                event: event.into(),
                request: *request,
                head: *head,
            },
            Entry::Delivery {
                event,
                changed_at,
                row,
            } => Self::Delivery {
                event: *event,
                changed_at: *changed_at,
                row: row.into(),
            },
            Entry::Progress(progress) => Self::Progress {
                event: progress.id.event,
                number: progress.id.number,
                changed_at: progress.changed_at,
                state: (&progress.state).into(),
                trigger: progress.trigger.into(),
                attempts: progress.attempts,
                failures: progress.failures,
                attempt_records_size: progress.attempt_records_size,
                attempt: match progress.attempt {
                    NewAttempt::None => stored::NewAttempt::None,
                    NewAttempt::First(ref attempt) => stored::NewAttempt::First(attempt.into()),
                    NewAttempt::Record { slot, location } => {
                        stored::NewAttempt::Record { slot, location }
                    }
                },
            },
            Entry::Removed(id) => Self::Removed(*id),
            Entry::Erased(id) => Self::Erased(*id),
            Entry::Marker(marker) => Self::Marker((*marker).into()),
            Entry::MarkerRemoved(key) => Self::MarkerRemoved(*key),
            Entry::Document(key, value) => Self::Document(key.clone(), value.clone()),
        }
    }
}

impl From<stored::Entry> for Entry {
    fn from(entry: stored::Entry) -> Self {
        match entry {
            stored::Entry::Event {
                event,
                request,
                head,
            } => Self::Event {
                event: event.into(),
                request,
                head,
            },
            stored::Entry::Delivery {
                event,
                changed_at,
                row,
            } => Self::Delivery {
                event,
                changed_at,
                row: row.into(),
            },
            stored::Entry::Progress {
                event,
                number,
                changed_at,
                state,
                trigger,
                attempts,
                failures,
                attempt_records_size,
                attempt,
            } => Self::Progress(Progress {
                id: DeliveryId { event, number },
                changed_at,
                state: state.into(),
                trigger: trigger.into(),
                attempts,
                failures,
                attempt_records_size,
                attempt: match attempt {
                    stored::NewAttempt::None => NewAttempt::None,
                    stored::NewAttempt::First(attempt) => NewAttempt::First(attempt.into()),
                    stored::NewAttempt::Record { slot, location } => {
                        NewAttempt::Record { slot, location }
                    }
                },
            }),
            stored::Entry::Removed(id) => Self::Removed(id),
            stored::Entry::Erased(id) => Self::Erased(id),
            stored::Entry::Marker(marker) => Self::Marker(marker.into()),
            stored::Entry::MarkerRemoved(key) => Self::MarkerRemoved(key),
            stored::Entry::Document(key, value) => Self::Document(key, value),
        }
    }
}

impl Location {
    /// For an event that format 1 imported without a request. No log file has this number.
    pub const NOWHERE: Self = Self {
        segment: 0,
        offset: 0,
        length: 0,
    };
}
