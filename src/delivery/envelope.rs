//! The request that an upstream gets.

use std::{
    fmt::{Display, Write},
    sync::Arc,
};

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use super::{address, traceparent};
use crate::{
    event::{MAX_BODY, Request, Timestamp, is_hop_by_hop, is_named_by_connection},
    journal::{Job, Payload},
    net,
    provider::{Message, Provider, is_sealed},
    route::Route,
    rules::Target,
    upstream::{Destination, ProviderSignature, Upstream},
};

/// These describe the original body, and would be wrong for a rewritten one.
const ABOUT_THE_BODY: [&str; 5] = [
    "content-encoding",
    "content-digest",
    "repr-digest",
    "digest",
    "content-md5",
];

pub const EVENT_ID: HeaderName = HeaderName::from_static("postern-event-id");
const DELIVERY_ID: HeaderName = HeaderName::from_static("postern-delivery-id");
pub const ROUTE: HeaderName = HeaderName::from_static("postern-route");
pub const TENANT: HeaderName = HeaderName::from_static("postern-tenant");
const ATTEMPT: HeaderName = HeaderName::from_static("postern-attempt");
const TRIGGER: HeaderName = HeaderName::from_static("postern-trigger");
pub const VERIFIED: HeaderName = HeaderName::from_static("postern-verified");
pub const RECEIVED_AT: HeaderName = HeaderName::from_static("postern-received-at");
const PART: HeaderName = HeaderName::from_static("postern-part");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub struct Envelope {
    pub method: Method,
    /// It follows the path of the upstream's URL.
    pub path: Option<String>,
    pub query: Option<String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Envelope {
    /// The bytes of its query, headers and body.
    pub fn size(&self) -> usize {
        let headers = self
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len());
        self.query.as_ref().map_or(0, String::len) + headers.sum::<usize>() + self.body.len()
    }
}

/// Where in today's config a delivery comes from.
pub struct Source {
    pub route: Arc<Route>,
    /// The route's, or its tenant's.
    pub provider: Arc<Provider>,
    /// An index of the route's `targets`, unless its entry is gone.
    pub target: Option<usize>,
}

/// Takes time in proportion to the body's size. The error is a name in the entry's `path` that has no value.
pub fn build(
    job: &Job,
    payload: Payload,
    source: Option<&Source>,
    upstream: &Upstream,
) -> Result<Envelope, Arc<str>> {
    let Payload { request, rewritten } = payload;
    let now = Timestamp::now();
    let route = source.map(|source| &*source.route);
    let target = source.and_then(|source| source.route.targets.get(source.target?));
    let mode = upstream.provider_signature;
    // Nothing vouches for an event that was never verified, and nothing secret is printed.
    let vouching = source.filter(|_| {
        job.verified
            && !job.is_unsigned
            && mode != ProviderSignature::Strip
            && !matches!(upstream.destination, Destination::Stdout)
    });
    let request = match vouching {
        Some(source) => unsealed(request, &source.provider, job),
        None => request,
    };
    let rewritten = match vouching {
        Some(source) => rewritten.map(|body| source.provider.unseal_rewritten(body, job.event)),
        None => rewritten,
    };
    let path = route.zip(target.and_then(|target| target.path.as_ref()));
    let path = path
        .map(|(route, path)| path.fill(&route.captures_today(&request)))
        .transpose()?;
    let query = request.query.as_deref().map(without_seals);
    let mut headers = end_to_end(&request.headers, route);
    if let Some(host) = address::preserved_host(upstream, route, &request) {
        headers.insert(header::HOST, host);
    }
    let mut other_url = None;
    if let Some(route) = route.filter(|route| job.verified && route.provider.scheme.signs_url()) {
        other_url = address::other_signed_url(
            upstream,
            target,
            path.as_deref(),
            query.as_deref(),
            &headers,
        );
        address::announce(
            &route.base_url(&request),
            other_url.as_deref(),
            &mut headers,
        );
    }

    let refreshing = vouching.filter(|source| {
        let is_due = source.provider.refreshes() || other_url.is_some();
        mode == ProviderSignature::Refresh && rewritten.is_none() && is_due
    });
    if let Some(source) = refreshing {
        refresh(source, &request, other_url.as_deref(), now, &mut headers);
    } else if let Some(route) = route
        && (mode == ProviderSignature::Strip || rewritten.is_some())
    {
        route
            .provider
            .strip(&mut headers, mode != ProviderSignature::Strip);
    }
    if let Some(body) = &rewritten {
        describe_new_body(body, &mut headers);
    }
    add_own_headers(&mut headers, job, &request, route, target);
    traceparent::propagate(job, route, &mut headers);
    for name in job
        .delivery
        .dropped_headers
        .iter()
        .flat_map(|names| names.split(','))
    {
        headers.remove(name);
    }
    add_configured_headers(&mut headers, upstream, target);

    let body = rewritten.unwrap_or_else(|| request.body.clone());
    if let Some(signer) = upstream.signer.as_ref().filter(|_| job.verified) {
        // Under the provider's own ID, its refreshed signature and ours can share one header.
        let providers_id = refreshing
            .filter(|source| source.provider.scheme.signs_header("webhook-id"))
            .and_then(|_| request.header("webhook-id"));
        signer.sign_standard(&webhook_id(job, providers_id), &body, now, &mut headers);
    }
    Ok(Envelope {
        method: request.method.clone(),
        path,
        query,
        headers,
        body,
    })
}

