//! Turns what a consumer says of its loans, or its silence, into results.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use futures_util::future::try_join_all;

use crate::{
    delivery::{
        attempt,
        lane::Lane,
        retry::{self, Purpose},
        settings::Settings,
        sink::{Blame, Outcome, Report},
        spans,
    },
    event::Timestamp,
    journal::{self, Job, LoanId, Next},
    upstream::Upstream,
};

pub enum Verdict {
    Delivered,
    /// After this long, in place of the retry policy's delay.
    Retry(Option<Duration>),
    /// As `Retry`, but it uses up none of the policy's attempts.
    Unavailable(Option<Duration>),
    Dead,
    /// The loan's new term, from now.
    Extend(Duration),
}

pub struct Said {
    pub loan: LoanId,
    pub verdict: Verdict,
    pub status: Option<u16>,
    pub reply: String,
}

/// Returns the loans whose result or extension took effect. `results` names each loan once.
pub async fn settle(lane: &Lane, results: Vec<Said>) -> journal::Result<HashSet<LoanId>> {
    let loans = lane.journal.loans();
    let (mut terms, mut ending) = (Vec::new(), HashMap::new());
    for said in results {
        match said.verdict {
            Verdict::Extend(term) => terms.push((said.loan, term)),
            _ => {
                ending.insert(said.loan, said);
            }
        }
    }
    let mut counted = HashSet::new();
    if !terms.is_empty() {
        counted.extend(loans.extend(&lane.name, &terms).await?);
    }
    if !ending.is_empty() {
        let mut jobs = loans
            .running(&lane.name, &Vec::from_iter(ending.keys().copied()))
            .await?;
        jobs.sort_by_key(Job::id);
        let settings = lane.settings.borrow().clone();
        let end = async |job: &Job| {
            let stands = end_loan(lane, &settings, job, ending.get(&job.loan_id())).await?;
            Ok::<_, journal::Error>(stands.then(|| job.loan_id()))
        };
        counted.extend(
            try_join_all(jobs.iter().map(end))
                .await?
                .into_iter()
                .flatten(),
        );
    }
    // There may be room for more loans, or a loan may now end sooner.
    lane.freed.notify_one();
    Ok(counted)
}

pub async fn lapse(lane: &Lane, jobs: Vec<Job>) -> journal::Result<()> {
    let settings = lane.settings.borrow().clone();
    try_join_all(jobs.iter().map(|job| end_loan(lane, &settings, job, None))).await?;
    Ok(())
}

/// Without `said`, the loan has lapsed. False if the result is void.
async fn end_loan(
    lane: &Lane,
    settings: &Settings,
    job: &Job,
    said: Option<&Said>,
) -> journal::Result<bool> {
    let Some(upstream) = settings.upstreams.get(&lane.name) else {
        lane.journal
            .settle(job.settlement(None, Next::GiveBack))
            .await?;
        return Ok(false);
    };
    let report = report_of(upstream, said);
    let started_at = job.lent_at().unwrap_or_else(Timestamp::now);
    let took = Timestamp::now().since(started_at);
    let route = settings.routes.get(&job.route).map(|route| &**route);
    let attempt = attempt::record_of(lane, job, route, &report, started_at, took);
    let outcome = report.outcome;
    let (purpose, after) = match said.map(|said| &said.verdict) {
        Some(Verdict::Unavailable(after)) => (Purpose::Probe, *after),
        Some(Verdict::Retry(after)) => (Purpose::Delivery, *after),
        _ => (Purpose::Delivery, None),
    };
    let mut next = retry::next(
        upstream,
        &job.delivery,
        outcome.clone(),
        purpose,
        lane.steady_now(),
    );
    if let (Next::Retry(due) | Next::Postpone(due), Some(after)) = (&mut next, after) {
        *due = Instant::now() + retry::capped(after, &upstream.retry.backoff);
    }

    let mut settlement = job.settlement(Some(attempt.clone()), next.clone());
    if said.is_none() {
        settlement = settlement.into_lapse();
    }
    let stands = lane.journal.settle(settlement).await? == journal::Outcome::Done(1);
    if stands {
        lane.meters.attempt_seconds.observe(took.as_secs_f64());
        lane.note(upstream, job, &attempt, &outcome);
        spans::record(job, upstream, &attempt, &outcome, took);
        attempt::report(lane, job, Some(&attempt), &next);
    }
    Ok(stands)
}

fn report_of(upstream: &Upstream, said: Option<&Said>) -> Report {
    let Some(said) = said else {
        return Report {
            outcome: Outcome::Retry {
                wait: None,
                blame: Blame::Either,
            },
            ..Report::unreachable("the consumer's lease ran out")
        };
    };
    let blame = Blame::Delivery;
    let permanent = |reason| Outcome::Permanent { reason, blame };
    let refusal = said
        .status
        .filter(|status| upstream.retry.give_up_on.contains(status));
    let (outcome, error) = match (&said.verdict, refusal) {
        (Verdict::Delivered | Verdict::Extend(_), _) => (Outcome::Delivered, None),
        (Verdict::Dead, _) => (
            permanent("the consumer gave it up".into()),
            Some("the consumer gave it up"),
        ),
        (Verdict::Unavailable(_), _) => (
            Outcome::Outage { wait: None },
            Some("the consumer cannot reach its service"),
        ),
        (Verdict::Retry(_), Some(status)) => (
            permanent(format!(
                "the upstream answered {status}, which is not retried"
            )),
            None,
        ),
        (Verdict::Retry(_), None) => (
            Outcome::Retry { wait: None, blame },
            Some("the consumer asked for a retry"),
        ),
    };
    Report {
        outcome,
        status: said.status,
        error: error.filter(|_| said.status.is_none()).map(Into::into),
        reply: said.reply.clone().into(),
        sent: Default::default(),
        was_resent: false,
        for_sender: None,
    }
}
