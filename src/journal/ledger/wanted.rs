//! What a store must load before the ledger can apply a group of writes.

use std::collections::{BTreeMap, BTreeSet};

use super::Op;
use crate::event::{DeliveryStatus, EventId, Marker};

/// Which of one event's deliveries.
#[derive(Default)]
pub struct Wanted {
    pub numbers: BTreeSet<u32>,
    /// And all that have one of these.
    pub statuses: Vec<DeliveryStatus>,
}

impl Wanted {
    /// `markers` are the stored ones among those that the writes name.
    pub fn by<'a>(
        ops: impl Iterator<Item = &'a Op>,
        markers: &[Marker],
    ) -> BTreeMap<EventId, Self> {
        let mut all = BTreeMap::<EventId, Self>::new();
        let mut want = |id, numbers: &[u32], statuses: &[DeliveryStatus]| {
            all.entry(id).or_default().add(numbers, statuses);
        };
        // A duplicate starts its original's dead deliveries again.
        for marker in markers {
            want(marker.event, &[], &[DeliveryStatus::Dead]);
        }
        for op in ops {
            match op {
                Op::Append(..) | Op::Spend(_) | Op::ImportMarkers(_) => {}
                Op::Settle(result) => want(result.delivery.event, &[result.delivery.number], &[]),
                Op::Requeue(delivery) => want(delivery.event, &[delivery.number], &[]),
                Op::Release { event, numbers } => want(*event, numbers, &[]),
                Op::Rewrite(event, rewrite) if !rewrite.has_request() => {
                    let numbers = rewrite.deliveries.iter().map(|delivery| delivery.number);
                    want(event.id, &Vec::from_iter(numbers), &[]);
                }
                Op::Replay(event, _)
                | Op::Move(event, _)
                | Op::Rewrite(event, _)
                | Op::DropBody(event, _) => want(event.id, &[], &DeliveryStatus::ALL),
                Op::Cancel { event, .. } | Op::Hasten(event, _) | Op::Erase(event) => {
                    want(event.id, &[], &[DeliveryStatus::Pending]);
                }
                Op::Expire { event, .. } => want(event.id, &[], &[]),
                Op::Bookmark(event, _) => want(*event, &[], &[]),
                Op::Import(imported) => want(imported.event.id, &[], &[]),
                Op::ImportAttempts { event, records } => {
                    for number in records.iter().filter_map(|(part, _)| part.delivery()) {
                        want(*event, &[number], &[]);
                    }
                }
            }
        }
        all
    }

    fn add(&mut self, numbers: &[u32], statuses: &[DeliveryStatus]) {
        self.numbers.extend(numbers);
        for status in statuses {
            if !self.statuses.contains(status) {
                self.statuses.push(*status);
            }
        }
    }
}
