//! `[server]`: the public listener.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use rustix::fs::Access;

use super::{
    addresses::{self, Owner},
    outgoing,
    reader::{Node, Section},
};
use crate::{
    event::Timestamp,
    net::{self, Dialer, KeyPair, Networks, Transport},
    route::AddressRules,
    units::RateLimit,
};

const KEYS: &[&str] = &[
    "listen",
    "public_url",
    "trusted_proxies",
    "proxy_protocol",
    "allow_ips",
    "deny_ips",
    "rate_limit",
    "max_connections",
    "max_buffered",
    "handshake_timeout",
    "header_timeout",
    "body_timeout",
    "idle_timeout",
    "drain_timeout",
    "watch",
    "proxy",
    "tls",
];
const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

pub struct Server {
    pub listen: SocketAddr,
    /// Without a final slash.
    pub public_url: Option<String>,
    pub trusted_proxies: Networks,
    pub proxy_protocol: bool,
    pub addresses: AddressRules,
    /// For each client address.
    pub rate_limit: Option<RateLimit>,
    pub max_connections: usize,
    pub max_buffered: u64,
    pub handshake_timeout: Duration,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
    pub drain_timeout: Duration,
    /// Reload when the config or a file that it names changes.
    pub watch: bool,
    /// To providers' keys and to the certificate authority.
    pub outgoing_transport: Transport,
    pub tls: Option<Tls>,
}

pub struct Tls {
    /// Chain and key paths, and what they held at load. The first is the default.
    pub files: Vec<(PathBuf, PathBuf)>,
    pub pairs: Vec<KeyPair>,
    pub acme: Option<Acme>,
}

#[derive(Clone)]
pub struct Acme {
    pub domains: Vec<String>,
    pub contact: Vec<String>,
    pub directory: String,
    pub dialer: Dialer,
    /// Where the account and certificate are kept; beside the journal if not given.
    pub path: Option<PathBuf>,
}

impl Server {
    pub(super) fn read(root: &Section<'_>) -> Self {
        let section = root.section("server", KEYS);
        let seconds = |key, usual| {
            section
                .read(key, Node::duration)
                .unwrap_or(Duration::from_secs(usual))
        };
        let mut server = Self {
            listen: section
                .read("listen", Node::listen_address)
                .unwrap_or(([127, 0, 0, 1], 8080).into()),
            public_url: section
                .read("public_url", Node::public_url)
                .map(|url| url.trim_end_matches('/').to_owned()),
            trusted_proxies: section
                .get("trusted_proxies")
                .map(|node| addresses::read(&node, Owner::Server))
                .unwrap_or_default(),
            proxy_protocol: section.read("proxy_protocol", Node::flag).unwrap_or(false),
            addresses: addresses::read_rules(&section, Owner::Server),
            rate_limit: section.read("rate_limit", |node| node.rate_limit(|rate| rate.count)),
            max_connections: section
                .read("max_connections", |node| node.number(1..=1_000_000))
                .unwrap_or(4096) as usize,
            max_buffered: section
                .read("max_buffered", |node| node.size(4 << 20..=1 << 40))
                .unwrap_or(128 << 20),
            handshake_timeout: seconds("handshake_timeout", 10),
            header_timeout: seconds("header_timeout", 10),
            body_timeout: seconds("body_timeout", 30),
            // Longer than the 60 s for which load balancers keep a connection, so they close first.
            idle_timeout: seconds("idle_timeout", 75),
            // Within the 30 s that Kubernetes allows before it kills.
            drain_timeout: seconds("drain_timeout", 25),
            watch: section.read("watch", Node::flag).unwrap_or(false),
            outgoing_transport: outgoing::read_proxy(&section),
            tls: section.read("tls", |node| {
                Tls::read(node, &["cert", "key", "certificates", "acme"])
            }),
        };
        if let Some(acme) = server.tls.as_mut().and_then(|tls| tls.acme.as_mut()) {
            acme.dialer.transport = server.outgoing_transport.clone();
        }
        if server.proxy_protocol && server.trusted_proxies.is_empty() {
            section.report(
                "proxy_protocol",
                "no balancer is trusted to send it",
                "list their addresses in `trusted_proxies`",
            );
        }
        if server.trusted_proxies.has_everyone() {
            section.warn(
                "trusted_proxies",
                "every client can claim any address",
                "list only your own proxies",
            );
        }
        if !server.listen.ip().is_loopback()
            && server.tls.is_none()
            && server.trusted_proxies.is_empty()
        {
            section.warn(
                "listen",
                "webhooks arrive in plain HTTP from beyond this machine",
                "add [server.tls], or name the proxy in front in `trusted_proxies`",
            );
        }
        server
    }
}

