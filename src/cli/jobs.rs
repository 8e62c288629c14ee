//! Starts, follows and lists bulk jobs.

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use super::{
    arguments::Selection,
    client::{Client, escape},
    events::suggest_names,
    failure::Result,
    output::{self, Progress, Table, cell, counted, relative},
};

pub async fn run(client: &Client, id: Option<&str>, cancel: bool) -> Result {
    if let Some(id) = id {
        let method = if cancel { Method::DELETE } else { Method::GET };
        return follow(
            client,
            client
                .call(method, &format!("replays/{}", escape(id)), None)
                .await?,
        )
        .await;
    }
    let (jobs, next) = client.list("replays", &[], 50).await?;
    let mut table = Table::new([
        "ID", "STARTED", "ACTION", "STATE", "MATCHED", "CHANGED", "SKIPPED", "BY",
    ]);
    for job in &jobs {
        let [id, action, state, matched, changed, skipped, actor] = [
            "id", "action", "state", "matched", "changed", "skipped", "actor",
        ]
        .map(|field| cell(&job[field]));
        table.row([
            id,
            relative(&job["created_at"]),
            action,
            state,
            matched,
            changed,
            skipped,
            actor,
        ]);
    }
    client.answer(&json!({ "items": jobs, "next": next }), || {
        table.to_string()
    })
}

/// Runs `action` as a job on the events that the filters match.
pub async fn bulk(
    client: &Client,
    selection: &Selection,
    action: &str,
    to: Option<&str>,
) -> Result {
    let filters = selection.filter.pairs();
    if filters.is_empty() && !selection.all {
        return Err("name an event, give a filter such as --status dead, or pass --all".into());
    }
    let mut body =
        json!({ "action": action, "to": to, "rate": selection.rate, "dry_run": selection.dry_run });
    filters
        .into_iter()
        .for_each(|(name, value)| body[name] = value.into());
    // The API erases nothing without a filter.
    if action == "erase" && selection.filter.pairs().is_empty() {
        body["since"] = "1970-01-01T00:00:00Z".into();
    }
    let job = client.call(Method::POST, "replays", Some(&body)).await?;
    if job["matched"] == 0 {
        suggest_names(client, &selection.filter).await;
    }
    if selection.dry_run {
        let bound = if job["complete"] == true {
            ""
        } else {
            "At least "
        };
        return client.answer(&job, || {
            let bookmarked = job["bookmarked"]
                .as_u64()
                .map(|count| format!(" ({count} bookmarked)"));
            let passing = job["would_pass"]
                .as_u64()
                .map(|count| format!(", and {count} would pass today's checks"));
            format!(
                "{bound}{}{}{}. Nothing was changed.{}{}",
                counted(&job["matched"], "event matches", "events match"),
                bookmarked.unwrap_or_default(),
                passing.unwrap_or_default(),
                unjudged(&job),
                left_out(&job)
            )
        });
    }
    watch(client, job, selection.detach).await
}

pub async fn watch(client: &Client, job: Value, detach: bool) -> Result {
    if detach {
        return client.answer(&job, || cell(&job["id"]));
    }
    output::note(&format!(
        "Started job {0}. It goes on if you leave; `postern jobs {0} --cancel` stops it.",
        cell(&job["id"])
    ));
    follow(client, job).await
}

fn unjudged(job: &Value) -> String {
    match job["unjudged"].as_u64() {
        None | Some(0) => String::new(),
        Some(count) => format!(
            "\n--where could not judge {count} more: it failed on them, or their body or route is gone."
        ),
    }
}

/// Lines that say which filters kept a job from matching anything.
fn left_out(job: &Value) -> String {
    let line = |hint: &Value| {
        let (flag, meaning) = match hint["filter"].as_str().unwrap_or_default() {
            "q" => ("search", ""),
            time @ ("since" | "until") => (time, ", which goes by the time of arrival"),
            other => (other, ""),
        };
        format!(
            "\n{} would match without --{flag}{meaning}.",
            hint["matched"]
        )
    };
    output::items(&job["left_out"]).iter().map(line).collect()
}

async fn follow(client: &Client, mut job: Value) -> Result {
    let (path, mut progress) = (format!("replays/{}", cell(&job["id"])), Progress::new());
    while job["state"] == "running" {
        progress.show(
            job["processed"].as_u64().unwrap_or(0),
            job["matched"].as_u64(),
        );
        tokio::time::sleep(Duration::from_millis(100)).await;
        job = client.get(&path, &[]).await?;
    }
    drop(progress);
    client.answer(&job, || {
        let verb = match job["action"].as_str() {
            Some("cancel") => "cancelled",
            Some("move") => "moved",
            Some("erase") => "erased",
            Some("encrypt") => "encrypted",
            _ => "replayed",
        };
        let why = job["last_skip_reason"]
            .as_str()
            .map(|reason| format!("\nThe last one skipped, in whole or in part, was {reason}"))
            .unwrap_or_default();
        format!(
            "Job {}: {} {verb}, {} skipped.{why}{}{}",
            cell(&job["state"]),
            counted(&job["changed"], "event", "events"),
            job["skipped"],
            unjudged(&job),
            left_out(&job)
        )
    })?;
    match job["problem"].as_str() {
        Some(why) => Err(format!("The job has not reached its aim: {why}.").into()),
        None => Ok(()),
    }
}
