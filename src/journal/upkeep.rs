//! Removes what has had its time, and makes room. A pending or bookmarked event is never removed.

use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use futures_util::future::{try_join, try_join_all};

use super::{
    Bookmarked, Filter, Journal, Order, Page, Result,
    ledger::{Op, Subject},
};
use crate::event::{Disposition, Event, Sequence, Status, Timestamp};

/// Small groups, so that removals never hold up the acknowledgements they share a sync with.
const EVENTS_PER_STEP: usize = 128;
const DELIVERIES_PER_STEP: u64 = 2048;
/// Giving space back stops after this long, so that the next round of retention is not held up.
const SWEEP_TIME: Duration = Duration::from_secs(2);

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

    /// Removes matches, oldest first, for as long as `takes` agrees.
    pub(super) async fn remove_oldest(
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
