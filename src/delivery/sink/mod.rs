//! The kinds of upstream. Each takes a delivery and turns its own replies into an [`Outcome`],
//! which is all that retries and the circuit breaker see.

#[cfg(feature = "amqp")]
mod amqp;
// A build without some broker's feature has no use for parts of what the brokers share.
#[cfg_attr(not(feature = "full"), allow(unused))]
mod broker;
mod http;
mod interface;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg_attr(not(feature = "full"), allow(dead_code))]
mod message;
#[cfg(feature = "nats")]
mod nats;
#[cfg_attr(not(feature = "full"), allow(dead_code))]
mod publisher;
#[cfg(feature = "redis")]
mod redis;
mod send;
#[cfg(feature = "sqs")]
mod sqs;
mod stdout;

pub use broker::Link;
pub use interface::{Blame, Outcome, Report};
pub use send::send;
