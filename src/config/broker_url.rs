//! A broker's `url`. It may list several servers, so no parser of ordinary URLs can read it whole.

use percent_encoding::percent_decode_str;

use crate::net::Endpoint;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Amqp,
    Kafka,
    Nats,
    Redis,
    Sqs,
}

pub struct BrokerUrl {
    pub kind: Kind,
    pub is_tls: bool,
    pub origin: String,
    pub servers: Vec<Endpoint>,
    pub username: Option<String>,
    pub password: Option<String>,
    /// Decoded, without its first slash.
    pub path: String,
}

struct Scheme {
    prefix: &'static str,
    kind: Kind,
    is_tls: bool,
    port: u16,
}

const SCHEMES: [Scheme; 11] = [
    Scheme::plain("amqp://", Kind::Amqp, 5672),
    Scheme::tls("amqps://", Kind::Amqp, 5671),
    Scheme::plain("kafka://", Kind::Kafka, 9092),
    Scheme::tls("kafka+tls://", Kind::Kafka, 9093),
    Scheme::plain("nats://", Kind::Nats, 4222),
    Scheme::tls("nats+tls://", Kind::Nats, 4222),
    // NATS's own tools write it so.
    Scheme::tls("tls://", Kind::Nats, 4222),
    Scheme::plain("redis://", Kind::Redis, 6379),
    Scheme::tls("rediss://", Kind::Redis, 6379),
    Scheme::plain("sqs:http://", Kind::Sqs, 80),
    Scheme::tls("sqs:https://", Kind::Sqs, 443),
];
const MAX_SERVERS: usize = 32;

impl Scheme {
    const fn plain(prefix: &'static str, kind: Kind, port: u16) -> Self {
        Self {
            prefix,
            kind,
            is_tls: false,
            port,
        }
    }

    const fn tls(prefix: &'static str, kind: Kind, port: u16) -> Self {
        Self {
            is_tls: true,
            ..Self::plain(prefix, kind, port)
        }
    }

    fn strip<'a>(&self, text: &'a str) -> Option<&'a str> {
        let (start, rest) = text.split_at_checked(self.prefix.len())?;
        start.eq_ignore_ascii_case(self.prefix).then_some(rest)
    }

    fn server(&self, address: &str) -> Option<Endpoint> {
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !address.ends_with(']') => (host, port.parse().ok()?),
            _ => (address, self.port),
        };
        let transport = if self.is_tls { "https" } else { "http" };
        let server = Endpoint::parse(&format!("{transport}://{host}:{port}")).ok()?;
        (port > 0 && server.target(None) == "/").then_some(server)
    }
}

impl Kind {
    /// The broker that a URL seems to be meant for, even if its scheme is misspelled.
    pub fn of(url: &str) -> Option<Self> {
        let scheme = url.trim().split_once(':')?.0.to_ascii_lowercase();
        let all = [Self::Amqp, Self::Kafka, Self::Nats, Self::Redis, Self::Sqs];
        match scheme.as_str() {
            "tls" => Some(Self::Nats),
            "rabbitmq" => Some(Self::Amqp),
            "valkey" => Some(Self::Redis),
            _ => all
                .into_iter()
                .find(|kind| scheme.starts_with(kind.feature())),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Amqp => "RabbitMQ",
            Self::Kafka => "Kafka",
            Self::Nats => "NATS",
            Self::Redis => "Redis",
            Self::Sqs => "SQS",
        }
    }

    /// The cargo feature that builds its client in.
    pub fn feature(self) -> &'static str {
        match self {
            Self::Amqp => "amqp",
            Self::Kafka => "kafka",
            Self::Nats => "nats",
            Self::Redis => "redis",
            Self::Sqs => "sqs",
        }
    }

    pub fn is_built_in(self) -> bool {
        match self {
            Self::Amqp => cfg!(feature = "amqp"),
            Self::Kafka => cfg!(feature = "kafka"),
            Self::Nats => cfg!(feature = "nats"),
            Self::Redis => cfg!(feature = "redis"),
            Self::Sqs => cfg!(feature = "sqs"),
        }
    }

    pub fn help(self) -> &'static str {
        match self {
            Self::Amqp => {
                "write it like \"amqp://USER:PASSWORD@HOST:5672/VHOST\", or amqps:// for TLS"
            }
            Self::Kafka => "write it like \"kafka://HOST:9092,HOST:9092\", or kafka+tls:// for TLS",
            Self::Nats => "write it like \"nats://HOST:4222\", or nats+tls:// for TLS",
            Self::Redis => {
                "write it like \"redis://USER:PASSWORD@HOST:6379/0\", or rediss:// for TLS"
            }
            Self::Sqs => "write it like \"sqs:https://sqs.REGION.amazonaws.com/ACCOUNT/QUEUE\"",
        }
    }
}

impl BrokerUrl {
    /// Errors never repeat the URL, which may hold a secret.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = SCHEMES
            .iter()
            .find_map(|scheme| Some((scheme, scheme.strip(text.trim())?)))
            .ok_or("the URL's scheme is not known")?;
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        if rest.contains(['?', '#']) || path.contains('@') {
            return Err(
                "a broker's URL has no query; in a password, write `/`, `?` and `#` as %2F, %3F and %23",
            );
        }
        let (user_info, addresses) = authority.rsplit_once('@').unwrap_or(("", authority));
        if user_info
            .split_once('@')
            .is_some_and(|(_, after)| after.contains(','))
        {
            return Err("the user and the password come once, before the first server");
        }
        let (username, password) = user_info.split_once(':').unwrap_or((user_info, ""));
        let servers: Vec<_> = addresses
            .split(',')
            .map(|address| scheme.server(address.trim()))
            .collect::<Option<_>>()
            .ok_or("the URL has a host or a port that is not valid")?;
        if servers.len() > MAX_SERVERS {
            return Err("the URL has more than 32 servers");
        }
        if servers.len() > 1 && matches!(scheme.kind, Kind::Redis | Kind::Sqs) {
            return Err("this broker's URL has one server");
        }
        Ok(Self {
            kind: scheme.kind,
            is_tls: scheme.is_tls,
            origin: format!("{}{addresses}", scheme.prefix),
            servers,
            username: Some(decoded(username)?).filter(|name| !name.is_empty()),
            password: Some(decoded(password)?).filter(|word| !word.is_empty()),
            path: decoded(path)?,
        })
    }
}

fn decoded(text: &str) -> Result<String, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded
        .map_err(|_| "the URL's escapes are not UTF-8")?
        .into())
}
