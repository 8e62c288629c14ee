//! The API's description, made from its handlers and types.

use axum::Json;
use utoipa::{
    OpenApi,
    openapi::{
        self, ContentBuilder, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{
    audit, bookmarks, consumer, events, jobs, problem::Problem, prometheus, resources, system,
    tenants,
};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Postern admin API",
        description = "Inspect, replay and control the events that a Postern gateway holds, and consume them."
    ),
    security(("token" = [])),
    components(schemas(Problem)),
    paths(
        events::list, events::show, events::body, events::replay, events::cancel, events::erase,
        bookmarks::list, bookmarks::set, bookmarks::remove,
        resources::route_activity, resources::upstream_activity,
        jobs::create, jobs::list, jobs::show, jobs::cancel,
        resources::routes, resources::test, resources::key, resources::forget_key,
        tenants::list, tenants::show, tenants::set, tenants::remove,
        resources::tenants_key, resources::forget_tenants_key,
        resources::upstreams, resources::pause, resources::resume,
        system::status, system::traffic, system::export, system::reload,
        system::alive, system::ready,
        consumer::pull::pull, consumer::pull::settle, consumer::listen::listen,
        audit::list, prometheus::metrics, describe,
    )
)]
struct Api;

/// This description.
#[utoipa::path(
    get,
    path = "/api/v1/openapi.json",
    operation_id = "get_openapi",
    responses((status = 200, description = "OpenAPI 3.1", content_type = "application/json"))
)]
pub async fn describe() -> Json<openapi::OpenApi> {
    let mut api = Api::openapi();
    api.info.license = None;
    api.components.get_or_insert_default().add_security_scheme(
        "token",
        SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
    );
    let content = ContentBuilder::new()
        .schema(Some(Ref::from_schema_name("Problem")))
        .build();
    let problem = ResponseBuilder::new()
        .description("An error")
        .content("application/problem+json", content)
        .build();
    for item in api.paths.paths.values_mut() {
        for operation in [
            &mut item.get,
            &mut item.post,
            &mut item.put,
            &mut item.delete,
        ]
        .into_iter()
        .flatten()
        {
            operation
                .responses
                .responses
                .insert("default".into(), problem.clone().into());
        }
    }
    Json(api)
}
