//! The admin API, the consumer API, metrics and the dashboard.

mod audit;
mod auth;
mod bookmarks;
pub mod consumer;
mod events;
mod jobs;
mod openapi;
mod problem;
mod prometheus;
mod query;
mod resources;
mod state;
mod system;
mod tenants;
mod views;

use std::{convert::Infallible, sync::Arc};

use axum::{
    Router,
    extract::{DefaultBodyLimit, Path},
    http::{HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
    routing::{get, post, put},
};
use hyper::body::Incoming;
use include_dir::{Dir, include_dir};
pub use state::{Admin, ReloadRequest, Reloaded};
#[cfg(feature = "internals")]
pub use tenants::read_settings as read_tenant_settings;
use tower::Service;
use tower_http::{
    catch_panic::CatchPanicLayer, set_header::SetResponseHeaderLayer,
    timeout::RequestBodyTimeoutLayer,
};

use self::problem::Problem;

static DASHBOARD: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/src/admin/dashboard");

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const MAX_BODY: usize = 1 << 20;

impl Admin {
    pub fn service(
        self: Arc<Self>,
    ) -> impl Service<http::Request<Incoming>, Response = Response, Error = Infallible, Future: Send>
    + Clone {
        let guarded = Router::new()
            .route("/api/v1/events", get(events::list))
            .route(
                "/api/v1/events/{id}",
                get(events::show).delete(events::erase),
            )
            .route("/api/v1/events/{id}/body", get(events::body))
            .route("/api/v1/events/{id}/replay", post(events::replay))
            .route("/api/v1/events/{id}/cancel", post(events::cancel))
            .route("/api/v1/bookmarks", get(bookmarks::list))
            .route(
                "/api/v1/bookmarks/{name}",
                put(bookmarks::set).delete(bookmarks::remove),
            )
            .route("/api/v1/replays", get(jobs::list).post(jobs::create))
            .route("/api/v1/replays/{id}", get(jobs::show).delete(jobs::cancel))
            .route("/api/v1/routes", get(resources::routes))
            .route(
                "/api/v1/routes/{name}/activity",
                get(resources::route_activity),
            )
            .route("/api/v1/routes/{name}/test", post(resources::test))
            .route(
                "/api/v1/routes/{name}/key",
                get(resources::key).delete(resources::forget_key),
            )
            .route("/api/v1/routes/{name}/tenants", get(tenants::list))
            .route(
                "/api/v1/routes/{name}/tenants/{tenant}",
                get(tenants::show).put(tenants::set).delete(tenants::remove),
            )
            .route(
                "/api/v1/routes/{name}/tenants/{tenant}/key",
                get(resources::tenants_key).delete(resources::forget_tenants_key),
            )
            .route("/api/v1/upstreams", get(resources::upstreams))
            .route(
                "/api/v1/upstreams/{name}/activity",
                get(resources::upstream_activity),
            )
            .route("/api/v1/upstreams/{name}/pause", post(resources::pause))
            .route("/api/v1/upstreams/{name}/resume", post(resources::resume))
            .route("/api/v1/status", get(system::status))
            .route("/api/v1/traffic", get(system::traffic))
            .route("/api/v1/audit", get(audit::list))
            .route("/api/v1/export", get(system::export))
            .route("/api/v1/reload", post(system::reload))
            .route("/api/v1/openapi.json", get(openapi::describe))
            .route("/metrics", get(prometheus::metrics))
            .fallback(async || Problem::not_found("there is no such endpoint"))
            .method_not_allowed_fallback(async || {
                Problem::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "this endpoint does not take that method",
                )
            })
            .layer(axum::middleware::from_fn_with_state(
                self.clone(),
                auth::authenticate,
            ));
        let always = |name, value| {
            SetResponseHeaderLayer::if_not_present(
                HeaderName::from_static(name),
                HeaderValue::from_static(value),
            )
        };
        Router::new()
            .route("/healthz", get(system::alive))
            .route("/readyz", get(system::ready))
            .route("/", get(async || asset("index.html")))
            .route(
                "/assets/{*file}",
                get(async |Path(file): Path<String>| asset(&file)),
            )
            .merge(guarded)
            .layer(axum::middleware::map_response(problem::for_every_error))
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .layer(RequestBodyTimeoutLayer::new(
                std::time::Duration::from_secs(10),
            ))
            .layer(CatchPanicLayer::custom(|_| {
                Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the request failed")
                    .into_response()
            }))
            .layer(always("content-security-policy", POLICY))
            .layer(always("x-content-type-options", "nosniff"))
            .layer(always("referrer-policy", "no-referrer"))
            .layer(always("cross-origin-resource-policy", "same-origin"))
            .layer(always("cache-control", "no-store"))
            .with_state::<()>(self)
    }
}

fn asset(name: &str) -> Response {
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    match DASHBOARD.get_file(name) {
        Some(file) => ([(header::CONTENT_TYPE, content_type)], file.contents()).into_response(),
        None => Problem::not_found("there is no such file").into_response(),
    }
}
