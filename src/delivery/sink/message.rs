//! A delivery as a broker's message.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use crate::{
    delivery::envelope::{Envelope, TENANT},
    journal::Job,
    upstream::{Topic, TopicValues},
};

pub const MESSAGE_ID: HeaderName = HeaderName::from_static("postern-message-id");
pub const TYPE: HeaderName = HeaderName::from_static("postern-type");
const ORDER_KEY: HeaderName = HeaderName::from_static("postern-order-key");
const METHOD: HeaderName = HeaderName::from_static("postern-method");
const PATH: HeaderName = HeaderName::from_static("postern-path");
const QUERY: HeaderName = HeaderName::from_static("postern-query");
/// Goes before a name that the broker would act on. No sender can set a name that starts so.
const RENAMED: &str = "postern-header-";

pub struct Message {
    pub topic: String,
    /// The same for a retry, and different for a replay and for every other delivery.
    pub id: String,
    /// A digest of the result of `order_by`.
    pub order_key: Option<String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Message {
    /// The error says why no message can carry it.
    pub fn new(job: &Job, envelope: Envelope, topic: &Topic) -> Result<Self, String> {
        let Envelope {
            method,
            path,
            query,
            mut headers,
            body,
        } = envelope;
        let topic = topic.fill(TopicValues {
            route: &job.route,
            tenant: headers.get(TENANT).and_then(|name| name.to_str().ok()),
            kind: job.kind(),
        })?;
        let id = match job.delivery.round {
            0 => format!("{}.0", job.id()),
            // Restoring a backup winds the round back, so the replay's time is part of its ID.
            round => format!("{}.{round}.{}", job.id(), job.delivery.queued_at.millis()),
        };
        let order_key = job.delivery.order_key.map(|key| format!("{key:016x}"));
        let own = [
            (MESSAGE_ID, Some(id.as_str())),
            (TYPE, job.kind()),
            (ORDER_KEY, order_key.as_deref()),
            (METHOD, (method != Method::POST).then(|| method.as_str())),
            (PATH, path.as_deref()),
            (QUERY, query.as_deref()),
        ];
        for (name, text) in own {
            if let Some(Ok(value)) = text.map(|text| HeaderValue::from_bytes(text.as_bytes())) {
                headers.insert(name, value);
            }
        }
        Ok(Self {
            topic,
            id,
            order_key,
            headers,
            body,
        })
    }

    /// The headers, with those renamed that the broker would act on.
    pub fn harmless_headers(
        &self,
        is_reserved: fn(&str) -> bool,
    ) -> impl Iterator<Item = (Cow<'_, str>, &HeaderValue)> {
        self.headers.iter().map(move |(name, value)| {
            let name = match is_reserved(name.as_str()) {
                true => Cow::Owned(format!("{RENAMED}{name}")),
                false => Cow::Borrowed(name.as_str()),
            };
            (name, value)
        })
    }
}

/// For a broker whose headers are text. What is not UTF-8 is read as Latin-1, which loses no byte.
pub fn text_of(value: &HeaderValue) -> Cow<'_, str> {
    match std::str::from_utf8(value.as_bytes()) {
        Ok(text) => text.into(),
        Err(_) => value
            .as_bytes()
            .iter()
            .map(|&byte| char::from(byte))
            .collect(),
    }
}
