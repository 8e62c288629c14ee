//! Decides which events are traced, and holds their spans until they are exported.

use std::{
    collections::VecDeque,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering},
    },
};

use arc_swap::ArcSwapOption;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{context::SpanContext, span::Span};
use crate::{event::EventId, metrics::METRICS, net::Pool};

/// The process has one, as it has one set of metrics, so that a reload loses no span.
pub static TRACER: LazyLock<Tracer> = LazyLock::new(Tracer::default);

/// Spans beyond these are dropped, so that a slow collector holds up nothing.
const MAX_WAITING: usize = 16_384;
pub(super) const BATCH: usize = 1024;

pub struct Settings {
    /// For the collector's `/v1/traces`.
    pub pool: Pool,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// The share of events that are traced, from 0 to 1.
    pub sample: f64,
    pub service_name: String,
}

#[derive(Default)]
pub struct Tracer {
    /// Reading it is all that an event costs while tracing is off.
    is_on: AtomicBool,
    pub(super) settings: ArcSwapOption<Settings>,
    waiting: Mutex<VecDeque<Span>>,
    /// Notified for the first span that waits, and for a full batch.
    pub(super) has_spans: Notify,
}

impl Tracer {
    pub fn configure(&self, settings: Option<Arc<Settings>>) {
        self.is_on.store(settings.is_some(), Ordering::Relaxed);
        self.settings.store(settings);
    }

    /// That of the event's arrival, unless tracing is off.
    pub fn context_of(&self, event: EventId) -> Option<SpanContext> {
        if !self.is_on.load(Ordering::Relaxed) {
            return None;
        }
        let sample = self.settings.load().as_ref()?.sample;
        Some(SpanContext::of_event(event, sample))
    }

    /// As [`context_of`](Self::context_of), if the event's spans are recorded.
    pub fn sampled(&self, event: EventId) -> Option<SpanContext> {
        self.context_of(event).filter(|context| context.is_sampled)
    }

    pub fn record(&self, span: Span) {
        let mut waiting = self.waiting.lock();
        if waiting.len() == MAX_WAITING {
            METRICS.dropped_spans.inc();
            return;
        }
        waiting.push_back(span);
        if matches!(waiting.len(), 1 | BATCH) {
            self.has_spans.notify_one();
        }
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.lock().len()
    }

    pub(super) fn take_batch(&self) -> Vec<Span> {
        let mut waiting = self.waiting.lock();
        let count = waiting.len().min(BATCH);
        waiting.drain(..count).collect()
    }
}
