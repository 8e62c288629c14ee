//! `events`.

use std::{fmt::Write, io::IsTerminal};

use http::Method;
use serde_json::{Value, json};

use super::{
    arguments::{Events, Filter},
    client::{Client, escape},
    failure::Result,
    output::{self, Table, cell, items, relative},
};
use crate::{event::EventId, text, units::format_size};

/// Resends of one event that are looked through for the original.
const MAX_NAMESAKES: usize = 100;
const MAX_LISTED: usize = 12;

pub async fn run(client: &Client, options: &Events) -> Result {
    let Some(id) = &options.id else {
        return list(client, options).await;
    };
    let path = format!(
        "events/{}",
        escape(&id_for(client, id.trim(), &options.filter).await?)
    );
    if options.body {
        let body = client
            .bytes(Method::GET, &format!("{path}/body"), &[], None)
            .await?;
        return if std::io::stdout().is_terminal() {
            output::print(&String::from_utf8_lossy(&body))
        } else {
            output::write(&body)
        };
    }
    let event = client.get(&path, &[]).await?;
    client.answer(&event, || describe(&event))
}

/// What is neither an event's ID nor a bookmark is taken for the provider's own ID.
async fn id_for(client: &Client, written: &str, filter: &Filter) -> Result<String> {
    if written.starts_with('@') || written.is_empty() {
        return Ok(written.to_owned());
    }
    // Some providers' IDs have the form of ours.
    if written.parse::<EventId>().is_ok() {
        let found = client
            .get("events", &[("q", written), ("limit", "1")])
            .await?;
        if cell(&found["items"][0]["id"]).eq_ignore_ascii_case(written) {
            return Ok(written.to_owned());
        }
    }
    let mut query = filter.pairs();
    query.push(("provider_id", written));
    let (events, _) = client.list("events", &query, MAX_NAMESAKES).await?;
    let original = events
        .iter()
        .find(|event| event["verified"] == true && event["status"] != "duplicate");
    let Some(chosen) = original.or(events.first()) else {
        return Err("there is no such event, by its own ID or its provider's; it may have passed its retention".into());
    };
    if events.len() > 1 {
        output::note(&format!(
            "Other events have this provider's ID too; `postern events --provider-id {written}` lists them."
        ));
    }
    Ok(cell(&chosen["id"]))
}

/// Says on standard error if a filter names a route or an upstream that the gateway does not know.
pub async fn suggest_names(client: &Client, filter: &Filter) {
    for (kind, name) in [("route", &filter.route), ("upstream", &filter.upstream)] {
        let Some(name) = name else { continue };
        let Ok(known) = client.get(&format!("{kind}s"), &[]).await else {
            continue;
        };
        let names = Vec::from_iter(
            items(&known["items"])
                .iter()
                .filter_map(|each| each["name"].as_str()),
        );
        if names.contains(&name.as_str()) {
            continue;
        }
        let hint = match text::closest(name, names.iter().copied()) {
            Some(likely) => format!("Did you mean `{likely}`?"),
            None if names.len() <= MAX_LISTED => {
                format!("Did you mean one of these: {}?", names.join(", "))
            }
            None => "`postern status` lists them.".into(),
        };
        output::note(&format!("There is no {kind} `{name}`. {hint}"));
    }
}

async fn list(client: &Client, options: &Events) -> Result {
    let (events, next) = client
        .list("events", &options.filter.pairs(), options.limit)
        .await?;
    if events.is_empty() {
        suggest_names(client, &options.filter).await;
    }
    if client.json {
        return output::print_json(&json!({ "items": events, "next": next }));
    }
    if events.is_empty() {
        if options.limit > 0 {
            output::note("No events match.");
        }
        return Ok(());
    }
    let mut table = Table::new(["ID", "RECEIVED", "ROUTE", "TYPE", "STATUS", "DETAIL"]);
    for event in &events {
        table.row([
            cell(&event["id"]),
            relative(&event["received_at"]),
            route_and_tenant(event),
            cell(&event["type"]),
            cell(&event["status"]),
            detail(event),
        ]);
    }
    output::print(&table.to_string())?;
    if !next.is_null() {
        output::note("There are more; raise --limit to see them.");
    }
    Ok(())
}

