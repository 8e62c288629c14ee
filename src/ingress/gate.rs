//! A route as it runs: its limiters, its counters and the key that a handshake gave it.

use std::{
    collections::BTreeMap,
    num::NonZeroU32,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    limits::{KeyedLimiter, Limiter},
    reply::Outcome,
    secret_uses::SecretUses,
    turns::Turns,
};
use crate::{
    journal::{self, Expect, Journal, NewEvent},
    log::Throttle,
    metrics::METRICS,
    provider::Provider,
    route::Route,
    tenant::Tenants,
    units::{Rate, RateLimit},
};

/// Unverified requests are written at no more than this many KiB a second, after a first 32 MiB.
const UNVERIFIED_KIB: RateLimit = RateLimit {
    rate: Rate {
        count: NonZeroU32::new(1024).unwrap(),
        period: Duration::from_secs(1),
    },
    burst: NonZeroU32::new(32 << 10).unwrap(),
};
const BATCHES_AT_ONCE: usize = 2;
const MAX_UNVERIFIED_WAITING: usize = 256;
/// How long a node may go on with a key that another node has been told to forget.
const ADOPTED_KEY_LIFE: Duration = Duration::from_secs(1);

pub struct Gate {
    pub route: Arc<Route>,
    /// By tenant, if the route has any.
    pub limiter: Option<Arc<KeyedLimiter<Option<Arc<str>>>>>,
    pub secret_uses: SecretUses,
    pub counters: Counters,
    pub acknowledgement_seconds: Histogram,
    pub differing_duplicates: IntCounter,
    pub fallback_log: Throttle,
    pub(super) turns: Turns,
    /// For a route that splits: turns at working out and storing a batch.
    batch_turns: Option<Semaphore>,
    unverified: Arc<UnverifiedStore>,
    adopted: Mutex<Option<(Arc<Provider>, Instant)>>,
}

pub struct Counters {
    by_outcome: [IntCounter; Outcome::NAMES.len()],
    /// One for each outcome, so that a flood of one kind hides no other.
    log_throttles: [Throttle; Outcome::NAMES.len()],
}

impl Counters {
    pub fn new(route: &str) -> Self {
        Self {
            by_outcome: Outcome::NAMES
                .map(|outcome| METRICS.requests.with_label_values(&[route, outcome])),
            log_throttles: Default::default(),
        }
    }

    pub fn count(&self, outcome: Outcome) {
        self.by_outcome[outcome as usize].inc();
    }

    /// Requests that were turned away without being stored, by outcome, since the process started.
    pub fn turned_away(&self) -> BTreeMap<String, u64> {
        let counts = Outcome::NAMES
            .into_iter()
            .zip(&self.by_outcome)
            .skip(Outcome::Forbidden as usize);
        counts
            .map(|(name, counter)| (name.to_owned(), counter.get()))
            .filter(|(_, count)| *count > 0)
            .collect()
    }

    /// Requests that passed verification and were stored, since the process started.
    pub fn verified(&self) -> u64 {
        let stored = [
            Outcome::Accepted,
            Outcome::Duplicate,
            Outcome::Ignored,
            Outcome::Invalid,
        ];
        stored
            .map(|outcome| self.by_outcome[outcome as usize].get())
            .iter()
            .sum()
    }

    /// Since the process started. A challenge for Basic credentials counts as neither.
    pub fn taken_and_refused(&self) -> (u64, u64) {
        let counts = self.by_outcome[..Outcome::Challenged as usize]
            .iter()
            .map(IntCounter::get);
        let first_refusal = Outcome::Invalid as usize;
        (
            counts.clone().take(first_refusal).sum(),
            counts.skip(first_refusal).sum(),
        )
    }

    pub fn may_log(&self, outcome: Outcome) -> Option<u64> {
        self.log_throttles[outcome as usize].admit()
    }
}

struct UnverifiedStore {
    requests: Limiter,
    kibibytes: Limiter,
    waiting: Semaphore,
    turn: tokio::sync::Mutex<()>,
}

pub fn key_document(route: &str) -> String {
    format!("{}{route}", journal::KEYS)
}

