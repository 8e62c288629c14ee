//! An attempt's part in its event's trace.

use std::time::Duration;

use http::HeaderMap;

use super::sink::Outcome;
use crate::{
    event::Attempt,
    journal::Job,
    route::Route,
    trace::{Kind, Span, SpanContext, TRACEPARENT, TRACER, TRACESTATE},
    upstream::{Destination, Upstream},
};

/// The node that settles a loan may not be the one that lent it, so this follows from the job alone.
fn context_of(job: &Job, arrival: SpanContext) -> SpanContext {
    let delivery = &job.delivery;
    arrival.child(&[
        delivery.number.into(),
        delivery.round.into(),
        delivery.attempts.into(),
        job.lease_token() as u64,
    ])
}

/// Makes the attempt the parent of whatever the upstream traces. The sender's own trace ends here,
/// unless its signature covers it.
pub fn propagate(job: &Job, route: Option<&Route>, headers: &mut HeaderMap) {
    let is_signed = |route: &Route| {
        let scheme = &route.provider.scheme;
        scheme.signs_header(TRACEPARENT.as_str()) || scheme.signs_header(TRACESTATE.as_str())
    };
    if let Some(arrival) = TRACER.context_of(job.event)
        && !route.is_some_and(is_signed)
    {
        headers.insert(TRACEPARENT, context_of(job, arrival).to_header());
        headers.remove(TRACESTATE);
    }
}

/// For an attempt that has just ended.
pub fn record(
    job: &Job,
    upstream: &Upstream,
    attempt: &Attempt,
    outcome: &Outcome,
    took: Duration,
) {
    let Some(arrival) = TRACER.sampled(job.event) else {
        return;
    };
    let kind = match upstream.destination {
        Destination::Http(_) => Kind::Client,
        Destination::Broker(_) | Destination::Pull(_) | Destination::Stdout => Kind::Producer,
    };
    let name = format!("deliver {}", upstream.name);
    let mut span = Span::ending_now(context_of(job, arrival), kind, name, took);
    span.set_parent(arrival);
    span.add_text("postern.event.id", job.event);
    span.add_text("postern.delivery.id", job.id());
    span.add_text("postern.route", &job.route);
    span.add_text("postern.upstream", &upstream.name);
    span.add_number("postern.attempt", attempt.number);
    span.add_text("postern.trigger", attempt.trigger.as_str());
    let outcome_name = match outcome {
        Outcome::Delivered => "delivered",
        Outcome::Retry { .. } => "failed",
        Outcome::Permanent { .. } => "permanent_failure",
        Outcome::Outage { .. } => "outage",
    };
    span.add_text("postern.outcome", outcome_name);
    if let Some(status) = attempt.status {
        span.add_number("http.response.status_code", status);
    }
    if *outcome != Outcome::Delivered {
        span.mark_failed();
    }
    TRACER.record(span);
}
