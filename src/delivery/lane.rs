//! What one upstream's attempts share: their places in flight, the breaker, memory and meters.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter};
use tokio::{
    sync::{Notify, Semaphore, SemaphorePermit, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use super::{
    breaker::{Breaker, BreakerState, Health, Observation},
    desk::Desk,
    lines::{Line, Lines, Place},
    retry::{self, Purpose},
    seats::Seats,
    settings::Settings,
    sink::{Blame, Link, Outcome},
};
use crate::{
    event::{Attempt, Timestamp},
    journal::{Job, Journal},
    log::Throttle,
    metrics::METRICS,
    net::ReplyBudget,
    route::EntryHistories,
    tenant::Tenants,
    units::format_duration,
    upstream::Upstream,
};

/// Results that may be waiting for the journal before the lane stops taking on more.
const MAX_UNSETTLED: usize = 2048;
/// Memory for the bodies in flight to one upstream.
const BODY_BUDGET_KIB: u32 = 48 << 10;
/// Memory for one upstream's deliveries on their way to consumers, or its replies to senders.
const REPLY_BUDGET: usize = 32 << 20;

pub struct Lane {
    pub name: Arc<str>,
    pub journal: Arc<Journal>,
    pub entries: Arc<EntryHistories>,
    pub tenants: Arc<Tenants>,
    pub seats: Seats,
    pub awaited_seats: Seats,
    pub settings: watch::Receiver<Arc<Settings>>,
    pub meters: Meters,
    /// Apart, so that a flood of retries cannot hide a dead delivery.
    pub failure_log: Throttle,
    pub dead_log: Throttle,
    /// Notified when the lane may be able to take on more.
    pub freed: Notify,
    /// Cancelled if an attempt's task panics, which would leave its delivery leased for ever.
    pub broken: CancellationToken,
    pub desk: Desk,
    pub link: Link,
    pub replies: ReplyBudget,
    awaited_left: Notify,
    bodies: Semaphore,
    began: (Timestamp, Instant),
    lines: Lines,
    flow: Mutex<Flow>,
}

pub struct Meters {
    pub delivered: IntCounter,
    pub retry: IntCounter,
    pub dead: IntCounter,
    pub resent: IntCounter,
    pub attempt_seconds: Histogram,
    pub delivery_seconds: Histogram,
}

#[derive(Default)]
struct Flow {
    breaker: Breaker,
    health: Health,
    unsettled: usize,
    /// Attempts in flight that senders wait for. They are not counted in `health`.
    awaited: usize,
    /// The lane is waiting for an attempt to end.
    is_blocked: bool,
    /// The settings last seen, and where they send to.
    upstream: Weak<Upstream>,
    destination: String,
}

pub enum Capacity {
    Free(usize),
    /// The breaker is open, and a probe is due.
    Probe,
    /// Until an attempt ends.
    Full,
    /// The breaker is open, and the next probe is due then.
    RestingUntil(Instant),
}

/// What an attempt holds while it is made.
pub struct Reservation<'a> {
    _line: Option<Place<'a>>,
    _memory: SemaphorePermit<'a>,
}

/// One attempt's hold on the lane: a place in flight until it has a result, then one among the
/// unsettled.
pub struct Ticket {
    pub lane: Arc<Lane>,
    pub purpose: Purpose,
    is_in_flight: bool,
}

/// A place among the attempts that senders wait for.
pub struct AwaitedPlace<'a> {
    lane: &'a Lane,
    pub has_waited: bool,
    pub purpose: Purpose,
}

impl Drop for AwaitedPlace<'_> {
    fn drop(&mut self) {
        self.lane.flow.lock().awaited -= 1;
        self.lane.awaited_left.notify_one();
    }
}

pub fn describe(attempt: &Attempt) -> String {
    match (&attempt.error, attempt.status) {
        (Some(error), _) => error.clone(),
        (None, status) => format!("the upstream answered {}", status.unwrap_or_default()),
    }
}

/// An error or a hang may be one tenant's alone. A connection that fails is everyone's.
fn tenant_to_blame(upstream: &Upstream, job: &Job, attempt: &Attempt) -> Option<Arc<str>> {
    let has_hung = Duration::from_millis(attempt.duration_ms.into()) >= upstream.timeout / 2;
    job.tenant
        .clone()
        .filter(|_| attempt.status.is_some() || has_hung)
}

impl Meters {
    fn new(upstream: &str) -> Self {
        let attempts = |outcome| METRICS.attempts.with_label_values(&[upstream, outcome]);
        Self {
            delivered: attempts("delivered"),
            retry: attempts("retry"),
            dead: attempts("dead"),
            resent: METRICS.resent.with_label_values(&[upstream]),
            attempt_seconds: METRICS.attempt_seconds.with_label_values(&[upstream]),
            delivery_seconds: METRICS.delivery_seconds.with_label_values(&[upstream]),
        }
    }
}

