//! `encrypt`: starts the job that encrypts the journal with the current key.

use http::Method;
use serde_json::json;

use super::{client::Client, failure::Result, jobs::watch};

pub async fn run(client: &Client, rate: Option<&str>, detach: bool) -> Result {
    let body = json!({ "action": "encrypt", "rate": rate });
    watch(
        client,
        client.call(Method::POST, "replays", Some(&body)).await?,
        detach,
    )
    .await
}