impl Tls {
    pub(super) fn read(node: &Node<'_>, keys: &'static [&'static str]) -> Option<Self> {
        let section = node.section(keys);
        let optional = |key| keys.contains(&key).then(|| section.get(key)).flatten();
        let more = optional("certificates")
            .iter()
            .flat_map(Node::items)
            .map(|item| item.section(&["cert", "key"]))
            .collect::<Vec<_>>();
        let mut tls = Self {
            files: Vec::new(),
            pairs: Vec::new(),
            acme: optional("acme").and_then(|node| Acme::read(&node)),
        };
        for holder in std::iter::once(&section).chain(&more) {
            let Some((chain, key, pair)) = holder.key_pair("cert", "key") else {
                continue;
            };
            if let Some((_, until)) =
                net::validity(pair.leaf()).filter(|(_, until)| *until < Timestamp::now())
            {
                holder.warn(
                    "cert",
                    format!("the certificate expired at {until}"),
                    "renew it; the new one is picked up by itself",
                );
            }
            tls.files.push((chain, key));
            tls.pairs.push(pair);
        }
        if tls.pairs.is_empty() && tls.acme.is_none() && !node.context.has_errors() {
            return node.error(
                "there is no certificate",
                "add `cert` and `key`, or leave the table out for plain HTTP",
            );
        }
        Some(tls)
    }
}

impl Acme {
    fn read(node: &Node<'_>) -> Option<Self> {
        let section = node.section(&[
            "domains",
            "contact",
            "accept_terms",
            "directory",
            "ca_file",
            "path",
        ]);
        if section.read("accept_terms", Node::flag) != Some(true) {
            section.report(
                "accept_terms",
                "the certificate authority's terms have not been accepted",
                "read them, then add accept_terms = true",
            );
        }
        let domain = |node: &Node<'_>| {
            let name = node.text()?.trim().to_ascii_lowercase();
            let is_name = rustls::pki_types::DnsName::try_from(name.as_str()).is_ok();
            if is_name {
                Some(name)
            } else {
                node.error(
                    "this is not a DNS name",
                    "write it like \"hooks.example.com\"; wildcards cannot be issued",
                )
            }
        };
        let domains = section
            .require("domains", "add domains = [\"hooks.example.com\"]")?
            .list(domain);
        if domains.is_empty() {
            section.report(
                "domains",
                "there is no usable domain",
                "add domains = [\"hooks.example.com\"]",
            );
        }
        Some(Self {
            domains,
            contact: section.list("contact", |node| {
                Some(format!(
                    "mailto:{}",
                    node.text()?.trim_start_matches("mailto:")
                ))
            }),
            directory: section
                .read("directory", Node::public_url)
                .unwrap_or_else(|| LETS_ENCRYPT.into()),
            dialer: section.trust().into(),
            path: section.read("path", read_acme_folder),
        })
    }
}

fn read_acme_folder(node: &Node<'_>) -> Option<PathBuf> {
    let path = std::path::absolute(node.path()?).ok()?;
    let nearest = path.ancestors().find(|folder| folder.exists())?;
    if !nearest.is_dir() || rustix::fs::access(nearest, Access::WRITE_OK).is_err() {
        node.warn(
            "this user cannot write there, so no certificate would be kept in it",
            "name a folder that the gateway can write to, or leave the key out",
        );
    }
    Some(path)
}
