//! How other servers are reached and signed in to: `proxy`, `socket` and `oauth2`.

use std::{os::unix::net::SocketAddr, sync::Arc};

use secrecy::ExposeSecret;

use super::reader::{Node, Section};
use crate::net::{ClientAuth, Dialer, Endpoint, Grant, TokenSource, Transport};

const OAUTH2_KEYS: &[&str] = &[
    "token_url",
    "client_id",
    "client_secret",
    "client_auth",
    "scope",
    "audience",
    "ca_file",
];

pub fn read_proxy(section: &Section<'_>) -> Transport {
    let proxy = section.read("proxy", proxy_endpoint);
    proxy.map_or(Transport::Direct, |proxy| Transport::Proxy(Arc::new(proxy)))
}

fn proxy_endpoint(node: &Node<'_>) -> Option<Endpoint> {
    let written = node.secret()?;
    // `HTTPS_PROXY` often holds only a host and a port.
    let url = match written.expose_secret().trim() {
        url if url.contains("://") => url.to_owned(),
        address => format!("http://{address}"),
    };
    node.context.secrets.borrow_mut().add_url(&url);
    let is_bare_port = written.expose_secret().trim().parse::<u32>().is_ok();
    let problem = match Endpoint::parse(&url) {
        Ok(_) if is_bare_port => "this has a port, but no host".into(),
        Ok(proxy) if proxy.target(None) == "/" && !url.contains('#') => return Some(proxy),
        Ok(_) => "a proxy's URL has no path or query, and no `#`".into(),
        Err(why) => why,
    };
    node.error(
        problem,
        "write it like \"http://proxy.internal:3128\"; in a password, write `/`, `?` and `#` as %2F, %3F and %23",
    )
}

/// To an upstream.
pub fn read_transport(section: &Section<'_>) -> Transport {
    let Some(node) = section.get("socket") else {
        return read_proxy(section);
    };
    if section.get("proxy").is_some() {
        node.report(
            "a proxy cannot reach a Unix socket",
            "keep `socket` or `proxy`",
        );
    }
    if node
        .text()
        .is_some_and(|text| text.starts_with("unix:") || text.starts_with(['@', ' ']))
    {
        node.report(
            "this is not a file's path",
            "write it like \"/run/app.sock\"",
        );
    }
    let path = node.path().unwrap_or_default();
    if SocketAddr::from_pathname(&path).is_err() {
        node.report(
            "this cannot be the path of a Unix socket",
            "keep the whole path under 108 bytes",
        );
    }
    Transport::Socket(path)
}

/// `way` is that to the upstream.
pub fn read_oauth2(node: &Node<'_>, transport: &Transport) -> Option<TokenSource> {
    let section = node.section(OAUTH2_KEYS);
    let places = [("basic", ClientAuth::Basic), ("body", ClientAuth::Body)];
    let client_auth = section.read("client_auth", |node| node.choice(&places));
    let scopes = section.list("scope", Node::text);
    let audience = section.read("audience", Node::text);
    let dialer = Dialer {
        transport: match transport {
            Transport::Socket(_) => Transport::Direct,
            other => other.clone(),
        },
        trust: section.trust(),
    };
    let endpoint = section
        .require(
            "token_url",
            "add token_url = \"https://login.example.com/oauth/token\"",
        )
        .and_then(|node| token_endpoint(&node));
    let client_id = section
        .require("client_id", "add the ID that the issuer gave this gateway")
        .and_then(|node| node.secret());
    let client_secret = section
        .require("client_secret", "add client_secret = { env = \"NAME\" }")
        .and_then(|node| node.key());
    let grant = Grant {
        endpoint: endpoint?,
        dialer,
        client_id: client_id?.expose_secret().trim().to_owned(),
        client_secret: client_secret?,
        client_auth: client_auth.unwrap_or(ClientAuth::Basic),
        scope: Some(scopes.join(" ")).filter(|scope| !scope.is_empty()),
        audience: audience.filter(|text| !text.is_empty()).map(str::to_owned),
    };
    node.context
        .secrets
        .borrow_mut()
        .add(&grant.user_and_password());
    Some(TokenSource::new(grant))
}

fn token_endpoint(node: &Node<'_>) -> Option<Endpoint> {
    let endpoint = node.endpoint()?;
    if endpoint.authorization().is_some() {
        return node.error(
            "this URL has a user or a password",
            "give those as `client_id` and `client_secret`",
        );
    }
    if !endpoint.is_https && !endpoint.is_loopback() {
        node.warn(
            "the client's secret crosses the network unencrypted",
            "use an https:// URL",
        );
    }
    Some(endpoint)
}
