//! `reload`: makes the gateway read its config again.

use http::Method;
use serde_json::Value;

use super::{
    client::Client,
    failure::Result,
    output::{self, cell, items},
};

pub async fn run(client: &Client) -> Result {
    let answer = client.call(Method::POST, "reload", None).await?;
    items(&answer["warnings"])
        .iter()
        .filter_map(Value::as_str)
        .for_each(output::note);
    let keys: Vec<_> = items(&answer["needs_restart"]).iter().map(cell).collect();
    client.answer(&answer, || {
        if keys.is_empty() {
            "Reloaded.".into()
        } else {
            format!("Reloaded. These need a restart: {}", keys.join(", "))
        }
    })
}
