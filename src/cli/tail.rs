//! `tail`: events as they arrive, and what becomes of them.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use serde_json::Value;

use super::{
    arguments::Filter,
    client::Client,
    events::{detail, route_and_tenant, suggest_names},
    failure::Result,
    output::{self, cell},
};
use crate::{
    event::{EventId, Timestamp},
    text::clip,
};

const TAIL_EVERY: Duration = Duration::from_millis(500);
/// An event can become visible a little after a later one, so each look goes back this far.
const TAIL_OVERLAP: Duration = Duration::from_secs(3);
const MAX_PER_LOOK: usize = 5000;
const MAX_WATCHED: usize = 200;
const CHECKED_PER_LOOK: usize = 20;

/// The latest events that were printed as pending, each with its line.
#[derive(Default)]
struct Watched(VecDeque<(String, String)>);

impl Watched {
    fn add(&mut self, event: &Value) {
        if event["status"] == "pending" {
            self.0.push_front((cell(&event["id"]), line(event)));
            self.0.truncate(MAX_WATCHED);
        }
    }

    /// Asks after some of them in turn, and prints those again that have changed.
    async fn print_changes(&mut self, client: &Client) -> Result {
        let due = Vec::from_iter(self.0.drain(..self.0.len().min(CHECKED_PER_LOOK)));
        for (id, printed) in due {
            let Ok(page) = client.get("events", &[("q", &id), ("limit", "1")]).await else {
                self.0.push_back((id, printed));
                continue;
            };
            let event = &page["items"][0];
            if event["id"] != id {
                continue;
            }
            let now = line(event);
            if now != printed {
                output::print(&now)?;
            }
            if event["status"] == "pending" {
                self.0.push_back((id, now));
            }
        }
        Ok(())
    }
}

pub async fn run(client: &Client, filter: &Filter) -> Result {
    // The gateway's clock, which may not be this machine's.
    let now: Timestamp = cell(&client.get("status", &[]).await?["now"]).parse()?;
    let (mut since, mut printed) = (
        filter.since.clone().unwrap_or_else(|| now.to_string()),
        BTreeSet::<(Timestamp, EventId)>::new(),
    );
    let (mut floor, mut is_lost) = ((Timestamp::default(), EventId::MIN), false);
    let mut watched = Watched::default();
    suggest_names(client, filter).await;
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
                        watched.add(event);
                    }
                }
            }
        }
        // A delivery turns dead long after it arrived, so a filter on status keeps looking back.
        let overlap = if !filter.status.is_empty() && printed.len() < MAX_PER_LOOK / 2 {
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
        // A script gets each event once.
        if !client.json {
            watched.print_changes(client).await?;
        }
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
