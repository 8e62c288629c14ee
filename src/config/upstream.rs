//! `[upstreams.NAME]`.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use http::header;
use secrecy::{ExposeSecret, SecretString};

use super::{
    broker,
    broker_url::Kind,
    outgoing,
    reader::{Node, Section},
    tokens,
};
use crate::{
    net::{Dialer, Endpoint, HeaderCase, Pool, Transport},
    provider::{self, Credentials, Provider},
    upstream::{
        Backoff, Breaker, Destination, ProviderSignature, Pull, Retry, SignedUrl, Upstream,
        broker::Protocol,
    },
};

const KEYS: &[&str] = &[
    "url",
    "timeout",
    "concurrency",
    "rate_limit",
    "retry",
    "circuit_breaker",
    "order_by",
    "headers",
    "provider_signature",
    "signing_secret",
    "signed_url",
    "preserve_host",
    "header_case",
    "ca_file",
    "client_cert",
    "client_key",
    "socket",
    "proxy",
    "oauth2",
    "token",
    "quiet_after",
    "topic",
    "exchange",
    "username",
    "password",
    "credentials",
    "sasl",
    "aws",
];
/// The keys that say how the gateway calls an upstream.
const ABOUT_CALLING: [&str; 9] = [
    "timeout",
    "circuit_breaker",
    "header_case",
    "ca_file",
    "client_cert",
    "client_key",
    "socket",
    "proxy",
    "oauth2",
];
const DAY: Duration = Duration::from_secs(86_400);

pub fn read(name: &Arc<str>, node: &Node<'_>) -> Option<Upstream> {
    let section = node.section(KEYS);
    let signatures = [
        ("refresh", ProviderSignature::Refresh),
        ("keep", ProviderSignature::Keep),
        ("strip", ProviderSignature::Strip),
    ];
    let signer = |node: &Node<'_>| {
        let credentials = Credentials {
            secrets: node.list(Node::key),
            ..Credentials::default()
        };
        let signer = Provider::new(provider::preset("standard-webhooks")?, credentials)
            .ok()
            .filter(|signer| !signer.credentials.secrets.is_empty());
        signer.or_else(|| {
            node.error(
                "this is not whsec_ followed by base64",
                "make one with: echo \"whsec_$(openssl rand -base64 32)\"",
            )
        })
    };
    let provider_signature = section
        .read("provider_signature", |node| node.choice(&signatures))
        .unwrap_or(ProviderSignature::Refresh);
    let transport = outgoing::read_transport(&section);
    let destination = read_destination(&section, transport.clone());
    let is_pulled = destination
        .as_ref()
        .is_some_and(|known| known.pull().is_some());
    let (usual_concurrency, max_concurrency) = match &destination {
        // A loan takes no connection, and consumers take many at once.
        Some(Destination::Pull(_)) => (10_000, 100_000),
        // These share one connection.
        Some(Destination::Broker(broker)) if !matches!(broker.protocol, Protocol::Sqs(_)) => {
            (128, 4096)
        }
        _ => (32, 4096),
    };
    let is_broker = matches!(destination, Some(Destination::Broker(_)));
    let upstream = Upstream {
        name: name.clone(),
        timeout: section
            .read("timeout", Node::duration)
            .unwrap_or(Duration::from_secs(15)),
        concurrency: section
            .read("concurrency", |node| node.number(1..=max_concurrency))
            .unwrap_or(usual_concurrency) as usize,
        // Evenly paced by default: a burst on top of the rate is what would overrun a limit of the upstream's own.
        rate_limit: section.read("rate_limit", |node| node.rate_limit(|_| NonZeroU32::MIN)),
        retry: read_retry(&section),
        breaker: read_breaker(&section).filter(|_| !is_pulled),
        order_by: section.read("order_by", Node::expression).map(Arc::new),
        headers: section.read("headers", Node::headers).unwrap_or_default(),
        provider_signature,
        signed_url: section.read("signed_url", |node| {
            read_signed_url(node, provider_signature)
        }),
        preserve_host: section.read("preserve_host", Node::flag).unwrap_or(false),
        signer: section.read("signing_secret", signer),
        oauth2: section.read("oauth2", |node| outgoing::read_oauth2(node, &transport)),
        destination: destination?,
    };
    if (is_pulled || is_broker) && upstream.signed_url == Some(SignedUrl::Upstream) {
        section.report(
            "signed_url",
            match is_pulled {
                true => "a `pull:` upstream has no URL of its own",
                false => "a broker has no URL that its consumers are called at",
            },
            "give the URL that the service checks",
        );
    }
    let has_user =
        (upstream.destination.endpoint()).is_some_and(|url| url.authorization().is_some());
    let has_header = (upstream.headers.iter()).any(|(name, _)| name == header::AUTHORIZATION);
    if upstream.oauth2.is_some() && (has_user || has_header) {
        section.report(
            "oauth2",
            "the token needs the `authorization` header, which `headers` or the URL's user already sets",
            "keep one way of signing in",
        );
    }
    Some(upstream)
}

