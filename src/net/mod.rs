//! Sockets, TLS and HTTP connections in both directions. Knows nothing of routes or events.

mod address;
#[cfg(feature = "amqp")]
pub mod amqp;
#[cfg(feature = "sqs")]
pub mod aws;
#[cfg(any(feature = "kafka", feature = "nats", feature = "sqs"))]
mod blocking;
mod budget;
mod certificates;
mod chain;
mod client;
mod connection;
mod dial;
mod endpoint;
mod failure;
mod flushed;
mod forwarding;
mod oauth2;
mod proxy_protocol;
mod reply;
mod server;
mod tls;
mod trust;
mod tunnel;
mod verifier;
mod watched;

pub use address::{FetchedNetworks, Networks, client_address};
#[cfg(any(feature = "kafka", feature = "nats", feature = "sqs"))]
pub use blocking::allowing_blocking;
pub use budget::{ReplyBudget, ReplyMemory};
pub use certificates::{ACME_PROTOCOL, CertificateStore, ClientRule, KeyPair, validity};
pub use client::{Patience, Pool, Progress, USER_AGENT};
pub use connection::{HeaderCase, Outgoing};
pub use dial::{Dialer, Transport};
pub use endpoint::Endpoint;
pub use failure::describe as describe_failure;
pub use forwarding::{has_untrusted_claims, is_proxys_claim, mark_untrusted_claims};
pub use oauth2::{ClientAuth, Grant, TokenSource};
#[cfg(feature = "internals")]
pub use proxy_protocol::parse as parse_proxy_header;
pub use reply::Reply;
pub use server::{Edge, Listener, MAX_HEAD_SIZE, Peer};
pub use trust::Trust;
pub use verifier::{CertificateFault, VerifyMode};
pub use watched::Presence;
