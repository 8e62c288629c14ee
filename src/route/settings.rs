//! A route's checked settings.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use http::Method;

use super::addresses::AddressRules;
use crate::{
    event::{BodyKept, Request},
    journal::Cap,
    net::ClientRule,
    provider::{Provider, Reply, fetch::KeyCache},
    rules::{Expression, PathPattern, Schema, Target, TypePattern, path::substitute},
    units::RateLimit,
};

/// By name.
pub type Routes = BTreeMap<Arc<str>, Arc<Route>>;

pub struct Route {
    pub name: Arc<str>,
    /// Without a final slash.
    pub path: PathPattern,
    /// The path's `{tenant}` says whose secrets to try.
    pub has_tenants: bool,
    pub body_kept: BodyKept,
    pub provider_name: String,
    pub provider: Arc<Provider>,
    pub keys: Arc<KeyCache>,
    /// The route's own public URL, or else the server's, to which a request's path is added.
    pub own_url: Option<String>,
    pub server_url: Option<String>,
    pub methods: Vec<Method>,
    pub addresses: AddressRules,
    pub client_rule: Option<ClientRule>,
    pub rate_limit: Option<RateLimit>,
    pub max_body: usize,
    /// Most specific first; a route's `schema` is the last, as `*`.
    pub schemas: Vec<(TypePattern, Arc<Schema>)>,
    /// Answer 200 to a payload that fails its schema.
    pub accept_invalid: bool,
    pub dedupe: Dedupe,
    pub dedupe_window: Duration,
    pub reply: Option<Reply>,
    pub unverified_cap: Cap,
    pub unverified_rate: RateLimit,
    pub quiet_after: Option<Duration>,
    pub targets: Vec<Target>,
    /// The upstreams of `targets`, shared with each admission.
    pub upstreams: Arc<[Arc<str>]>,
}

pub enum Dedupe {
    ProviderId,
    By(Expression),
    Off,
}

impl Route {
    /// The URL that the sender used, without the query.
    pub fn base_url(&self, request: &Request) -> String {
        let own_url = self
            .own_url
            .as_ref()
            .map(|url| substitute(url, &request.captures));
        own_url.unwrap_or_else(|| {
            [
                self.server_url.as_ref().unwrap_or(&request.origin),
                &request.path,
            ]
            .map(String::as_str)
            .concat()
        })
    }

    pub fn url(&self, request: &Request) -> String {
        let url = self.base_url(request);
        match &request.query {
            Some(query) => format!("{url}?{query}"),
            None => url,
        }
    }

    pub fn has_schemas(&self) -> bool {
        !self.schemas.is_empty()
    }

    pub fn schema_for(&self, kind: Option<&str>) -> Option<&Schema> {
        self.schemas
            .iter()
            .find(|(pattern, _)| pattern.matches(kind))
            .map(|(_, schema)| &**schema)
    }

    pub fn reply(&self) -> Option<&Reply> {
        self.reply.as_ref().or(self.provider.scheme.reply.as_ref())
    }
}