impl Gate {
    /// Limits that have not changed carry on from `earlier`, so a reload grants no new burst.
    pub fn new(route: Arc<Route>, earlier: Option<&Self>) -> Self {
        let same_limiter = |limit| {
            earlier?
                .limiter
                .clone()
                .filter(|limiter| limiter.limit == limit)
        };
        let same_store = earlier
            .map(|gate| gate.unverified.clone())
            .filter(|store| store.requests.limit == route.unverified_rate);
        let new_store = || UnverifiedStore {
            requests: Limiter::new(route.unverified_rate),
            kibibytes: Limiter::new(UNVERIFIED_KIB),
            waiting: Semaphore::new(MAX_UNVERIFIED_WAITING),
            turn: Default::default(),
        };
        if route.targets.iter().any(|target| target.respond.is_some()) {
            // A series that starts at 1 shows no increase.
            for outcome in ["answered", "repeated", "fallback"] {
                METRICS
                    .responses
                    .with_label_values(&[&*route.name, outcome]);
            }
        }
        let splits = route.targets.iter().any(|target| target.split.is_some());
        Self {
            limiter: route.rate_limit.map(|limit| {
                same_limiter(limit).unwrap_or_else(|| Arc::new(KeyedLimiter::new(limit)))
            }),
            secret_uses: SecretUses::new(&route.provider, earlier.map(|gate| &gate.secret_uses)),
            counters: Counters::new(&route.name),
            acknowledgement_seconds: METRICS
                .acknowledgement_seconds
                .with_label_values(&[&*route.name]),
            differing_duplicates: METRICS
                .differing_duplicates
                .with_label_values(&[&*route.name]),
            unverified: same_store.unwrap_or_else(|| Arc::new(new_store())),
            turns: earlier.map_or_else(Turns::share, |gate| gate.turns.clone()),
            adopted: Mutex::default(),
            fallback_log: Throttle::default(),
            batch_turns: splits.then(|| Semaphore::new(BATCHES_AT_ONCE)),
            route,
        }
    }

    /// A batch becomes far more than its bytes, so only a few are on their way to the journal at
    /// once. That bounds their memory, and how long another route's event waits behind them.
    pub async fn batch_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.batch_turns.as_ref()?.acquire().await.ok()
    }

    /// The route's provider: with the tenant's secrets, or with the key from its handshake, if that is
    /// where its key comes from.
    pub async fn provider(
        &self,
        journal: &Journal,
        tenants: &Tenants,
        tenant: Option<&str>,
    ) -> journal::Result<Arc<Provider>> {
        if self.route.has_tenants {
            return tenants.provider(&self.route, tenant).await;
        }
        let configured = &self.route.provider;
        if !configured.awaits_key() {
            return Ok(configured.clone());
        }
        if let Some((provider, _)) = self
            .adopted
            .lock()
            .clone()
            .filter(|(_, read)| read.elapsed() < ADOPTED_KEY_LIFE)
        {
            return Ok(provider);
        }
        let key = key_document(&self.route.name);
        let stored = Box::pin(journal.document::<String>(&key)).await?;
        let Some(provider) = stored
            .and_then(|(key, _)| configured.with_secret(key.into()).ok())
            .map(Arc::new)
        else {
            return Ok(configured.clone());
        };
        *self.adopted.lock() = Some((provider.clone(), Instant::now()));
        Ok(provider)
    }

    /// False if another handshake got there first.
    pub async fn adopt(&self, journal: &Journal, key: &SecretString) -> journal::Result<bool> {
        Ok(journal
            .put_document(
                &key_document(&self.route.name),
                &key.expose_secret(),
                Expect::Nothing,
            )
            .await?
            .is_some())
    }

    pub fn forget_adopted_key(&self) {
        *self.adopted.lock() = None;
    }

    /// Whether an unverified request of this size may be written now.
    pub fn may_keep_unverified(&self, size: usize) -> bool {
        let store = &self.unverified;
        self.route.unverified_cap.max_count > 0
            && store.requests.take(1)
            && store.kibibytes.take(size.div_ceil(1024) as u32)
    }

    /// One at a time, so that a flood takes at most one place in each group of writes.
    pub async fn keep_unverified(&self, journal: &Journal, event: NewEvent) -> bool {
        let Ok(_waiting) = self.unverified.waiting.try_acquire() else {
            return false;
        };
        let _turn = self.unverified.turn.lock().await;
        journal
            .append_unverified(event, self.route.unverified_cap)
            .await
            .is_ok()
    }
}
