//! `events` and `tail`.

use std::{collections::BTreeSet, fmt::Write, io::IsTerminal, time::Duration};

use http::Method;
use serde_json::{Value, json};

use super::{
    arguments::{Events, Filter},
    client::{Client, escape},
    failure::Result,
    output::{self, Table, cell, items, relative},
};
use crate::{
    event::{EventId, Timestamp},
    text::clip,
    units::format_size,
};

const TAIL_EVERY: Duration = Duration::from_millis(500);
/// An event can become visible a little after a later one, so each look goes back this far.
const TAIL_OVERLAP: Duration = Duration::from_secs(3);
const MAX_PER_LOOK: usize = 5000;

pub async fn run(client: &Client, options: &Events) -> Result {
    let Some(id) = &options.id else {
        return list(client, options).await;
    };
    let path = format!("events/{}", escape(id));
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

async fn list(client: &Client, options: &Events) -> Result {
    let (events, next) = client
        .list("events", &options.filter.pairs(), options.limit.max(1))
        .await?;
    if client.json {
        return output::print_json(&json!({ "items": events, "next": next }));
    }
    if events.is_empty() {
        output::note("No events match.");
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
fn detail(event: &Value) -> String {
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
    parts.extend(Some(cell(&event["reason"])).filter(|reason| !reason.is_empty()));
    parts.join(", ")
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

fn route_and_tenant(event: &Value) -> String {
    match event["tenant"].is_null() {
        true => cell(&event["route"]),
        false => format!("{}/{}", cell(&event["route"]), cell(&event["tenant"])),
    }
}

fn describe(event: &Value) -> String {
    let facts = [
        ("Event", cell(&event["id"])),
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

pub async fn tail(client: &Client, filter: &Filter) -> Result {
    // The gateway's clock, which may not be this machine's.
    let now: Timestamp = cell(&client.get("status", &[]).await?["now"]).parse()?;
    let (mut since, mut printed) = (
        filter.since.clone().unwrap_or_else(|| now.to_string()),
        BTreeSet::<(Timestamp, EventId)>::new(),
    );
    let (mut floor, mut is_lost) = ((Timestamp::default(), EventId::MIN), false);
    output::note("Waiting for events; Ctrl-C stops.");
    for look in 0_u64.. {
        let mut query: Vec<_> = filter
            .pairs()
            .into_iter()
            .filter(|(name, _)| *name != "since")
            .collect();
        query.push(("since", &since));
        match client.list("events", &query, MAX_PER_LOOK).await {
            Err(failure) if look == 0 => return Err(failure),
            Err(failure) if !std::mem::replace(&mut is_lost, true) => {
                output::note(&format!("{}\nTrying again.", failure.message))
            }
            Err(_) => {}
            Ok((events, next)) => {
                is_lost = false;
                if !next.is_null() {
                    output::note(
                        "Events are arriving faster than they can be shown; some are left out.",
                    );
                }
                for event in events.iter().rev() {
                    let arrival = cell(&event["received_at"]).parse().ok();
                    let key = arrival.zip(cell(&event["id"]).parse().ok());
                    if key.is_some_and(|key| key >= floor && printed.insert(key)) {
                        client.answer(event, || line(event))?;
                    }
                }
            }
        }
        // A delivery turns dead long after it arrived, so a filter on status keeps looking back.
        let overlap = if filter.status.is_some() && printed.len() < MAX_PER_LOOK / 2 {
            Duration::MAX
        } else {
            TAIL_OVERLAP
        };
        if let Some(start) = printed
            .last()
            .map(|(newest, _)| *newest - overlap)
            .filter(|start| *start > now)
        {
            (since, floor) = (start.to_string(), (start, EventId::MIN));
            printed = printed.split_off(&floor);
        }
        tokio::time::sleep(TAIL_EVERY).await;
    }
    Ok(())
}

fn line(event: &Value) -> String {
    let [time, id, kind, status] =
        ["received_at", "id", "type", "status"].map(|field| cell(&event[field]));
    let route = route_and_tenant(event);
    format!(
        "{time}  {id}  {route:<12}  {status:<9}  {:<28}  {}",
        clip(&kind, 60),
        clip(&detail(event), 200)
    )
    .trim_end()
    .to_owned()
}
