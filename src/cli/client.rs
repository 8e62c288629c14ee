//! The operator's commands are clients of the admin API.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use http::{HeaderValue, Method, header};
use http_body_util::{BodyExt, Collected, Limited};
use hyper::body::Incoming;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;

use super::{
    arguments::Global,
    failure::{Failure, Result},
    output::{self, cell, items},
};
use crate::{
    config::{self, Tls},
    net::{Endpoint, Outgoing, Pool, Trust},
    token::Access,
};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPLY: usize = 300 << 20;
const MAX_PROBLEM: usize = 64 << 10;
const TOKEN_VARIABLE: &str = "POSTERN_ADMIN_TOKEN";

pub struct Client {
    origin: String,
    pool: Pool,
    authorization: HeaderValue,
    pub json: bool,
}

/// How to reach one of the config's listeners from this machine, trusting its own certificates.
pub fn local_origin(
    key: &str,
    mut address: SocketAddr,
    tls: Option<&Tls>,
    flag: &str,
) -> Result<(String, Trust)> {
    if address.port() == 0 {
        return Err(format!("`{key}` leaves the port to the system, so pass {flag}").into());
    }
    match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    Ok(match tls {
        None => (format!("http://{address}"), Trust::default()),
        Some(Tls {
            acme: Some(acme),
            pairs,
            ..
        }) if pairs.is_empty() => (format!("https://{}", acme.domains[0]), Trust::default()),
        Some(tls) => (format!("https://{address}"), Trust::pinned(&tls.pairs)),
    })
}

/// One segment of a path.
pub fn escape(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text.trim(), percent_encoding::NON_ALPHANUMERIC)
        .to_string()
}

/// The config's own advice is for whoever runs the gateway, and this may be another shell or machine.
fn without_admin_settings(mut problems: config::Problems) -> Failure {
    for problem in problems
        .0
        .iter_mut()
        .filter(|problem| problem.message.ends_with("is not set"))
    {
        problem.help = "this command needs it too; export it in this shell, with the value that the gateway has".into();
    }
    let mut failure = Failure::from(problems);
    failure.message +=
        &format!("\n\nTo do without the config, pass --admin-url and set {TOKEN_VARIABLE}.");
    failure
}

/// The admin listener's origin, what to trust there, and the strongest token at hand.
pub fn find_admin(global: &Global) -> Result<(String, Trust, SecretString)> {
    let from_environment = std::env::var(TOKEN_VARIABLE)
        .ok()
        .filter(|token| !token.trim().is_empty())
        .map(|token| SecretString::from(token.trim()));
    let (origin, trust, token) = match (&global.admin_url, from_environment) {
        (Some(url), Some(token)) if !global.config.exists() || url.starts_with("http://") => {
            (url.clone(), Trust::default(), token)
        }
        (url, from_environment) => {
            let admin = config::load_admin(&global.config).map_err(without_admin_settings)?;
            let (origin, trust) = match url {
                Some(url) => (
                    url.clone(),
                    admin
                        .tls
                        .as_ref()
                        .map(|tls| Trust::pinned(&tls.pairs))
                        .unwrap_or_default(),
                ),
                None => local_origin(
                    "admin.listen",
                    admin.listen,
                    admin.tls.as_ref(),
                    "--admin-url",
                )?,
            };
            let strongest = admin
                .tokens
                .iter()
                .filter(|token| token.access > Access::Metrics)
                .min_by_key(|token| token.access != Access::Full)
                .map(|token| token.secret.clone());
            let generated = || {
                admin.generated_token().map(|token| token.secret).map_err(|why| {
                        format!("{why}\nHas the gateway been started? It makes that token at its first start.")
                    })
            };
            let token = match from_environment
                .clone()
                .filter(|_| url.is_some())
                .or(strongest)
            {
                Some(token) => token,
                None => generated().or_else(|why| from_environment.ok_or(why))?,
            };
            (origin, trust, token)
        }
    };
    Ok((origin, trust, token))
}