fn unsealed(mut request: Arc<Request>, provider: &Provider, job: &Job) -> Arc<Request> {
    if provider.has_credentials() {
        provider.unseal(Arc::make_mut(&mut request), job.event, true);
    }
    request
}

fn refresh(
    source: &Source,
    request: &Request,
    other_url: Option<&str>,
    now: Timestamp,
    headers: &mut HeaderMap,
) {
    let message = Message {
        request,
        decoded: &request.decoded_body(MAX_BODY).unwrap_or_default(),
        url: &source.route.url(request),
    };
    source.provider.refresh(message, other_url, now, headers);
}

fn describe_new_body(body: &[u8], headers: &mut HeaderMap) {
    for name in ABOUT_THE_BODY {
        headers.remove(name);
    }
    let content_type = match serde_json::from_slice::<serde::de::IgnoredAny>(body) {
        Ok(_) => "application/json",
        Err(_) => "text/plain; charset=utf-8",
    };
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
}

fn add_configured_headers(headers: &mut HeaderMap, upstream: &Upstream, target: Option<&Target>) {
    for name in target.iter().flat_map(|target| &target.drop_headers) {
        headers.remove(name);
    }
    let own = target.iter().flat_map(|target| &target.set_headers);
    for (name, value) in upstream.headers.iter().chain(own) {
        headers.insert(name, value.clone());
    }
}

/// Different for each of an event's deliveries to one upstream, which may dedupe by it.
fn webhook_id(job: &Job, providers_id: Option<&str>) -> String {
    match (job.delivery.part, providers_id) {
        _ if job.delivery.repeats_part => job.id().to_string(),
        (0, Some(id)) => id.to_owned(),
        (0, None) => job.event.to_string(),
        (part, _) => format!("{}-{part}", job.event),
    }
}

fn without_seals(query: &str) -> String {
    let pairs = query.split('&').filter(|pair| !is_sealed(pair.as_bytes()));
    pairs.collect::<Vec<_>>().join("&")
}

/// Many frameworks read `_` as `-`.
fn is_own_name(name: &HeaderName) -> bool {
    let rest = name.as_str().strip_prefix("postern");
    rest.is_some_and(|rest| rest.starts_with(['-', '_']))
}

pub fn end_to_end(received: &HeaderMap, route: Option<&Route>) -> HeaderMap {
    let has_connection = received.contains_key(header::CONNECTION);
    let has_untrusted_claims = net::has_untrusted_claims(received);
    let is_forged = |name: &HeaderName| {
        let is_the_providers = |route: &Route| {
            let scheme = &route.provider.scheme;
            scheme.signs_header(name.as_str()) || scheme.is_signature_header(name.as_str())
        };
        has_untrusted_claims && net::is_proxys_claim(name) && !route.is_some_and(is_the_providers)
    };
    let mut headers = HeaderMap::with_capacity(received.len() + 12);
    for (name, value) in received {
        let is_ours = is_own_name(name) || is_sealed(value.as_bytes());
        let is_for_one_hop =
            is_hop_by_hop(name) || has_connection && is_named_by_connection(received, name);
        if !(is_ours || is_for_one_hop || is_forged(name)) {
            let mut value = value.clone();
            // HTTP/2 lets a sender set this mark, which from here on means that the config gave the value.
            value.set_sensitive(false);
            headers.append(name, value);
        }
    }
    headers
}

fn add_own_headers(
    headers: &mut HeaderMap,
    job: &Job,
    request: &Request,
    route: Option<&Route>,
    target: Option<&Target>,
) {
    let delivery = &job.delivery;
    // The values share one allocation.
    let mut text = BytesMut::with_capacity(256);
    let mut set = |name: HeaderName, value: &dyn Display| {
        if write!(text, "{value}").is_ok()
            && let Ok(value) = HeaderValue::from_maybe_shared(text.split().freeze())
        {
            headers.insert(name, value);
        }
    };
    set(EVENT_ID, &job.event);
    set(DELIVERY_ID, &job.id());
    set(ROUTE, &job.route);
    if let Some(tenant) = job.tenant.clone().or_else(|| route?.tenant_of(request)) {
        set(TENANT, &tenant);
    }
    set(ATTEMPT, &delivery.attempts.saturating_add(1));
    set(TRIGGER, &delivery.trigger.as_str());
    set(VERIFIED, &job.verified);
    set(RECEIVED_AT, &job.received_at);
    // Format 1 did not record that a batch's only delivery came from `split`.
    let may_be_part = delivery.entry.identity.is_none();
    if delivery.is_split || may_be_part && target.is_some_and(|target| target.split.is_some()) {
        set(PART, &delivery.part);
    }
    set(FORWARDED_FOR, &request.client_ip);
}
