//! `/api/v1/events`.

use axum::{
    Json,
    body::Bytes,
    extract::{Path, Query, RawQuery},
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::{
    problem::{Problem, Result},
    query::{NoOptions, Paged, Paging, json_body, one_upstream, refuse_unknown},
    state::Shared,
    views::EventView,
};
use crate::{
    journal,
    operations::{Changed, EventFilter, Operator, ReplayRequest},
};

/// Events, newest first.
#[utoipa::path(
    get,
    path = "/api/v1/events",
    operation_id = "list_events",
    params(EventFilter, Paging),
    responses((status = 200, description = "A page", body = Paged<EventView>))
)]
pub async fn list(
    admin: Shared,
    RawQuery(raw): RawQuery,
    Query(filter): Query<EventFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Paged<EventView>>> {
    let names =
        form_urlencoded::parse(raw.as_deref().unwrap_or_default().as_bytes()).map(|(name, _)| name);
    refuse_unknown(
        names,
        EventFilter::KEYS.into_iter().chain(["limit", "cursor"]),
    )?;
    let (limit, cursor) = paging.parse()?;
    let page = admin.operations.list_events(&filter, limit, cursor).await?;
    let mut attempts = admin.operations.last_attempts(&page.items).await?;
    Ok(Json(Paged {
        items: page
            .items
            .iter()
            .map(|whole| {
                EventView::brief(whole)
                    .with_last_attempt(attempts.remove(&whole.event.id))
                    .with_secret_position(admin.operations.secret_position(&whole.event))
            })
            .collect(),
        next: page.next.map(|id| id.to_string()),
    }))
}

/// One event, with its headers and each delivery's attempts.
#[utoipa::path(
    get,
    path = "/api/v1/events/{id}",
    operation_id = "get_event",
    params(("id" = String, Path)),
    responses((status = 200, description = "The event", body = EventView))
)]
pub async fn show(admin: Shared, Path(id): Path<String>) -> Result<Json<EventView>> {
    let whole = admin.operations.whole_event(&id).await?;
    let event = &whole.event;
    let request = match admin.journal.request(event.id).await {
        Err(journal::Error::Damaged(_)) => None,
        other => Some(other?),
    };
    let attempts = admin.operations.attempts(&whole).await?;
    let settings = admin.operations.settings();
    let route = settings.routes.get(&event.route).map(|route| &**route);
    let view = EventView::full(&whole, attempts, request.as_ref(), route);
    Ok(Json(view.with_secret_position(
        admin.operations.secret_position(event),
    )))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct BodyChoice {
    /// Undo the content encoding.
    decoded: Option<bool>,
    /// The body made for the delivery at this index of `deliveries`, if it is rewritten.
    delivery: Option<u32>,
}

/// The bytes as received, served so that a browser will not render them.
#[utoipa::path(
    get,
    path = "/api/v1/events/{id}/body",
    operation_id = "get_event_body",
    params(("id" = String, Path), BodyChoice),
    responses((status = 200, description = "The body", content_type = "application/octet-stream"))
)]
pub async fn body(
    admin: Shared,
    Path(id): Path<String>,
    Query(choice): Query<BodyChoice>,
) -> Result<impl IntoResponse> {
    let journal::WholeEvent { event, deliveries } = admin.operations.whole_event(&id).await?;
    let delivery = choice.delivery.map(|index| deliveries.get(index as usize));
    let body = match delivery {
        Some(None) => return Err(Problem::not_found("the event has no such delivery")),
        Some(Some(delivery)) if delivery.is_rewritten() => {
            admin
                .operations
                .rewritten_body(&event, delivery.number)
                .await?
        }
        _ if choice.decoded == Some(true) => admin.operations.decoded_body(&event).await?,
        _ => admin.operations.request_with_body(&event).await?.body,
    };
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (
            header::CONTENT_DISPOSITION,
            format!("attachment; filename=\"{}.bin\"", event.id),
        ),
        (
            header::CONTENT_SECURITY_POLICY,
            "sandbox; default-src 'none'".to_owned(),
        ),
    ];
    Ok((headers, body))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ReplayOptions {
    /// Only to this upstream, which may be any in the config. Its `events` and `when` are passed over.
    /// As for a job, it may also be called `to`.
    #[serde(alias = "to")]
    upstream: Option<String>,
    /// Refuse if the route once sent the event to `upstream`, and no longer names it.
    unless_dropped: bool,
    /// Only the deliveries in this status, such as `dead`. An event that has none is refused.
    status: Option<String>,
    /// Send a rejected event or a duplicate although it fails its checks.
    force: bool,
}

/// Sends an event again under today's rules. A rejected one is first checked again, as of its arrival.
#[utoipa::path(
    post,
    path = "/api/v1/events/{id}/replay",
    operation_id = "replay_event",
    params(("id" = String, Path)),
    request_body = Option<ReplayOptions>,
    responses((status = 202, description = "The replay is on disk", body = Changed))
)]
pub async fn replay(
    admin: Shared,
    operator: Operator,
    Path(id): Path<String>,
    Query(query): Query<ReplayOptions>,
    body: Bytes,
) -> Result<(StatusCode, Json<Changed>)> {
    let options: ReplayOptions = json_body(
        &body,
        ["upstream", "to", "unless_dropped", "status", "force"].into_iter(),
    )?;
    let request = ReplayRequest {
        to: one_upstream(query.upstream, options.upstream)?.map(Into::into),
        unless_dropped: options.unless_dropped || query.unless_dropped,
        force: options.force || query.force,
        ..ReplayRequest::default()
    };
    if query
        .status
        .as_ref()
        .zip(options.status.as_ref())
        .is_some_and(|(one, other)| one != other)
    {
        return Err(Problem::bad_request(
            "the query and the body name different statuses",
        ));
    }
    let status = options.status.or(query.status).map(|word| word.parse());
    let status = status.transpose().map_err(Problem::bad_request)?;
    let changed = admin
        .operations
        .replay(&operator, &id, request, status)
        .await?;
    Ok((StatusCode::ACCEPTED, Json(changed)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CancelOptions {
    /// Only the deliveries to this upstream.
    upstream: Option<String>,
}

/// Makes the event's pending deliveries dead. One that is in flight may still arrive.
#[utoipa::path(
    post,
    path = "/api/v1/events/{id}/cancel",
    operation_id = "cancel_event",
    params(("id" = String, Path)),
    request_body = Option<CancelOptions>,
    responses((status = 200, description = "Cancelled", body = Changed))
)]
pub async fn cancel(
    admin: Shared,
    operator: Operator,
    Path(id): Path<String>,
    Query(query): Query<CancelOptions>,
    body: Bytes,
) -> Result<Json<Changed>> {
    let options: CancelOptions = json_body(&body, ["upstream"].into_iter())?;
    let upstream = one_upstream(query.upstream, options.upstream)?.map(Into::into);
    Ok(Json(
        admin.operations.cancel(&operator, &id, upstream).await?,
    ))
}

/// Removes an event with its body, deliveries and attempts.
#[utoipa::path(
    delete,
    path = "/api/v1/events/{id}",
    operation_id = "erase_event",
    params(("id" = String, Path)),
    responses((status = 204, description = "Erased"))
)]
pub async fn erase(
    admin: Shared,
    operator: Operator,
    Path(id): Path<String>,
    _: NoOptions,
) -> Result<StatusCode> {
    admin.operations.erase(&operator, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}
