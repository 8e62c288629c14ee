//! `erase`: removes chosen events for good.

use http::Method;
use serde_json::json;

use super::{
    arguments::Selection,
    client::{Client, escape},
    failure::{Failure, Result},
    jobs::bulk,
    output,
};

pub async fn run(client: &Client, selection: &Selection) -> Result {
    if selection.ids.is_empty() {
        return bulk(client, selection, "erase", None).await;
    }
    if selection.filter.upstream.is_some() || !selection.filter.status.is_empty() {
        return Err("an event is erased whole, so leave --upstream and --status out".into());
    }
    let mut result = Ok(());
    for id in &selection.ids {
        match client
            .call(Method::DELETE, &format!("events/{}", escape(id)), None)
            .await
        {
            Ok(_) => client.answer(&json!({ "id": id, "erased": true }), || {
                format!("{id}: erased")
            })?,
            Err(failure) => {
                output::note(&format!("{id}: {}", failure.message));
                result = Err(Failure::silent(1));
            }
        }
    }
    result
}
