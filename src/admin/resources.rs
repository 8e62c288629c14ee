//! `/api/v1/routes` and `/api/v1/upstreams`.

use std::collections::BTreeMap;

use axum::{
    Json,
    body::Bytes,
    extract::{Path, Query},
    http::StatusCode,
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    problem::Result,
    query::{NoOptions, Paged, json_body, refuse_query},
    state::Shared,
};
use crate::{
    operations::{ActivityRange, ActivitySubject, ActivityView, Operator, RouteView, UpstreamView},
    route::TENANT_PARAM,
};

/// Each route's settings, without secrets, and its events.
#[utoipa::path(
    get,
    path = "/api/v1/routes",
    operation_id = "list_routes",
    responses((status = 200, description = "All routes", body = Paged<RouteView>))
)]
pub async fn routes(admin: Shared) -> Result<Json<Paged<RouteView>>> {
    let tallies = admin.journal.tallies().await?;
    let mut routes = admin.operations.survey_routes(&tallies).await?;
    admin.operations.add_last_rejections(&mut routes).await?;
    Ok(Json(Paged::whole(routes)))
}

/// Each upstream's settings, without secrets, and its backlog and health.
#[utoipa::path(
    get,
    path = "/api/v1/upstreams",
    operation_id = "list_upstreams",
    responses((status = 200, description = "All upstreams", body = Paged<UpstreamView>))
)]
pub async fn upstreams(admin: Shared) -> Result<Json<Paged<UpstreamView>>> {
    let tallies = admin.journal.tallies().await?;
    let upstreams = admin.operations.survey_upstreams(&tallies).await?;
    Ok(Json(Paged::whole(upstreams)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ActivityOptions {
    /// `1h` by default.
    #[param(inline)]
    range: Option<ActivityRange>,
}

/// A route's requests, refusals and time to acknowledge, as the node that answers has seen them.
#[utoipa::path(
    get,
    path = "/api/v1/routes/{name}/activity",
    operation_id = "get_route_activity",
    params(("name" = String, Path), ActivityOptions),
    responses((status = 200, description = "The periods", body = ActivityView))
)]
pub async fn route_activity(
    admin: Shared,
    Path(name): Path<String>,
    Query(options): Query<ActivityOptions>,
) -> Result<Json<ActivityView>> {
    let (subject, range) = (
        ActivitySubject::Route(name.into()),
        options.range.unwrap_or_default(),
    );
    Ok(Json(admin.operations.activity(subject, range)?))
}

/// An upstream's attempts, failures and their duration, as the node that answers has seen them.
#[utoipa::path(
    get,
    path = "/api/v1/upstreams/{name}/activity",
    operation_id = "get_upstream_activity",
    params(("name" = String, Path), ActivityOptions),
    responses((status = 200, description = "The periods", body = ActivityView))
)]
pub async fn upstream_activity(
    admin: Shared,
    Path(name): Path<String>,
    Query(options): Query<ActivityOptions>,
) -> Result<Json<ActivityView>> {
    let (subject, range) = (
        ActivitySubject::Upstream(name.into()),
        options.range.unwrap_or_default(),
    );
    Ok(Json(admin.operations.activity(subject, range)?))
}

#[derive(Serialize, ToSchema)]
pub struct Paused {
    name: String,
    paused: bool,
}

/// Holds an upstream's deliveries, on every node and over restarts.
#[utoipa::path(
    post,
    path = "/api/v1/upstreams/{name}/pause",
    operation_id = "pause_upstream",
    params(("name" = String, Path)),
    responses((status = 200, description = "Paused", body = Paused))
)]
pub async fn pause(
    admin: Shared,
    operator: Operator,
    Path(name): Path<String>,
    _: NoOptions,
) -> Result<Json<Paused>> {
    admin.operations.pause(&operator, &name).await?;
    Ok(Json(Paused { name, paused: true }))
}

/// Lets an upstream's deliveries go again.
#[utoipa::path(
    post,
    path = "/api/v1/upstreams/{name}/resume",
    operation_id = "resume_upstream",
    params(("name" = String, Path)),
    responses((status = 200, description = "Resumed", body = Paused))
)]
pub async fn resume(
    admin: Shared,
    operator: Operator,
    Path(name): Path<String>,
    _: NoOptions,
) -> Result<Json<Paused>> {
    admin.operations.resume(&operator, &name).await?;
    Ok(Json(Paused {
        name,
        paused: false,
    }))
}

