//! Gives bulk replays a steady share of an upstream beside live traffic.

use std::time::Duration;

use tokio::time::Instant;

use crate::{event::Priority, journal::Job};

const LIVE_PER_BULK: usize = 7;
/// When there is no bulk work, looking for it costs a claim no more often than this.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct BulkShare {
    /// Live deliveries claimed. Every [`LIVE_PER_BULK`] of them are exchanged for one bulk delivery.
    live: usize,
    resting_until: Option<Instant>,
}

impl BulkShare {
    /// Which priority the next claim asks for first, and how much of `limit` it takes.
    pub fn next_claim(&self, limit: usize) -> (Priority, usize) {
        match self.live / LIVE_PER_BULK {
            0 => (Priority::Live, limit),
            owed => (Priority::Bulk, limit.min(owed)),
        }
    }

    /// `first` is the priority that the claim asked for.
    pub fn note(&mut self, first: Priority, jobs: &[Job], now: Instant) {
        let is_bulk = |job: &&Job| job.delivery.priority == Priority::Bulk;
        let bulk = jobs.iter().filter(is_bulk).count();
        if bulk > 0 {
            self.resting_until = None;
        } else if first == Priority::Bulk {
            self.resting_until = Some(now + LOOK_AGAIN_AFTER);
        }
        self.live = match self.resting_until {
            Some(end) if now < end => 0,
            _ => (self.live + jobs.len() - bulk).saturating_sub(bulk * LIVE_PER_BULK),
        };
    }
}
