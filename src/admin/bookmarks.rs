//! `/api/v1/bookmarks`.

use axum::{Json, body::Bytes, extract::Path, http::StatusCode};
use serde::Deserialize;
use utoipa::ToSchema;

use super::{
    problem::Result,
    query::{NoOptions, Paged, json_body, refuse_query},
    state::Shared,
};
use crate::operations::{BookmarkView, Operator};

/// The events that are kept under a name, by name.
#[utoipa::path(
    get,
    path = "/api/v1/bookmarks",
    operation_id = "list_bookmarks",
    responses((status = 200, description = "All bookmarks", body = Paged<BookmarkView>))
)]
pub async fn list(admin: Shared) -> Result<Json<Paged<BookmarkView>>> {
    Ok(Json(Paged::whole(admin.operations.list_bookmarks().await?)))
}

#[derive(Deserialize, ToSchema)]
pub struct BookmarkRequest {
    /// Or `@` and the name that it has now.
    event_id: String,
}

/// Keeps an event under this name, beyond its retention. `@NAME` then stands for its ID.
#[utoipa::path(
    put,
    path = "/api/v1/bookmarks/{name}",
    operation_id = "set_bookmark",
    params(("name" = String, Path)),
    request_body = BookmarkRequest,
    responses((status = 200, description = "The bookmark is on disk", body = BookmarkView))
)]
pub async fn set(
    admin: Shared,
    operator: Operator,
    Path(name): Path<String>,
    uri: http::Uri,
    body: Bytes,
) -> Result<Json<BookmarkView>> {
    refuse_query(&uri)?;
    let request: BookmarkRequest = json_body(&body, ["event_id"].into_iter())?;
    let set = admin
        .operations
        .set_bookmark(&operator, &name, &request.event_id);
    Ok(Json(set.await?))
}

/// Removes the name, and leaves the event to retention.
#[utoipa::path(
    delete,
    path = "/api/v1/bookmarks/{name}",
    operation_id = "remove_bookmark",
    params(("name" = String, Path)),
    responses((status = 204, description = "Removed"))
)]
pub async fn remove(
    admin: Shared,
    operator: Operator,
    Path(name): Path<String>,
    _: NoOptions,
) -> Result<StatusCode> {
    admin.operations.remove_bookmark(&operator, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}
