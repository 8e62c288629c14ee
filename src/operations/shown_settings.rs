//! The settings of routes and upstreams as an operator sees them, without secrets.

use serde::Serialize;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::{
    event::BodyKept,
    route::Route,
    rules::{Expression, Target},
    secret,
    upstream::{Destination, Upstream, broker::Protocol},
};

#[derive(Serialize, ToSchema)]
pub struct RouteSettings {
    path: String,
    /// Where the provider is to send, with the path's `{names}` left in.
    url: String,
    /// If not, `url` has only the listener's own address.
    has_public_url: bool,
    provider: String,
    provider_title: String,
    /// How to set the webhook up there. It may be empty.
    provider_notes: String,
    /// Whether a signature is refused once it is old.
    signature_is_timed: bool,
    methods: Vec<String>,
    max_body: usize,
    rate_limit: Option<String>,
    has_schema: bool,
    /// `retention` or `until_delivered`.
    keep_body: &'static str,
    /// Whether the gateway can sign a test event for it.
    can_test: bool,
    to: Vec<TargetSettings>,
}

#[derive(Serialize, ToSchema)]
pub struct TargetSettings {
    upstream: String,
    name: Option<String>,
    events: Vec<String>,
    split: Option<String>,
    when: Option<String>,
    transform: Option<String>,
    path: Option<String>,
    /// With `respond`, how long the sender is kept waiting for the upstream's reply.
    respond_within_ms: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct UpstreamSettings {
    /// Scheme and host only, since paths often hold secrets.
    url: String,
    /// `http`, `pull`, `stdout`, `nats`, `amqp`, `redis`, `sqs` or `kafka`.
    kind: &'static str,
    /// The URL's path with `***` for what may be secret, or a broker's topic.
    path: Option<String>,
    /// Tells URLs apart whose paths or queries differ. It is too short to give either away.
    fingerprint: Option<String>,
    timeout_ms: u64,
    concurrency: usize,
    rate_limit: Option<String>,
    order_by: Option<String>,
    provider_signature: String,
    has_signing_secret: bool,
}

impl RouteSettings {
    pub(super) fn new(route: &Route, origin: &str) -> Self {
        let source = |rule: Option<&Expression>| rule.map(|rule| rule.source.clone());
        let target = |target: &Target| TargetSettings {
            upstream: target.upstream.to_string(),
            name: target.identity.name.as_deref().map(Into::into),
            events: target
                .events
                .iter()
                .map(|pattern| pattern.0.clone())
                .collect(),
            split: source(target.split.as_deref()),
            when: source(target.when.as_ref()),
            transform: source(target.transform.as_ref()),
            path: target
                .path
                .as_ref()
                .map(|path| secret::mask(path.as_str()).into_owned()),
            respond_within_ms: target
                .respond
                .as_ref()
                .map(|respond| respond.within.as_millis() as u64),
        };
        let provider = &route.provider;
        Self {
            path: if route.path.as_str().is_empty() {
                "/".into()
            } else {
                route.path.to_string()
            },
            url: route.url_pattern(origin),
            has_public_url: route.own_url.is_some() || route.server_url.is_some(),
            provider: route.provider_name.clone(),
            provider_title: provider.scheme.title.clone(),
            provider_notes: provider.scheme.notes.clone(),
            signature_is_timed: provider.scheme.limits_age(),
            methods: route.methods.iter().map(ToString::to_string).collect(),
            max_body: route.max_body,
            rate_limit: route.rate_limit.map(|limit| limit.rate.to_string()),
            has_schema: route.has_schemas(),
            keep_body: if route.body_kept == BodyKept::ForRetention {
                "retention"
            } else {
                "until_delivered"
            },
            can_test: route.client_rule.is_none()
                && (provider.scheme.checks.is_empty()
                    || provider.awaits_key()
                    || route.has_tenants && provider.scheme.takes_secret()
                    || !provider.credentials.secrets.is_empty()),
            to: route.targets.iter().map(target).collect(),
        }
    }
}

impl UpstreamSettings {
    pub(super) fn new(upstream: &Upstream) -> Self {
        let target = upstream
            .destination
            .endpoint()
            .map(|endpoint| endpoint.target(None));
        let (kind, path) = match &upstream.destination {
            Destination::Stdout => ("stdout", None),
            Destination::Pull(_) => ("pull", None),
            Destination::Http(_) => ("http", target.as_deref().map(shown_path)),
            Destination::Broker(broker) => {
                (kind_of(&broker.protocol), Some(broker.topic.to_string()))
            }
        };
        Self {
            url: upstream.destination.describe(),
            kind,
            path,
            fingerprint: target.map(|target| hex::encode(&Sha256::digest(target)[..2])),
            timeout_ms: upstream.timeout.as_millis() as u64,
            concurrency: upstream.concurrency,
            rate_limit: upstream.rate_limit.map(|limit| limit.rate.to_string()),
            order_by: upstream
                .order_by
                .as_ref()
                .map(|expression| expression.source.clone()),
            provider_signature: format!("{:?}", upstream.provider_signature).to_lowercase(),
            has_signing_secret: upstream.signer.is_some(),
        }
    }
}

fn shown_path(target: &str) -> String {
    let path = target.split('?').next().unwrap_or_default();
    secret::mask_reply(path, std::iter::empty()).into_owned()
}

fn kind_of(protocol: &Protocol) -> &'static str {
    match protocol {
        Protocol::Amqp(_) => "amqp",
        Protocol::Kafka(_) => "kafka",
        Protocol::Nats(_) => "nats",
        Protocol::Redis(_) => "redis",
        Protocol::Sqs(_) => "sqs",
    }
}
