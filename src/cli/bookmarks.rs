//! `bookmarks`.

use http::Method;
use serde_json::json;

use super::{
    arguments::Bookmarks,
    client::{Client, escape},
    failure::Result,
    output::{self, Table, cell, items, relative},
};

pub async fn run(client: &Client, command: Option<&Bookmarks>) -> Result {
    let path_of = |name: &str| format!("bookmarks/{}", escape(name.trim_start_matches('@')));
    match command {
        None | Some(Bookmarks::List) => list(client).await,
        Some(Bookmarks::Set { name, id }) => {
            let body = json!({ "event_id": id.trim() });
            let set = client
                .call(Method::PUT, &path_of(name), Some(&body))
                .await?;
            client.answer(&set, || {
                format!(
                    "@{} is the event {}.",
                    cell(&set["name"]),
                    cell(&set["event_id"])
                )
            })
        }
        Some(Bookmarks::Remove { name }) => {
            client.call(Method::DELETE, &path_of(name), None).await?;
            client.answer(&json!({ "name": name, "removed": true }), || {
                format!("{name}: removed. Its event goes when its retention ends, or now if that is over.")
            })
        }
    }
}

async fn list(client: &Client) -> Result {
    let bookmarks = client.get("bookmarks", &[]).await?;
    if items(&bookmarks["items"]).is_empty() && !client.json {
        output::note("There are no bookmarks. Add one with: postern bookmarks set NAME ID");
        return Ok(());
    }
    let mut table = Table::new(["NAME", "EVENT", "RECEIVED", "ROUTE", "TYPE", "STATUS"]);
    for bookmark in items(&bookmarks["items"]) {
        let [name, id, route, kind, status] =
            ["name", "event_id", "route", "type", "status"].map(|field| cell(&bookmark[field]));
        let received = relative(&bookmark["received_at"]);
        table.row([format!("@{name}"), id, received, route, kind, status]);
    }
    client.answer(&bookmarks, || table.to_string())
}
