//! `[tracing]`.

use secrecy::ExposeSecret;

use super::{
    outgoing,
    reader::{Node, Section},
};
use crate::{
    net::{Dialer, Endpoint, Pool},
    trace::Settings,
};

const KEYS: &[&str] = &[
    "endpoint",
    "headers",
    "sample",
    "service_name",
    "ca_file",
    "proxy",
];
const TRACES_PATH: &str = "/v1/traces";

pub fn read(root: &Section<'_>) -> Option<Settings> {
    let section = root.get("tracing")?.section(KEYS);
    let headers = section.read("headers", Node::headers).unwrap_or_default();
    let sample = section.read("sample", Node::share).unwrap_or(1.0);
    let service_name = section.read("service_name", Node::name);
    let dialer = Dialer {
        transport: outgoing::read_proxy(&section),
        trust: section.trust(),
    };
    let node = section.require("endpoint", "add endpoint = \"http://127.0.0.1:4318\"")?;
    Some(Settings {
        pool: Pool::new(read_endpoint(&node)?, dialer),
        headers,
        sample,
        service_name: service_name.as_deref().unwrap_or("postern").into(),
    })
}

fn read_endpoint(node: &Node<'_>) -> Option<Endpoint> {
    let written = node.secret_url()?;
    let written = written.expose_secret().trim();
    let (base, query) = written.split_at(written.find('?').unwrap_or(written.len()));
    let base = base.trim_end_matches('/').trim_end_matches(TRACES_PATH);
    let endpoint = node.check(Endpoint::parse(&format!("{base}{TRACES_PATH}{query}")))?;
    if endpoint.address().ends_with(":4317") {
        node.warn(
            "4317 is the usual port for OTLP over gRPC, and Postern speaks OTLP over HTTP",
            "use the collector's HTTP port, which is usually 4318",
        );
    }
    Some(endpoint)
}