fn read_signed_url(node: &Node<'_>, signature: ProviderSignature) -> Option<SignedUrl> {
    let url = match node.text()?.contains('/') {
        true => SignedUrl::Fixed(node.public_url()?),
        false => match node.choice(&[("public", true), ("upstream", false)])? {
            true => SignedUrl::Public,
            false => SignedUrl::Upstream,
        },
    };
    if url != SignedUrl::Public && signature == ProviderSignature::Keep {
        return node.error(
            "`provider_signature` keeps the signature, which is for the public URL",
            "leave one of the two out",
        );
    }
    Some(url)
}

fn read_destination(section: &Section<'_>, transport: Transport) -> Option<Destination> {
    let mut trust = section.trust();
    if let Some((_, _, identity)) = section.key_pair("client_cert", "client_key") {
        trust = trust.presenting(identity);
    }
    let cases = [("lower", HeaderCase::Lower), ("title", HeaderCase::Title)];
    let case = section.read("header_case", |node| node.choice(&cases));
    let node = section.require(
        "url",
        "add url = \"http://127.0.0.1:3000/webhooks\", or \"stdout:\" to try things out",
    )?;
    let url = node.secret_url()?;
    if let Some(kind) = Kind::of(url.expose_secret()) {
        let broker = broker::read(
            section,
            &node,
            kind,
            url.expose_secret(),
            Dialer { transport, trust },
        )?;
        return Some(Destination::Broker(Arc::new(broker)));
    }
    for key in broker::KEYS {
        if section.get(key).is_some() {
            section.report(
                key,
                "this is for an upstream whose `url` names a broker",
                "leave it out; for SQS, put `sqs:` before the queue's URL",
            );
        }
    }
    let word = url.expose_secret().trim().trim_end_matches([':', '/']);
    if word.eq_ignore_ascii_case("pull") {
        return read_pull(section).map(Destination::Pull);
    }
    for key in ["token", "quiet_after"] {
        if section.get(key).is_some() {
            section.report(
                key,
                "this is for an upstream with url = \"pull:\"",
                "leave it out; to send a token to a service, use `headers`",
            );
        }
    }
    if word.eq_ignore_ascii_case("stdout") {
        for key in ["socket", "proxy", "oauth2"] {
            if section.get(key).is_some() {
                section.warn(
                    key,
                    "this has no effect on `stdout:`",
                    "give the service's URL",
                );
            }
        }
        return Some(Destination::Stdout);
    }
    if word.starts_with("unix:") {
        return node.error(
            "a socket's path is not a URL",
            "write url = \"http://localhost/PATH\", and give the socket as `socket`",
        );
    }
    let endpoint = node.check(Endpoint::parse(url.expose_secret()))?;
    for key in ["ca_file", "client_cert"]
        .into_iter()
        .filter(|key| !endpoint.is_https && section.get(key).is_some())
    {
        section.report(
            key,
            "the upstream's URL is not https",
            "use an https:// URL, or leave this out",
        );
    }
    let pool = Pool::new(endpoint, Dialer { transport, trust }).writing(case.unwrap_or_default());
    Some(Destination::Http(Box::new(pool)))
}

