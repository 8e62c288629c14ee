//! `/api/v1/routes/{name}/tenants`.

use axum::{
    Json,
    body::Bytes,
    extract::{Path, Query},
    http::StatusCode,
};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    problem::{Problem, Result},
    query::{NoOptions, Paged, json_body, page_size, refuse_query},
    state::Shared,
};
use crate::{
    operations::{Operator, TenantDetail, TenantView},
    tenant::TenantSettings,
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct TenantPaging {
    /// Only the names that start with this.
    prefix: Option<String>,
    /// From 1 to 1000; 50 by default.
    limit: Option<usize>,
    /// The `next` of the page before.
    cursor: Option<String>,
}

/// A route's tenants, by name.
#[utoipa::path(
    get,
    path = "/api/v1/routes/{name}/tenants",
    operation_id = "list_tenants",
    params(("name" = String, Path), TenantPaging),
    responses((status = 200, description = "A page", body = Paged<TenantView>))
)]
pub async fn list(
    admin: Shared,
    Path(route): Path<String>,
    Query(paging): Query<TenantPaging>,
) -> Result<Json<Paged<TenantView>>> {
    let (limit, prefix) = (page_size(paging.limit)?, paging.prefix.unwrap_or_default());
    let mut items = admin
        .operations
        .list_tenants(&route, &prefix, paging.cursor.as_deref(), limit + 1)
        .await?;
    let next = (items.len() > limit).then(|| items[limit - 1].name.clone());
    items.truncate(limit);
    Ok(Json(Paged { items, next }))
}

/// One tenant, with its URL and counts of its events.
#[utoipa::path(
    get,
    path = "/api/v1/routes/{name}/tenants/{tenant}",
    operation_id = "get_tenant",
    params(("name" = String, Path), ("tenant" = String, Path)),
    responses((status = 200, description = "The tenant", body = TenantDetail))
)]
pub async fn show(
    admin: Shared,
    Path((route, tenant)): Path<(String, String)>,
) -> Result<Json<TenantDetail>> {
    Ok(Json(admin.operations.tenant_detail(&route, &tenant).await?))
}

/// Adds a tenant, or changes the fields that are given. It is in force on every node within a second.
#[utoipa::path(
    put,
    path = "/api/v1/routes/{name}/tenants/{tenant}",
    operation_id = "set_tenant",
    params(("name" = String, Path), ("tenant" = String, Path)),
    request_body = Option<TenantSettings>,
    responses(
        (status = 201, description = "Added", body = TenantView),
        (status = 200, description = "Changed", body = TenantView),
    )
)]
pub async fn set(
    admin: Shared,
    operator: Operator,
    Path((route, tenant)): Path<(String, String)>,
    uri: http::Uri,
    body: Bytes,
) -> Result<(StatusCode, Json<TenantView>)> {
    refuse_query(&uri)?;
    let settings = read_settings(&body)?;
    let (view, is_new) = admin
        .operations
        .set_tenant(&operator, &route, &tenant, settings)
        .await?;
    Ok((
        if is_new {
            StatusCode::CREATED
        } else {
            StatusCode::OK
        },
        Json(view),
    ))
}

/// The parser's own words for a field of the wrong type would repeat the secret in it.
pub fn read_settings(body: &[u8]) -> Result<TenantSettings> {
    let fields: serde_json::Value = json_body(body, TenantSettings::KEYS.into_iter())?;
    serde_json::from_value(fields).map_err(|_| {
        Problem::bad_request(
            "`secrets` and `public_keys` are lists of strings, `options` is an object of strings, and `enabled` is true or false",
        )
    })
}

/// Removes a tenant with its secrets. Its events stay until they are erased.
#[utoipa::path(
    delete,
    path = "/api/v1/routes/{name}/tenants/{tenant}",
    operation_id = "remove_tenant",
    params(("name" = String, Path), ("tenant" = String, Path)),
    responses((status = 204, description = "Removed"))
)]
pub async fn remove(
    admin: Shared,
    operator: Operator,
    Path((route, tenant)): Path<(String, String)>,
    _: NoOptions,
) -> Result<StatusCode> {
    admin
        .operations
        .remove_tenant(&operator, &route, &tenant)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