#[derive(Deserialize, ToSchema)]
pub struct TestOptions {
    /// In place of the provider's sample.
    body: Option<String>,
    /// In place of the sample's.
    #[serde(rename = "type")]
    kind: Option<String>,
    /// Needed on a route with tenants.
    tenant: Option<String>,
    /// Values for the names in the route's path. One that is left out is `test`.
    params: Option<BTreeMap<String, String>>,
}

#[derive(Serialize, ToSchema)]
pub struct Sent {
    id: String,
}

/// Signs a sample event and takes it in as if the provider had sent it. The upstreams really get it.
#[utoipa::path(
    post,
    path = "/api/v1/routes/{name}/test",
    operation_id = "test_route",
    params(("name" = String, Path)),
    request_body = Option<TestOptions>,
    responses((status = 200, description = "The event was accepted", body = Sent))
)]
pub async fn test(
    admin: Shared,
    operator: Operator,
    Path(name): Path<String>,
    uri: http::Uri,
    body: Bytes,
) -> Result<Json<Sent>> {
    refuse_query(&uri)?;
    let options: TestOptions = json_body(&body, ["body", "type", "tenant", "params"].into_iter())?;
    let mut params = options.params.unwrap_or_default();
    params.extend(options.tenant.map(|tenant| (TENANT_PARAM.into(), tenant)));
    let id = admin
        .operations
        .send_test(
            &operator,
            &name,
            options.body,
            options.kind.as_deref(),
            &params,
        )
        .await?;
    Ok(Json(Sent { id: id.to_string() }))
}

#[derive(Serialize, ToSchema)]
pub struct HandshakeKey {
    key: String,
}

/// The key that a handshake delivered, which Notion wants pasted back. A configured secret is never shown.
#[utoipa::path(
    get,
    path = "/api/v1/routes/{name}/key",
    operation_id = "get_handshake_key",
    params(("name" = String, Path)),
    responses((status = 200, description = "The key", body = HandshakeKey))
)]
pub async fn key(
    admin: Shared,
    operator: Operator,
    Path(name): Path<String>,
) -> Result<Json<HandshakeKey>> {
    let key = admin
        .operations
        .handshake_key(&operator, &name, None)
        .await?;
    Ok(Json(HandshakeKey { key }))
}

/// Forgets the key that a handshake delivered, so that the next handshake sets a new one.
#[utoipa::path(
    delete,
    path = "/api/v1/routes/{name}/key",
    operation_id = "forget_handshake_key",
    params(("name" = String, Path)),
    responses((status = 204, description = "Forgotten"))
)]
pub async fn forget_key(
    admin: Shared,
    operator: Operator,
    Path(name): Path<String>,
    _: NoOptions,
) -> Result<StatusCode> {
    admin
        .operations
        .forget_handshake_key(&operator, &name, None)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The key that a handshake delivered for a tenant.
#[utoipa::path(
    get,
    path = "/api/v1/routes/{name}/tenants/{tenant}/key",
    operation_id = "get_tenant_handshake_key",
    params(("name" = String, Path), ("tenant" = String, Path)),
    responses((status = 200, description = "The key", body = HandshakeKey))
)]
pub async fn tenants_key(
    admin: Shared,
    operator: Operator,
    Path((name, tenant)): Path<(String, String)>,
) -> Result<Json<HandshakeKey>> {
    let key = admin
        .operations
        .handshake_key(&operator, &name, Some(&tenant))
        .await?;
    Ok(Json(HandshakeKey { key }))
}

/// Forgets it, so that the tenant's next handshake sets a new one.
#[utoipa::path(
    delete,
    path = "/api/v1/routes/{name}/tenants/{tenant}/key",
    operation_id = "forget_tenant_handshake_key",
    params(("name" = String, Path), ("tenant" = String, Path)),
    responses((status = 204, description = "Forgotten"))
)]
pub async fn forget_tenants_key(
    admin: Shared,
    operator: Operator,
    Path((name, tenant)): Path<(String, String)>,
    _: NoOptions,
) -> Result<StatusCode> {
    admin
        .operations
        .forget_handshake_key(&operator, &name, Some(&tenant))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
