//! Reads `[alerts]`.

use std::time::Duration;

use super::{
    outgoing,
    reader::{Node, Section},
};
use crate::{
    net::{Dialer, Pool},
    operations::{AlertFormat, Alerts},
};

pub fn read(root: &Section<'_>) -> Option<Alerts> {
    let section = root.get("alerts")?.section(&[
        "url",
        "format",
        "headers",
        "ca_file",
        "proxy",
        "interval",
        "bad_signatures",
    ]);
    let formats = [("json", AlertFormat::Json), ("slack", AlertFormat::Slack)];
    let format = section
        .read("format", |node| node.choice(&formats))
        .unwrap_or(AlertFormat::Json);
    let headers = section.read("headers", Node::headers).unwrap_or_default();
    let interval = section
        .read("interval", Node::duration)
        .unwrap_or(Duration::from_secs(30));
    let bad_signatures = section
        .read("bad_signatures", |node| node.number(1..=u32::MAX))
        .unwrap_or(10)
        .into();
    let (dialer, endpoint) = (
        Dialer {
            transport: outgoing::read_proxy(&section),
            trust: section.trust(),
        },
        section
            .require(
                "url",
                "add the webhook's URL: url = { env = \"ALERT_URL\" }",
            )?
            .endpoint()?,
    );
    Some(Alerts {
        pool: Pool::new(endpoint, dialer),
        format,
        headers,
        interval,
        bad_signatures,
    })
}
