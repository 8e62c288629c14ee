//! Amazon SQS. A message is delivered when `SendMessage` has answered with its ID.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{HeaderValue, Method, header};
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::{Map, json};

use super::{
    message::{Message, text_of},
    publisher::{Failure, Published, Publisher},
};
use crate::{
    net::{
        Pool, Reply, USER_AGENT, allowing_blocking,
        aws::{Keys, Signer},
    },
    upstream::broker::{Broker, Sqs},
};

/// With its attributes. A queue may have a lower limit.
const MAX_MESSAGE: usize = 1 << 20;
const MAX_REPLY: usize = 64 << 10;
/// Up to this size, encoding and signing take less time than a hand-over to another thread.
const INLINE_SIZE: usize = 64 << 10;
/// A message has at most ten attributes. These headers get one each, and `postern-headers` has them all.
const OWN_ATTRIBUTES: [&str; 8] = [
    "content-type",
    "postern-delivery-id",
    "postern-event-id",
    "postern-message-id",
    "postern-route",
    "postern-tenant",
    "postern-type",
    "traceparent",
];
const ATTRIBUTE_TYPE: &str = "String";

struct SqsPublisher {
    pool: Pool,
    signer: Signer,
    queue_url: String,
    timeout: Duration,
}

/// The fields of a success, or those of an error.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Answer {
    #[serde(rename = "MessageId")]
    message_id: String,
    #[serde(rename = "__type")]
    error: String,
    message: String,
    /// Some errors spell it so, and some both ways.
    #[serde(rename = "Message")]
    capitalised: String,
}

pub async fn connect(
    broker: &Broker,
    settings: &Sqs,
    timeout: Duration,
) -> Result<Arc<dyn Publisher>, String> {
    let keys = match &settings.keys {
        Some(keys) => Keys::Fixed(aws_credential_types::Credentials::new(
            keys.access_key_id.expose_secret(),
            keys.secret_access_key.expose_secret(),
            (keys.session_token.as_ref()).map(|token| token.expose_secret().to_owned()),
            None,
            "gateway.toml",
        )),
        None => Keys::Standard {
            profile: settings.profile.clone(),
        },
    };
    let signer = Signer::new(
        "sqs",
        settings.region.clone(),
        keys,
        &broker.dialer.transport,
    );
    let server = broker.servers.first().ok_or("the queue has no server")?;
    Ok(Arc::new(SqsPublisher {
        pool: Pool::new(server.clone(), broker.dialer.clone()),
        signer: signer.await?,
        queue_url: settings.queue_url.clone(),
        timeout,
    }))
}

#[async_trait]
impl Publisher for SqsPublisher {
    async fn publish(&self, message: Message) -> Published {
        if message.body.len() > MAX_MESSAGE {
            return Err(too_large(message.body.len()));
        }
        match message.body.len() {
            ..=INLINE_SIZE => self.send(message).await,
            _ => allowing_blocking(self.send(message)).await,
        }
    }

    fn tidy(&self) {
        self.pool.tidy();
    }
}

impl SqsPublisher {
    async fn send(&self, message: Message) -> Published {
        let call = call_for(&message, &self.queue_url)?;
        let mut request =
            (self.pool.endpoint.request(Method::POST, None)).map_err(Failure::Unfit)?;
        let own = [
            (header::CONTENT_TYPE.as_str(), "application/x-amz-json-1.0"),
            ("x-amz-target", "AmazonSQS.SendMessage"),
        ];
        for (name, value) in own {
            request
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        }
        let signed = self.signer.sign(&self.pool.endpoint, &mut request, &call);
        signed.await.map_err(Failure::Unavailable)?;
        request.headers_mut().insert(header::USER_AGENT, USER_AGENT);
        let token = request.headers().get("x-amz-security-token").cloned();
        *request.body_mut() = call.into();

        let reply = self.pool.fetch(request, self.timeout, MAX_REPLY).await;
        read_answer(&reply.map_err(Failure::Unavailable)?, token)
    }
}

