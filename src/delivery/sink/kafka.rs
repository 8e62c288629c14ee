//! Kafka. A record is delivered when all in-sync replicas have it (`acks=all`).

use std::{
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use bytes::Bytes;
use krafka::{
    KrafkaError, ProtocolErrorKind, Record,
    auth::{AuthConfig, TlsConfig},
    error::ErrorCode,
    producer::{Acks, Producer},
};
use lru::LruCache;
use parking_lot::Mutex;
use secrecy::ExposeSecret;

use super::{
    message::Message,
    publisher::{Failure, Published, Publisher},
};
use crate::{
    net::{self, allowing_blocking},
    upstream::broker::{Broker, Kafka, Sasl},
};

/// The client waits this long for a topic to appear before it says that there is none.
const WAIT_FOR_TOPIC: Duration = Duration::from_secs(2);
/// For so long the answer stands, so that deliveries to a missing topic do not hold up the others.
const MISSING_FOR: Duration = Duration::from_secs(5);
const MISSING_KEPT: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// The lane already bounds what is under way, and no body is larger than this.
const BUFFER: usize = 1 << 30;

struct KafkaPublisher {
    cluster: krafka::Kafka,
    producer: Producer,
    /// When each topic was found missing.
    missing: Mutex<LruCache<String, Instant>>,
}

pub async fn connect(
    broker: &Broker,
    settings: &Kafka,
    timeout: Duration,
) -> Result<Arc<dyn Publisher>, String> {
    let addresses: Vec<_> = broker.servers.iter().map(net::Endpoint::address).collect();
    // The client gives up before the attempt does, so it can say why, and sends nothing afterwards.
    let cluster = krafka::Kafka::builder(addresses.join(","))
        .client_id("postern")
        .security(security_of(broker, settings))
        .connect_timeout(timeout / 3)
        .request_timeout(timeout / 2)
        .allow_auto_create_topics(false)
        .connect();
    let failed = |why| format!("cannot connect to {}: {why}", broker.origin);
    let cluster = allowing_blocking(cluster)
        .await
        .map_err(|error| failed(describe(&error)))?;
    let producer = cluster
        .producer()
        .acks(Acks::All)
        .idempotent(true)
        .linger(Duration::ZERO)
        .max_block(WAIT_FOR_TOPIC.min(timeout / 4))
        .delivery_timeout(timeout * 2 / 3)
        .buffer_memory(BUFFER)
        .metrics_push(false)
        .build();
    let producer = match producer.await {
        Ok(producer) => producer,
        Err(error) => {
            return Err(failed(
                describe(&error) + &advertised(&cluster, &error).await,
            ));
        }
    };
    Ok(Arc::new(KafkaPublisher {
        cluster,
        producer,
        missing: Mutex::new(LruCache::new(MISSING_KEPT)),
    }))
}

fn security_of(broker: &Broker, settings: &Kafka) -> AuthConfig {
    let signed_in = match &broker.login {
        None => AuthConfig::plaintext(),
        Some(login) => {
            let (name, password) = (&login.username, login.password.expose_secret());
            match settings.sasl {
                Sasl::Plain => AuthConfig::sasl_plain(name, password),
                Sasl::ScramSha256 => AuthConfig::sasl_scram_sha256(name, password),
                Sasl::ScramSha512 => AuthConfig::sasl_scram_sha512(name, password),
            }
        }
    };
    if !broker.is_tls {
        return signed_in;
    }
    let mut tls = match &settings.authorities {
        Some(pem) => TlsConfig::new().with_ca_cert_pem(pem.as_bytes()),
        None => TlsConfig::new().with_native_roots(),
    };
    if let Some((chain, key)) = &settings.chain_and_key {
        tls = tls.with_client_cert_pem(chain.as_bytes(), key.expose_secret().as_bytes().to_vec());
    }
    signed_in.with_tls(tls)
}

#[async_trait]
impl Publisher for KafkaPublisher {
    async fn publish(&self, message: Message) -> Published {
        let topic = &message.topic;
        let found_missing = self.missing.lock().get(topic).copied();
        if found_missing.is_some_and(|then| then.elapsed() < MISSING_FOR) {
            return Err(no_topic(topic));
        }
        let mut record = Record::new(topic, message.body.clone());
        record.key = message.order_key.clone().map(Bytes::from);
        // Kafka acts on no header. Spring's and Kafka Connect's consumers act on these.
        let is_reserved = |name: &str| name.starts_with("__") || name.starts_with("kafka_");
        for (name, value) in message.harmless_headers(is_reserved) {
            record = record.header(name, Bytes::copy_from_slice(value.as_bytes()));
        }
        let size = record.estimated_size();
        match self.producer.send(record).await {
            Ok(stored) if stored.is_deduplicated() => {
                Ok(format!("topic {topic}, partition {}", stored.partition))
            }
            Ok(stored) => Ok(format!(
                "topic {topic}, partition {}, offset {}",
                stored.partition, stored.offset
            )),
            Err(error) if is_about_missing_topic(&error) => {
                self.missing.lock().put(topic.clone(), Instant::now());
                Err(no_topic(topic))
            }
            Err(error) => Err(match failure_of(&error, topic, size) {
                Failure::Broken(why) => {
                    Failure::Broken(why + &advertised(&self.cluster, &error).await)
                }
                other => other,
            }),
        }
    }
}

fn no_topic(topic: &str) -> Failure {
    Failure::Refused(format!("Kafka has no topic `{topic}`"))
}

fn is_about_missing_topic(error: &KrafkaError) -> bool {
    matches!(
        error,
        KrafkaError::UnknownTopic { .. }
            | KrafkaError::Broker {
                code: ErrorCode::UnknownTopicOrPartition,
                ..
            }
    )
}

fn describe(error: &KrafkaError) -> String {
    match error {
        KrafkaError::Network(cause) => net::describe_failure(&**cause),
        other => other.to_string(),
    }
}

/// A suffix for an error that may come from an address in no config: the client goes where the brokers
/// say that they are, and its errors do not name the place.
async fn advertised(cluster: &krafka::Kafka, error: &KrafkaError) -> String {
    if matches!(error, KrafkaError::Broker { .. } | KrafkaError::Auth { .. }) {
        return String::new();
    }
    // Only a consumer shows the client's metadata. This one asks no broker for anything.
    let Ok(reader) = cluster
        .consumer_without_group()
        .metrics_push(false)
        .build()
        .await
    else {
        return String::new();
    };
    let metadata = reader.fetch_metadata(None).await;
    let _ = reader.close().await;
    let brokers = metadata.map(|known| known.brokers).unwrap_or_default();
    let addresses = Vec::from_iter(brokers.iter().map(|broker| broker.address()));
    format!("; the brokers advertise {}", addresses.join(", "))
}

fn failure_of(error: &KrafkaError, topic: &str, size: usize) -> Failure {
    let too_large = |limit: &str| {
        Failure::Unfit(format!(
            "the record would take about {size} bytes, which is over {limit}"
        ))
    };
    let why = format!(
        "Kafka did not take the record for `{topic}`: {}",
        describe(error)
    );
    match error {
        KrafkaError::Broker { code, .. } => match code {
            ErrorCode::MessageTooLarge => too_large("the topic's `max.message.bytes`"),
            ErrorCode::RecordListTooLarge => too_large("the topic's `segment.bytes`"),
            ErrorCode::TopicAuthorizationFailed
            | ErrorCode::InvalidTopic
            | ErrorCode::InvalidRecord => Failure::Refused(why),
            _ => Failure::Broken(why),
        },
        KrafkaError::Protocol {
            kind: ProtocolErrorKind::FrameTooLarge,
            ..
        } => too_large("the 100 MiB of one request"),
        _ => Failure::Broken(why),
    }
}
