//! The gateway as a whole: health, status, traffic, export and reload.

use std::time::Duration;

use axum::{
    Extension, Json,
    body::Body,
    extract::Query,
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    auth::Caller,
    problem::{Problem, Result},
    query::NoOptions,
    state::{Reloaded, Shared},
};
use crate::{
    event::{EventsByStatus, Timestamp},
    journal::{Periods, archive},
    operations::{
        AddressListView, CertificateView, EncryptionView, EventCounts, Operator, UnroutedView,
        parse_time,
    },
    token::Access,
};

const MAX_PERIODS: usize = 300;

#[derive(Serialize, ToSchema)]
pub struct Probe {
    status: &'static str,
}

/// The process is alive.
#[utoipa::path(
    get,
    path = "/healthz",
    operation_id = "alive",
    security(()),
    responses((status = 200, description = "Alive", body = Probe))
)]
pub async fn alive() -> Json<Probe> {
    Json(Probe { status: "alive" })
}

/// A new event could be stored now. The cause of a 503 is in the status, which needs a token.
#[utoipa::path(
    get,
    path = "/readyz",
    operation_id = "ready",
    security(()),
    responses((status = 200, description = "Ready", body = Probe))
)]
pub async fn ready(admin: Shared) -> Result<Json<Probe>> {
    match admin.operations.why_not_ready().await {
        None => Ok(Json(Probe { status: "ready" })),
        Some(_) => Err(Problem::unavailable(
            "events cannot be stored now; `postern status` says why",
        )),
    }
}

#[derive(Serialize, ToSchema)]
pub struct GatewayStatus {
    version: &'static str,
    #[schema(value_type = String, format = DateTime)]
    started_at: Timestamp,
    #[schema(value_type = String, format = DateTime)]
    now: Timestamp,
    ready: bool,
    not_ready_reason: Option<String>,
    /// Both are null while the journal cannot be read.
    journal: Option<JournalStatus>,
    events: Option<EventCounts>,
    certificates: Vec<CertificateView>,
    address_lists: Vec<AddressListView>,
    /// Requests to a path that is no route's, on this node since it started.
    unrouted: u64,
    /// The most frequent of those paths, up to 20.
    unrouted_paths: Vec<UnroutedView>,
    /// The caller's token.
    token_name: String,
    access: Access,
}

#[derive(Serialize, ToSchema)]
pub struct JournalStatus {
    /// `sled` or `postgres`.
    kind: &'static str,
    /// Live bytes, which is what `max_size` bounds.
    size: u64,
    /// The part of `size` that is never removed to make room.
    undelivered_size: u64,
    max_size: u64,
    disk_size: u64,
    /// Null without an `encryption_key`.
    encryption: Option<EncryptionView>,
}