fn read_pull(section: &Section<'_>) -> Option<Pull> {
    for key in ABOUT_CALLING {
        if section.get(key).is_some() {
            section.warn(
                key,
                "this has no effect on `pull:`, since the gateway calls nothing",
                "leave it out",
            );
        }
    }
    Some(Pull {
        quiet_after: section.read("quiet_after", Node::duration),
        tokens: read_pull_tokens(section)?,
    })
}

fn read_pull_tokens(section: &Section<'_>) -> Option<Vec<SecretString>> {
    let help = "add token = { env = \"NAME\" }, which consumers must show";
    let node = section.require("token", help)?;
    if node.items().is_empty() {
        return node.error("the list is empty", help);
    }
    Some(node.list(tokens::read_secret))
}

/// The first, without reading any other secret.
pub fn read_pull_token(node: &Node<'_>) -> Option<SecretString> {
    read_pull_tokens(&node.section(KEYS))?.into_iter().next()
}

fn read_retry(upstream: &Section<'_>) -> Retry {
    let section = upstream.section(
        "retry",
        &[
            "initial",
            "max_delay",
            "delays",
            "give_up_after",
            "max_attempts",
            "give_up_on",
        ],
    );
    let (initial, max_delay) = (
        section.read("initial", Node::duration),
        section.read("max_delay", Node::duration),
    );
    let (backoff, usual_limit) = match section.get("delays") {
        Some(node) => {
            if initial.or(max_delay).is_some() {
                node.report(
                    "`delays` replaces `initial` and `max_delay`",
                    "keep one way of waiting",
                );
            }
            let delays = node.list(Node::duration);
            let limit = (2 * delays.iter().sum::<Duration>()).max(3 * DAY);
            (Backoff::Listed(delays), limit)
        }
        None => {
            if initial
                .zip(max_delay)
                .is_some_and(|(initial, max_delay)| initial > max_delay)
            {
                section.report(
                    "max_delay",
                    "this is shorter than `initial`",
                    "raise it, or lower `initial`",
                );
            }
            let initial = initial.unwrap_or(Duration::from_secs(5).min(max_delay.unwrap_or(DAY)));
            (
                Backoff::Exponential {
                    initial,
                    max_delay: max_delay.unwrap_or(Duration::from_secs(3600).max(initial)),
                },
                3 * DAY,
            )
        }
    };
    Retry {
        backoff,
        give_up_after: section
            .read("give_up_after", Node::duration)
            .unwrap_or(usual_limit),
        max_attempts: section.read("max_attempts", |node| node.number(1..=u32::MAX)),
        give_up_on: section.list("give_up_on", |node| {
            node.number(300..=599).map(|status| status as u16)
        }),
    }
}

fn read_breaker(upstream: &Section<'_>) -> Option<Breaker> {
    let usual = Breaker {
        failures: 20,
        probe_interval: Duration::from_secs(1),
        max_probe_interval: Duration::from_secs(30),
    };
    match upstream.get("circuit_breaker") {
        Some(node) if node.is_off() => None,
        Some(node) if !node.is_on() => {
            let section = node.section(&["failures", "probe_interval", "max_probe_interval"]);
            let ceiling = section.read("max_probe_interval", Node::duration);
            let probe_interval = section
                .read("probe_interval", Node::duration)
                .unwrap_or(usual.probe_interval.min(ceiling.unwrap_or(DAY)));
            Some(Breaker {
                failures: section
                    .read("failures", |node| node.number(1..=10_000))
                    .map_or(usual.failures, |count| count as usize),
                probe_interval,
                max_probe_interval: ceiling
                    .unwrap_or(usual.max_probe_interval)
                    .max(probe_interval),
            })
        }
        _ => Some(usual),
    }
}
