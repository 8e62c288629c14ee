//! Copies of live events, one at a time and in order. The cursor moves only when they have been
//! forwarded, so nothing is missed across a break.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use super::{
    keyboard,
    link::Link,
    secrets::Secrets,
    service::{Absence, Forwarded, Label, Service},
};
use crate::{
    admin::consumer::wire::{Copies, CopyItem},
    cli::{
        arguments::Listen,
        failure::{Failure, Result},
        output,
    },
    event::{EventId, Sequence, Timestamp},
};

const PER_CALL: usize = 50;
/// A copy that has waited longer than this is signed again.
const FRESH_FOR: Duration = Duration::from_secs(10);
/// The event itself may be what crashes the service.
const MAX_HANG_UPS: usize = 2;
const BETWEEN_TRIES: Duration = Duration::from_millis(100);
const CHANGING_STATUSES: [&str; 3] = ["pending", "delivered", "dead"];

struct Listener<'a> {
    link: &'a Link,
    service: &'a Service,
    /// What every call says.
    basis: Value,
    last: Option<EventId>,
}

pub async fn run(link: &Link, service: &Service, options: &Listen) -> Result {
    let secrets = Secrets::new(options.secret.as_deref())?;
    let routes = [&options.routes[..], &options.route].concat();
    let basis = json!({ "routes": routes, "secrets": secrets.forms, "url": service.url() });
    let mut listener = Listener {
        link,
        service,
        basis,
        last: None,
    };
    if !options.events.is_empty() {
        return listener.send_stored(&options.events, &secrets).await;
    }

    let mut asking = listener.basis.clone();
    asking["max"] = PER_CALL.into();
    let filters = [
        (
            "status",
            &Some(options.status.join(",")).filter(|joined| !joined.is_empty()),
        ),
        ("tenant", &options.tenant),
        ("type", &options.kind),
        ("since", &options.since),
        ("until", &options.until),
        ("q", &options.text),
    ];
    for (name, value) in filters {
        asking[name] = json!(value);
    }
    let first: Copies = link.poll("listen", asking.clone(), Duration::ZERO).await?;
    if options.print_secret {
        return secrets.print(&first.routes);
    }
    secrets.explain(&first.routes)?;
    if let Some(status) = options
        .status
        .iter()
        .find(|status| CHANGING_STATUSES.contains(&&*status.to_lowercase()))
    {
        output::note(&format!(
            "warning: an event is looked at once, so one that becomes {status} later is not copied. Use this with --since."
        ));
    }
    let target = service
        .origin()
        .map(|origin| format!(", forwarding copies to {origin}"));
    output::note(&format!(
        "Ready: connected to {}{}.\nEnter sends the last event again, and an ID sends that one. Ctrl-C stops.",
        link.origin(),
        target.unwrap_or_default()
    ));
    listener.follow(asking, first).await
}

impl Listener<'_> {
    async fn follow(&mut self, mut asking: Value, mut copies: Copies) -> Result {
        let mut typed = keyboard::typed_lines();
        let mut announced: Option<Timestamp> = None;
        loop {
            if let Some(time) = copies
                .removed_through
                .filter(|time| Some(*time) > announced)
            {
                output::note(&format!(
                    "Gap: the gateway's retention has removed events that arrived up to {time}. Any of those that were for you are missed."
                ));
                announced = Some(time);
            }
            let fetched_at = Timestamp::now();
            for item in copies.items {
                self.send_live(item, fetched_at).await?;
            }
            let cursor: Sequence = copies.cursor.ok_or("the gateway gave no cursor")?;
            asking["cursor"] = json!(cursor);
            copies = loop {
                tokio::select! {
                    biased;
                    Some(line) = typed.recv() => self.obey(&line).await?,
                    copies = self.link.poll("listen", asking.clone(), Duration::MAX) => break copies?,
                }
            };
        }
    }

    /// Waits for a service that is not listening, as while it restarts.
    async fn send_live(&mut self, mut item: CopyItem, mut fetched_at: Timestamp) -> Result {
        let mut hang_ups = 0;
        loop {
            // By the wall clock, which also runs while a laptop sleeps.
            if Timestamp::now().since(fetched_at) > FRESH_FOR {
                // If it has gone from the journal since, the old copy is better than none.
                item = self
                    .fetch(item.event_id)
                    .await
                    .map_or(item, |(fresh, _)| fresh);
                fetched_at = Timestamp::now();
            }
            let Sent::Unanswered(absence) = self.send(&item).await? else {
                return Ok(());
            };
            hang_ups += usize::from(absence == Absence::HangsUp);
            if hang_ups == MAX_HANG_UPS {
                return Ok(());
            }
            tokio::time::sleep(BETWEEN_TRIES).await;
            self.service.wait_until_there(absence).await;
        }
    }

    async fn send(&mut self, item: &CopyItem) -> Result<Sent> {
        self.last = Some(item.event_id);
        let forwarded = match &item.request {
            Some(message) => self.service.forward(&item.route, message, true).await,
            None => None,
        };
        let label = Label {
            event: item.event_id,
            route: &item.route,
            kind: item.kind.as_deref(),
        };
        let problem = item.problem.as_ref().map(|why| match item.request {
            Some(_) => format!("not signed: {why}"),
            None => format!("not sent: {why}"),
        });
        self.service
            .print(&label, forwarded.as_ref(), problem.as_deref())?;
        Ok(match forwarded {
            Some(forwarded) if forwarded.is_success() => Sent::Accepted,
            Some(Forwarded {
                absence: Some(absence),
                ..
            }) => Sent::Unanswered(absence),
            _ => Sent::NotAccepted,
        })
    }

    /// `id` may be a bookmark.
    async fn fetch(&self, id: impl Serialize) -> Result<(CopyItem, Copies)> {
        let mut asking = self.basis.clone();
        asking["event_id"] = json!(id);
        let mut copies: Copies = self.link.call("listen", &asking).await?;
        Ok((
            copies.items.pop().ok_or("the gateway gave no copy")?,
            copies,
        ))
    }

    async fn obey(&mut self, line: &str) -> Result {
        let id = match line {
            "" | "r" => self
                .last
                .map(|id| id.to_string())
                .ok_or("No event has come yet."),
            id if id.starts_with('@') || id.parse::<EventId>().is_ok() => Ok(id.to_owned()),
            _ => Err("Press Enter for the last event, or type an event's ID or @BOOKMARK."),
        };
        let fetched = match id {
            Ok(id) => self.fetch(id).await.map_err(|failure| failure.message),
            Err(why) => Err(why.into()),
        };
        match fetched {
            Ok((item, _)) => self.send(&item).await.map(|_| ()),
            Err(why) => {
                output::note(&why);
                Ok(())
            }
        }
    }

    async fn send_stored(&mut self, ids: &[String], secrets: &Secrets) -> Result {
        let mut are_accepted = true;
        for id in ids {
            let (item, mut copies) = self.fetch(id.trim()).await?;
            copies.routes.retain(|route| route.name == item.route);
            secrets.explain(&copies.routes)?;
            are_accepted &= self.send(&item).await? == Sent::Accepted;
        }
        if are_accepted {
            Ok(())
        } else {
            Err(Failure::silent(1))
        }
    }
}

#[derive(PartialEq)]
enum Sent {
    Accepted,
    NotAccepted,
    Unanswered(Absence),
}
