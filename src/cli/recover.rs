//! `replay` and `cancel`: change the deliveries of chosen events.

use http::Method;
use serde_json::{Value, json};

use super::{
    arguments::{Replay, Selection},
    client::{Client, escape},
    failure::{Failure, Result},
    jobs::bulk,
    output::{self, cell, counted},
};

pub async fn replay(client: &Client, options: &Replay) -> Result {
    let selection = &options.selection;
    if selection.ids.is_empty() {
        return bulk(
            client,
            selection,
            if options.moving { "move" } else { "replay" },
            options.to.as_deref(),
        )
        .await;
    }
    let upstream = options.to.as_ref().or(selection.filter.upstream.as_ref());
    let mut body = json!({ "upstream": upstream, "force": options.force });
    if upstream.is_some() && options.to.is_none() {
        body["unless_dropped"] = true.into();
    }
    match &selection.filter.status[..] {
        [] => {}
        [status] => body["status"] = status.as_str().into(),
        _ => return Err("with IDs, --status takes one value".into()),
    }
    each(client, &selection.ids, "replay", &body, "queued").await
}

pub async fn cancel(client: &Client, selection: &Selection) -> Result {
    if selection.ids.is_empty() {
        return bulk(client, selection, "cancel", None).await;
    }
    if selection
        .filter
        .status
        .iter()
        .any(|status| !status.eq_ignore_ascii_case("pending"))
    {
        return Err("only pending deliveries can be cancelled".into());
    }
    each(
        client,
        &selection.ids,
        "cancel",
        &json!({ "upstream": selection.filter.upstream }),
        "cancelled",
    )
    .await
}

/// Goes on past a failure, and fails at the end.
async fn each(client: &Client, ids: &[String], action: &str, body: &Value, done: &str) -> Result {
    let mut result = Ok(());
    for id in ids {
        match client
            .call(
                Method::POST,
                &format!("events/{}/{action}", escape(id)),
                Some(body),
            )
            .await
        {
            Ok(changed) => {
                client.answer(&changed, || {
                    let skipped = changed["problem"]
                        .as_str()
                        .map(|why| format!("; others are as they were, because {why}"));
                    let upstreams =
                        Vec::from_iter(output::items(&changed["upstreams"]).iter().map(cell));
                    let to = match upstreams.is_empty() {
                        true => String::new(),
                        false => format!(" for {}", upstreams.join(", ")),
                    };
                    format!(
                        "{id}: {} {done}{to}{}",
                        counted(&changed["deliveries"], "delivery", "deliveries"),
                        crate::text::printable(&skipped.unwrap_or_default())
                    )
                })?;
            }
            Err(failure) => {
                output::note(&format!("{id}: {}", failure.message));
                result = Err(Failure::silent(1));
            }
        }
    }
    result
}
