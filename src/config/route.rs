//! `[routes.NAME]`.

use std::{collections::BTreeMap, num::NonZeroU32, sync::Arc, time::Duration};

use http::Method;

use super::{
    addresses::{self, Owner},
    paths,
    reader::{Node, Section},
    respond,
    route_provider::{self, Schemes},
    route_schemas,
    server::Server,
    signed_url,
    targets::{self, KnownUpstreams},
};
use crate::{
    event::{BodyKept, MAX_BODY},
    journal::Cap,
    net::ClientRule,
    net::Dialer,
    provider::{Reply, fetch::KeyCache, located},
    route::{Dedupe, Route, Routes},
    rules::{PathPattern, SchemaLoader},
    units::{Rate, RateLimit},
};

const KEYS: &[&str] = &[
    "path",
    "provider",
    "tenants",
    "keep_body",
    "secret",
    "public_key",
    "jwks_url",
    "ca_file",
    "tolerance",
    "public_url",
    "options",
    "methods",
    "allow_ips",
    "deny_ips",
    "client_ca",
    "client_names",
    "rate_limit",
    "max_body",
    "schema",
    "schemas",
    "check_formats",
    "on_invalid",
    "dedupe",
    "reply",
    "unverified",
    "quiet_after",
    "to",
];
const DAY: Duration = Duration::from_secs(86_400);

/// The other parts of the config that a route refers to.
pub struct Dependencies<'a> {
    pub server: &'a Server,
    pub schemes: &'a Schemes,
    pub schemas: &'a SchemaLoader,
    pub has_encryption_key: bool,
    /// `None` leaves `to` unread.
    pub upstreams: Option<KnownUpstreams<'a>>,
}

pub fn read_all(root: &Section<'_>, dependencies: &Dependencies<'_>) -> Routes {
    let declared = root.named("routes");
    if declared.is_empty() {
        root.report(
            "routes",
            "there are no routes",
            "add a [routes.NAME] table; `postern init` writes a config to start from",
        );
    }
    for (_, node) in &declared {
        route_schemas::announce(node, dependencies.schemas);
    }
    let (mut routes, mut shapes) = (BTreeMap::new(), BTreeMap::new());
    for (name, node) in declared {
        let Some(route) = read(&name, &node, dependencies) else {
            continue;
        };
        let shape = Vec::from_iter(
            route
                .path
                .shape()
                .into_iter()
                .map(|(kind, text)| (kind, text.to_owned())),
        );
        if let Some(other) = shapes.insert(shape, name.clone()) {
            node.report(
                format!("its path is also that of the route `{other}`"),
                "give each route a `path` of its own",
            );
        }
        routes.insert(name, Arc::new(route));
    }
    // No route may go without a schema that was left unread.
    if let Some(why) = dependencies
        .schemas
        .any_mistake()
        .filter(|_| !root.context.has_errors())
    {
        root.report("routes", why, "");
    }
    routes
}

