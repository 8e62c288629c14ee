//! RabbitMQ. A persistent, mandatory message is delivered when it is confirmed and not returned.

use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderName, header};
use lapin::{
    BasicProperties, Channel, Confirmation, Connection, ErrorKind,
    options::{BasicPublishOptions, ConfirmSelectOptions},
    types::{AMQPValue, FieldTable, ShortString},
    uri::{AMQPUri, SASLMechanism},
};
use parking_lot::Mutex;
use secrecy::ExposeSecret;
use tokio::sync::Semaphore;

use super::{
    message::{Message, TYPE, text_of},
    publisher::{Failure, Published, Publisher},
};
use crate::{
    net::{self, amqp::Tether},
    upstream::broker::{Amqp, Broker},
};

const PERSISTENT: u8 = 2;
/// AMQP's limit for a header's name, and for a property.
const MAX_SHORT_STRING: usize = 255;
/// More than a frame needs besides the headers: its own fields, and four properties at their longest.
const FRAME_OVERHEAD: usize = 1100;
/// A header's type and two lengths.
const HEADER_OVERHEAD: usize = 6;
/// How the names start that RabbitMQ and its usual plug-ins act on.
const RESERVED: [&str; 22] = [
    "x-acquired-count",
    "x-amqp-",
    "x-basic-",
    "x-cache-ttl",
    "x-cc",
    "x-death",
    "x-deduplication-",
    "x-delay",
    "x-delivery-count",
    "x-exchange",
    "x-first-death-",
    "x-invalid-headers",
    "x-last-death-",
    "x-mqtt-",
    "x-opt-",
    "x-received-from",
    "x-recent-history-",
    "x-reply-to-topic",
    "x-routed-by",
    "x-routing-key",
    "x-shovelled",
    "x-stream-",
];

/// A return does not say which message it is for, and a refusal closes its channel with all that is
/// under way there. So each message has a channel to itself until it is confirmed.
struct AmqpPublisher {
    idle: Mutex<Vec<Channel>>,
    channels: Semaphore,
    exchange: ShortString,
    connection: Connection,
    _tether: Tether,
}

pub async fn connect(broker: &Broker, settings: &Amqp) -> Result<Arc<dyn Publisher>, String> {
    let mut uri = AMQPUri {
        vhost: settings.virtual_host.clone(),
        ..AMQPUri::default()
    };
    if let Some(login) = &broker.login {
        uri.authority.userinfo.username = login.username.clone();
        uri.authority.userinfo.password = login.password.expose_secret().into();
    } else if broker.dialer.trust.has_identity() {
        uri.query.auth_mechanism = Some(SASLMechanism::External);
    }
    let stream = broker.dialer.open_any(&broker.servers).await?;
    let (connection, tether) = net::amqp::start(uri, stream)
        .await
        .map_err(|error| format!("cannot sign in to {}: {}", broker.origin, describe(&error)))?;
    // Half are left for channels that are still closing.
    let channels = usize::from(connection.configuration().channel_max() / 2).max(1);
    Ok(Arc::new(AmqpPublisher {
        idle: Mutex::default(),
        channels: Semaphore::new(channels),
        exchange: settings.exchange.as_str().into(),
        connection,
        _tether: tether,
    }))
}

#[async_trait]
impl Publisher for AmqpPublisher {
    async fn publish(&self, message: Message) -> Published {
        let frame_max = self.connection.configuration().frame_max() as usize;
        let properties = properties_of(&message, frame_max)?;
        if let Some(why) = self.reason_for_silence() {
            return Err(Failure::Unavailable(why));
        }
        let (exchange, key) = (self.exchange.as_str(), &message.topic);
        let place = match exchange {
            "" => format!("queue {key}"),
            _ => format!("exchange {exchange}, routing key {key}"),
        };
        match self.confirm(&message, properties).await {
            Ok(Confirmation::Ack(None)) => Ok(place),
            Ok(Confirmation::Ack(Some(_))) => Err(Failure::Refused(format!(
                "RabbitMQ returned it, since no queue takes it ({place})"
            ))),
            Ok(Confirmation::Nack(_) | Confirmation::NotRequested) => Err(Failure::Refused(
                format!("RabbitMQ did not confirm it; a queue may be full or down ({place})"),
            )),
            Err(error) => Err(failure_of(&error)),
        }
    }

