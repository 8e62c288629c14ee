//! Claims one upstream's deliveries as fast as its limits allow, and no faster.
//!
//! Nothing is claimed ahead, so a pause or a cancellation holds everything not already in flight.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time::Instant;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    attempt,
    lane::{Capacity, Lane},
    pacer::Pacer,
    pull::Lender,
    share::BulkShare,
    wait::Wait,
};
use crate::{
    event::Priority,
    journal::{self, Claim, Pick},
    upstream::Upstream,
};

const MAX_CLAIM: usize = 256;
/// What probes look for in turn. Payloads that fail must not get every probe, wherever they are in
/// the queue, and an upstream may take only what it has turned away once.
const PROBES: [fn(Priority) -> Pick; 4] =
    [Pick::Newest, Pick::DueRetry, Pick::Newest, Pick::InTurn];
const AFTER_JOURNAL_FAILURE: Duration = Duration::from_millis(500);

struct Claimer {
    lane: Arc<Lane>,
    pacer: Pacer,
    lender: Lender,
    share: BulkShare,
    /// Since the breaker opened.
    probes: usize,
    attempts: TaskTracker,
}

/// Returns when `stop` is cancelled and the attempts under way are recorded, or at once if one
/// has panicked.
pub async fn run(lane: Arc<Lane>, stop: CancellationToken) {
    let mut settings = lane.settings.clone();
    let doorbell = lane.journal.doorbell(&lane.name);
    let mut claimer = Claimer {
        lane: lane.clone(),
        pacer: Pacer::new(),
        lender: Lender::default(),
        share: BulkShare::default(),
        probes: 0,
        attempts: TaskTracker::new(),
    };
    let mut stopped = pin!(stop.cancelled());
    let mut broken = pin!(lane.broken.cancelled());
    while !stop.is_cancelled() {
        let current = settings.borrow_and_update().clone();
        let wait = claimer.step(current.upstreams.get(&lane.name)).await;
        drop(current);
        let deadline = match wait {
            Wait::Nothing => {
                tokio::task::coop::consume_budget().await;
                continue;
            }
            Wait::Work(due) => due,
            Wait::Until(deadline) => Some(deadline),
            Wait::Slot => None,
        };
        tokio::select! {
            biased;
            () = doorbell.notified(), if matches!(wait, Wait::Work(_)) => {}
            // Other attempts are about to end too, and one claim can serve them all.
            () = lane.freed.notified() => tokio::task::yield_now().await,
            () = sleep_until(deadline) => {}
            Ok(()) = settings.changed() => {}
            () = stopped.as_mut() => {}
            () = broken.as_mut() => return,
        }
    }
    lane.desk.release_all();
    claimer.attempts.close();
    claimer.attempts.wait().await;
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

impl Claimer {
    async fn claim_in_turn(&mut self, limit: usize) -> journal::Result<Claim> {
        self.probes = 0;
        let (first, limit) = self.share.next_claim(limit);
        let claim = self.claim(limit, Pick::InTurn(first)).await?;
        self.share.note(first, &claim.jobs, Instant::now());
        self.lane
            .tenants
            .rota
            .note_claimed(&self.lane.name, &claim.jobs);
        Ok(claim)
    }

    async fn claim_probe(&mut self) -> journal::Result<Claim> {
        let pick = PROBES[self.probes % PROBES.len()];
        let picks = [
            pick(Priority::Live),
            pick(Priority::Bulk),
            Pick::InTurn(Priority::Live),
        ];
        let mut claim = Claim::default();
        for pick in picks {
            claim = self.claim(1, pick).await?;
            if !claim.jobs.is_empty() {
                self.probes += 1;
                claim.wait = Some(Duration::ZERO);
                break;
            }
        }
        Ok(claim)
    }

    async fn claim(&self, limit: usize, pick: Pick) -> journal::Result<Claim> {
        self.lane.journal.claim(&self.lane.name, limit, pick).await
    }

    /// `upstream` is absent if it has left the config.
    async fn step(&mut self, upstream: Option<&Arc<Upstream>>) -> Wait {
        let stepped = match upstream {
            Some(upstream) if upstream.destination.pull().is_some() => {
                self.lane.follow(upstream);
                self.lender
                    .serve(&self.lane, upstream, &mut self.pacer, &mut self.share)
                    .await
            }
            _ => self.push(upstream).await,
        };
        stepped.unwrap_or_else(|error| {
            self.lane.desk.fail_all(&error);
            if let Some(suppressed) = self.lane.failure_log.admit() {
                tracing::warn!(
                    upstream = &*self.lane.name,
                    %error,
                    suppressed,
                    "cannot take deliveries from the journal"
                );
            }
            Wait::Until(Instant::now() + AFTER_JOURNAL_FAILURE)
        })
    }

    async fn push(&mut self, upstream: Option<&Arc<Upstream>>) -> journal::Result<Wait> {
        // A reload may have left consumers waiting, and loans running.
        self.lane.desk.release_all();
        let mut next_look = None;
        if self.lender.may_have_loans {
            (_, next_look) = self.lender.end_lapsed(&self.lane).await?;
        }
        let wait = match upstream {
            Some(upstream) => self.dispatch(upstream).await?,
            None => Wait::Slot,
        };
        Ok(wait.or_at(next_look))
    }

    /// Starts what may be started now.
    async fn dispatch(&mut self, upstream: &Arc<Upstream>) -> journal::Result<Wait> {
        let lane = self.lane.clone();
        let now = Instant::now();
        let mut limit = MAX_CLAIM;
        lane.follow(upstream);

        if let Some(rate) = upstream.rate_limit {
            match self.pacer.allowance(rate, now) {
                Ok(allowed) => limit = limit.min(allowed),
                Err(next) => return Ok(Wait::Until(next)),
            }
        }
        let claim = match lane.capacity(upstream, now) {
            Capacity::Free(free) => self.claim_in_turn(limit.min(free)).await?,
            Capacity::Probe => self.claim_probe().await?,
            Capacity::Full => return Ok(Wait::Slot),
            Capacity::RestingUntil(next_probe) => return Ok(Wait::Until(next_probe)),
        };
        let wait = Wait::after(&claim);
        if upstream.rate_limit.is_some() {
            self.pacer.spend(claim.jobs.len(), Instant::now());
        }
        if claim.jobs.is_empty() && claim.wait != Some(Duration::ZERO) {
            lane.note_caught_up();
        }
        // The config may have changed while the journal was asked.
        let settings = lane.settings.borrow().clone();
        for job in claim.jobs {
            let route = settings.routes.get(&job.route).cloned();
            let upstream = settings.upstreams.get(&lane.name).cloned();
            self.attempts
                .spawn(attempt::deliver(lane.ticket(), route, upstream, job));
        }
        Ok(wait)
    }
}