/// Version, readiness, totals and certificates.
#[utoipa::path(
    get,
    path = "/api/v1/status",
    operation_id = "get_status",
    responses((status = 200, description = "The status", body = GatewayStatus))
)]
pub async fn status(admin: Shared, Extension(caller): Extension<Caller>) -> Json<GatewayStatus> {
    let (journal, not_ready_reason) = (&admin.journal, admin.operations.why_not_ready().await);
    let (tallies, disk_size) = (
        journal.tallies().await.ok(),
        journal.disk_size().await.unwrap_or(0),
    );
    let encryption = admin.operations.survey_encryption().await.ok().flatten();
    let kind = if journal.is_shared() {
        "postgres"
    } else {
        "sled"
    };
    Json(GatewayStatus {
        version: env!("CARGO_PKG_VERSION"),
        started_at: admin.operations.started_at,
        now: Timestamp::now(),
        ready: not_ready_reason.is_none(),
        not_ready_reason,
        journal: tallies.as_ref().map(|tallies| JournalStatus {
            kind,
            size: tallies.bytes(),
            undelivered_size: tallies.undelivered_bytes(),
            max_size: journal.limits().max_size,
            disk_size,
            encryption,
        }),
        events: tallies.map(|tallies| EventCounts::new(|status| tallies.events(status))),
        certificates: admin.operations.survey_certificates(),
        address_lists: admin.operations.survey_address_lists(),
        unrouted: admin
            .operations
            .ingress
            .unrouted
            .turned_away()
            .values()
            .sum(),
        unrouted_paths: admin.operations.survey_unrouted().await,
        token_name: caller.name.to_string(),
        access: caller.access,
    })
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct TrafficRange {
    /// A time, or a duration such as `24h`; `1h` by default.
    since: Option<String>,
    /// From 1 to 300; 60 by default.
    periods: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Traffic {
    period_seconds: u64,
    /// Oldest first. The last is still under way.
    items: Vec<Period>,
}

#[derive(Serialize, ToSchema)]
pub struct Period {
    #[schema(value_type = String, format = DateTime)]
    start: Timestamp,
    /// The stored events that arrived in it, by their status now.
    events: EventCounts,
}

/// Events over time.
#[utoipa::path(
    get,
    path = "/api/v1/traffic",
    operation_id = "get_traffic",
    params(TrafficRange),
    responses((status = 200, description = "The periods", body = Traffic))
)]
pub async fn traffic(admin: Shared, Query(range): Query<TrafficRange>) -> Result<Json<Traffic>> {
    let (now, count) = (Timestamp::now(), range.periods.unwrap_or(60));
    if !(1..=MAX_PERIODS).contains(&count) {
        return Err(Problem::bad_request(format!(
            "`periods` is from 1 to {MAX_PERIODS}"
        )));
    }
    let since =
        parse_time(range.since.as_deref().unwrap_or("1h"), now).map_err(Problem::bad_request)?;
    let seconds = now.since(since).as_secs().div_ceil(count as u64).max(1);
    // Periods start at whole multiples, so that a chart does not shift as it is refreshed.
    let period = Duration::from_secs(seconds);
    let start = Timestamp::from_seconds(now.seconds() - now.seconds() % seconds as i64)
        - period * (count as u32 - 1);
    let counted = admin
        .journal
        .traffic(Periods {
            start,
            length: period,
            count,
        })
        .await?;
    let item = |(index, counts): (u32, EventsByStatus)| Period {
        start: start + period * index,
        events: EventCounts::new(|status| counts.count(status)),
    };
    Ok(Json(Traffic {
        period_seconds: seconds,
        items: (0..).zip(counted).map(item).collect(),
    }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ExportOptions {
    /// 2 by default; 1 is for a release that reads no other.
    format: Option<u32>,
    /// Do not encrypt the export of an encrypted journal.
    plain: Option<bool>,
}

/// The whole journal as JSON Lines. It is complete only if its last line is the trailer.
#[utoipa::path(
    get,
    path = "/api/v1/export",
    operation_id = "export",
    params(ExportOptions),
    responses((status = 200, description = "The archive", content_type = "application/jsonl"))
)]
pub async fn export(
    admin: Shared,
    operator: Operator,
    Query(options): Query<ExportOptions>,
) -> Result<impl IntoResponse> {
    let version = options.format.map(archive::Version::try_from).transpose();
    let version = version.map_err(Problem::bad_request)?.unwrap_or_default();
    let plain = options.plain == Some(true);
    let form =
        archive::Form::choose(&admin.journal, version, plain).map_err(Problem::bad_request)?;
    // A backup must be possible when the journal takes no writes, so this one may go unrecorded there.
    let _ = admin
        .operations
        .audit(
            &operator,
            "export",
            "journal",
            plain.then(|| "plain".into()),
        )
        .await;
    let (sender, mut pieces) = tokio::sync::mpsc::channel(2);
    let journal = admin.journal.clone();
    tokio::spawn(async move {
        if let Err(error) = archive::export(&journal, form, sender).await {
            tracing::warn!(%error, "an export was cut short");
        }
    });
    let stream = futures_util::stream::poll_fn(move |context| {
        pieces
            .poll_recv(context)
            .map(|piece| piece.map(Ok::<_, std::convert::Infallible>))
    });
    Ok((
        [(header::CONTENT_TYPE, "application/jsonl")],
        Body::from_stream(stream),
    ))
}

/// Reads the config again, as SIGHUP does. If it is refused, the old one stays and the answer is 422 with `errors`.
#[utoipa::path(
    post,
    path = "/api/v1/reload",
    operation_id = "reload",
    responses((status = 200, description = "Applied", body = Reloaded))
)]
pub async fn reload(admin: Shared, operator: Operator, _: NoOptions) -> Result<Json<Reloaded>> {
    let (answer, answered) = tokio::sync::oneshot::channel();
    let stopping = || Problem::unavailable("the gateway is shutting down");
    admin.reloads.send(answer).await.map_err(|_| stopping())?;
    match answered.await.map_err(|_| stopping())? {
        Ok(reloaded) => {
            // The reload has happened and is in the log, and it may be what mends a full journal.
            let _ = admin
                .operations
                .audit(&operator, "reload", "config", None)
                .await;
            Ok(Json(reloaded))
        }
        Err(mistakes) => {
            let mut problem = Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "the config was refused, and the old one stays in force",
            );
            problem.errors = mistakes;
            Err(problem)
        }
    }
}
