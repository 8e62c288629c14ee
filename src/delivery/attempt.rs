//! One try at one delivery, from reading its body to recording how it went.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use http::header;

use super::{
    envelope::{self, Envelope, Source},
    lane::{Lane, Ticket, describe},
    retry,
    sink::{self, Outcome, Report},
    spans,
    transcript::Transcript,
};
use crate::{
    event::{Attempt, DeadCause, HoldCause, Timestamp},
    journal::{self, Job, Next, Payload, Settlement},
    log::Throttle,
    route::{Resolution, Route},
    upstream::Upstream,
};

/// Up to this size, signing takes less time than a hand-over to another thread.
const INLINE_SIZE: usize = 64 << 10;
const SETTLE_TRIES: u32 = 5;
const SOON: Duration = Duration::from_secs(1);
/// Short, because a delivery that waits for a seat holds a place that another tenant may need.
const WAIT_FOR_SEAT: Duration = Duration::from_millis(250);
const INTERRUPTED: &str = "its sender waited for the reply, and no result was recorded in time; the upstream may have got it";

static UNREADABLE: LazyLock<Throttle> = LazyLock::new(Throttle::default);

/// `route` and `upstream` are absent if they have left the config.
pub async fn deliver(
    mut ticket: Ticket,
    route: Option<Arc<Route>>,
    upstream: Option<Arc<Upstream>>,
    job: Job,
) {
    let lane = ticket.lane.clone();
    let job = Arc::new(job);
    // A reload may have come since the claim.
    let made = match &upstream {
        Some(upstream) if upstream.destination.pull().is_none() => {
            make_attempt(&lane, route, upstream, &job)
                .await
                .map(|made| (upstream, made))
        }
        _ => Err(Next::GiveBack),
    };
    let (attempt, next) = match made {
        Ok((upstream, (attempt, outcome))) => {
            ticket.finish(upstream, &job, &attempt, &outcome);
            let next = retry::next(
                upstream,
                &job.delivery,
                outcome,
                ticket.purpose,
                lane.steady_now(),
            );
            (Some(attempt), next)
        }
        Err(next) => {
            ticket.finish_without_attempt();
            (None, next)
        }
    };
    report(&lane, &job, attempt.as_ref(), &next);

    store(&lane, job.settlement(attempt, next)).await;
}

/// If the result cannot be stored, the lease ends without it and the delivery is made again.
pub async fn store(lane: &Lane, settlement: Settlement) {
    static COMPLAINTS: LazyLock<crate::log::Throttle> = LazyLock::new(Default::default);
    for tries in 1..=SETTLE_TRIES {
        let Err(error) = lane.journal.settle(settlement.clone()).await else {
            return;
        };
        if tries == SETTLE_TRIES || !lane.journal.is_shared() {
            if let Some(suppressed) = COMPLAINTS.admit() {
                tracing::warn!(%error, suppressed, "cannot store an attempt's result, so its delivery will be repeated");
            }
            return;
        }
        tokio::time::sleep(Duration::from_millis(200) * 2_u32.pow(tries)).await;
    }
}

/// The error says what to do with a delivery that could not be sent.
async fn make_attempt(
    lane: &Lane,
    route: Option<Arc<Route>>,
    upstream: &Arc<Upstream>,
    job: &Arc<Job>,
) -> Result<(Attempt, Outcome), Next> {
    let source = source_of_queued(lane, route.clone(), job)?;
    let _seat = match &job.tenant {
        Some(tenant) => {
            let (wanted, deadline) = (
                Lane::seats_for(job, upstream),
                Instant::now() + WAIT_FOR_SEAT,
            );
            let seat = lane
                .seats
                .take(tenant, wanted, upstream.concurrency, deadline.into());
            Some(Box::pin(seat).await.ok_or_else(soon)?)
        }
        None => None,
    };
    let _reservation = lane
        .reserve_for(job, upstream)
        .await
        .ok_or(Next::GiveBack)?;
    let envelope = envelope_of(lane, job, source, upstream).await?;
    if !job.has_lease() {
        return Err(soon());
    }
    let (attempt, report) = send(lane, route.as_deref(), upstream, job, envelope, None).await;
    Ok((attempt, report.outcome))
}

pub async fn send(
    lane: &Lane,
    route: Option<&Route>,
    upstream: &Upstream,
    job: &Job,
    envelope: Envelope,
    awaited_for: Option<Duration>,
) -> (Attempt, Report) {
    let started_at = Timestamp::now();
    let started = Instant::now();
    let report = sink::send(upstream, &lane.link, job, envelope, awaited_for).await;
    let took = started.elapsed();
    lane.meters.attempt_seconds.observe(took.as_secs_f64());
    if report.was_resent {
        lane.meters.resent.inc();
    }
    let attempt = record_of(lane, job, route, &report, started_at, took);
    spans::record(job, upstream, &attempt, &report.outcome, took);
    (attempt, report)
}

