//! `pause` and `resume`: stop and restart deliveries to an upstream.

use http::Method;

use super::{
    client::{Client, escape},
    failure::Result,
};

/// `action` is `pause` or `resume`.
pub async fn set_paused(client: &Client, upstream: &str, action: &str) -> Result {
    let answer = client
        .call(
            Method::POST,
            &format!("upstreams/{}/{action}", escape(upstream)),
            None,
        )
        .await?;
    client.answer(&answer, || format!("{upstream}: {action}d"))
}
