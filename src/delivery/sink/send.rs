//! Picks the sink for an upstream.

use std::time::Duration;

use super::{
    broker::{BrokerSink, Link},
    http::HttpSink,
    interface::{Report, Sink},
    stdout::StdoutSink,
};
use crate::{
    delivery::envelope::Envelope,
    journal::Job,
    upstream::{Destination, Upstream},
};

/// With `awaited_for`, a sender waits that much longer for the reply.
pub async fn send(
    upstream: &Upstream,
    link: &Link,
    job: &Job,
    envelope: Envelope,
    awaited_for: Option<Duration>,
) -> Report {
    let timeout = awaited_for.unwrap_or(upstream.timeout);
    match &upstream.destination {
        Destination::Http(pool) => {
            let sink = HttpSink {
                pool,
                tokens: upstream.oauth2.as_ref(),
                give_up_on: &upstream.retry.give_up_on,
                is_awaited: awaited_for.is_some(),
            };
            sink.send(envelope, timeout).await
        }
        // Boxed, so that the usual attempt's task stays small.
        Destination::Stdout => Box::pin(StdoutSink.send(envelope, timeout)).await,
        Destination::Broker(broker) => {
            let sink = BrokerSink { broker, link, job };
            Box::pin(sink.send(envelope, timeout)).await
        }
        Destination::Pull(_) => Report::unreachable("nothing is sent to a `pull:` upstream"),
    }
}