impl Lane {
    pub fn new(
        name: Arc<str>,
        journal: Arc<Journal>,
        entries: Arc<EntryHistories>,
        tenants: Arc<Tenants>,
        settings: watch::Receiver<Arc<Settings>>,
    ) -> Self {
        Self {
            meters: Meters::new(&name),
            name,
            journal,
            entries,
            tenants,
            seats: Seats::default(),
            awaited_seats: Seats::default(),
            settings,
            failure_log: Throttle::default(),
            dead_log: Throttle::default(),
            freed: Notify::new(),
            broken: CancellationToken::new(),
            desk: Desk::default(),
            link: Link::default(),
            replies: ReplyBudget::new(REPLY_BUDGET),
            awaited_left: Notify::new(),
            bodies: Semaphore::new(BODY_BUDGET_KIB as usize),
            began: (Timestamp::now(), Instant::now()),
            lines: Lines::default(),
            flow: Mutex::default(),
        }
    }

    pub fn health(&self) -> Health {
        let flow = self.flow.lock();
        Health {
            breaker: flow.breaker.state(),
            in_flight: flow.health.in_flight + flow.awaited,
            ..flow.health.clone()
        }
    }

    /// A large body takes as great a share of the seats as it does of the memory for bodies.
    pub fn seats_for(job: &Job, upstream: &Upstream) -> usize {
        let share = (job.size_to_read() >> 10) * upstream.concurrency as u64;
        share.div_ceil(BODY_BUDGET_KIB.into()) as usize
    }

    /// Waits for the job's line, and for memory for its body. `None` if it must not go now.
    pub async fn reserve_for(
        &self,
        job: &Job,
        upstream: &Arc<Upstream>,
    ) -> Option<Reservation<'_>> {
        let line = match job.delivery.order_key {
            Some(key) => Some(self.lines.enter(Line::OfKey(key)).await?),
            None if self.journal.is_shared() => Some(self.lines.enter(Line::Of(job.id())).await?),
            None => None,
        };
        // A body larger than the whole budget takes all of it.
        let kibibytes = (job.size_to_read() >> 10).min(BODY_BUDGET_KIB.into()) as u32;
        let memory = match self.bodies.try_acquire_many(kibibytes) {
            Ok(memory) => memory,
            Err(_) => Box::pin(self.wait_for_memory(kibibytes, job, upstream)).await?,
        };
        Some(Reservation {
            _line: line,
            _memory: memory,
        })
    }

    /// `None` if meanwhile the config was reloaded, the upstream paused or the delivery changed.
    async fn wait_for_memory(
        &self,
        kibibytes: u32,
        job: &Job,
        upstream: &Arc<Upstream>,
    ) -> Option<SemaphorePermit<'_>> {
        let memory = self.bodies.acquire_many(kibibytes).await.ok()?;
        let may_go = self.journal.may_still_go(job).await.unwrap_or(false);
        let settings = self.settings.borrow();
        let current = settings.upstreams.get(&self.name)?;
        (may_go && Arc::ptr_eq(current, upstream)).then_some(memory)
    }

    pub fn capacity(&self, upstream: &Upstream, now: Instant) -> Capacity {
        let mut flow = self.flow.lock();
        if upstream.breaker.is_none() {
            flow.breaker = Breaker::default();
        }
        if let Some(next_probe) = flow.breaker.resting_until(now) {
            return Capacity::RestingUntil(next_probe);
        }
        let limit = flow.breaker.limit(upstream.concurrency);
        let free_places = limit.saturating_sub(flow.health.in_flight);
        let free = free_places.min((limit + MAX_UNSETTLED).saturating_sub(flow.unsettled));
        flow.is_blocked = free == 0;
        match free {
            0 => Capacity::Full,
            _ if flow.breaker.state() == BreakerState::Open => Capacity::Probe,
            free => Capacity::Free(free),
        }
    }

    /// Admits an attempt that a sender waits for. These have a `concurrency` of their own, apart
    /// from the queue's. While the upstream is down, one at a time goes as a probe, because the
    /// queue may have nothing to probe with. The others get `None`.
    pub async fn admit_awaited(&self, upstream: &Upstream) -> Option<AwaitedPlace<'_>> {
        let mut has_waited = false;
        loop {
            let mut left = pin!(self.awaited_left.notified());
            left.as_mut().enable();
            {
                let mut flow = self.flow.lock();
                if flow.breaker.state() == BreakerState::Open && flow.awaited > 0 {
                    return None;
                }
                if flow.awaited < upstream.concurrency {
                    flow.awaited += 1;
                    return Some(AwaitedPlace {
                        lane: self,
                        has_waited,
                        purpose: flow.purpose(),
                    });
                }
            }
            left.await;
            has_waited = true;
        }
    }

    /// For an attempt that has had no ticket: one by a consumer, or for a sender.
    pub fn note(&self, upstream: &Upstream, job: &Job, attempt: &Attempt, outcome: &Outcome) {
        self.change_flow(|flow| flow.record(upstream, job, attempt, outcome));
    }

    fn change_flow(&self, change: impl FnOnce(&mut Flow)) {
        let mut flow = self.flow.lock();
        let before = flow.breaker.state();
        change(&mut flow);
        let after = flow.breaker.state();
        let was_blocked = std::mem::take(&mut flow.is_blocked);
        drop(flow);

        if was_blocked || before != BreakerState::Closed {
            self.freed.notify_one();
        }
        let upstream = &*self.name;
        if before != BreakerState::Open && after == BreakerState::Open {
            tracing::warn!(
                upstream,
                "the upstream is down; it gets probes until one succeeds"
            );
        } else if before == BreakerState::Open && after != BreakerState::Open {
            tracing::info!(upstream, "the upstream is back; ramping up");
        }
    }

    pub fn ticket(self: &Arc<Self>) -> Ticket {
        let mut flow = self.flow.lock();
        flow.health.in_flight += 1;
        flow.unsettled += 1;
        Ticket {
            lane: self.clone(),
            purpose: flow.purpose(),
            is_in_flight: true,
        }
    }

    /// Nothing is due.
    pub fn note_caught_up(&self) {
        let mut flow = self.flow.lock();
        if flow.health.in_flight == 0 {
            flow.breaker.caught_up();
        }
    }

    pub fn probe_at_once(&self) {
        let mut flow = self.flow.lock();
        flow.breaker.forget_wait();
        flow.breaker.hasten();
        self.freed.notify_one();
    }

    /// The wall clock without its forward jumps since the lane began, so that a jump cannot make
    /// a delivery reach `give_up_after`.
    pub fn steady_now(&self) -> Timestamp {
        let (time, instant) = self.began;
        Timestamp::now().min(time + instant.elapsed())
    }

    /// Takes note if the config has been reloaded.
    pub fn follow(&self, upstream: &Arc<Upstream>) {
        let mut flow = self.flow.lock();
        if std::ptr::eq(flow.upstream.as_ptr(), Arc::as_ptr(upstream)) {
            return;
        }
        flow.upstream = Arc::downgrade(upstream);
        match upstream.breaker {
            Some(_) => flow.breaker.hasten(),
            None => flow.breaker = Breaker::default(),
        }
        let destination = upstream.destination.describe();
        if flow.destination != destination {
            flow.destination = destination;
            flow.breaker.forget_wait();
        }
    }
}

