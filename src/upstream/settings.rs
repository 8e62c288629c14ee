//! An upstream's checked settings: where its deliveries go, how fast, and when they are retried.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use http::{HeaderName, HeaderValue};
use secrecy::SecretString;

use super::broker::Broker;
use crate::{
    net::{Endpoint, Pool, TokenSource},
    provider::Provider,
    rules::Expression,
    units::RateLimit,
};

/// By name.
pub type Upstreams = BTreeMap<Arc<str>, Arc<Upstream>>;

pub struct Upstream {
    pub name: Arc<str>,
    pub destination: Destination,
    pub timeout: Duration,
    /// Attempts in flight from this node; or deliveries that consumers hold.
    pub concurrency: usize,
    pub rate_limit: Option<RateLimit>,
    pub retry: Retry,
    pub breaker: Option<Breaker>,
    pub order_by: Option<Arc<Expression>>,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub provider_signature: ProviderSignature,
    /// `None` if the config does not say, which means the public one.
    pub signed_url: Option<SignedUrl>,
    /// Send the public `Host` in place of the URL's.
    pub preserve_host: bool,
    /// Standard Webhooks under `signing_secret`.
    pub signer: Option<Provider>,
    pub oauth2: Option<TokenSource>,
}

pub enum Destination {
    Stdout,
    Http(Box<Pool>),
    Pull(Pull),
    Broker(Arc<Broker>),
}

/// Consumers come for the deliveries.
pub struct Pull {
    pub tokens: Vec<SecretString>,
    /// How long it may go without a consumer, if the config says.
    pub quiet_after: Option<Duration>,
}

impl Destination {
    pub fn endpoint(&self) -> Option<&Endpoint> {
        match self {
            Self::Stdout | Self::Pull(_) | Self::Broker(_) => None,
            Self::Http(pool) => Some(&pool.endpoint),
        }
    }

    pub fn pull(&self) -> Option<&Pull> {
        match self {
            Self::Pull(pull) => Some(pull),
            Self::Stdout | Self::Http(_) | Self::Broker(_) => None,
        }
    }

    /// Without path, query or credentials, any of which may be secret.
    pub fn describe(&self) -> String {
        match self {
            Self::Stdout => "stdout:".into(),
            Self::Pull(_) => "pull:".into(),
            Self::Http(pool) => pool.endpoint.origin(),
            Self::Broker(broker) => broker.origin.clone(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProviderSignature {
    Refresh,
    Keep,
    Strip,
}

/// The URL that the upstream checks a signature against, where the provider signs one.
#[derive(Clone, Debug, PartialEq)]
pub enum SignedUrl {
    Public,
    /// The one that it is called at.
    Upstream,
    /// Without the query.
    Fixed(String),
}

#[derive(Clone, Debug)]
pub struct Retry {
    pub backoff: Backoff,
    pub give_up_after: Duration,
    pub max_attempts: Option<u32>,
    /// Statuses that are not retried.
    pub give_up_on: Vec<u16>,
}

#[derive(Clone, Debug)]
pub enum Backoff {
    Exponential {
        initial: Duration,
        max_delay: Duration,
    },
    /// The wait after each failure. When they run out, the delivery is dead.
    Listed(Vec<Duration>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Breaker {
    /// So many different deliveries failing with no success in between open it.
    pub failures: usize,
    pub probe_interval: Duration,
    pub max_probe_interval: Duration,
}
