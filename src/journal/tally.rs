//! Running totals, kept in the same write as the events that they count.

use std::{collections::BTreeMap, sync::Arc};

use crate::event::{DeliveryCounts, Event, EventsByStatus, Status};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RouteCounts {
    pub(super) events: EventsByStatus,
    /// Of all but unverified requests.
    pub(super) bytes: i64,
    pub(super) undelivered_bytes: i64,
    pub(super) unverified: i64,
    pub(super) unverified_bytes: i64,
    pub(super) held: i64,
}

/// The journal's totals, or the difference that some writes make to them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tallies {
    pub routes: BTreeMap<Arc<str>, RouteCounts>,
    pub upstreams: BTreeMap<Arc<str>, DeliveryCounts>,
}

fn unsigned(count: i64) -> u64 {
    count.max(0).unsigned_abs()
}

impl RouteCounts {
    pub fn events(&self, status: Status) -> u64 {
        self.events.count(status)
    }

    pub fn unverified(&self) -> u64 {
        unsigned(self.unverified)
    }

    pub fn unverified_bytes(&self) -> u64 {
        unsigned(self.unverified_bytes)
    }

    /// Deliveries that wait for this route, or an entry of its `to`, to return to the config.
    pub fn held(&self) -> u64 {
        unsigned(self.held)
    }

    fn add(&mut self, other: &Self) {
        self.events.add(&other.events);
        self.bytes += other.bytes;
        self.undelivered_bytes += other.undelivered_bytes;
        self.unverified += other.unverified;
        self.unverified_bytes += other.unverified_bytes;
        self.held += other.held;
    }
}

impl Tallies {
    /// What counts towards `max_size`: everything but unverified requests.
    pub fn bytes(&self) -> u64 {
        unsigned(self.signed_bytes())
    }

    pub(super) fn signed_bytes(&self) -> i64 {
        self.routes.values().map(|counts| counts.bytes).sum()
    }

    /// The part of [`bytes`](Self::bytes) that is never evicted, for its status or its bookmark.
    pub fn undelivered_bytes(&self) -> u64 {
        let routes = self.routes.values();
        unsigned(routes.map(|counts| counts.undelivered_bytes).sum())
    }

    pub fn events(&self, status: Status) -> u64 {
        let routes = self.routes.values();
        routes.map(|counts| counts.events(status)).sum()
    }

    pub fn route(&self, name: &str) -> RouteCounts {
        self.routes.get(name).copied().unwrap_or_default()
    }

    pub fn upstream(&self, name: &str) -> DeliveryCounts {
        self.upstreams.get(name).copied().unwrap_or_default()
    }

    pub(super) fn count_in(&mut self, event: &Event) {
        self.count(event, 1);
    }

    pub(super) fn count_out(&mut self, event: &Event) {
        self.count(event, -1);
    }

    fn count(&mut self, event: &Event, sign: i64) {
        let status = event.status();
        let route = self.routes.entry(event.route.clone()).or_default();
        let size = sign * event.stored_size() as i64;
        route.events[status] += sign;
        if event.is_unverified_reject() {
            route.unverified += sign;
            route.unverified_bytes += size;
        } else {
            route.bytes += size;
            if !matches!(status, Status::Delivered | Status::Duplicate) || event.bookmark.is_some()
            {
                route.undelivered_bytes += size;
            }
        }
        for (upstream, counts) in &event.deliveries.by_upstream {
            route.held += sign * counts.held;
            let total = self.upstreams.entry(upstream.clone()).or_default();
            total.add(counts, sign);
        }
    }

    /// Names that are left with nothing to count are dropped.
    pub(super) fn absorb(&mut self, change: &Self) {
        for (name, change) in &change.routes {
            let total = self.routes.entry(name.clone()).or_default();
            total.add(change);
            if *total == RouteCounts::default() {
                self.routes.remove(name);
            }
        }
        for (name, change) in &change.upstreams {
            let total = self.upstreams.entry(name.clone()).or_default();
            total.add(change, 1);
            if *total == DeliveryCounts::default() {
                self.upstreams.remove(name);
            }
        }
    }
}
