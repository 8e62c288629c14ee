//! OpenTelemetry traces. One trace follows an event from its arrival through each attempt.
//!
//! Nothing of a trace is stored. Its IDs follow from the event's, so every node arrives at the same
//! ones, before and after a restart.

mod context;
mod export;
mod otlp;
mod span;
mod tracer;

pub use context::{SpanContext, TRACEPARENT, TRACESTATE};
pub use export::export;
pub use span::{Kind, Span};
pub use tracer::{Settings, TRACER};