impl Client {
    pub fn new(global: &Global) -> Result<Self> {
        let (origin, trust, token) = find_admin(global)?;
        let origin = origin.trim_end_matches('/').to_owned();
        let authorization = format!("Bearer {}", token.expose_secret())
            .parse()
            .map_err(|_| "the admin token is not a valid header value")?;
        Ok(Self {
            pool: Pool::new(Endpoint::parse(&origin)?, trust),
            origin,
            authorization,
            json: global.json,
        })
    }

    fn request(&self, method: Method, path: &str, query: &[(&str, &str)]) -> Result<Outgoing> {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(query)
            .finish();
        let mut request = Endpoint::parse(&format!("{}/api/v1/{path}", self.origin))?
            .request(method, Some(&*query).filter(|query| !query.is_empty()))?;
        request
            .headers_mut()
            .insert(header::AUTHORIZATION, self.authorization.clone());
        Ok(request)
    }

    fn unreachable(&self, why: &str) -> Failure {
        format!(
            "cannot reach the admin API at {}: {why}\nIs the gateway running with this config?",
            self.pool.endpoint.origin()
        )
        .into()
    }

    pub async fn bytes(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<Vec<u8>> {
        let mut request = self.request(method, path, query)?;
        if let Some(body) = body {
            request.headers_mut().insert(
                header::CONTENT_TYPE,
                HeaderValue::from_static("application/json"),
            );
            *request.body_mut() = body.to_string().into();
        }
        let reply = self
            .pool
            .fetch(request, TIMEOUT, MAX_REPLY)
            .await
            .map_err(|why| self.unreachable(&why))?;
        if !reply.status.is_success() {
            return Err(refusal(reply.status, &reply.body));
        }
        if reply.complete {
            Ok(reply.body)
        } else {
            Err("the admin API's reply was cut short".into())
        }
    }

    pub async fn call(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        parse(&self.bytes(method, path, &[], body).await?)
    }

    pub async fn get(&self, path: &str, query: &[(&str, &str)]) -> Result<Value> {
        parse(&self.bytes(Method::GET, path, query, None).await?)
    }

    /// Up to `limit` items, following cursors, and the cursor for the rest.
    pub async fn list(
        &self,
        path: &str,
        query: &[(&str, &str)],
        limit: usize,
    ) -> Result<(Vec<Value>, Value)> {
        let (mut found, mut next) = (Vec::new(), Value::from(""));
        while found.len() < limit && !next.is_null() {
            let (wanted, cursor) = ((limit - found.len()).min(1000).to_string(), cell(&next));
            let page = self
                .get(
                    path,
                    &[query, &[("limit", &wanted), ("cursor", &cursor)]].concat(),
                )
                .await?;
            found.extend_from_slice(items(&page["items"]));
            next = page["next"].clone();
        }
        Ok((found, if limit == 0 { Value::Null } else { next }))
    }

    pub async fn stream(&self, path: &str, query: &[(&str, &str)]) -> Result<Incoming> {
        let head = self.pool.stream(self.request(Method::GET, path, query)?);
        let response = tokio::time::timeout(TIMEOUT, head)
            .await
            .map_err(|_| self.unreachable("it does not answer"))?
            .map_err(|why| self.unreachable(&why))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        let body = Limited::new(response.into_body(), MAX_PROBLEM)
            .collect()
            .await;
        Err(refusal(
            status,
            &body.map(Collected::to_bytes).unwrap_or_default(),
        ))
    }

    /// The JSON for a script, or the text for a person.
    pub fn answer(&self, value: &Value, text: impl FnOnce() -> String) -> Result {
        if self.json {
            output::print_json(value)
        } else {
            output::print(&text())
        }
    }
}

fn refusal(status: http::StatusCode, body: &[u8]) -> Failure {
    let problem: Value = serde_json::from_slice(body).unwrap_or_default();
    let detail = problem["detail"]
        .as_str()
        .map_or_else(|| format!("the admin API answered {status}"), str::to_owned);
    let errors = items(&problem["errors"]).iter().filter_map(Value::as_str);
    Vec::from_iter(std::iter::once(&*detail).chain(errors))
        .join("\n\n")
        .into()
}

fn parse(body: &[u8]) -> Result<Value> {
    if body.is_empty() {
        Ok(Value::Null)
    } else {
        Ok(serde_json::from_slice(body).map_err(|_| "what answered is not Postern's admin API")?)
    }
}
