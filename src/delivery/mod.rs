//! From journal to upstream: one lane for each upstream, so that none can hold up another.

mod address;
mod attempt;
mod breaker;
mod claimer;
pub mod copy;
mod desk;
mod envelope;
mod lane;
mod lines;
mod pacer;
mod pull;
mod respond;
mod retry;
mod seats;
mod settings;
mod share;
mod sink;
mod spans;
mod traceparent;
mod transcript;
mod wait;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

pub use breaker::{BreakerState, Health};
pub use desk::{BATCH_BYTES, Consumer, ConsumerId};
pub use envelope::Envelope;
use parking_lot::Mutex;
pub use pull::{Batch, Item, Said, Verdict, Wanted};
pub use respond::{Answer, Call};
pub use settings::Settings;
use tokio::{
    sync::{oneshot, watch},
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::lane::Lane;
use crate::{
    journal::{self, Journal, LoanId},
    route::EntryHistories,
    tenant::Tenants,
    upstream::Destination,
};

const TIDY_EVERY: Duration = Duration::from_secs(1);

pub struct Dispatcher {
    journal: Arc<Journal>,
    entries: Arc<EntryHistories>,
    tenants: Arc<Tenants>,
    settings: watch::Receiver<Arc<Settings>>,
    /// A lane outlives its upstream's removal, idle, so that two never serve the same name.
    lanes: Mutex<BTreeMap<Arc<str>, Arc<Lane>>>,
    /// The attempts that senders wait for.
    awaited: TaskTracker,
}

impl Dispatcher {
    pub fn new(
        journal: Arc<Journal>,
        entries: Arc<EntryHistories>,
        tenants: Arc<Tenants>,
        settings: watch::Receiver<Arc<Settings>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            journal,
            entries,
            tenants,
            settings,
            lanes: Mutex::default(),
            awaited: TaskTracker::new(),
        })
    }

    /// Finds or creates the lane. A new one starts to claim when [`run`](Self::run) sees it in the settings.
    fn lane(&self, upstream: &Arc<str>) -> Arc<Lane> {
        let mut lanes = self.lanes.lock();
        let lane = lanes.entry(upstream.clone()).or_insert_with(|| {
            let (journal, entries) = (self.journal.clone(), self.entries.clone());
            Arc::new(Lane::new(
                upstream.clone(),
                journal,
                entries,
                self.tenants.clone(),
                self.settings.clone(),
            ))
        });
        lane.clone()
    }

    /// Makes the attempt that a sender waits for. It goes on if the result is dropped.
    pub fn attempt_at_once(&self, call: Call) -> oneshot::Receiver<Answer> {
        let (sender, answer) = oneshot::channel();
        let lane = self.lane(&call.job.delivery.upstream);
        self.awaited.spawn(respond::run(lane, call, sender));
        answer
    }

    /// Returns when the results of those attempts are stored. Call it when no more can start.
    pub async fn finish_responding(&self) {
        self.awaited.close();
        self.awaited.wait().await;
    }

    pub async fn pull(&self, upstream: &Arc<str>, wanted: Wanted) -> journal::Result<Batch> {
        pull::pull(&self.lane(upstream), wanted).await
    }

    /// Returns the loans whose result or extension took effect.
    pub async fn settle(
        &self,
        upstream: &Arc<str>,
        consumer: ConsumerId,
        results: Vec<Said>,
    ) -> journal::Result<HashSet<LoanId>> {
        let lane = self.lane(upstream);
        let _visit = lane.desk.visit(consumer);
        pull::settle(&lane, results).await
    }

    /// The consumers that have called this node lately.
    pub fn consumers(&self, upstream: &Arc<str>) -> Vec<Consumer> {
        self.lane(upstream).desk.consumers()
    }

    /// How long no consumer has had a call open on this node, or since the upstream was added.
    pub fn silence(&self, upstream: &Arc<str>) -> Duration {
        self.lane(upstream).desk.silence()
    }

    /// If its breaker is open, probes the upstream now, even if it has asked for a wait.
    pub fn probe_at_once(&self, upstream: &str) {
        if let Some(lane) = self.lanes.lock().get(upstream) {
            lane.probe_at_once();
        }
    }

    /// As this node sees it.
    pub fn health(&self, upstream: &str) -> Health {
        self.lanes
            .lock()
            .get(upstream)
            .map(|lane| lane.health())
            .unwrap_or_default()
    }

    /// Nothing else looks at a connection while it is idle. It never returns.
    async fn tidy_connections(&self) {
        loop {
            tokio::time::sleep(TIDY_EVERY).await;
            let settings = self.settings.borrow().clone();
            for upstream in settings.upstreams.values() {
                if let Destination::Http(pool) = &upstream.destination {
                    pool.tidy();
                }
            }
            for lane in self.lanes.lock().values() {
                lane.link.tidy();
            }
        }
    }

    /// Returns when `stop` is cancelled and the attempts under way are recorded, or at once if a lane has died.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let (mut settings, mut running) = (self.settings.clone(), JoinSet::new());
        let mut started = HashSet::new();
        loop {
            let current = settings.borrow_and_update().clone();
            for name in current.upstreams.keys() {
                if started.insert(name.clone()) {
                    running.spawn(claimer::run(self.lane(name), stop.clone()));
                }
            }
            drop(current);
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(_) = running.join_next() => return,
                Ok(()) = settings.changed() => {}
                () = self.tidy_connections() => {}
            }
        }
        while running.join_next().await.is_some() {}
    }
}
