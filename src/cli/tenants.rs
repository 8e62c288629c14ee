//! `tenants`.

use std::path::{Path, PathBuf};

use http::Method;
use serde_json::{Value, json};

use super::{
    arguments::{SetTenant, Tenants},
    client::{Client, escape},
    failure::Result,
    output::{self, Table, cell, items, relative},
};

pub fn path_of(route: &str, tenant: &str) -> String {
    format!("routes/{}/tenants/{}", escape(route), escape(tenant))
}

pub async fn run(client: &Client, command: &Tenants) -> Result {
    match command {
        Tenants::List {
            route,
            prefix,
            limit,
        } => list(client, route, prefix.as_deref().unwrap_or_default(), *limit).await,
        Tenants::Show { route, tenant } => {
            let found = client.get(&path_of(route, tenant), &[]).await?;
            client.answer(&found, || describe(&found))
        }
        Tenants::Set(options) => {
            let path = path_of(&options.route, &options.tenant);
            let stored = client
                .call(Method::PUT, &path, Some(&settings_of(options)?))
                .await?;
            client.answer(&stored, || {
                format!("{}: {}", cell(&stored["name"]), cell(&stored["url"]))
            })
        }
        Tenants::Remove { route, tenant } => {
            client
                .call(Method::DELETE, &path_of(route, tenant), None)
                .await?;
            client.answer(&json!({ "name": tenant, "removed": true }), || {
                format!("{tenant}: removed. Its events stay; `postern erase --route {route} --tenant {tenant}` erases them.")
            })
        }
    }
}

pub fn read_key(file: &Path) -> Result<String, String> {
    let text = crate::text::decode(&output::read_input(file)?)
        .map_err(|why| format!("{} {why}", file.display()))?;
    let text = text.trim_end_matches(['\r', '\n']);
    if text.trim().is_empty() {
        return Err(format!("{} is empty", file.display()));
    }
    if text.trim() != text {
        output::note(&format!(
            "note: {} has spaces around its text, and they count as part of it",
            file.display()
        ));
    }
    Ok(text.to_owned())
}

fn settings_of(options: &SetTenant) -> Result<Value> {
    let read_all = |files: &[PathBuf]| {
        files
            .iter()
            .map(|file| read_key(file))
            .collect::<Result<Vec<_>, _>>()
    };
    let secrets = [read_all(&options.secret_files)?, options.secrets.clone()].concat();
    let public_keys = read_all(&options.public_key_files)?;
    let pairs = options
        .options
        .iter()
        .map(|(name, value)| (name.clone(), json!(value)));
    Ok(json!({
        "secrets": (!secrets.is_empty()).then_some(secrets),
        "public_keys": (!public_keys.is_empty()).then_some(public_keys),
        "options": (!options.options.is_empty()).then(|| Value::from_iter(pairs)),
        "enabled": (options.enable || options.disable).then_some(options.enable),
    }))
}

fn state_of(tenant: &Value) -> String {
    if tenant["enabled"] == true {
        "enabled"
    } else {
        "disabled"
    }
    .into()
}

async fn list(client: &Client, route: &str, prefix: &str, limit: usize) -> Result {
    let path = format!("routes/{}/tenants", escape(route));
    let (tenants, next) = client.list(&path, &[("prefix", prefix)], limit).await?;
    let mut table = Table::new(["TENANT", "STATE", "SECRETS", "PUBLIC KEYS", "CHANGED"]);
    for tenant in &tenants {
        let [name, secrets, keys] =
            ["name", "secret_count", "public_key_count"].map(|field| cell(&tenant[field]));
        table.row([
            name,
            state_of(tenant),
            secrets,
            keys,
            relative(&tenant["updated_at"]),
        ]);
    }
    if !next.is_null() && !client.json {
        output::note("There are more; raise --limit, or give --prefix.");
    }
    client.answer(&json!({ "items": tenants, "next": next }), || {
        table.to_string()
    })
}

pub fn last_use(secret: &Value) -> String {
    match secret["last_used_at"].is_null() {
        true => "not seen in use".into(),
        false => format!("last used {}", relative(&secret["last_used_at"])),
    }
}

fn describe(tenant: &Value) -> String {
    let counts = tenant["events"]
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, count)| **count != 0);
    let counts =
        Vec::from_iter(counts.map(|(status, count)| format!("{count} {status}"))).join(", ");
    let mut facts = vec![
        (
            "Tenant".to_owned(),
            format!("{}, {}", cell(&tenant["name"]), state_of(tenant)),
        ),
        ("Problem".into(), cell(&tenant["problem"])),
        ("URL".into(), cell(&tenant["url"])),
        (
            "Options".into(),
            Vec::from_iter(items(&tenant["options"]).iter().map(cell)).join(", "),
        ),
        (
            if tenant["events_complete"] == true {
                "Events"
            } else {
                "Newest events"
            }
            .into(),
            counts,
        ),
        ("Last event".into(), relative(&tenant["last_event_at"])),
    ];
    for secret in items(&tenant["secrets"]) {
        facts.push((
            format!("Secret {}", secret["position"]),
            format!("{}, {}", cell(&secret["fingerprint"]), last_use(secret)),
        ));
    }
    let lines = facts.iter().filter(|(_, value)| !value.is_empty());
    Vec::from_iter(lines.map(|(label, value)| format!("{label:<14} {value}"))).join("\n")
}
