//! Removes what has had its time, and makes room. A pending or bookmarked event is never removed.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use futures_util::future::{try_join, try_join_all};

use super::{
    Bookmarked, Error, Filter, Journal, NewEvent, Order, Outcome, Page, Result,
    ledger::{Comparison, Op, Subject},
};
use crate::event::{Delivery, DeliveryState, Disposition, Event, Sequence, Status, Timestamp};

/// Small groups, so that removals never hold up the acknowledgements they share a sync with.
const EVENTS_PER_STEP: usize = 128;
const DELIVERIES_PER_STEP: u64 = 2048;
/// Giving space back stops after this long, so that the next round of retention is not held up.
const SWEEP_TIME: Duration = Duration::from_secs(2);

/// A route's allowance for requests that failed verification.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cap {
    pub max_count: u64,
    pub max_size: u64,
}

impl Journal {
    /// One round of retention, eviction and giving space back.
    pub async fn tidy(&self) -> Result<()> {
        self.remove_expired().await?;
        self.keep_room().await?;
        let started = Instant::now();
        while self.store.sweep().await? && started.elapsed() < SWEEP_TIME {}
        Ok(())
    }

    async fn remove_expired(&self) -> Result<()> {
        let limits = self.limits();
        let tallies = self.tallies().await?;
        let expiring = [
            (Status::Delivered, None, limits.retention),
            (Status::Duplicate, None, limits.retention),
            (Status::Ignored, None, limits.retention),
            (Status::Rejected, Some(true), limits.retention),
            // A genuine event that failed its schema is as undelivered as a dead one.
            (Status::Rejected, Some(false), limits.dead_retention),
            (Status::Dead, None, limits.dead_retention),
        ];
        for (status, unverified, retention) in expiring {
            if tallies.events(status) == 0 {
                continue;
            }
            let filter = Filter {
                status: Some(status),
                unverified,
                changed_before: Some(Timestamp::now() - retention),
                ..Filter::default()
            };
            self.remove_oldest(&filter, |_| true).await?;
        }
        Ok(())
    }

    async fn keep_room(&self) -> Result<()> {
        let max_size = self.limits().max_size;
        let refused = &self.context.refused_size;
        // One outsized event must not keep the gateway from being ready for all the others.
        let needed = refused
            .load(Ordering::Relaxed)
            .clamp(max_size / 20, max_size / 2);
        self.evict(needed).await?;
        if self.tallies().await?.bytes() + needed <= max_size {
            refused.store(0, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Removes the oldest duplicates, then the oldest delivered events, until `needed` bytes are free.
    pub(super) async fn evict(&self, needed: u64) -> Result<()> {
        let _turn = self.evicting.lock().await;
        let max_size = self.limits().max_size;
        let tallies = self.tallies().await?;
        if tallies.bytes() + needed <= max_size || needed > max_size {
            return Ok(());
        }
        // A little more than is needed, so that not every new event has to wait for an eviction.
        let mut excess = tallies.bytes() + needed + (max_size / 100).min(1 << 20) - max_size;
        for status in [Status::Duplicate, Status::Delivered] {
            if tallies.events(status) == 0 {
                continue;
            }
            let filter = Filter {
                status: Some(status),
                ..Filter::default()
            };
            let takes = |event: &Event| {
                let is_over = excess > 0;
                excess = excess.saturating_sub(event.stored_size());
                is_over
            };
            self.remove_oldest(&filter, takes).await?;
        }
        Ok(())
    }

    /// Stores a request that failed verification, pushing out its route's oldest to stay within
    /// `cap`. Call it for one request of a route at a time.
    pub async fn append_unverified(&self, event: NewEvent, cap: Cap) -> Result<Outcome> {
        if cap.max_count == 0 || event.size() > cap.max_size {
            return Err(Error::Full);
        }
        let route = &event.event.route;
        let counts = self.tallies().await?.route(route);
        let mut count = counts.unverified() + 1;
        let mut size = counts.unverified_bytes() + event.size();
        let is_over = |count, size| count > cap.max_count || size > cap.max_size;
        if is_over(count, size) {
            let filter = Filter {
                route: Some(route.clone()),
                status: Some(Status::Rejected),
                unverified: Some(true),
                ..Filter::default()
            };
            let takes = |oldest: &Event| {
                let was_over = is_over(count, size);
                count = count.saturating_sub(1);
                size = size.saturating_sub(oldest.stored_size());
                was_over
            };
            self.remove_oldest(&filter, takes).await?;
        }
        self.store
            .write(Op::Append(event.into(), Comparison::Skip))
            .await
    }

    /// Lets those of a route's held deliveries go that `may_go` agrees to, and counts them.
    pub async fn release(
        &self,
        route: &Arc<str>,
        may_go: impl Fn(&Delivery) -> bool,
    ) -> Result<usize> {
        let filter = Filter {
            route: Some(route.clone()),
            status: Some(Status::Pending),
            held: true,
            ..Filter::default()
        };
        let mut released = 0;
        let mut cursor = None;
        loop {
            let page = self.step(&filter, cursor).await?;
            let mut writes = Vec::new();
            for whole in self.with_deliveries(&page.events).await? {
                let numbers: Vec<_> = (whole.deliveries.iter())
                    .filter(|delivery| matches!(delivery.state, DeliveryState::Held(_)))
                    .filter(|delivery| may_go(delivery))
                    .map(|delivery| delivery.number)
                    .collect();
                if !numbers.is_empty() {
                    released += numbers.len();
                    let event = whole.event.id;
                    writes.push(self.store.write(Op::Release { event, numbers }));
                }
            }
            try_join_all(writes).await?;
            cursor = page.next;
            if cursor.is_none() {
                return Ok(released);
            }
        }
    }

    /// Removes matches, oldest first, for as long as `takes` agrees.
    async fn remove_oldest(
        &self,
        filter: &Filter,
        mut takes: impl FnMut(&Event) -> bool,
    ) -> Result<()> {
        let filter = Filter {
            bookmarked: Some(Bookmarked::No),
            ..filter.clone()
        };
        let mut cursor = None;
        loop {
            let page = self.step(&filter, cursor).await?;
            let mut writes = Vec::new();
            for event in page.events.iter().take_while(|event| takes(event)) {
                writes.push(self.store.write(Op::Expire {
                    event: Subject::of(event),
                    unchanged_since: event.changed_at,
                }));
            }
            let is_done = writes.len() < page.events.len() || page.next.is_none();
            let mut removed = page.events[..writes.len()].iter();
            match removed.rfind(|event| event.disposition == Disposition::Accepted) {
                None => {
                    try_join_all(writes).await?;
                }
                Some(last) if self.is_shared() => {
                    self.note_removal(last.sequence).await?;
                    try_join_all(writes).await?;
                }
                // The one writer takes them in this order, and they can share its sync.
                Some(last) => {
                    try_join(self.note_removal(last.sequence), try_join_all(writes)).await?;
                }
            }
            if is_done {
                return Ok(());
            }
            cursor = page.next;
        }
    }

    /// A page that is small enough to write to at once.
    pub(super) async fn step(&self, filter: &Filter, cursor: Option<Sequence>) -> Result<Page> {
        let scan = self.scan(filter, Order::OldestFirst, cursor, EVENTS_PER_STEP);
        let mut page = scan.await?;
        page.truncate_to_budget(DELIVERIES_PER_STEP, Event::delivery_count);
        Ok(page)
    }
}