    fn is_open(&self) -> bool {
        self.connection.status().connected()
    }

    fn reason_for_silence(&self) -> Option<String> {
        let why = "RabbitMQ blocks publishers, because it is short of memory or disk space";
        self.connection.status().blocked().then(|| why.into())
    }
}

impl AmqpPublisher {
    async fn confirm(
        &self,
        message: &Message,
        properties: BasicProperties,
    ) -> lapin::Result<Confirmation> {
        let _turn = self.channels.acquire().await;
        let channel = self.channel().await?;
        let options = BasicPublishOptions {
            mandatory: true,
            immediate: false,
        };
        let (exchange, key) = (self.exchange.clone(), message.topic.as_str().into());
        let sent = channel.basic_publish(exchange, key, options, &message.body, properties);
        let confirmation = sent.await?.await?;
        self.idle.lock().push(channel);
        Ok(confirmation)
    }

    async fn channel(&self) -> lapin::Result<Channel> {
        let idle = self.idle.lock().pop();
        if let Some(channel) = idle.filter(|channel| channel.status().connected()) {
            return Ok(channel);
        }
        let channel = self.connection.create_channel().await?;
        channel
            .confirm_select(ConfirmSelectOptions::default())
            .await?;
        Ok(channel)
    }
}

fn is_reserved(name: &str) -> bool {
    matches!(name, "cc" | "bcc" | "timestamp_in_ms")
        || RESERVED.iter().any(|start| name.starts_with(start))
}

/// They must fit in one frame, or RabbitMQ would close the connection.
fn properties_of(message: &Message, frame_max: usize) -> Result<BasicProperties, Failure> {
    let mut values: Vec<(ShortString, Vec<u8>)> = Vec::new();
    let mut size = FRAME_OVERHEAD;
    for (name, value) in message.harmless_headers(is_reserved) {
        if name.len() > MAX_SHORT_STRING {
            let what = "a header's name";
            return Err(Failure::too_large(
                what,
                name.len(),
                "AMQP's limit",
                MAX_SHORT_STRING,
            ));
        }
        let text = text_of(value);
        size += HEADER_OVERHEAD + name.len() + text.len();
        // A table has each name once, so the values of a repeated header are joined as HTTP allows.
        match values.last_mut().filter(|(last, _)| last.as_str() == name) {
            Some((_, joined)) => joined.extend([b", ", text.as_bytes()].concat()),
            None => values.push(((&*name).into(), text.as_bytes().to_vec())),
        }
    }
    if size > frame_max && frame_max > 0 {
        return Err(Failure::too_large(
            "the headers",
            size,
            "the server's `frame_max`",
            frame_max,
        ));
    }
    let mut table = FieldTable::default();
    for (name, value) in values {
        table.insert(name, AMQPValue::LongString(value.into()));
    }

    let mut properties = BasicProperties::default()
        .with_delivery_mode(PERSISTENT)
        .with_message_id(message.id.as_str().into())
        .with_headers(table);
    let short = |name: HeaderName| {
        let text = text_of(message.headers.get(name)?);
        (text.len() <= MAX_SHORT_STRING).then(|| ShortString::from(&*text))
    };
    if let Some(content_type) = short(header::CONTENT_TYPE) {
        properties = properties.with_content_type(content_type);
    }
    if let Some(encoding) = short(header::CONTENT_ENCODING) {
        properties = properties.with_content_encoding(encoding);
    }
    if let Some(kind) = short(TYPE) {
        properties = properties.with_type(kind);
    }
    Ok(properties)
}

fn describe(error: &lapin::Error) -> String {
    match error.kind() {
        ErrorKind::ProtocolError(refusal) => refusal.get_message().to_string(),
        ErrorKind::IOError(cause) => net::describe_failure(&**cause),
        _ => error.to_string(),
    }
}

fn failure_of(error: &lapin::Error) -> Failure {
    let why = describe(error);
    if !error.is_amqp_soft_error() {
        return Failure::Broken(format!("the connection to RabbitMQ failed: {why}"));
    }
    match why.contains("message size") {
        true => Failure::Unfit(format!("it is over RabbitMQ's `max_message_size`: {why}")),
        false => Failure::Refused(format!("RabbitMQ refused it: {why}")),
    }
}
