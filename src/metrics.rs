//! This process's Prometheus metrics. Label values come from the config, never from a request.

use std::sync::LazyLock;

use prometheus::{
    GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts,
    Registry, core::Collector,
};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub const FAST: &[f64] = &[
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
];
const SLOW: &[f64] = &[
    0.001, 0.005, 0.025, 0.1, 0.5, 1.0, 5.0, 30.0, 300.0, 3600.0, 86_400.0,
];

pub struct Metrics {
    pub registry: Registry,
    pub requests: IntCounterVec,
    pub differing_duplicates: IntCounterVec,
    pub responses: IntCounterVec,
    pub consumer_calls: IntCounterVec,
    pub acknowledgement_seconds: HistogramVec,
    pub attempts: IntCounterVec,
    pub resent: IntCounterVec,
    pub attempt_seconds: HistogramVec,
    pub delivery_seconds: HistogramVec,
    pub sync_seconds: Histogram,
    pub damaged_records: IntCounter,
    pub connections: IntGauge,
    pub reloads: IntCounterVec,
    pub exported_spans: IntCounter,
    pub dropped_spans: IntCounter,
}

/// Names, labels and buckets are constants, so an error here is a bug that any test would meet.
fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect("the metric is well formed");
    registry
        .register(Box::new(metric.clone()))
        .expect("the metric's name is unique");
    metric
}

pub fn gauge(registry: &Registry, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
    register(registry, GaugeVec::new(Opts::new(name, help), labels))
}

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();
        let counter = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let timing = |name: &str, help: &str, buckets: &[f64]| {
            HistogramOpts::new(name, help).buckets(buckets.to_vec())
        };
        let histogram = |options, label| register(&registry, HistogramVec::new(options, &[label]));
        let reloads = counter(
            "postern_reloads_total",
            "Config reloads, by outcome: applied or refused.",
            &["outcome"],
        );
        // A series that starts at 1 shows no increase.
        ["applied", "refused"]
            .iter()
            .for_each(|outcome| reloads.with_label_values(&[outcome]).reset());
        let spans = counter(
            "postern_spans_total",
            "Spans of traces, by outcome: exported or dropped.",
            &["outcome"],
        );
        Self {
            exported_spans: spans.with_label_values(&["exported"]),
            dropped_spans: spans.with_label_values(&["dropped"]),
            requests: counter(
                "postern_requests_total",
                "Requests to the public listener, by outcome.",
                &["route", "outcome"],
            ),
            differing_duplicates: counter(
                "postern_differing_duplicates_total",
                "Duplicates whose type or body differs from that of their original.",
                &["route"],
            ),
            responses: counter(
                "postern_responses_total",
                "Requests under `respond`, by what the sender got: answered, repeated or fallback.",
                &["route", "outcome"],
            ),
            consumer_calls: counter(
                "postern_consumer_calls_total",
                "Calls to the consumer API, by status.",
                &["status"],
            ),
            acknowledgement_seconds: histogram(
                timing(
                    "postern_acknowledgement_seconds",
                    "Time from a request's headers to its acknowledgement.",
                    FAST,
                ),
                "route",
            ),
            attempts: counter(
                "postern_attempts_total",
                "Attempts, by outcome: delivered, retry or dead.",
                &["upstream", "outcome"],
            ),
            resent: counter(
                "postern_resent_attempts_total",
                "Attempts whose request went out twice, because a reused connection closed without an answer.",
                &["upstream"],
            ),
            attempt_seconds: histogram(
                timing("postern_attempt_seconds", "Duration of one attempt.", FAST),
                "upstream",
            ),
            delivery_seconds: histogram(
                timing(
                    "postern_delivery_seconds",
                    "Time from queueing a delivery to the upstream's 2xx.",
                    SLOW,
                ),
                "upstream",
            ),
            sync_seconds: register(
                &registry,
                Histogram::with_opts(timing(
                    "postern_journal_sync_seconds",
                    "Time to make one group of writes durable.",
                    FAST,
                )),
            ),
            damaged_records: register(
                &registry,
                IntCounter::new(
                    "postern_journal_damaged_records_total",
                    "Stored records found damaged.",
                ),
            ),
            connections: register(
                &registry,
                IntGauge::new("postern_connections", "Open connections on both listeners."),
            ),
            reloads,
            registry,
        }
    }
}
