//! NATS JetStream. A message is delivered when a stream has answered with its `PubAck`.

use std::{sync::Arc, time::Duration};

use async_nats::{
    Client, ConnectOptions, Event, HeaderMap, HeaderName, HeaderValue, Request, RequestErrorKind,
    ServerError, connection::State, header::NATS_MESSAGE_ID,
};
use async_trait::async_trait;
use secrecy::ExposeSecret;
use serde::Deserialize;
use tokio::sync::{
    Semaphore,
    broadcast::{self, error::RecvError},
};
use tokio_util::sync::CancellationToken;

use super::{
    message::{Message, text_of},
    publisher::{Failure, Published, Publisher},
};
use crate::{
    net::{self, allowing_blocking},
    upstream::broker::{Broker, Nats},
};

/// JetStream's limit.
const MAX_HEADERS: usize = 65_535;
/// Three that go unanswered end the connection.
const PING_INTERVAL: Duration = Duration::from_secs(20);
/// The client holds 128 of the server's complaints, and drops the rest.
const MAX_IN_FLIGHT: usize = 120;
const COMPLAINTS_KEPT: usize = 1024;
const LONGEST_WAIT_FOR_STREAM: Duration = Duration::from_secs(5);
/// JetStream's codes for a cluster that is not available, and for a server or an account that is out of room.
const OUTAGES: [u32; 5] = [10_002, 10_008, 10_023, 10_028, 10_047];
/// JetStream's codes for a message, and for headers, that are over the stream's limit.
const OVER_THE_STREAMS_LIMIT: [u32; 2] = [10_054, 10_097];

struct NatsPublisher {
    client: Client,
    in_flight: Semaphore,
    lost: CancellationToken,
    /// A publish that is not permitted gets no reply, only one of these.
    complaints: broadcast::Sender<Arc<str>>,
    timeout: Duration,
}

#[derive(Deserialize)]
struct PubAck {
    error: Option<StreamError>,
    #[serde(default)]
    stream: String,
    #[serde(default)]
    seq: u64,
    #[serde(default)]
    duplicate: bool,
}

#[derive(Deserialize)]
struct StreamError {
    #[serde(default)]
    err_code: u32,
    #[serde(default)]
    description: String,
}

pub async fn connect(
    broker: &Broker,
    settings: &Nats,
    timeout: Duration,
) -> Result<Arc<dyn Publisher>, String> {
    let (lost, complaints) = (
        CancellationToken::new(),
        broadcast::Sender::new(COMPLAINTS_KEPT),
    );
    let on_event = {
        let (lost, complaints) = (lost.clone(), complaints.clone());
        move |event| {
            match event {
                Event::Disconnected | Event::Closed => lost.cancel(),
                Event::ServerError(ServerError::Other(text)) => {
                    let _ = complaints.send(text.into());
                }
                _ => {}
            }
            std::future::ready(())
        }
    };
    let servers = broker.servers.len();
    let mut options = signed_in(broker, settings)?
        .name("postern")
        .event_callback(on_event)
        .connection_timeout(timeout / (servers as u32 + 1))
        .request_timeout(None)
        .ping_interval(PING_INTERVAL)
        .ignore_discovered_servers()
        // A lost connection is replaced by a new client, and the first round also counts here.
        .max_reconnects(servers)
        .reconnect_delay_callback(|_| Duration::ZERO);
    if broker.is_tls {
        let tls = broker.dialer.trust.client_config().await;
        options = options.require_tls(true).tls_client_config((*tls).clone());
    }
    let addresses: Vec<_> = broker.servers.iter().map(net::Endpoint::address).collect();
    let client = allowing_blocking(options.connect(addresses))
        .await
        .map_err(|error| {
            let why = net::describe_failure(&error);
            format!("cannot connect to {}: {why}", broker.origin)
        })?;
    Ok(Arc::new(NatsPublisher {
        client,
        in_flight: Semaphore::new(MAX_IN_FLIGHT),
        lost,
        complaints,
        timeout,
    }))
}

fn signed_in(broker: &Broker, settings: &Nats) -> Result<ConnectOptions, String> {
    let options = ConnectOptions::new();
    Ok(match (settings, &broker.login) {
        (Nats::Password, None) => options,
        (Nats::Password, Some(login)) => options.user_and_password(
            login.username.clone(),
            login.password.expose_secret().into(),
        ),
        (Nats::Token(token), _) => options.token(token.expose_secret().into()),
        (Nats::NkeySeed(seed), _) => options.nkey(seed.expose_secret().into()),
        (Nats::Credentials(text), _) => options
            .credentials(text.expose_secret())
            .map_err(|_| "`credentials` is not a usable .creds file")?,
    })
}

