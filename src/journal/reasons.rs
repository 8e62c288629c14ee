//! Keeps failure reasons, which may quote the payload, erasable or encrypted.
//!
//! An erase can overwrite records, but neither the log's entries nor the index. So a rule's error is a
//! record, and its delivery keeps only the rule's name. Other reasons are encrypted where they stand.

use bytes::Bytes;

use super::{
    format::record,
    keyring::{Keyring, Place},
    part::Part,
};
use crate::event::{DeadCause, Delivery, DeliveryState, Event, EventId};

fn reason_of(delivery: &Delivery, wanted: DeadCause) -> Option<&str> {
    match &delivery.state {
        DeliveryState::Dead { cause, reason } if *cause == wanted => Some(reason),
        _ => None,
    }
}

fn set_reason(delivery: &mut Delivery, text: &str) {
    if let DeliveryState::Dead { reason, .. } = &mut delivery.state {
        *reason = text.into();
    }
}

/// Where the whole reason is, for a delivery that may have one.
pub fn part_of(delivery: &Delivery) -> Option<Part> {
    reason_of(delivery, DeadCause::RuleFailed).map(|_| Part::rule_error(delivery.number))
}

/// Whether [`conceal`] would change it.
pub fn is_exposed(delivery: &Delivery, keyring: &Keyring) -> bool {
    reason_of(delivery, DeadCause::RuleFailed).is_some_and(|reason| reason.contains(": "))
        || reason_of(delivery, DeadCause::GaveUp)
            .is_some_and(|reason| !keyring.is_text_current(reason))
}

/// Makes a delivery fit to be stored, and gives the record that it needs.
pub fn conceal(
    event: EventId,
    delivery: &mut Delivery,
    keyring: &Keyring,
) -> Option<(Part, Bytes)> {
    if let Some(reason) = reason_of(delivery, DeadCause::GaveUp) {
        let encrypted = keyring.encrypt_text(reason, Place::Reason(event))?;
        set_reason(delivery, &encrypted);
        return None;
    }
    let reason = reason_of(delivery, DeadCause::RuleFailed)?.to_owned();
    let (rule, _) = reason.split_once(": ")?;
    let stored = record::seal(reason.as_bytes());
    set_reason(delivery, rule);
    delivery.attempt_records_size = delivery
        .attempt_records_size
        .saturating_add(stored.len() as u32);
    Some((Part::rule_error(delivery.number), stored))
}

pub fn reveal_in_event(event: &mut Event, keyring: &Keyring) {
    if let Some(reason) = &mut event.reason
        && let Some(plain) = keyring.decrypt_text(reason, Place::Reason(event.id))
    {
        *reason = plain;
    }
}

pub fn reveal(event: EventId, delivery: &mut Delivery, keyring: &Keyring) {
    let reason = reason_of(delivery, DeadCause::GaveUp);
    if let Some(plain) =
        reason.and_then(|reason| keyring.decrypt_text(reason, Place::Reason(event)))
    {
        set_reason(delivery, &plain);
    }
}

/// If the record is damaged, or is about an earlier failure, the rule's name has to do.
pub fn put_back(delivery: &mut Delivery, stored: &[u8]) {
    if let (Some(rule), Ok(text)) = (
        reason_of(delivery, DeadCause::RuleFailed),
        record::open(stored),
    ) && text.starts_with(rule.as_bytes())
    {
        set_reason(delivery, &String::from_utf8_lossy(&text));
        delivery.attempt_records_size = delivery
            .attempt_records_size
            .saturating_sub(stored.len() as u32);
    }
}
