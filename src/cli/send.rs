//! `send`: a sample event, signed as its provider would sign it.

use std::time::Duration;

use http::{HeaderName, HeaderValue};
use serde_json::{Value, json};

use super::{
    arguments::{Global, Send},
    client::{Client, escape, local_origin},
    failure::{Failure, Result},
    output,
};
use crate::{
    config,
    event::{Request, Timestamp},
    net::{Endpoint, Outgoing, Pool, Trust},
};

pub fn set_headers(request: &mut Request, headers: &[String]) -> Result {
    for header in headers {
        let parsed = header.split_once(':').and_then(|(name, value)| {
            Some((
                name.trim().parse::<HeaderName>().ok()?,
                HeaderValue::from_bytes(value.trim().as_bytes()).ok()?,
            ))
        });
        let (name, value) = parsed.ok_or("a header is written \"Name: value\"")?;
        request.headers.insert(name, value);
    }
    Ok(())
}

pub async fn run(global: &Global, options: &Send) -> Result {
    if let Some(tenant) = &options.tenant {
        return send_as_tenant(&Client::new(global)?, options, tenant).await;
    }
    let (server, route, _) = config::load_route(&global.config, &options.route)?;
    if route.has_tenants {
        return Err("the route has tenants, so name one with --tenant".into());
    }
    let now = Timestamp::now();
    let mut request = route.sample(&options.params.iter().cloned().collect(), now)?;
    let (url, trust) = match &options.url {
        Some(url) if Endpoint::parse(url)?.is_loopback() => (
            url.clone(),
            server
                .tls
                .as_ref()
                .map(|tls| Trust::pinned(&tls.pairs))
                .unwrap_or_default(),
        ),
        Some(url) => (url.clone(), Trust::default()),
        // `verify` takes a request to have come by https.
        None if options.print => ("https://localhost".into(), Trust::default()),
        None => local_origin("server.listen", server.listen, server.tls.as_ref(), "--url")?,
    };
    let has_path = Endpoint::parse(&url)?
        .request(http::Method::GET, None)?
        .uri()
        .path()
        != "/";
    let endpoint = Endpoint::parse(&if has_path {
        url
    } else {
        let (origin, query) = url.split_at(url.find('?').unwrap_or(url.len()));
        format!("{}{}{query}", origin.trim_end_matches('/'), request.path)
    })?;

    request.origin = endpoint.origin();
    if let Some(path) = &options.payload {
        request.body = output::read_input(path)?.into();
        if serde_json::from_slice::<serde::de::IgnoredAny>(&request.body).is_ok() {
            request.headers.insert(
                http::header::CONTENT_TYPE,
                HeaderValue::from_static("application/json"),
            );
        }
    }
    if let Some(kind) = &options.kind {
        route.provider.set_type(&mut request, kind)?;
    }
    set_headers(&mut request, &options.headers)?;
    let public_url = route.base_url(&request);
    route.provider.sign(&mut request, &public_url, now)?;

    let mut outgoing = endpoint.request(request.method, request.query.as_deref())?;
    outgoing.headers_mut().extend(request.headers);
    outgoing
        .headers_mut()
        .insert(http::header::CONTENT_LENGTH, request.body.len().into());
    if options.print {
        return output::write(&[&head_of(&outgoing), &request.body[..]].concat());
    }
    *outgoing.body_mut() = request.body.into();
    let origin = endpoint.origin();
    let reply = Pool::new(endpoint, trust)
        .fetch(outgoing, Duration::from_secs(30), 64 << 10)
        .await;
    let reply = reply.map_err(|why| {
        format!("cannot send to {origin}: {why}\nIs the gateway running with this config?")
    })?;

    let body = String::from_utf8_lossy(&reply.body);
    let in_header = reply
        .headers
        .get("postern-event-id")
        .and_then(|id| id.to_str().ok())
        .map(Value::from);
    let id = in_header
        .unwrap_or_else(|| serde_json::from_str::<Value>(&body).unwrap_or_default()["id"].clone());
    match global.json {
        true => output::print_json(
            &json!({ "status": reply.status.as_u16(), "id": id, "reply": body }),
        )?,
        false => output::print(format!("{} {body}", reply.status).trim_end())?,
    }
    if let Some(id) = id.as_str().filter(|_| !global.json) {
        output::note(&format!("See it with: postern events {id}"));
    }
    if reply.status.is_success() {
        Ok(())
    } else {
        Err(Failure::silent(1))
    }
}

async fn send_as_tenant(client: &Client, options: &Send, tenant: &str) -> Result {
    let payload = options
        .payload
        .as_deref()
        .map(output::read_input)
        .transpose()?;
    let payload = payload
        .map(String::from_utf8)
        .transpose()
        .map_err(|_| "the payload is not UTF-8")?;
    let params = options
        .params
        .iter()
        .map(|(name, value)| (name.clone(), json!(value)));
    let body = json!({ "body": payload, "type": options.kind, "tenant": tenant, "params": Value::from_iter(params) });
    let path = format!("routes/{}/test", escape(&options.route));
    let sent = client.call(http::Method::POST, &path, Some(&body)).await?;
    client.answer(&sent, || {
        format!(
            "Accepted. See it with: postern events {}",
            output::cell(&sent["id"])
        )
    })
}

fn head_of(request: &Outgoing) -> Vec<u8> {
    let mut head = format!("{} {} HTTP/1.1\r\n", request.method(), request.uri()).into_bytes();
    for (name, value) in request.headers() {
        head.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    head
}
