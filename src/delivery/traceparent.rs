//! An attempt's place in its event's trace, and the header that tells the upstream of it.

use http::HeaderMap;

use crate::{
    journal::Job,
    route::Route,
    trace::{SpanContext, TRACEPARENT, TRACER, TRACESTATE},
};

/// The node that settles a loan may not be the one that lent it, so this follows from the job alone.
pub fn context_of(job: &Job, arrival: SpanContext) -> SpanContext {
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
