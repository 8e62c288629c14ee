//! An upstream whose `url` names a message broker.

use secrecy::{ExposeSecret, SecretString};

use super::{
    broker_url::{BrokerUrl, Kind},
    reader::{Node, Section},
};
use crate::{
    net::{Dialer, Endpoint},
    upstream::{
        Topic, TopicValues,
        broker::{Amqp, AwsKeys, Broker, Kafka, Login, Nats, Protocol, Redis, Sasl, Sqs},
    },
};

/// The keys that only a broker takes.
pub const KEYS: [&str; 7] = [
    "topic",
    "exchange",
    "username",
    "password",
    "credentials",
    "sasl",
    "aws",
];
/// The keys of other upstreams that some or all brokers have no use for.
const OTHER_KEYS: [&str; 6] = [
    "token",
    "socket",
    "proxy",
    "oauth2",
    "header_case",
    "quiet_after",
];
const AWS_KEYS: &[&str] = &[
    "region",
    "access_key_id",
    "secret_access_key",
    "session_token",
    "profile",
];
/// AMQP's limit for the names of exchanges and virtual hosts.
const MAX_AMQP_NAME: usize = 255;

fn keys_of(kind: Kind) -> &'static [&'static str] {
    match kind {
        Kind::Amqp => &[
            "topic", "exchange", "username", "password", "socket", "proxy",
        ],
        Kind::Kafka => &["topic", "username", "password", "sasl"],
        Kind::Nats => &["topic", "username", "password", "token", "credentials"],
        Kind::Redis => &["topic", "username", "password", "socket", "proxy"],
        Kind::Sqs => &["aws", "socket", "proxy"],
    }
}

/// `node` is the `url`, which holds `text`.
pub fn read(
    section: &Section<'_>,
    node: &Node<'_>,
    kind: Kind,
    text: &str,
    dialer: Dialer,
) -> Option<Broker> {
    if !kind.is_built_in() {
        let (name, feature) = (kind.name(), kind.feature());
        return node.error(
            format!("this build cannot deliver to {name}: it lacks the feature `{feature}`"),
            format!(
                "build with `--features {feature}` or `--features full`, or use the Docker image"
            ),
        );
    }
    let url = match BrokerUrl::parse(text) {
        Ok(url) => url,
        Err(why) => return node.error(why, kind.help()),
    };
    if let Some(secret) = url.password.as_ref().or(url.username.as_ref()) {
        node.context.secrets.borrow_mut().add(secret);
    }
    report_unused_keys(section, &url);
    if !url.path.is_empty() && matches!(kind, Kind::Kafka | Kind::Nats) {
        return node.error("this broker's URL has no path", "give the topic as `topic`");
    }
    let login = read_login(section, &url);
    let protocol = match kind {
        Kind::Amqp => read_amqp(section, node, &url).map(Protocol::Amqp),
        Kind::Kafka => Some(Protocol::Kafka(read_kafka(section, &url, login.as_ref()))),
        Kind::Nats => read_nats(section, &url, login.as_ref()).map(Protocol::Nats),
        Kind::Redis => read_redis(node, &url).map(Protocol::Redis),
        Kind::Sqs => read_sqs(section, node, &url).map(Protocol::Sqs),
    };
    let topic = match kind {
        Kind::Sqs => Topic::parse(url.path.rsplit('/').next().unwrap_or_default()).ok(),
        _ => read_topic(section, kind),
    };
    Some(Broker {
        origin: url.origin,
        servers: url.servers,
        is_tls: url.is_tls,
        dialer,
        login,
        topic: topic?,
        protocol: protocol?,
    })
}

fn report_unused_keys(section: &Section<'_>, url: &BrokerUrl) {
    for key in KEYS.into_iter().chain(OTHER_KEYS) {
        if section.get(key).is_some() && !keys_of(url.kind).contains(&key) {
            let message = format!("{} does not take this key", url.kind.name());
            section.report(key, message, "leave it out");
        }
    }
    for key in ["ca_file", "client_cert"] {
        if section.get(key).is_some() && !url.is_tls {
            section.report(key, "the broker's URL is not one for TLS", url.kind.help());
        }
    }
}