#[async_trait]
impl Publisher for NatsPublisher {
    async fn publish(&self, message: Message) -> Published {
        let (headers, headers_size) = headers_of(&message);
        let (size, max_payload) = (headers_size + message.body.len(), self.client.max_payload());
        if headers_size > MAX_HEADERS {
            let limit = "JetStream's limit";
            return Err(Failure::too_large(
                "the headers",
                headers_size,
                limit,
                MAX_HEADERS,
            ));
        }
        if size > max_payload {
            let limit = "the server's `max_payload`";
            return Err(Failure::too_large("the message", size, limit, max_payload));
        }

        let _place = self.in_flight.acquire().await;
        let subject = &message.topic;
        let complaint = complaint_about(subject, self.complaints.subscribe());
        let request = Request::new().headers(headers).payload(message.body);
        let reply = tokio::select! {
            biased;
            reply = self.client.send_request(subject.clone(), request) => reply,
            () = self.lost.cancelled() => {
                return Err(Failure::Broken("the connection to NATS was lost".into()));
            }
            why = complaint => return Err(Failure::Refused(format!("NATS refused it: {why}"))),
            failure = self.unanswered(subject) => return Err(failure),
        };
        match reply {
            Ok(reply) => read_acknowledgement(&reply.payload, subject, size),
            Err(error) if error.kind() == RequestErrorKind::NoResponders => Err(no_stream(subject)),
            Err(error) => Err(Failure::Broken(format!("cannot publish to NATS: {error}"))),
        }
    }

    fn is_open(&self) -> bool {
        !self.lost.is_cancelled() && self.client.connection_state() != State::Disconnected
    }
}

impl NatsPublisher {
    /// A subject that has a plain subscriber but no stream gets no answer at all. That must not pass
    /// for an outage, so JetStream is asked once the answer is overdue. It returns only in that case.
    async fn unanswered(&self, subject: &str) -> Failure {
        #[derive(Deserialize)]
        struct StreamNames {
            total: u64,
        }
        tokio::time::sleep((self.timeout / 2).min(LONGEST_WAIT_FOR_STREAM)).await;
        let question = serde_json::json!({ "subject": subject }).to_string();
        let answer = self.client.request("$JS.API.STREAM.NAMES", question.into());
        if let Ok(answer) = answer.await
            && let Ok(StreamNames { total: 0 }) = serde_json::from_slice(&answer.payload)
        {
            return no_stream(subject);
        }
        std::future::pending().await
    }
}

fn no_stream(subject: &str) -> Failure {
    Failure::Refused(format!("no JetStream stream takes the subject `{subject}`"))
}

async fn complaint_about(subject: &str, mut complaints: broadcast::Receiver<Arc<str>>) -> Arc<str> {
    loop {
        match complaints.recv().await {
            Ok(text) if text.split('"').nth(1).is_some_and(|named| named == subject) => {
                return text;
            }
            Ok(_) | Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}

/// With their size as they are sent.
fn headers_of(message: &Message) -> (HeaderMap, usize) {
    let is_reserved = |name: &str| name.starts_with("nats-") || name == "kv-operation";
    let mut headers = HeaderMap::new();
    let mut size = "NATS/1.0\r\n\r\n".len();
    let mut append = |name: &str, text: &str| {
        if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), text.parse::<HeaderValue>()) {
            size += AsRef::<str>::as_ref(&name).len() + text.len() + ": \r\n".len();
            headers.append(name, value);
        }
    };
    append(NATS_MESSAGE_ID.as_ref(), &message.id);
    for (name, value) in message.harmless_headers(is_reserved) {
        // Some servers look for their own headers' names anywhere among the headers, even in a value.
        let text = text_of(value);
        match text.contains("Nats-") || text.contains("KV-Operation") {
            true => append(
                &name,
                &text
                    .replace("Nats-", "nats-")
                    .replace("KV-Operation", "kv-operation"),
            ),
            false => append(&name, &text),
        }
    }
    (headers, size)
}

fn read_acknowledgement(reply: &[u8], subject: &str, size: usize) -> Published {
    match serde_json::from_slice(reply) {
        Ok(PubAck {
            error: Some(error), ..
        }) => Err(match error.err_code {
            code if OUTAGES.contains(&code) => Failure::Unavailable(format!(
                "JetStream takes nothing now: {}",
                error.description
            )),
            code if OVER_THE_STREAMS_LIMIT.contains(&code) => Failure::Unfit(format!(
                "the message would take {size} bytes, which is over the stream's `max_msg_size`"
            )),
            _ => Failure::Refused(format!("the stream refused it: {}", error.description)),
        }),
        Ok(ack) if !ack.stream.is_empty() && ack.seq > 0 => {
            let note = if ack.duplicate {
                ", from an earlier attempt"
            } else {
                ""
            };
            Ok(format!("stream {}, sequence {}{note}", ack.stream, ack.seq))
        }
        _ => Err(Failure::Refused(format!(
            "something other than a stream answers for the subject `{subject}`"
        ))),
    }
}
