//! The span with which an event's trace begins.

use tokio::time::Instant;

use super::reply::{Outcome, Refusal, Response};
use crate::{
    event::{EventId, Request},
    trace::{Kind, Span, SpanContext, TRACER},
};

pub struct ArrivalSpan {
    event: EventId,
    context: SpanContext,
    /// A sender's trace is linked to and not joined, since anyone can name any trace.
    sender_context: Option<SpanContext>,
    body_size: u32,
    started: Instant,
}

impl ArrivalSpan {
    /// `None` if the event is not traced.
    pub fn begin(event: EventId, request: &Request, started: Instant) -> Option<Self> {
        Some(Self {
            context: TRACER.sampled(event)?,
            event,
            sender_context: SpanContext::from_headers(&request.headers),
            body_size: request.body.len().try_into().unwrap_or(u32::MAX),
            started,
        })
    }

    /// A request that is not stored gets no span, so a flood of forgeries does not reach the collector.
    pub fn end(self, route: &str, result: &Result<(Outcome, Response), Refusal>) {
        let (outcome, status) = match result {
            Ok((Outcome::Handshake, _)) | Err(Refusal { event: None, .. }) => return,
            Ok((outcome, response)) => (*outcome, response.status()),
            Err(refusal) => (refusal.outcome, refusal.status),
        };
        let name = format!("receive {route}");
        let mut span = Span::ending_now(self.context, Kind::Server, name, self.started.elapsed());
        span.add_text("postern.event.id", self.event);
        span.add_text("postern.route", route);
        span.add_text("postern.outcome", outcome.name());
        span.add_number("http.request.body.size", self.body_size);
        span.add_number("http.response.status_code", status.as_u16());
        if let Some(sender_context) = self.sender_context {
            span.link_to(sender_context);
        }
        if matches!(outcome, Outcome::Invalid | Outcome::Unverified) {
            span.mark_failed();
        }
        TRACER.record(span);
    }
}
