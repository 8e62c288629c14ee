//! The claimer's work for a `pull:` upstream: it serves the consumers that wait, and ends lapsed loans.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{batch::give_back, verdict};
use crate::{
    delivery::{
        desk::{BATCH_BYTES, Waiter},
        lane::Lane,
        pacer::Pacer,
        share::BulkShare,
        wait::Wait,
    },
    journal::{self, Claim, Job},
    upstream::Upstream,
};

/// This node is not notified when another makes or ends a loan, so it polls.
const LOOK_AT_SHARED_LOANS: Duration = Duration::from_secs(1);
const LOOK_WHILE_FULL: Duration = Duration::from_millis(100);
/// How many to claim while the size of the bodies is still unknown.
const FIRST_CLAIM: usize = 64;

pub struct Lender {
    /// Consumers may hold some deliveries, even if the upstream is now of another kind.
    pub may_have_loans: bool,
    /// The mean size of the bodies in the last claim.
    usual_size: Option<u64>,
}

impl Default for Lender {
    fn default() -> Self {
        // On PostgreSQL, loans outlive a process.
        Self {
            may_have_loans: true,
            usual_size: None,
        }
    }
}

/// How many of the jobs fit in one batch. The first always does, whatever its size.
fn count_that_fit(jobs: &[Job]) -> usize {
    let mut size = 0;
    let fitting = jobs.iter().take_while(|job| {
        size += job.size_to_send();
        size <= BATCH_BYTES
    });
    fitting.count().max(1)
}

impl Lender {
    /// Gives the number of loans that are running, and when to look again.
    pub async fn end_lapsed(&mut self, lane: &Lane) -> journal::Result<(usize, Option<Instant>)> {
        let loans = lane.journal.loans();
        let mut outstanding = loans.outstanding(&lane.name).await?;
        if outstanding.first_end == Some(Duration::ZERO) {
            verdict::lapse(lane, loans.lapsed(&lane.name).await?).await?;
            outstanding = loans.outstanding(&lane.name).await?;
        }
        self.may_have_loans = outstanding.count > 0;
        let for_others = lane.journal.is_shared().then_some(LOOK_AT_SHARED_LOANS);
        let wait = outstanding.first_end.into_iter().chain(for_others).min();
        Ok((outstanding.count, wait.map(|wait| Instant::now() + wait)))
    }

    /// Serves the next consumer, if there is anything for it.
    pub async fn serve(
        &mut self,
        lane: &Arc<Lane>,
        upstream: &Upstream,
        pacer: &mut Pacer,
        share: &mut BulkShare,
    ) -> journal::Result<Wait> {
        let (lent, next_look) = self.end_lapsed(lane).await?;
        let looked_at = Instant::now();
        let Some(waiter) = lane.desk.next_waiter() else {
            return Ok(Wait::Slot.or_at(next_look));
        };
        let room = upstream.concurrency.saturating_sub(lent).min(waiter.max);
        let allowance = upstream
            .rate_limit
            .map_or(Ok(room), |rate| pacer.allowance(rate, looked_at));
        let wait = match allowance {
            _ if room == 0 => Wait::Until(looked_at + LOOK_WHILE_FULL),
            Err(next) => Wait::Until(next),
            Ok(allowed) => match self.claim(lane, &waiter, room.min(allowed), share).await {
                Ok(claim) if claim.jobs.is_empty() => Wait::after(&claim),
                Ok(mut claim) => {
                    let beyond = claim.jobs.split_off(count_that_fit(&claim.jobs));
                    give_back(lane, beyond);
                    if upstream.rate_limit.is_some() {
                        pacer.spend(claim.jobs.len(), Instant::now());
                    }
                    self.may_have_loans = true;
                    if let Err(Ok(jobs)) = waiter.answer.send(Ok(claim.jobs)) {
                        give_back(lane, jobs);
                    }
                    return Ok(Wait::Nothing);
                }
                Err(error) => {
                    lane.desk.put_back(waiter);
                    return Err(error);
                }
            },
        };
        lane.desk.put_back(waiter);
        if matches!(wait, Wait::Nothing) {
            return Ok(wait);
        }
        Ok(wait
            .or_at(next_look)
            .or_at(lane.desk.release_overdue(looked_at)))
    }

    /// Up to `limit` jobs, and little more than fits in a batch.
    async fn claim(
        &mut self,
        lane: &Lane,
        waiter: &Waiter,
        limit: usize,
        share: &mut BulkShare,
    ) -> journal::Result<Claim> {
        let mut all = Claim::default();
        let mut size = 0;
        loop {
            let fitting = match self.usual_size {
                Some(usual) => ((BATCH_BYTES - size) / usual.max(1)).max(1) as usize,
                None => FIRST_CLAIM,
            };
            let wanted = fitting.min(limit - all.jobs.len());
            let (first, wanted) = share.next_claim(wanted);
            let claim = match lane
                .journal
                .loans()
                .lend(&lane.name, wanted, first, waiter.term)
                .await
            {
                Ok(claim) => claim,
                Err(_) if !all.jobs.is_empty() => return Ok(all),
                Err(error) => return Err(error),
            };
            share.note(first, &claim.jobs, Instant::now());
            lane.tenants.rota.note_claimed(&lane.name, &claim.jobs);
            let claimed_size: u64 = claim.jobs.iter().map(Job::size_to_send).sum();
            let mean_size = claimed_size.checked_div(claim.jobs.len() as u64);
            self.usual_size = mean_size.or(self.usual_size);
            size += claimed_size;
            all.jobs.extend(claim.jobs);
            all.wait = claim.wait;
            let has_more = mean_size.is_some_and(|mean| size + mean <= BATCH_BYTES)
                && claim.wait == Some(Duration::ZERO);
            if !has_more || all.jobs.len() >= limit {
                return Ok(all);
            }
        }
    }
}
