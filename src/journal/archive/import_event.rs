//! Puts one event together from the lines of an export.

use bytes::Bytes;

use crate::{
    event::{
        Attempt, Body, Delivery, Disposition, Event, EventId, MAX_BODY, MAX_REPLY, Request,
        Timestamp, is_bookmark_name, is_tenant_name,
    },
    journal::{
        format::{
            self, record,
            v1::{self, export::from_base64},
            v2::export::{DeliveryLine, EventLine},
        },
        ledger::ImportedEvent,
        part::Part,
    },
};

/// Above what any config allows.
const MAX_DELIVERIES: usize = 1_000_000;
const MAX_SIZE: u64 = 1 << 40;
const MAX_TURN: u64 = 1 << 60;

/// An event whose `delivery` lines or pieces of body may still be to come. Every method gives
/// `None` for input that is not well formed.
pub struct Assembly {
    imported: ImportedEvent,
    expected_deliveries: usize,
    expected_pieces: usize,
    open_body: Option<OpenBody>,
}

/// A body that more pieces may follow.
struct OpenBody {
    owner: Owner,
    bytes: Vec<u8>,
}

enum Owner {
    Request(Box<Request>),
    Delivery(u32),
}

pub fn is_name(text: &str) -> bool {
    (1..=200).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

pub fn attempt_record(delivery: u32, attempt: &Attempt) -> (Part, Bytes) {
    (
        Part::attempt(delivery, attempt.number),
        format::encode_attempt(attempt),
    )
}

pub fn reply_record(delivery: u32, record_base64: &str) -> Option<(Part, Bytes)> {
    let stored = from_base64(record_base64)?;
    let reply = format::decode_reply(&stored).ok()?;
    (reply.body.len() <= MAX_REPLY).then_some((Part::reply(delivery), stored))
}

/// From the one line that format 1 has for an event.
pub fn from_whole(line: v1::export::WholeEvent) -> Option<ImportedEvent> {
    let (event, deliveries) = line.state.upgrade();
    if [line.attempts.len(), line.bodies_base64.len()] != [deliveries.len(); 2] {
        return None;
    }
    let mut assembly = Assembly::new(event, deliveries.len(), line.request)?;
    let mut attempt_records = Vec::new();
    let with_attempts = deliveries.into_iter().zip(line.attempts);
    for ((delivery, attempts), body) in with_attempts.zip(line.bodies_base64) {
        for attempt in attempts.into_iter().map(Attempt::from) {
            if delivery.first_attempt.as_ref() != Some(&attempt) {
                attempt_records.push(attempt_record(delivery.number, &attempt));
            }
        }
        assembly.add(delivery, body)?;
    }
    let mut imported = assembly.finish();
    imported.records.extend(attempt_records);
    Some(imported)
}

impl Assembly {
    pub fn from_line(line: EventLine) -> Option<Self> {
        let event = Event {
            sequence: line.sequence,
            ..line.state.into()
        };
        let mut assembly = Self::new(event, line.deliveries, line.request)?;
        assembly.expected_pieces = line.more_pieces;
        if let (
            Some(captures),
            Some(OpenBody {
                owner: Owner::Request(request),
                ..
            }),
        ) = (line.captures, &mut assembly.open_body)
        {
            request.captures = captures.into();
            if request.captures.tenant != assembly.imported.event.tenant {
                return None;
            }
        }
        Some(assembly)
    }

    fn new(
        event: Event,
        expected_deliveries: usize,
        request: Option<v1::export::Request>,
    ) -> Option<Self> {
        // Later IDs must be able to continue after it.
        let latest = event.id.max(event.sequence.key());
        let is_sound = is_name(&event.route)
            && event.tenant.as_deref().is_none_or(is_tenant_name)
            && event.bookmark.as_deref().is_none_or(is_bookmark_name)
            && latest < EventId::first_at(Timestamp::MAX)
            && event.own_size.max(event.body_size) < MAX_SIZE
            && expected_deliveries <= MAX_DELIVERIES;
        if !is_sound {
            return None;
        }
        let mut assembly = Self {
            imported: ImportedEvent {
                event,
                deliveries: Vec::new(),
                records: Vec::new(),
            },
            expected_deliveries,
            expected_pieces: 0,
            open_body: None,
        };
        if let Some(request) = request {
            let mut request = request.parse()?;
            assembly.open_body = Some(OpenBody {
                bytes: std::mem::take(&mut request.body).into(),
                owner: Owner::Request(Box::new(request)),
            });
        } else {
            assembly.imported.event.has_head = false;
        }
        Some(assembly)
    }

    pub fn add_line(&mut self, line: DeliveryLine) -> Option<()> {
        self.add(line.state.into(), line.body_base64)?;
        self.expected_pieces = line.more_pieces;
        Some(())
    }

    fn add(&mut self, delivery: Delivery, body_base64: Option<String>) -> Option<()> {
        self.close_body();
        let is_accepted = self.imported.event.disposition == Disposition::Accepted;
        let deliveries = &mut self.imported.deliveries;
        let is_sound = self.expected_pieces == 0
            && (is_accepted || !delivery.is_pending())
            && is_name(&delivery.upstream)
            && delivery.turn < MAX_TURN
            && deliveries.len() < self.expected_deliveries
            && (delivery.number as usize) < MAX_DELIVERIES
            && (deliveries.last()).is_none_or(|last| last.number < delivery.number)
            && !matches!(delivery.body, Body::Rewritten { size } if size >= MAX_SIZE);
        if !is_sound {
            return None;
        }
        if let Some(text) = body_base64 {
            self.open_body = Some(OpenBody {
                owner: Owner::Delivery(delivery.number),
                bytes: from_base64(&text)?.into(),
            });
        }
        deliveries.push(delivery);
        Some(())
    }

    pub fn add_piece(&mut self, text: &str) -> Option<()> {
        self.expected_pieces = self.expected_pieces.checked_sub(1)?;
        let bytes = &mut self.open_body.as_mut()?.bytes;
        bytes.extend_from_slice(&from_base64(text)?);
        (bytes.len() <= MAX_BODY).then_some(())
    }

    fn close_body(&mut self) {
        let Some(OpenBody { owner, bytes }) = self.open_body.take() else {
            return;
        };
        let ImportedEvent { event, records, .. } = &mut self.imported;
        match owner {
            Owner::Request(mut request) => {
                request.body = bytes.into();
                let route = &event.route;
                records.push((Part::Request, format::encode_request(route, &request)));
                if event.has_head {
                    records.push((Part::Head, format::encode_head(route, &request)));
                }
            }
            Owner::Delivery(delivery) => {
                records.push((Part::Body { delivery }, record::seal(&bytes)));
            }
        }
    }

    pub fn is_complete(&self) -> bool {
        self.expected_pieces == 0 && self.imported.deliveries.len() == self.expected_deliveries
    }

    /// For one that is complete.
    pub fn finish(mut self) -> ImportedEvent {
        self.close_body();
        self.imported
    }
}
