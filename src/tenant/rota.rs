//! Lets tenants take turns in an upstream's queue, so that one's flood stands in front of no other.
//!
//! A new delivery gets the turn after its tenant's last, or after the one being served if that is
//! later, and the queue goes by turn. Each node learns which is being served from its own claims.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::{
    event::{DeliveryState, Due, Plan, Priority},
    journal::Job,
};

/// Tenants with a backlog that one upstream tracks. Any more share the next turn.
const MAX_WAITING_TENANTS: usize = 200_000;
const MIN_TURNS_BETWEEN_PRUNING: usize = 1024;

#[derive(Default)]
pub struct Rota {
    /// It spares a gateway without tenants the lock.
    is_in_use: AtomicBool,
    /// Those that have had a tenant's delivery.
    upstreams: Mutex<HashMap<Arc<str>, Turns>>,
}

#[derive(Default)]
struct Turns {
    served: u64,
    /// The events that have no tenant count as one more.
    last: HashMap<Option<Arc<str>>, u64>,
    until_pruning: usize,
}

impl Turns {
    fn next_for(&mut self, tenant: Option<&Arc<str>>) -> u64 {
        let (served, tenant) = (self.served, tenant.cloned());
        if self.until_pruning == 0 {
            self.last.retain(|_, last| *last > served);
            self.until_pruning = self.last.len().max(MIN_TURNS_BETWEEN_PRUNING);
        }
        self.until_pruning -= 1;
        if self.last.len() >= MAX_WAITING_TENANTS && !self.last.contains_key(&tenant) {
            return served + 1;
        }
        let last = self.last.entry(tenant).or_default();
        *last = served.max(*last) + 1;
        *last
    }
}

impl Rota {
    pub fn give_turns(&self, tenant: Option<&Arc<str>>, plans: &mut [Plan]) {
        if tenant.is_none() && !self.is_in_use.load(Ordering::Relaxed) {
            return;
        }
        self.is_in_use.store(true, Ordering::Relaxed);
        let mut upstreams = self.upstreams.lock();
        for plan in plans
            .iter_mut()
            .filter(|plan| plan.failure.is_none() && plan.awaited.is_none())
        {
            let turns = match tenant {
                Some(_) => Some(upstreams.entry(plan.upstream.clone()).or_default()),
                None => upstreams.get_mut(&plan.upstream),
            };
            plan.turn = turns.map_or(0, |turns| turns.next_for(tenant));
        }
    }

    /// For a claim from the front of the queues. Retries and replays go out of turn, and do not count.
    pub fn note_claimed(&self, upstream: &Arc<str>, jobs: &[Job]) {
        let in_turn = jobs.iter().map(|job| &job.delivery).filter(|delivery| {
            delivery.priority == Priority::Live && delivery.state == DeliveryState::Leased(Due::Now)
        });
        self.note_served(
            upstream,
            in_turn
                .map(|delivery| delivery.turn)
                .max()
                .unwrap_or_default(),
        );
    }

    pub fn note_served(&self, upstream: &Arc<str>, turn: u64) {
        if turn == 0 {
            return;
        }
        self.is_in_use.store(true, Ordering::Relaxed);
        let mut upstreams = self.upstreams.lock();
        let turns = upstreams.entry(upstream.clone()).or_default();
        turns.served = turns.served.max(turn);
    }
}
