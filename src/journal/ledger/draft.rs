//! One event as a group of writes changes it.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    time::Duration,
};

use bytes::Bytes;

use crate::{
    event::{
        Body, DeadCause, Delivery, DeliveryState, Due, Event, Plan, Priority, Timestamp, Trigger,
    },
    journal::{WholeEvent, part::Part},
};

/// By number. Most events have one, and a node of the map has room for eleven.
type Deliveries = BTreeMap<u32, Box<Delivery>>;

pub struct Draft {
    /// As it is stored; `None` if it is new.
    pub before: Option<Event>,
    pub event: Event,
    /// Its retries were brought forward, so `changed_at` may go back with the clock.
    pub(super) is_hastened: bool,
    /// More of it has changed than its deliveries and `changed_at`.
    pub is_amended: bool,
    /// Its deliveries and records go with it.
    pub is_removed: bool,
    /// It is removed, and its bytes must not stay anywhere.
    pub is_erased: bool,
    /// A later record of a part replaces an earlier one.
    pub records: BTreeMap<Part, Bytes>,
    /// Those that the group wanted, as they are stored.
    loaded: Deliveries,
    changed: Deliveries,
}

pub struct DeliveryChange<'a> {
    /// `None` if it is new.
    pub before: Option<&'a Delivery>,
    pub after: &'a Delivery,
}

/// The time of a group of writes, and the journal's sequence of places in queues.
pub struct Moment {
    pub now: Timestamp,
    pub last_position: u64,
}

impl Moment {
    pub fn next_position(&mut self) -> u64 {
        self.last_position += 1;
        self.last_position
    }
}

impl Draft {
    pub(super) fn new(event: Event) -> Self {
        Self {
            before: None,
            event,
            is_amended: true,
            is_hastened: false,
            is_removed: false,
            is_erased: false,
            records: BTreeMap::new(),
            loaded: BTreeMap::new(),
            changed: BTreeMap::new(),
        }
    }

    /// `stored` need only have the deliveries that are wanted.
    pub fn of_stored(stored: WholeEvent) -> Self {
        let deliveries = stored.deliveries.into_iter();
        Self {
            before: Some(stored.event.clone()),
            is_amended: false,
            is_hastened: false,
            loaded: deliveries
                .map(|loaded| (loaded.number, Box::new(loaded)))
                .collect(),
            ..Self::new(stored.event)
        }
    }

    pub fn is_changed(&self) -> bool {
        self.is_amended || self.is_removed || !self.changed.is_empty()
    }

