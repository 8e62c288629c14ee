//! Where consumers wait for one upstream's deliveries, and who has come lately.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{sync::oneshot, time::Instant};
use utoipa::ToSchema;

use crate::{
    event::Timestamp,
    journal::{self, Job},
    net::Presence,
};

/// The most bytes of bodies in one batch. A single delivery may be larger.
pub const BATCH_BYTES: u64 = 4 << 20;
const MAX_CONSUMERS: usize = 64;
const REMEMBER_FOR: Duration = Duration::from_secs(300);

pub struct Desk {
    waiting: Mutex<VecDeque<Waiter>>,
    seen: Mutex<Seen>,
}

/// One call for deliveries.
pub struct Waiter {
    pub max: usize,
    pub term: Duration,
    /// It is answered with nothing at the first look after this.
    pub deadline: Instant,
    pub presence: Presence,
    pub answer: oneshot::Sender<journal::Result<Vec<Job>>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ConsumerId {
    pub name: Option<String>,
    pub address: IpAddr,
}

struct Seen {
    consumers: HashMap<ConsumerId, Calls>,
    /// When a call last began or ended. Before the first, when the desk was opened.
    last_call: Instant,
}

struct Calls {
    under_way: usize,
    last: Instant,
    pulled: u64,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Consumer {
    /// From its `Postern-Consumer` header.
    pub name: Option<String>,
    #[schema(value_type = String)]
    pub address: IpAddr,
    /// It has a call open now.
    pub waiting: bool,
    #[schema(value_type = String, format = DateTime)]
    pub last_seen_at: Timestamp,
    /// Deliveries that it has been given while it has been listed.
    pub pulled: u64,
}

/// Counts a consumer as there until it is dropped.
pub struct Visit<'a> {
    desk: &'a Desk,
    consumer: ConsumerId,
    pub pulled: usize,
}

impl Default for Desk {
    fn default() -> Self {
        Self {
            waiting: Mutex::default(),
            seen: Mutex::new(Seen {
                consumers: HashMap::new(),
                last_call: Instant::now(),
            }),
        }
    }
}

impl Waiter {
    pub fn has_left(&self) -> bool {
        self.answer.is_closed() || self.presence.has_hung_up()
    }
}

impl Desk {
    pub fn join(&self, waiter: Waiter) {
        let mut waiting = self.waiting.lock();
        waiting.retain(|waiter| !waiter.answer.is_closed());
        waiting.push_back(waiter);
    }

    /// The one that has waited longest, of those that are still there.
    pub fn next_waiter(&self) -> Option<Waiter> {
        let mut waiting = self.waiting.lock();
        std::iter::from_fn(|| waiting.pop_front()).find(|waiter| !waiter.has_left())
    }

    pub fn put_back(&self, waiter: Waiter) {
        self.waiting.lock().push_front(waiter);
    }

    /// Answers those whose time had run out at `looked_at`, and gives the next deadline.
    pub fn release_overdue(&self, looked_at: Instant) -> Option<Instant> {
        let mut waiting = self.waiting.lock();
        // Dropping one answers it with nothing.
        waiting.retain(|waiter| waiter.deadline > looked_at);
        waiting.iter().map(|waiter| waiter.deadline).min()
    }

    pub fn release_all(&self) {
        self.waiting.lock().clear();
    }

    pub fn fail_all(&self, error: &journal::Error) {
        for waiter in self.waiting.lock().drain(..) {
            let _ = waiter.answer.send(Err(error.clone()));
        }
    }

    pub fn visit(&self, consumer: ConsumerId) -> Visit<'_> {
        let now = Instant::now();
        let mut seen = self.seen.lock();
        seen.last_call = now;
        if seen.consumers.len() >= MAX_CONSUMERS && !seen.consumers.contains_key(&consumer) {
            let idlest = seen
                .consumers
                .iter()
                .min_by_key(|(_, calls)| (calls.under_way > 0, calls.last));
            if let Some(idlest) = idlest.map(|(id, _)| id.clone()) {
                seen.consumers.remove(&idlest);
            }
        }
        let new = Calls {
            under_way: 0,
            last: now,
            pulled: 0,
        };
        seen.consumers
            .entry(consumer.clone())
            .or_insert(new)
            .under_way += 1;
        Visit {
            desk: self,
            consumer,
            pulled: 0,
        }
    }

    pub fn consumers(&self) -> Vec<Consumer> {
        let mut seen = self.seen.lock();
        seen.consumers
            .retain(|_, calls| calls.under_way > 0 || calls.last.elapsed() < REMEMBER_FOR);
        let describe = |(id, calls): (&ConsumerId, &Calls)| Consumer {
            name: id.name.clone(),
            address: id.address,
            waiting: calls.under_way > 0,
            last_seen_at: match calls.under_way {
                0 => Timestamp::now() - calls.last.elapsed(),
                _ => Timestamp::now(),
            },
            pulled: calls.pulled,
        };
        seen.consumers.iter().map(describe).collect()
    }

    /// How long no consumer has had a call open.
    pub fn silence(&self) -> Duration {
        let seen = self.seen.lock();
        match seen.consumers.values().any(|calls| calls.under_way > 0) {
            true => Duration::ZERO,
            false => seen.last_call.elapsed(),
        }
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        let now = Instant::now();
        let mut seen = self.desk.seen.lock();
        seen.last_call = now;
        if let Some(calls) = seen.consumers.get_mut(&self.consumer) {
            calls.under_way = calls.under_way.saturating_sub(1);
            calls.last = now;
            calls.pulled += self.pulled as u64;
        }
    }
}