/// The one thing most worth knowing about an event.
pub fn detail(event: &Value) -> String {
    if !event["duplicate_of"].is_null() {
        let original = cell(&event["duplicate_of"]);
        return match event["reason"].is_null() {
            true => format!("of {original}"),
            false => format!("of {original}, but {}", cell(&event["reason"])),
        };
    }
    let delivery = |delivery: &Value| match delivery["status"].as_str() {
        Some("delivered") => cell(&delivery["upstream"]),
        _ => format!(
            "{} ({})",
            cell(&delivery["upstream"]),
            cell(&delivery["status"])
        ),
    };
    let mut parts: Vec<_> = items(&event["deliveries"]).iter().map(delivery).collect();
    parts.dedup();
    parts.extend(last_failure(event));
    parts.extend(Some(cell(&event["reason"])).filter(|reason| !reason.is_empty()));
    parts.dedup();
    parts.join(", ")
}

fn last_failure(event: &Value) -> Option<String> {
    let attempt = &event["last_attempt"];
    match attempt["status"].as_u64() {
        _ if event["status"] == "delivered" => None,
        _ if !attempt["error"].is_null() => Some(cell(&attempt["error"])),
        Some(status @ 300..) => Some(format!("answered {status}")),
        _ => None,
    }
}

fn describe_secret(secret: &Value) -> String {
    match (secret["fingerprint"].as_str(), secret["position"].as_u64()) {
        (None, _) => String::new(),
        (Some(fingerprint), None) => fingerprint.to_owned(),
        (Some(fingerprint), Some(position)) => {
            format!("{fingerprint}, number {position} in the list")
        }
    }
}

pub fn route_and_tenant(event: &Value) -> String {
    match event["tenant"].is_null() {
        true => cell(&event["route"]),
        false => format!("{}/{}", cell(&event["route"]), cell(&event["tenant"])),
    }
}

fn describe(event: &Value) -> String {
    let facts = [
        ("Event", cell(&event["id"])),
        ("Bookmark", cell(&event["bookmark"])),
        ("Status", cell(&event["status"])),
        ("Reason", cell(&event["reason"])),
        ("Duplicate of", cell(&event["duplicate_of"])),
        ("Route", cell(&event["route"])),
        ("Tenant", cell(&event["tenant"])),
        ("Type", cell(&event["type"])),
        ("Provider's ID", cell(&event["provider_id"])),
        (
            "Received",
            format!(
                "{} ({}) from {}",
                cell(&event["received_at"]),
                relative(&event["received_at"]),
                cell(&event["client_ip"])
            ),
        ),
        ("Verified", cell(&event["verified"])),
        ("Secret", describe_secret(&event["secret"])),
        ("Trace", cell(&event["trace_id"])),
        (
            "Body",
            format_size(event["body_size"].as_u64().unwrap_or(0))
                + if event["has_body"] == false {
                    ", no longer kept"
                } else {
                    ""
                },
        ),
    ];
    let mut text = String::new();
    for (label, value) in facts.iter().filter(|(_, value)| !value.is_empty()) {
        let _ = writeln!(text, "{label:<14} {value}");
    }
    let _ = writeln!(text, "\n{} {}", cell(&event["method"]), cell(&event["url"]));
    for header in items(&event["headers"]) {
        let _ = writeln!(text, "{}: {}", cell(&header[0]), cell(&header[1]));
    }
    for delivery in items(&event["deliveries"]) {
        let next = Some(relative(&delivery["next_attempt_at"]))
            .filter(|when| !when.is_empty())
            .map(|when| format!("due {when}"));
        let state = [
            Some(cell(&delivery["status"])),
            next,
            delivery["reason"].as_str().map(str::to_owned),
        ];
        let _ = writeln!(
            text,
            "\nTo {}: {}",
            cell(&delivery["upstream"]),
            state.into_iter().flatten().collect::<Vec<_>>().join(", ")
        );
        let mut table = Table::new([
            "#",
            "STARTED",
            "TRIGGER",
            "TOOK",
            "STATUS",
            "ERROR OR REPLY",
        ]);
        for attempt in items(&delivery["attempts"]) {
            let said = cell(if attempt["error"].is_null() {
                &attempt["reply"]
            } else {
                &attempt["error"]
            });
            let took = format!("{} ms", attempt["duration_ms"]);
            table.row([
                cell(&attempt["number"]),
                cell(&attempt["started_at"]),
                cell(&attempt["trigger"])
                    + if attempt["resent"] == true {
                        ", sent twice"
                    } else {
                        ""
                    },
                took,
                cell(&attempt["status"]),
                said,
            ]);
        }
        if !items(&delivery["attempts"]).is_empty() {
            text += &table.to_string();
        }
    }
    text
}