fn read_topic(section: &Section<'_>, kind: Kind) -> Option<Topic> {
    const HELP: &str = "write it like topic = \"webhooks.{route}\"";
    let node = section.require("topic", HELP)?;
    let topic = match Topic::parse(node.text()?) {
        Ok(topic) => topic,
        Err(why) => return node.error(why, HELP),
    };
    // Values are escaped for every broker, so any will do to try the rest.
    let values = TopicValues {
        route: "route",
        tenant: None,
        kind: None,
    };
    match fault_of_topic(&node.check(topic.fill(values))?, kind) {
        Some(why) => node.error(why, HELP),
        None => Some(topic),
    }
}

fn fault_of_topic(topic: &str, kind: Kind) -> Option<&'static str> {
    let is_kafkas = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    match kind {
        _ if topic.contains(char::is_control) => Some("a topic has no control characters"),
        Kind::Kafka if !topic.bytes().all(is_kafkas) || matches!(topic, "." | "..") => {
            Some("a Kafka topic has only letters, digits, `.`, `_` and `-`")
        }
        Kind::Nats if topic.contains([' ', '*', '>']) || topic.split('.').any(str::is_empty) => {
            Some("a subject to publish to has no spaces, wildcards or empty parts")
        }
        _ => None,
    }
}

/// Each of the two may be in the URL, or in a key of its own.
fn read_login(section: &Section<'_>, url: &BrokerUrl) -> Option<Login> {
    for (key, in_url) in [("username", &url.username), ("password", &url.password)] {
        if section.get(key).is_some() && in_url.is_some() {
            section.report(key, "the URL has one too", "keep one of the two");
        }
    }
    let username = section
        .read("username", Node::secret)
        .map(|name| name.expose_secret().to_owned())
        .or_else(|| url.username.clone());
    let password = section
        .read("password", Node::key)
        .or_else(|| url.password.clone().map(SecretString::from));
    let help = "give both `username` and `password`";
    match (username, password) {
        (None, None) => None,
        (Some(username), Some(password)) => Some(Login { username, password }),
        (None, Some(password)) if url.kind == Kind::Redis => Some(Login {
            username: String::new(),
            password,
        }),
        // NATS takes a URL's only word as a token.
        (Some(_), None) if url.kind == Kind::Nats && url.username.is_some() => None,
        // It could not be read, which has been reported.
        _ if section.get("username").is_some() && section.get("password").is_some() => None,
        (Some(_), None) => {
            section.report("url", "there is a user, but no password", help);
            None
        }
        (None, Some(_)) => {
            section.report("url", "there is a password, but no user", help);
            None
        }
    }
}

fn read_amqp(section: &Section<'_>, node: &Node<'_>, url: &BrokerUrl) -> Option<Amqp> {
    let exchange = section.read("exchange", Node::text).unwrap_or_default();
    if exchange.len() > MAX_AMQP_NAME || exchange.contains(['{', '}']) {
        section.report(
            "exchange",
            format!("an exchange has a fixed name, of up to {MAX_AMQP_NAME} bytes"),
            "put what varies in `topic`, which is the routing key",
        );
    }
    if url.path.len() > MAX_AMQP_NAME {
        return node.error("the virtual host's name is too long", url.kind.help());
    }
    Some(Amqp {
        virtual_host: match url.path.as_str() {
            "" => "/".into(),
            name => name.into(),
        },
        exchange: exchange.into(),
    })
}

fn read_kafka(section: &Section<'_>, url: &BrokerUrl, login: Option<&Login>) -> Kafka {
    let mechanisms = [
        ("plain", Sasl::Plain),
        ("scram-sha-256", Sasl::ScramSha256),
        ("scram-sha-512", Sasl::ScramSha512),
    ];
    let sasl = section.read("sasl", |node| node.choice(&mechanisms));
    if sasl.is_some() && login.is_none() {
        section.report(
            "sasl",
            "there is nobody to sign in as",
            "give `username` and `password`",
        );
    }
    // `Section::trust` and `key_pair` have reported any fault of these files.
    let text_of = |key| {
        let path = section.read(key, Node::file).filter(|_| url.is_tls)?;
        crate::text::read_file(&path).ok()
    };
    Kafka {
        sasl: sasl.unwrap_or(Sasl::Plain),
        authorities: text_of("ca_file"),
        chain_and_key: text_of("client_cert").zip(text_of("client_key").map(SecretString::from)),
    }
}

