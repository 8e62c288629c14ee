//! What the result of an attempt does to its delivery.

use bytes::Bytes;

use super::Draft;
use crate::{
    event::{Attempt, DeliveryState, Due, Priority, Timestamp, Trigger},
    journal::{Next, Settlement, format, part::Part},
};

/// A first attempt with no more text than this is kept in its delivery's own record.
const SHORT_ATTEMPT: usize = 64;
/// A reply made of only these words cannot quote the payload.
const STOCK_WORDS: [&str; 14] = [
    "", "200", "202", "accepted", "done", "message", "null", "ok", "queued", "received", "result",
    "status", "success", "true",
];

/// An erase can overwrite an attempt's own record, but not a delivery's.
fn may_quote_payload(attempt: &Attempt) -> bool {
    let is_stock = |word: &str| {
        STOCK_WORDS
            .iter()
            .any(|stock| stock.eq_ignore_ascii_case(word))
    };
    let mut words = attempt
        .reply
        .split(|character: char| character.is_ascii() && !character.is_ascii_alphanumeric());
    let is_redirect = attempt.status.is_some() && attempt.error.is_some();
    is_redirect || !words.all(is_stock)
}

/// An attempt is a fact, whatever has become of its delivery since.
pub fn record_attempt(draft: &mut Draft, number: u32, mut attempt: Attempt) {
    let mut record = None;
    draft.change(number, |delivery| {
        delivery.attempts = delivery.attempts.saturating_add(1);
        attempt.number = delivery.attempts;
        if attempt.number == 1
            && !attempt.resent
            && attempt.text_size() <= SHORT_ATTEMPT
            && !may_quote_payload(&attempt)
        {
            delivery.first_attempt = Some(attempt);
            return;
        }
        let stored = format::encode_attempt(&attempt);
        // A later one replaces another, which is taken to be of the same size.
        if attempt.number <= Part::ATTEMPT_SLOTS {
            let size = &mut delivery.attempt_records_size;
            *size = size.saturating_add(stored.len() as u32);
        }
        record = Some((Part::attempt(number, attempt.number), stored));
    });
    draft.records.extend(record);
}

pub fn record_reply(draft: &mut Draft, number: u32, stored: &Bytes) {
    draft.change(number, |delivery| {
        let size = &mut delivery.attempt_records_size;
        *size = size.saturating_add(stored.len() as u32);
    });
    draft.records.insert(Part::reply(number), stored.clone());
}

/// For a result whose lease still stands.
pub fn apply_result(draft: &mut Draft, settlement: &Settlement, now: Timestamp) {
    let was_attempted = settlement.attempt.is_some();
    let has_tenant = draft.event.tenant.is_some();
    draft.change(settlement.delivery.number, |delivery| {
        delivery.state = match &settlement.next {
            Next::Delivered => DeliveryState::Delivered,
            Next::Retry(due) | Next::Postpone(due) => {
                DeliveryState::Waiting(Due::At(Timestamp::at(*due)))
            }
            Next::Dead { cause, reason } => DeliveryState::Dead {
                cause: *cause,
                reason: reason.as_str().into(),
            },
            Next::Hold(cause) => DeliveryState::Held(*cause),
            Next::GiveBack => DeliveryState::Waiting(Due::Now),
        };
        if matches!(settlement.next, Next::Retry(_) | Next::Dead { .. }) {
            delivery.failures = delivery.failures.saturating_add(1);
        }
        // Retries go by time and not in turns, so one tenant's must not stand before others' new events.
        if has_tenant && matches!(settlement.next, Next::Retry(_) | Next::Postpone(_)) {
            delivery.priority = Priority::Bulk;
        }
        if was_attempted && delivery.is_pending() {
            delivery.trigger = Trigger::Retry;
        }
    });
    draft.event.changed_at = now;
}
