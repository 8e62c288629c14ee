//! Addresses as a provider publishes them: JSON with a jq expression, or one range on each line.

use std::time::Duration;

use ipnet::IpNet;
use parking_lot::Mutex;

use crate::{
    event::Timestamp,
    net::{Endpoint, FetchedNetworks, Networks, Trust},
    rules::Expression,
};

const MAX_RANGES: usize = 100_000;
/// No provider owns more. A wider range is a mistake, or a list that has been tampered with.
const WIDEST_IPV4: u8 = 8;
const WIDEST_IPV6: u8 = 16;

/// A list that is fetched from a URL. Every config key that names the same URL and expression shares it.
pub struct AddressList {
    /// A digest of its URL and expression.
    pub id: String,
    pub endpoint: Endpoint,
    pub trust: Trust,
    pub select: Option<Expression>,
    pub refresh: Duration,
    pub networks: FetchedNetworks,
    pub freshness: Mutex<Freshness>,
}

#[derive(Clone, Default)]
pub struct Freshness {
    pub fetched_at: Option<Timestamp>,
    /// Why the latest fetch failed.
    pub error: Option<String>,
}

pub fn ranges_in_lines(text: &str) -> Result<Vec<IpNet>, String> {
    let mut ranges = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim();
        if line.starts_with('{') || line.starts_with('[') {
            return Err(
                "this looks like JSON; add `select`, a jq expression that gives its addresses"
                    .into(),
            );
        }
        if !line.is_empty() {
            ranges.push(
                Networks::parse_range(line)
                    .map_err(|why| format!("line {number} of the file: {why}"))?,
            );
        }
    }
    Ok(ranges)
}

/// All of a list, or nothing: one that is empty, too wide or partly unreadable is refused.
pub fn published_ranges(text: &str, select: Option<&Expression>) -> Result<Vec<IpNet>, String> {
    let ranges = match select {
        None => ranges_in_lines(text)?,
        Some(select) => {
            let texts = select.texts_in(text.as_bytes(), MAX_RANGES + 1);
            let texts = texts.map_err(|why| format!("`select` failed: {why}"))?;
            texts
                .iter()
                .map(|text| Networks::parse_range(text))
                .collect::<Result<_, _>>()?
        }
    };
    let is_too_wide = |range: &&IpNet| match range {
        IpNet::V4(range) => range.prefix_len() < WIDEST_IPV4,
        IpNet::V6(range) => range.prefix_len() < WIDEST_IPV6,
    };
    if let Some(range) = ranges.iter().find(is_too_wide) {
        return Err(format!(
            "the list has {range}, which is wider than any provider's range"
        ));
    }
    match ranges.len() {
        0 => Err("the list has no addresses".into()),
        1..=MAX_RANGES => Ok(ranges),
        _ => Err(format!("the list has more than {MAX_RANGES} ranges")),
    }
}