fn read_nats(section: &Section<'_>, url: &BrokerUrl, login: Option<&Login>) -> Option<Nats> {
    let url_token = url.username.clone().filter(|_| login.is_none());
    let ways = [
        login.map(|_| Nats::Password),
        url_token.map(|token| Nats::Token(token.into())),
        section.read("token", Node::key).map(Nats::Token),
        section.read("credentials", read_nats_credentials),
    ];
    let mut given = ways.into_iter().flatten();
    let way = given.next().unwrap_or(Nats::Password);
    if given.next().is_some() {
        section.report(
            "url",
            "there are several ways to sign in",
            "keep one of a user with a password, `token` and `credentials`",
        );
        return None;
    }
    Some(way)
}

fn read_nats_credentials(node: &Node<'_>) -> Option<Nats> {
    let secret = node.secret()?;
    let text = secret.expose_secret();
    let is_seed = |line: &&str| line.starts_with("SU") && line.len() == 58;
    let Some(seed) = text.lines().map(str::trim).find(is_seed) else {
        return node.error(
            "this holds no user's NKey seed",
            "give a .creds or .nk file's content, as in credentials = { file = \"user.creds\" }",
        );
    };
    node.context.secrets.borrow_mut().add(seed);
    Some(match text.contains("BEGIN NATS USER JWT") {
        // The client wants the last line ended.
        true => Nats::Credentials(format!("{text}\n").into()),
        false => Nats::NkeySeed(seed.into()),
    })
}

fn read_redis(node: &Node<'_>, url: &BrokerUrl) -> Option<Redis> {
    match url.path.parse() {
        Ok(database) => Some(Redis { database }),
        Err(_) if url.path.is_empty() => Some(Redis { database: 0 }),
        Err(_) => node.error(
            "the path of a Redis URL is a database's number",
            "give the stream as `topic`",
        ),
    }
}

fn read_sqs(section: &Section<'_>, node: &Node<'_>, url: &BrokerUrl) -> Option<Sqs> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte);
    let (account, queue) = url.path.rsplit_once('/').unwrap_or_default();
    if account.is_empty() || !(1..=80).contains(&queue.len()) || !url.path.bytes().all(is_allowed) {
        return node.error("this is not a queue's URL", url.kind.help());
    }
    if url.username.is_some() || url.password.is_some() {
        return node.error("a queue's URL has no user", "give the keys in `aws`");
    }
    let aws = section.section("aws", AWS_KEYS);
    let has_keys = ["access_key_id", "secret_access_key", "session_token"]
        .iter()
        .any(|key| aws.get(key).is_some());
    if has_keys && aws.get("profile").is_some() {
        aws.report("profile", "there are keys too", "keep one of the two");
    }
    let server = url.servers.first()?;
    let region = aws.read("region", Node::name).map(|name| name.to_string());
    Some(Sqs {
        queue_url: format!("{}/{}", server.origin(), url.path),
        region: region.or_else(|| region_in(server)),
        profile: aws.read("profile", Node::text).map(str::to_owned),
        keys: match has_keys {
            true => Some(read_aws_keys(&aws)?),
            false => None,
        },
    })
}

fn read_aws_keys(aws: &Section<'_>) -> Option<AwsKeys> {
    let help =
        "give `access_key_id` and `secret_access_key`, or neither to use AWS's standard sources";
    let id = aws
        .require("access_key_id", help)
        .and_then(|node| node.secret());
    let secret = aws
        .require("secret_access_key", help)
        .and_then(|node| node.key());
    Some(AwsKeys {
        session_token: aws.read("session_token", Node::key),
        access_key_id: id?,
        secret_access_key: secret?,
    })
}

/// As in `sqs.eu-west-1.amazonaws.com`, or a VPC endpoint's `….sqs.eu-west-1.vpce.amazonaws.com`.
fn region_in(server: &Endpoint) -> Option<String> {
    let host = server.authority().to_str().ok()?;
    let is_amazons = host.contains(".amazonaws.") || host.contains(".api.aws");
    let mut labels = host
        .split('.')
        .skip_while(|label| !label.starts_with("sqs"));
    labels.nth(1).filter(|_| is_amazons).map(str::to_owned)
}