pub fn record_of(
    lane: &Lane,
    job: &Job,
    route: Option<&Route>,
    report: &Report,
    started_at: Timestamp,
    took: Duration,
) -> Attempt {
    let tenant = job
        .tenant
        .as_ref()
        .and_then(|name| lane.tenants.get(&job.route, name));
    let Transcript { error, reply } = Transcript::of(report, route, tenant.as_deref());
    Attempt {
        number: job.delivery.attempts.saturating_add(1),
        trigger: job.delivery.trigger,
        started_at,
        duration_ms: u32::try_from(took.as_millis()).unwrap_or(u32::MAX),
        status: report.status,
        error,
        reply,
        resent: report.was_resent,
    }
}

/// As [`source_of`], for a delivery that was claimed from its queue.
pub fn source_of_queued(
    lane: &Lane,
    route: Option<Arc<Route>>,
    job: &Job,
) -> Result<Option<Source>, Next> {
    if job.delivery.is_now_or_never() {
        return Err(retry::give_up(INTERRUPTED.into()));
    }
    source_of(lane, route, job)
}

/// `None` for a delivery that an operator has sent on without its route.
pub fn source_of(
    lane: &Lane,
    route: Option<Arc<Route>>,
    job: &Job,
) -> Result<Option<Source>, Next> {
    let Some(route) = route else {
        return match job.delivery.routeless {
            true => Ok(None),
            false => Err(Next::Hold(HoldCause::RouteGone)),
        };
    };
    let target = match lane.entries.resolve(&route, &job.delivery) {
        Resolution::Target(index) => Some(index),
        Resolution::Plain => None,
        Resolution::Hold => return Err(Next::Hold(HoldCause::EntryGone)),
    };
    Ok(Some(Source {
        provider: route.provider.clone(),
        route,
        target,
    }))
}

pub async fn envelope_of(
    lane: &Lane,
    job: &Arc<Job>,
    mut source: Option<Source>,
    upstream: &Arc<Upstream>,
) -> Result<Envelope, Next> {
    let payload = match lane.journal.payload(job).await {
        Ok(payload) => payload,
        Err(error @ journal::Error::Damaged(_)) => return Err(damaged(error.to_string())),
        Err(error) => {
            if let Some(suppressed) = UNREADABLE.admit() {
                tracing::warn!(%error, suppressed, "a delivery waits because its payload cannot be read now");
            }
            return Err(soon());
        }
    };
    let Payload { request, rewritten } = &payload;
    if let Some(source) = source.as_mut().filter(|source| source.route.has_tenants) {
        let tenant = source.route.tenant_of(request);
        let provider = lane.tenants.provider(&source.route, tenant.as_deref());
        source.provider = Box::pin(provider).await.map_err(|_| soon())?;
    }
    let size = request.body.len() + rewritten.as_ref().map_or(0, |body| body.len());
    if size <= INLINE_SIZE && !request.headers.contains_key(header::CONTENT_ENCODING) {
        return envelope::build(job, payload, source.as_ref(), upstream).map_err(lacks_value);
    }
    let (job, upstream) = (job.clone(), upstream.clone());
    let build = move || envelope::build(&job, payload, source.as_ref(), &upstream);
    let built = tokio::task::spawn_blocking(build).await;
    built
        .map_err(|_| damaged("the request could not be built".into()))?
        .map_err(lacks_value)
}

fn lacks_value(name: Arc<str>) -> Next {
    Next::Dead {
        cause: DeadCause::RuleFailed,
        reason: format!(
            "the entry's `path` needs `{{{name}}}`, which the event's own path did not have"
        ),
    }
}

fn soon() -> Next {
    Next::Postpone(Instant::now() + SOON)
}

fn damaged(reason: String) -> Next {
    let cause = DeadCause::Damaged;
    Next::Dead { cause, reason }
}

pub fn report(lane: &Lane, job: &Job, attempt: Option<&Attempt>, next: &Next) {
    let (upstream, event) = (&*lane.name, job.event);
    let error = || attempt.map(describe);
    match next {
        Next::Delivered => {
            let waited = Timestamp::now().since(job.delivery.queued_at);
            lane.meters.delivered.inc();
            lane.meters.delivery_seconds.observe(waited.as_secs_f64());
            tracing::debug!(upstream, %event, "delivered");
        }
        Next::Retry(due) | Next::Postpone(due) if attempt.is_some() => {
            lane.meters.retry.inc();
            if let Some(suppressed) = lane.failure_log.admit() {
                tracing::warn!(
                    upstream,
                    %event,
                    error = error(),
                    next_attempt = %Timestamp::at(*due),
                    suppressed,
                    "an attempt failed"
                );
            }
        }
        Next::Dead { reason, .. } => {
            lane.meters.dead.inc();
            if let Some(suppressed) = lane.dead_log.admit() {
                tracing::error!(
                    upstream,
                    %event,
                    error = error(),
                    reason,
                    suppressed,
                    "a delivery is dead"
                );
            }
        }
        Next::Hold(HoldCause::EntryGone) => {
            if let Some(suppressed) = lane.failure_log.admit() {
                tracing::warn!(
                    upstream,
                    %event,
                    suppressed,
                    "a delivery is held: its entry of `to` is gone; put it back, or replay it"
                );
            }
        }
        Next::Retry(_) | Next::Postpone(_) | Next::GiveBack | Next::Hold(HoldCause::RouteGone) => {}
    }
}