fn too_large(size: usize) -> Failure {
    Failure::too_large("the message", size, "SQS's limit", MAX_MESSAGE)
}

/// SQS takes only the characters that XML has.
fn is_allowed(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

fn call_for(message: &Message, queue_url: &str) -> Result<Bytes, Failure> {
    let mut attributes = Vec::new();
    let body = match std::str::from_utf8(&message.body) {
        Ok("") => {
            attributes.push(("postern-encoding", "empty".to_owned()));
            "-".to_owned()
        }
        Ok(text) if text.chars().all(is_allowed) => text.to_owned(),
        _ => {
            attributes.push(("postern-encoding", "base64".to_owned()));
            BASE64_STANDARD.encode(&message.body)
        }
    };
    for name in OWN_ATTRIBUTES {
        let text = message.headers.get(name).map(text_of).unwrap_or_default();
        if !text.is_empty() && text.chars().all(is_allowed) {
            attributes.push((name, text.into_owned()));
        }
    }
    let pairs = message.headers.iter();
    let pairs = Vec::from_iter(pairs.map(|(name, value)| (name.as_str(), text_of(value))));
    // JSON has escaped the other characters that XML lacks.
    let all = json!(pairs)
        .to_string()
        .replace('\u{fffe}', "\\ufffe")
        .replace('\u{ffff}', "\\uffff");
    attributes.push(("postern-headers", all));

    let mut size = body.len();
    let mut written = Map::new();
    for (name, value) in attributes {
        size += name.len() + ATTRIBUTE_TYPE.len() + value.len();
        written.insert(
            name.into(),
            json!({ "DataType": ATTRIBUTE_TYPE, "StringValue": value }),
        );
    }
    if size > MAX_MESSAGE {
        return Err(too_large(size));
    }
    let mut call =
        json!({ "QueueUrl": queue_url, "MessageBody": body, "MessageAttributes": written });
    if queue_url.ends_with(".fifo") {
        // A FIFO queue demands a group. Without `order_by`, no message waits for another.
        call["MessageGroupId"] = message
            .order_key
            .as_ref()
            .unwrap_or(&message.id)
            .as_str()
            .into();
        call["MessageDeduplicationId"] = message.id.as_str().into();
    }
    Ok(call.to_string().into())
}

/// An error about the signature repeats the request, with its session `token`.
fn read_answer(reply: &Reply, token: Option<HeaderValue>) -> Published {
    let mut answer: Answer = serde_json::from_slice(&reply.body).unwrap_or_else(|_| Answer {
        message: String::from_utf8_lossy(&reply.body).into(),
        ..Answer::default()
    });
    if reply.status.is_success() && !answer.message_id.is_empty() {
        return Ok(format!("message {}", answer.message_id));
    }
    if answer.message.is_empty() {
        answer.message = answer.capitalised;
    }
    let name = answer.error.rsplit('#').next().unwrap_or_default();
    let mut why = format!(
        "SQS answered {} {name}: {}",
        reply.status.as_u16(),
        answer.message
    );
    if let Some(token) = token {
        why = why.replace(&*text_of(&token), crate::secret::MASK);
    }
    Err(match name {
        _ if answer.message.contains("must be shorter than") => Failure::Unfit(format!(
            "it is over the queue's `MaximumMessageSize`: {why}"
        )),
        "InvalidMessageContents" => Failure::Unfit(why),
        // Throttling comes with several statuses.
        _ if name.contains("Throttl") || reply.status.is_server_error() => {
            Failure::Unavailable(why)
        }
        // The keys may have run out, and starting afresh looks for new ones.
        _ if matches!(reply.status.as_u16(), 401 | 403) || name.contains("Token") => {
            Failure::Broken(why)
        }
        _ if name.starts_with("InvalidParameter") || name.starts_with("InvalidAttribute") => {
            Failure::Refused(why)
        }
        _ => Failure::Unavailable(why),
    })
}
