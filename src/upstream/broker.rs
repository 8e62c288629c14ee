//! A message broker's checked settings.

use secrecy::SecretString;

use super::topic::Topic;
use crate::net::{Dialer, Endpoint};

pub struct Broker {
    /// The scheme and the servers, without anything secret.
    pub origin: String,
    /// Tried in order.
    pub servers: Vec<Endpoint>,
    pub is_tls: bool,
    pub dialer: Dialer,
    pub login: Option<Login>,
    /// For SQS it is the queue's name.
    pub topic: Topic,
    pub protocol: Protocol,
}

pub struct Login {
    /// Empty for Redis's default user.
    pub username: String,
    pub password: SecretString,
}

pub enum Protocol {
    Amqp(Amqp),
    Kafka(Kafka),
    Nats(Nats),
    Redis(Redis),
    Sqs(Sqs),
}

pub struct Amqp {
    pub virtual_host: String,
    /// Empty for the default one, which takes a queue's name as the routing key.
    pub exchange: String,
}

/// Kafka's client sets up TLS by itself, from PEM text.
pub struct Kafka {
    pub sasl: Sasl,
    pub authorities: Option<String>,
    pub chain_and_key: Option<(String, SecretString)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sasl {
    Plain,
    ScramSha256,
    ScramSha512,
}

pub enum Nats {
    /// The broker's `login`, if it has one.
    Password,
    Token(SecretString),
    NkeySeed(SecretString),
    /// The text of a `.creds` file.
    Credentials(SecretString),
}

pub struct Redis {
    pub database: u16,
}

pub struct Sqs {
    pub queue_url: String,
    /// Without one, AWS's standard sources are asked.
    pub region: Option<String>,
    pub keys: Option<AwsKeys>,
    pub profile: Option<String>,
}

pub struct AwsKeys {
    pub access_key_id: SecretString,
    pub secret_access_key: SecretString,
    pub session_token: Option<SecretString>,
}
