//! `allow_ips`, `deny_ips` and `trusted_proxies`.

use std::{sync::Arc, time::Duration};

use ipnet::IpNet;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};

use super::reader::{Node, Section};
use crate::{
    net::{Endpoint, FetchedNetworks, Networks, Trust},
    provider::Scheme,
    route::{AddressList, AddressRules, published_ranges, ranges_in_lines},
    rules::Expression,
};

const USUAL_REFRESH: Duration = Duration::from_secs(3600);
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);
const MAX_LISTS: usize = 100;

/// Whose list the word `provider` stands for.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Server,
    /// With its provider, unless that has a mistake of its own.
    Route(Option<&'a Scheme>),
}

enum Item {
    Fixed(Vec<IpNet>),
    Fetched(FetchedNetworks),
}

struct Source {
    url: String,
    select: Option<Expression>,
    trust: Trust,
    refresh: Duration,
}

pub fn read_rules(section: &Section<'_>, owner: Owner<'_>) -> AddressRules {
    let networks = |key| section.get(key).map(|node| read(&node, owner));
    let allow = networks("allow_ips");
    if allow.as_ref().is_some_and(Networks::is_empty) && !section.context.has_errors() {
        section.report(
            "allow_ips",
            "the list is empty, so every request would be refused",
            "add addresses, or leave the key out to allow all",
        );
    }
    AddressRules {
        allow,
        deny: networks("deny_ips").unwrap_or_default(),
    }
}

pub fn read(node: &Node<'_>, owner: Owner<'_>) -> Networks {
    let (mut fixed, mut fetched) = (Vec::new(), Vec::new());
    for item in node.list(|node| read_item(node, owner)) {
        match item {
            Item::Fixed(ranges) => fixed.extend(ranges),
            Item::Fetched(list) => fetched.push(list),
        }
    }
    Networks::new(fixed).along_with(fetched)
}

fn read_item(node: &Node<'_>, owner: Owner<'_>) -> Option<Item> {
    if !node.value.is_table() {
        return match node.text()?.trim() {
            "provider" => fetched(node, providers_source(node, owner)?),
            range => Some(Item::Fixed(vec![node.check(Networks::parse_range(range))?])),
        };
    }
    let section = node.section(&["file", "url", "select", "refresh", "ca_file"]);
    let select = match section.get("select") {
        Some(select) => Some(select.expression()?),
        None => None,
    };
    match (section.get("file"), section.get("url")) {
        (Some(file), None) => {
            for key in ["refresh", "ca_file"]
                .into_iter()
                .filter(|key| section.get(key).is_some())
            {
                section.report(
                    key,
                    "this is for a `url`; a file is read at each reload",
                    "leave it out",
                );
            }
            let text = file.file_text()?;
            let ranges = match &select {
                Some(select) => published_ranges(&text, Some(select)),
                None => ranges_in_lines(&text),
            };
            Some(Item::Fixed(node.check(ranges)?))
        }
        (None, Some(url)) => {
            let source = Source {
                // A public list's path is no secret, and masking it would hide words such as `webhooks`.
                url: match url.value.as_str() {
                    Some(text) if !text.contains(['?', '@']) => text.to_owned(),
                    _ => url.secret_url()?.expose_secret().to_owned(),
                },
                select,
                trust: section.trust(),
                refresh: section
                    .read("refresh", read_refresh)
                    .unwrap_or(USUAL_REFRESH),
            };
            fetched(&url, source)
        }
        _ => node.error(
            "this needs exactly one of `file` and `url`",
            "write { file = \"path\" } or { url = \"https://…\", select = \".hooks[]\" }",
        ),
    }
}

fn read_refresh(node: &Node<'_>) -> Option<Duration> {
    match node.duration()? {
        refresh if refresh < SHORTEST_REFRESH => {
            node.error("this is too often", "give at least \"1s\"")
        }
        refresh => Some(refresh),
    }
}

fn providers_source(node: &Node<'_>, owner: Owner<'_>) -> Option<Source> {
    let Owner::Route(scheme) = owner else {
        return node.error(
            "only a route has a provider",
            "move this to the route, or give the list's `url`",
        );
    };
    let Some(list) = &scheme?.addresses else {
        return node.error(
            "this route's provider names no list of addresses",
            "list them, or give { url = \"https://…\", select = \"…\" }",
        );
    };
    let select = list.select.as_deref().map(Expression::compile).transpose();
    Some(Source {
        url: list.url.clone(),
        select: node
            .check(select.map_err(|why| format!("the provider's `addresses.select`: {why}")))?,
        trust: Trust::default(),
        refresh: USUAL_REFRESH,
    })
}

fn fetched(node: &Node<'_>, source: Source) -> Option<Item> {
    let endpoint = node.check(Endpoint::parse(&source.url))?;
    if !endpoint.is_https && !endpoint.is_loopback() {
        return node.error(
            "whoever can alter plain HTTP could add their own address",
            "use an https:// URL",
        );
    }
    let select = source
        .select
        .as_ref()
        .map_or("", |select| select.source.trim());
    let id = hex::encode(&Sha256::digest([source.url.trim(), select].join("\n"))[..16]);
    let mut lists = node.context.address_lists.borrow_mut();
    if let Some(known) = lists.iter().find(|known| known.id == id) {
        if known.refresh != source.refresh || !known.trust.is_same(&source.trust) {
            return node.error(
                "this list is also named with another `refresh` or `ca_file`",
                "it is fetched only once, so give it the same settings everywhere",
            );
        }
        return Some(Item::Fetched(known.networks.clone()));
    }
    if lists.len() == MAX_LISTS {
        return node.error(
            format!("the config has more than {MAX_LISTS} different lists to fetch"),
            "keep some in files",
        );
    }
    let networks = FetchedNetworks::default();
    lists.push(Arc::new(AddressList {
        id,
        endpoint,
        trust: source.trust,
        select: source.select,
        refresh: source.refresh,
        networks: networks.clone(),
        freshness: Default::default(),
    }));
    Some(Item::Fetched(networks))
}
