//! `key`: shows or forgets the key that a handshake has set.

use http::Method;
use serde_json::json;

use super::{
    client::{Client, escape},
    failure::Result,
    output::cell,
    tenants,
};

pub async fn run(client: &Client, route: &str, tenant: Option<&str>, forget: bool) -> Result {
    let path = tenant.map_or_else(
        || format!("routes/{}", escape(route)),
        |tenant| tenants::path_of(route, tenant),
    ) + "/key";
    if forget {
        client.call(Method::DELETE, &path, None).await?;
        return client.answer(&json!({ "key": null }), || {
            format!("{route}: the next handshake sets a new key")
        });
    }
    let answer = client.get(&path, &[]).await?;
    client.answer(&answer, || cell(&answer["key"]))
}
