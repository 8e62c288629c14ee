//! `audit`: lists what operators have done.

use serde_json::json;

use super::{
    client::Client,
    failure::Result,
    output::{Table, cell},
};

pub async fn run(client: &Client, limit: usize) -> Result {
    let (entries, next) = client.list("audit", &[], limit).await?;
    let mut table = Table::new(["TIME", "BY", "ACTION", "TARGET", "DETAIL"]);
    entries.iter().for_each(|entry| {
        table.row(["at", "actor", "action", "target", "detail"].map(|field| cell(&entry[field])))
    });
    client.answer(&json!({ "items": entries, "next": next }), || {
        table.to_string()
    })
}
