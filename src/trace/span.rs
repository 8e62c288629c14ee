//! One step of an event, once it has ended.

use std::time::{Duration, SystemTime};

use super::{
    context::SpanContext,
    otlp::{self, KeyValue},
};

#[derive(Clone, Copy)]
pub enum Kind {
    Server = 2,
    Client = 3,
    Producer = 4,
}

/// It leaves the gateway, so it is given only IDs, numbers and names from the config.
pub struct Span(pub(super) otlp::Span);

impl Span {
    pub fn ending_now(context: SpanContext, kind: Kind, name: String, took: Duration) -> Self {
        let end = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(otlp::Span {
            trace_id: context.trace.to_vec(),
            span_id: context.span.to_vec(),
            name,
            kind: kind as i32,
            start_time_unix_nano: end.saturating_sub(took).as_nanos() as u64,
            end_time_unix_nano: end.as_nanos() as u64,
            ..otlp::Span::default()
        })
    }

    pub fn set_parent(&mut self, parent: SpanContext) {
        self.0.parent_span_id = parent.span.to_vec();
    }

    pub fn link_to(&mut self, other: SpanContext) {
        self.0.links.push(otlp::Link {
            trace_id: other.trace.to_vec(),
            span_id: other.span.to_vec(),
        });
    }

    pub fn add_text(&mut self, key: &str, text: impl ToString) {
        self.0
            .attributes
            .push(KeyValue::text(key, text.to_string()));
    }

    pub fn add_number(&mut self, key: &str, number: impl Into<i64>) {
        self.0.attributes.push(KeyValue::number(key, number.into()));
    }

    /// Without a message, since an error may quote a payload.
    pub fn mark_failed(&mut self) {
        self.0.status = Some(otlp::Status {
            code: otlp::STATUS_ERROR,
        });
    }
}
