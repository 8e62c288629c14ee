//! Sends spans to the collector in batches, by OTLP over HTTP.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, header};
use prost::Message;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{
    otlp::{self, KeyValue},
    span::Span,
    tracer::{BATCH, Settings, TRACER},
};
use crate::{
    event::{EventId, Timestamp},
    log::Throttle,
    metrics::METRICS,
    net::{Reply, USER_AGENT},
};

/// A batch that is not full waits this long for more.
const GATHERING: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 64 << 10;
/// The waits between the tries of one batch.
const WAITS: [Duration; 4] = [
    Duration::from_secs(1),
    Duration::from_secs(2),
    Duration::from_secs(4),
    Duration::from_secs(8),
];
const LONGEST_ASKED_WAIT: Duration = Duration::from_secs(30);

enum Failure {
    /// With the wait that the collector has asked for.
    Passing(String, Duration),
    Lasting(String),
}

/// Returns when `stop` is cancelled and no span is waiting.
pub async fn export(node: EventId, stop: CancellationToken) {
    let log = Throttle::default();
    loop {
        stop.run_until_cancelled(gather()).await;
        let spans = TRACER.take_batch();
        let count = spans.len() as u64;
        if count == 0 {
            return;
        }
        let exported = send_batch(node, spans, &stop).await;
        let rejected = *exported.as_ref().unwrap_or(&count).min(&count);
        METRICS.exported_spans.inc_by(count - rejected);
        METRICS.dropped_spans.inc_by(rejected);
        if rejected > 0
            && let Some(suppressed) = log.admit()
        {
            let error = exported
                .err()
                .unwrap_or("the collector rejected them".into());
            tracing::warn!(spans = rejected, error, suppressed, "spans were dropped");
        }
    }
}

async fn gather() {
    while TRACER.waiting() == 0 {
        TRACER.has_spans.notified().await;
    }
    let deadline = Instant::now() + GATHERING;
    while TRACER.waiting() < BATCH
        && timeout_at(deadline, TRACER.has_spans.notified())
            .await
            .is_ok()
    {}
}

/// Gives the number of spans that the collector has rejected.
async fn send_batch(
    node: EventId,
    spans: Vec<Span>,
    stop: &CancellationToken,
) -> Result<u64, String> {
    let settings = || TRACER.settings.load_full().ok_or("tracing was turned off");
    let body = encode(&*settings()?, node, spans);
    let mut waits = WAITS.into_iter();
    loop {
        let (why, asked) = match send(&*settings()?, body.clone()).await {
            Ok(rejected) => return Ok(rejected),
            Err(Failure::Lasting(why)) => return Err(why),
            Err(Failure::Passing(why, asked)) => (why, asked),
        };
        let Some(wait) = waits.next().filter(|_| !stop.is_cancelled()) else {
            return Err(why);
        };
        stop.run_until_cancelled(sleep(wait.max(asked.min(LONGEST_ASKED_WAIT))))
            .await;
    }
}

fn encode(settings: &Settings, node: EventId, spans: Vec<Span>) -> Bytes {
    let attributes = vec![
        KeyValue::text("service.name", settings.service_name.clone()),
        KeyValue::text("service.version", env!("CARGO_PKG_VERSION").into()),
        KeyValue::text("service.instance.id", node.to_string()),
    ];
    let scope_spans = vec![otlp::ScopeSpans {
        scope: otlp::Scope {
            name: "postern".into(),
        },
        spans: spans.into_iter().map(|span| span.0).collect(),
    }];
    let resource_spans = vec![otlp::ResourceSpans {
        resource: otlp::Resource { attributes },
        scope_spans,
    }];
    otlp::ExportRequest { resource_spans }
        .encode_to_vec()
        .into()
}

async fn send(settings: &Settings, body: Bytes) -> Result<u64, Failure> {
    let pool = &settings.pool;
    let mut request = pool
        .endpoint
        .request(Method::POST, None)
        .map_err(Failure::Lasting)?;
    let headers = request.headers_mut();
    headers.insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/x-protobuf"),
    );
    headers.insert(header::USER_AGENT, USER_AGENT);
    for (name, value) in &settings.headers {
        headers.insert(name, value.clone());
    }
    *request.body_mut() = body.into();
    match pool.fetch(request, TIMEOUT, MAX_REPLY).await {
        Ok(reply) => rejected_in(&reply),
        Err(why) => Err(Failure::Passing(why, Duration::ZERO)),
    }
}

fn rejected_in(reply: &Reply) -> Result<u64, Failure> {
    let status = reply.status.as_u16();
    let why = || format!("the collector answered {status}");
    match status {
        200..=299 => {
            let response = otlp::ExportResponse::decode(&reply.body[..]).unwrap_or_default();
            Ok(response
                .partial_success
                .rejected_spans
                .try_into()
                .unwrap_or(0))
        }
        429 | 502..=504 => {
            let asked = reply.retry_after(Timestamp::now()).unwrap_or_default();
            Err(Failure::Passing(why(), asked))
        }
        _ => Err(Failure::Lasting(why())),
    }
}
