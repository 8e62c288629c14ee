//! `status`: shows the state of the gateway, its routes and its upstreams.

use serde_json::Value;

use super::{
    client::Client,
    failure::{Failure, Result},
    output::{Table, cell, items, relative},
    tenants,
};
use crate::units::format_size;

pub async fn run(client: &Client) -> Result {
    let mut status = client.get("status", &[]).await?;
    if !status["journal"].is_null() {
        status["routes"] = client.get("routes", &[]).await?["items"].take();
        status["upstreams"] = client.get("upstreams", &[]).await?["items"].take();
    }
    client.answer(&status, || describe(&status))?;
    if status["ready"] == true {
        Ok(())
    } else {
        Err(Failure::silent(1))
    }
}

fn describe(status: &Value) -> String {
    let readiness = status["not_ready_reason"]
        .as_str()
        .map_or("ready".into(), |why| format!("NOT READY: {why}"));
    let mut lines = vec![format!(
        "Postern {}, started {}, {readiness}",
        cell(&status["version"]),
        relative(&status["started_at"])
    )];
    let journal = &status["journal"];
    if journal.is_null() {
        return lines.concat();
    }
    let [size, max_size, disk_size] = ["size", "max_size", "disk_size"]
        .map(|field| format_size(journal[field].as_u64().unwrap_or(0)));
    lines.push(format!(
        "Journal: {}, {size} of {max_size} ({disk_size} on disk)",
        if journal["kind"] == "sled" {
            "embedded"
        } else {
            "PostgreSQL"
        }
    ));
    lines.extend(describe_encryption(&journal["encryption"]));
    for certificate in items(&status["certificates"]) {
        lines.push(format!(
            "Certificate: {}, expires {}",
            cell(&certificate["name"]),
            relative(&certificate["expires_at"])
        ));
    }

    for list in items(&status["address_lists"]) {
        let state = match list["fetched_at"].is_null() {
            true => "NOT FETCHED".into(),
            false => format!(
                "{} ranges, fetched {}",
                list["ranges"],
                relative(&list["fetched_at"])
            ),
        };
        let error = list["error"]
            .as_str()
            .map(|why| format!("; the last try failed: {why}"));
        lines.push(format!(
            "Addresses: {}, {state}{}",
            cell(&list["url"]),
            error.unwrap_or_default()
        ));
    }
    for route in items(&status["routes"]) {
        for (outcome, count) in route["turned_away"].as_object().into_iter().flatten() {
            lines.push(format!(
                "Turned away unstored: {count} for {}, {}",
                cell(&route["name"]),
                outcome.replace('_', " ")
            ));
        }
        // Only a rotation makes this worth a line.
        let secrets = items(&route["secrets"]);
        for secret in secrets.iter().filter(|_| secrets.len() > 1) {
            lines.push(format!(
                "Secret {} of {} ({}): {}",
                secret["position"],
                cell(&route["name"]),
                cell(&secret["fingerprint"]),
                tenants::last_use(secret)
            ));
        }
    }
    if status["unrouted"] != 0 {
        lines.push(format!(
            "Turned away unstored: {} for paths that are no route's",
            status["unrouted"]
        ));
    }

    for unrouted in items(&status["unrouted_paths"]).iter().take(5) {
        let hint = unrouted["nearest_route"]
            .as_str()
            .map(|route| format!("; was it meant for {route}?"));
        lines.push(format!(
            "  {} for {}{}",
            unrouted["count"],
            cell(&unrouted["path"]),
            hint.unwrap_or_default()
        ));
    }

    let mut routes = Table::new([
        "ROUTE",
        "PROVIDER",
        "PENDING",
        "DELIVERED",
        "DEAD",
        "REJECTED",
        "IGNORED",
        "LAST EVENT",
    ]);
    for route in items(&status["routes"]) {
        let provider = if route["configured"] == true {
            cell(&route["config"]["provider"])
        } else {
            "(removed)".into()
        };
        let [pending, delivered, dead, rejected, ignored] =
            ["pending", "delivered", "dead", "rejected", "ignored"]
                .map(|name| cell(&route["events"][name]));
        routes.row([
            cell(&route["name"]),
            provider,
            pending,
            delivered,
            dead,
            rejected,
            ignored,
            relative(&route["last_event_at"]),
        ]);
    }
    let mut upstreams = Table::new([
        "UPSTREAM", "HEALTH", "BACKLOG", "OLDEST", "DEAD", "BREAKER", "ERROR",
    ]);
    for upstream in items(&status["upstreams"]) {
        let [name, health, backlog, dead, breaker] =
            ["name", "health", "backlog", "dead", "breaker"].map(|field| cell(&upstream[field]));
        let error = if upstream["health"] == "ok" {
            String::new()
        } else {
            cell(&upstream["last_error"])
        };
        upstreams.row([
            name,
            health,
            backlog,
            relative(&upstream["oldest_pending_at"]),
            dead,
            breaker,
            error,
        ]);
    }
    format!(
        "{}\n\n{routes}\n{upstreams}{}",
        lines.join("\n"),
        describe_consumers(status)
    )
}

fn describe_encryption(encryption: &Value) -> Option<String> {
    let mut line = format!("Encryption: key {}", encryption["key"].as_str()?);
    for key in items(&encryption["old_keys"]) {
        line += &format!("; still needs the key {}", cell(key));
    }
    if encryption["has_unencrypted"] == true {
        line += "; older records are not encrypted until `postern encrypt` has run";
    }
    Some(line)
}

fn describe_consumers(status: &Value) -> String {
    let mut table = Table::new(["CONSUMER", "ADDRESS", "UPSTREAM", "PULLED", "LAST SEEN"]);
    let mut has_rows = false;
    for upstream in items(&status["upstreams"]) {
        for consumer in items(&upstream["consumers"]) {
            let [name, address, pulled] =
                ["name", "address", "pulled"].map(|field| cell(&consumer[field]));
            let seen = match consumer["waiting"] == true {
                true => "now".into(),
                false => relative(&consumer["last_seen_at"]),
            };
            table.row([name, address, cell(&upstream["name"]), pulled, seen]);
            has_rows = true;
        }
    }
    if has_rows {
        format!("\n{table}")
    } else {
        String::new()
    }
}