impl Flow {
    fn purpose(&self) -> Purpose {
        match self.breaker.state() {
            BreakerState::Open => Purpose::Probe,
            _ if self.breaker.is_in_doubt() => Purpose::InDoubt,
            BreakerState::Closed | BreakerState::Recovering => Purpose::Delivery,
        }
    }

    fn record(&mut self, upstream: &Upstream, job: &Job, attempt: &Attempt, outcome: &Outcome) {
        let blame = outcome.blame();
        self.health.is_unreachable = blame == Some(Blame::Upstream);
        if blame.is_none() {
            self.health.failing_since = None;
            self.health.last_delivered_at = Some(attempt.started_at);
        } else {
            self.health.failing_since.get_or_insert_with(Timestamp::now);
            self.health.last_error = Some(match outcome.wait() {
                Duration::ZERO => describe(attempt),
                wait => format!(
                    "{}, and asked for a wait of {}",
                    describe(attempt),
                    format_duration(retry::capped(wait, &upstream.retry.backoff))
                ),
            });
        }
        if let Some(settings) = upstream.breaker {
            let seen = Observation {
                event: job.event,
                tenant: tenant_to_blame(upstream, job, attempt),
                blame,
                is_retry: job.delivery.attempts > 0,
                wait: retry::capped(outcome.wait(), &upstream.retry.backoff),
                at: Instant::now(),
            };
            self.breaker.record(settings, upstream.concurrency, seen);
        }
    }
}

impl Ticket {
    /// Frees the place in flight, and tells the breaker how the attempt went.
    pub fn finish(&mut self, upstream: &Upstream, job: &Job, attempt: &Attempt, outcome: &Outcome) {
        self.free_place(|flow| flow.record(upstream, job, attempt, outcome));
    }

    /// Frees the place in flight, when no attempt was made.
    pub fn finish_without_attempt(&mut self) {
        self.free_place(|_| {});
    }

    fn free_place(&mut self, record: impl FnOnce(&mut Flow)) {
        self.is_in_flight = false;
        self.lane.change_flow(|flow| {
            flow.health.in_flight -= 1;
            record(flow);
        });
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.is_in_flight || std::thread::panicking() {
            self.lane.broken.cancel();
        }
        let mut flow = self.lane.flow.lock();
        flow.unsettled -= 1;
        if flow.is_blocked && flow.unsettled >= MAX_UNSETTLED / 2 {
            self.lane.freed.notify_one();
        }
    }
}