pub fn read(name: &Arc<str>, node: &Node<'_>, dependencies: &Dependencies<'_>) -> Option<Route> {
    let (section, server) = (node.section(KEYS), dependencies.server);
    let path = section
        .read("path", paths::read_for_route)
        .unwrap_or_else(|| PathPattern::new(&format!("/hooks/{name}")));
    let has_tenants = paths::read_tenants(&section, &path, dependencies.has_encryption_key);
    let body_kept = section.read("keep_body", |node| {
        node.choice(&[
            ("retention", BodyKept::ForRetention),
            ("until_delivered", BodyKept::UntilDelivered),
        ])
    });
    let own_url = section.read("public_url", Node::public_url);
    let methods = section.get("methods").map(|node| node.list(read_method));
    let client_rule = read_client_rule(&section, server);
    let rate_limit = section.read("rate_limit", |node| node.rate_limit(|rate| rate.count));
    let max_body = section.read("max_body", |node| node.size(1..=MAX_BODY as u64));
    let schemas = route_schemas::read(&section, dependencies.schemas);
    let accept_invalid = section.read("on_invalid", |node| {
        node.choice(&[("reject", false), ("accept", true)])
    });
    let (dedupe, window) = section
        .read("dedupe", read_dedupe)
        .unwrap_or((Dedupe::ProviderId, None));
    let reply = section.read("reply", read_reply);
    let (unverified_cap, unverified_rate) = read_unverified(&section);
    let quiet_after = section.read("quiet_after", Node::duration);
    let provider = route_provider::read(&section, dependencies.schemes, has_tenants);
    let scheme = provider.as_ref().map(|(_, provider)| &*provider.scheme);
    let addresses = addresses::read_rules(&section, Owner::Route(scheme));
    let deadline = provider
        .as_ref()
        .and_then(|(_, provider)| provider.scheme.respond.as_ref()?.deadline);
    let targets = dependencies
        .upstreams
        .map(|upstreams| targets::read(&section, &path, upstreams, deadline))
        .unwrap_or_default();
    let keys = KeyCache::new(Dialer {
        transport: server.outgoing_transport.clone(),
        trust: section.trust(),
    });

    let (provider_name, provider) = provider?;
    let scheme = provider.scheme.clone();
    if scheme.checks.is_empty()
        && client_rule.is_none()
        && !addresses.has_allowlist()
        && !server.addresses.has_allowlist()
    {
        section.warn(
            "provider",
            "anyone who can reach this route can send to its upstreams",
            "add `allow_ips` or `client_ca`, or use a provider that signs",
        );
    }
    if scheme.signs_url() && own_url.is_none() && server.public_url.is_none() {
        section.warn(
            "provider",
            format!("{provider_name} signs the URL, which will be guessed from each request"),
            "set `public_url` on the server or the route",
        );
    }
    let names_value = |url: &str, name: &str| {
        url.contains(&format!("{{{name}}}")) || url.contains(&format!("{{*{name}}}"))
    };
    if let Some(url) = &own_url
        && let Some(name) = path.names().find(|name| !names_value(url, name))
    {
        section.warn(
            "public_url",
            format!("the route's path has `{{{name}}}`, and this URL does not"),
            "put it where the sender's URL has that value",
        );
    }
    if let Some(upstreams) = dependencies.upstreams.filter(|_| scheme.signs_url()) {
        let public = own_url.clone().unwrap_or_else(|| {
            let server_url = server.public_url.as_deref().unwrap_or("https://localhost");
            format!("{server_url}{path}")
        });
        for target in &targets {
            signed_url::check(
                &section,
                &provider,
                &public,
                target,
                &upstreams.usable[&target.upstream],
            );
        }
    }
    if let Some(responding) = &scheme.respond
        && !targets.is_empty()
        && !targets::mention_respond(&section)
    {
        respond::warn_if_needed(&section, &provider_name, responding, &targets);
    }
    let of_scheme = || {
        scheme
            .methods
            .iter()
            .filter_map(|method| method.to_ascii_uppercase().parse().ok())
            .collect()
    };
    Some(Route {
        name: name.clone(),
        path,
        has_tenants,
        body_kept: body_kept.unwrap_or(BodyKept::ForRetention),
        provider_name,
        provider: Arc::new(provider),
        keys,
        own_url,
        server_url: server.public_url.clone(),
        methods: methods.unwrap_or_else(of_scheme),
        addresses,
        client_rule,
        rate_limit,
        max_body: max_body.unwrap_or(scheme.max_body.min(MAX_BODY as u64)) as usize,
        schemas,
        accept_invalid: accept_invalid.unwrap_or(false),
        dedupe,
        dedupe_window: window
            .unwrap_or((scheme.retry_period.unwrap_or_default() + DAY).max(7 * DAY)),
        reply,
        unverified_cap,
        unverified_rate,
        quiet_after,
        upstreams: targets
            .iter()
            .map(|target| target.upstream.clone())
            .collect(),
        targets,
    })
}

fn read_method(node: &Node<'_>) -> Option<Method> {
    let methods = ["POST", "PUT", "PATCH", "DELETE", "GET"].map(|name| (name, name));
    node.choice(&methods)?.parse().ok()
}

fn read_client_rule(route: &Section<'_>, server: &Server) -> Option<ClientRule> {
    let names = route.list("client_names", |node| node.text().map(str::to_owned));
    route
        .get("client_ca")
        .or_else(|| route.get("client_names"))?;
    let node = route.require(
        "client_ca",
        "`client_names` are checked in certificates that this authority has issued",
    )?;
    if server.tls.is_none() && !route.context.has_errors() {
        node.report(
            "client certificates need TLS to end here",
            "add [server.tls]",
        );
    }
    node.check(ClientRule::new(&node.file_text()?, names))
}

fn read_dedupe(node: &Node<'_>) -> Option<(Dedupe, Option<Duration>)> {
    let by = |node: &Node<'_>| match node.value.as_str() {
        _ if node.is_off() => Some(Dedupe::Off),
        _ if node.is_on() => Some(Dedupe::ProviderId),
        Some(word) if word.eq_ignore_ascii_case("provider") => Some(Dedupe::ProviderId),
        _ => node.expression().map(Dedupe::By),
    };
    if !node.value.is_table() {
        return Some((by(node)?, None));
    }
    let section = node.section(&["by", "window"]);
    Some((
        section.read("by", by).unwrap_or(Dedupe::ProviderId),
        section.read("window", Node::duration),
    ))
}

fn read_reply(node: &Node<'_>) -> Option<Reply> {
    let reply: Result<Reply, _> =
        serde_path_to_error::deserialize(node.to_value()?).map_err(|error| located(&error, 0));
    node.check(reply.and_then(|reply| reply.lint().map(|()| reply)))
}

fn read_unverified(route: &Section<'_>) -> (Cap, RateLimit) {
    let section = route.section("unverified", &["max_count", "max_size", "rate_limit"]);
    let cap = Cap {
        max_count: section
            .read("max_count", |node| node.number(0..=u32::MAX))
            .unwrap_or(10_000)
            .into(),
        max_size: section
            .read("max_size", |node| node.size(0..=1 << 40))
            .unwrap_or(64 << 20),
    };
    let count = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
    let usual = RateLimit {
        rate: Rate {
            count: count(50),
            period: Duration::from_secs(1),
        },
        burst: count(1000),
    };
    if section.get("rate_limit").is_some_and(|node| node.is_off()) {
        section.report(
            "rate_limit",
            "strangers' writes must have a limit",
            "give a rate, or set max_count = 0 to store none",
        );
    }
    (
        cap,
        section
            .read("rate_limit", |node| node.rate_limit(|rate| rate.count))
            .unwrap_or(usual),
    )
}
