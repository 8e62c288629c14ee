//! An attempt's span.

use std::time::Duration;

use super::{sink::Outcome, traceparent::context_of};
use crate::{
    event::Attempt,
    journal::Job,
    trace::{Kind, Span, TRACER},
    upstream::{Destination, Upstream},
};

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