    /// By number.
    pub fn changes(&self) -> impl Iterator<Item = DeliveryChange<'_>> {
        self.changed.values().map(|after| DeliveryChange {
            before: self.loaded.get(&after.number).map(AsRef::as_ref),
            after,
        })
    }

    /// The new records of one delivery.
    pub fn records_of(&self, delivery: u32) -> impl Iterator<Item = (&Part, &Bytes)> {
        let attempt = |slot| Part::Attempt { delivery, slot };
        let body = self.records.get_key_value(&Part::Body { delivery });
        let attempts = self.records.range(attempt(0)..=attempt(u8::MAX));
        body.into_iter().chain(attempts)
    }

    /// Those that the group wanted, as they are stored.
    pub fn loaded(&self) -> impl Iterator<Item = &Delivery> {
        self.loaded.values().map(AsRef::as_ref)
    }

    pub fn delivery(&self, number: u32) -> Option<&Delivery> {
        Some(self.changed.get(&number).or(self.loaded.get(&number))?)
    }

    /// Those at hand, as they are now, by number.
    pub(super) fn deliveries(&self) -> impl Iterator<Item = &Delivery> {
        let loaded = self.loaded.keys().filter_map(|key| self.delivery(*key));
        let added = self.changed.values().map(AsRef::as_ref);
        loaded.chain(added.filter(|delivery| !self.loaded.contains_key(&delivery.number)))
    }

    pub(super) fn numbers(&self, is_chosen: impl Fn(&Delivery) -> bool) -> Vec<u32> {
        let chosen = self.deliveries().filter(|delivery| is_chosen(delivery));
        chosen.map(|delivery| delivery.number).collect()
    }

    pub(super) fn add(&mut self, delivery: Delivery) {
        self.event.deliveries.add(&delivery);
        self.changed.insert(delivery.number, Box::new(delivery));
    }

    /// Keeps the event's counts right.
    pub(super) fn change(&mut self, number: u32, change: impl FnOnce(&mut Delivery)) {
        let delivery = match (self.changed.entry(number), self.loaded.get(&number)) {
            (Entry::Occupied(changed), _) => changed.into_mut(),
            (Entry::Vacant(place), Some(loaded)) => place.insert(loaded.clone()),
            (Entry::Vacant(_), None) => return,
        };
        self.event.deliveries.remove(delivery);
        change(delivery);
        self.event.deliveries.add(delivery);
    }

    /// Ends a delivery on the word of someone who does not hold its lease.
    pub fn close(&mut self, number: u32, state: DeliveryState, now: Timestamp) {
        self.change(number, |delivery| {
            delivery.state = state;
            delivery.round = delivery.round.wrapping_add(1);
        });
        self.event.changed_at = now;
    }

    /// Brings its retries forward, and says how many there are.
    pub(super) fn hasten(&mut self, by: Duration, now: Timestamp) -> usize {
        self.is_hastened = true;
        let timed =
            self.numbers(|delivery| matches!(delivery.state, DeliveryState::Waiting(Due::At(_))));
        for number in &timed {
            self.change(*number, |delivery| {
                if let DeliveryState::Waiting(Due::At(due)) = &mut delivery.state {
                    *due = *due - by;
                }
            });
            self.event.changed_at = now;
        }
        timed.len()
    }

    /// Starts a delivery's retry policy afresh.
    pub(super) fn restart(&mut self, number: u32, moment: &mut Moment) {
        self.change(number, |delivery| {
            // One that is still pending keeps its place: it may be in flight at a line's head.
            if !delivery.is_pending() {
                delivery.position = moment.next_position();
                delivery.turn = 0;
            }
            delivery.state = DeliveryState::Waiting(Due::Now);
            delivery.round = delivery.round.wrapping_add(1);
            delivery.trigger = Trigger::Replay;
            delivery.queued_at = moment.now;
            delivery.failures = 0;
        });
        self.event.changed_at = moment.now;
    }

    /// Adds the delivery that a plan asks for, at the end of its queue.
    pub(super) fn add_planned(
        &mut self,
        mut delivery: Delivery,
        (plan, body): &(Plan, Body),
        moment: &mut Moment,
    ) {
        delivery.position = moment.next_position();
        if let Some(reason) = &plan.failure {
            delivery.state = rule_failed(reason);
        }
        if let Some(record) = &plan.body {
            delivery.body = *body;
            delivery.body_record_size = record.len() as u32;
            self.put_body(delivery.number, record);
        }
        self.add(delivery);
        self.event.changed_at = moment.now;
    }

    /// Starts a delivery again, as a plan has worked it out.
    pub(super) fn replan(
        &mut self,
        number: u32,
        (plan, body): &(Plan, Body),
        priority: Priority,
        moment: &mut Moment,
    ) {
        self.change(number, |delivery| {
            if !delivery.is_pending() {
                delivery.order_key = plan.order_key;
            }
            if plan.dropped_headers.is_some() || delivery.entry != plan.entry {
                delivery.dropped_headers = plan.dropped_headers.clone();
            }
            delivery.entry = plan.entry.clone();
            delivery.is_split = plan.is_split;
            delivery.item_kind = plan.item_kind.clone();
            delivery.priority = priority;
            delivery.body = *body;
            if let Some(record) = &plan.body {
                delivery.body_record_size = record.len() as u32;
            }
        });
        if let Some(record) = &plan.body {
            self.put_body(number, record);
        }
        self.restart(number, moment);
    }

    fn put_body(&mut self, delivery: u32, record: &Bytes) {
        self.records.insert(Part::Body { delivery }, record.clone());
    }

    pub(super) fn put_head(&mut self, head: Option<&Bytes>) {
        if let Some(head) = head.filter(|_| !self.event.has_head) {
            self.records.insert(Part::Head, head.clone());
            self.event.has_head = true;
            self.event.own_size += head.len() as u64;
            self.is_amended = true;
        }
    }
}

fn rule_failed(reason: &std::sync::Arc<str>) -> DeliveryState {
    DeliveryState::Dead {
        cause: DeadCause::RuleFailed,
        reason: reason.clone(),
    }
}
