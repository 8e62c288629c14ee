//! The way to the gateway. Every call has a deadline, so a connection that goes silent is noticed,
//! and every change between connected and not is shown.

use std::{path::Path, sync::Arc, time::Duration};

use http::{HeaderValue, Method, StatusCode, header};
use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::Instant;

use crate::{
    admin::consumer::wire::CONSUMER_NAME,
    cli::{
        arguments::{Global, Listen},
        client::{find_admin, local_origin},
        failure::{Failure, Result},
        output,
    },
    config,
    net::{self, Dialer, Endpoint, Pool, Reply, Transport, Trust},
    text,
    token::CONSUMER_API,
    units::format_duration,
};

const TOKEN_VARIABLE: &str = "POSTERN_TOKEN";
/// How long the gateway is asked to wait for news.
const LONG_POLL: Duration = Duration::from_secs(10);
/// Beyond that, it has this long to answer, and for each piece of its answer.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_PATIENCE: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const MAX_PAUSE: Duration = Duration::from_secs(3);
const REMIND_EVERY: Duration = Duration::from_secs(60);
const MAX_REPLY: usize = 400 << 20;

pub struct Link {
    nodes: Vec<Pool>,
    authorization: HeaderValue,
    name: Option<HeaderValue>,
    /// Whether to give up once each node has been tried.
    is_one_off: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    node: usize,
    has_connected: bool,
    outage: Option<Disconnection>,
}

struct Disconnection {
    since: Instant,
    told_at: Instant,
    failures: u32,
    why: String,
}

enum Trouble {
    /// It may pass.
    Outage(String),
    Refusal(String),
}

/// A host and a port alone are taken for plain HTTP.
pub fn with_scheme(url: &str) -> String {
    match url.trim() {
        url if url.contains("://") => url.to_owned(),
        address => format!("http://{address}"),
    }
}

pub fn trust_in(ca_file: Option<&Path>) -> Result<Option<Trust>> {
    let trust = |path| Trust::only(&text::read_file(path)?);
    Ok(ca_file.map(trust).transpose()?)
}

/// The gateway's URLs, what to trust there, and the token.
fn locate(global: &Global, options: &Listen) -> Result<(Vec<String>, Trust, SecretString)> {
    let given = std::env::var(TOKEN_VARIABLE)
        .ok()
        .filter(|token| !token.trim().is_empty());
    let given = given.map(|token| SecretString::from(token.trim()));
    let urls = Vec::from_iter(options.urls.iter().chain(&global.admin_url).cloned());
    match (given, &options.upstream) {
        (Some(token), _) if !urls.is_empty() => Ok((urls, Trust::default(), token)),
        (None, _) if !options.urls.is_empty() => {
            Err(format!("with --url, put the token in {TOKEN_VARIABLE}").into())
        }
        _ if urls.is_empty() && !global.config.exists() => Err(format!(
            "there is no {}; name the gateway with --url, and put the token in {TOKEN_VARIABLE}",
            global.config.display()
        )
        .into()),
        (None, None) => {
            let (origin, trust, token) = find_admin(global)?;
            Ok((vec![origin], trust, token))
        }
        (given, upstream) => {
            let token = match given {
                Some(token) => token,
                None => config::load_pull_token(
                    &global.config,
                    upstream.as_deref().unwrap_or_default(),
                )?,
            };
            if !urls.is_empty() {
                return Ok((urls, Trust::default(), token));
            }
            let admin = config::load_admin(&global.config)?;
            let (origin, trust) =
                local_origin("admin.listen", admin.listen, admin.tls.as_ref(), "--url")?;
            Ok((vec![origin], trust, token))
        }
    }
}

impl Link {
    pub fn new(global: &Global, options: &Listen) -> Result<Self> {
        let (urls, trust, token) = locate(global, options)?;
        let trust = trust_in(options.ca_file.as_deref())?.unwrap_or(trust);
        let transport = match &options.proxy {
            Some(url) => Transport::Proxy(Arc::new(
                Endpoint::parse(&with_scheme(url)).map_err(|why| format!("--proxy: {why}"))?,
            )),
            None => Transport::Direct,
        };
        let mut nodes = Vec::new();
        for url in urls {
            let endpoint = Endpoint::parse(&url).map_err(|why| format!("--url: {why}"))?;
            if !endpoint.is_https && !endpoint.is_loopback() {
                output::note(&format!(
                    "warning: the token and the events cross the network to {} unencrypted",
                    endpoint.origin()
                ));
            }
            nodes.push(Pool::new(
                endpoint,
                Dialer {
                    transport: transport.clone(),
                    trust: trust.clone(),
                },
            ));
        }
        let machine = || {
            rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .into_owned()
        };
        let name = options.name.clone().unwrap_or_else(machine);
        let authorization = format!("Bearer {}", token.expose_secret()).parse();
        Ok(Self {
            nodes,
            authorization: authorization.map_err(|_| "the token is not a valid header value")?,
            name: HeaderValue::from_bytes(name.as_bytes()).ok(),
            is_one_off: options.is_one_off(),
            state: Mutex::default(),
        })
    }

    pub fn origin(&self) -> String {
        self.nodes[self.state.lock().node].endpoint.origin()
    }

    /// Tries until the gateway answers, or refuses.
    pub async fn call<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T> {
        self.call_until_answered(path, body.clone(), None).await
    }

    /// The same for a call that waits for news, for at most `limit`.
    pub async fn poll<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Value,
        limit: Duration,
    ) -> Result<T> {
        self.call_until_answered(path, body, Some(limit.min(LONG_POLL)))
            .await
    }

    async fn call_until_answered<T: DeserializeOwned>(
        &self,
        path: &str,
        mut body: Value,
        long_poll: Option<Duration>,
    ) -> Result<T> {
        loop {
            let (node, is_connected, failures) = {
                let state = self.state.lock();
                let failures = state.outage.as_ref().map_or(0, |outage| outage.failures);
                (state.node, state.has_connected && failures == 0, failures)
            };
            // Until it has answered, it is not asked to wait, so that its answer shows the state at once.
            let wait = long_poll.filter(|_| is_connected).unwrap_or_default();
            if long_poll.is_some() {
                body["wait"] = format!("{}ms", wait.as_millis()).into();
            }
            // The gateway may be slow rather than gone.
            let patience = MAX_PATIENCE.min(PATIENCE * (1 + failures / 2));
            match self
                .try_once(&self.nodes[node], path, &body, wait, patience)
                .await
            {
                Ok(answer) => {
                    self.note_success();
                    return Ok(answer);
                }
                Err(Trouble::Refusal(why)) => return Err(Failure::from(why)),
                Err(Trouble::Outage(why))
                    if self.is_one_off && failures as usize + 1 >= self.nodes.len() =>
                {
                    return Err(format!("cannot reach {}: {why}", self.origin()).into());
                }
                Err(Trouble::Outage(why)) => {
                    self.note_failure(node, &why);
                    tokio::time::sleep(MAX_PAUSE.min(FIRST_PAUSE * 2_u32.pow(failures.min(8))))
                        .await;
                }
            }
        }
    }

    async fn try_once<T: DeserializeOwned>(
        &self,
        node: &Pool,
        path: &str,
        body: &Value,
        wait: Duration,
        patience: Duration,
    ) -> Result<T, Trouble> {
        let base = node.endpoint.target(None);
        let target = format!("{}{CONSUMER_API}{path}", base.trim_end_matches('/'));
        let mut request = node
            .endpoint
            .request(Method::POST, None)
            .map_err(Trouble::Refusal)?;
        *request.uri_mut() = target
            .parse()
            .map_err(|_| Trouble::Refusal("the URL's path is not valid".into()))?;
        let headers = request.headers_mut();
        headers.insert(header::AUTHORIZATION, self.authorization.clone());
        headers.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/json"),
        );
        headers.insert(header::USER_AGENT, net::USER_AGENT);
        if let Some(name) = &self.name {
            headers.insert(CONSUMER_NAME, name.clone());
        }
        *request.body_mut() = body.to_string().into();
        let reply = node
            .poll(request, wait + patience, patience, MAX_REPLY)
            .await
            .map_err(|why| Trouble::Outage(why.replace("`ca_file`", "--ca-file")))?;
        if !reply.status.is_success() {
            return Err(self.trouble_of(node, &reply));
        }
        // A hotel's Wi-Fi, say, may answer in the gateway's place.
        serde_json::from_slice(&reply.body)
            .map_err(|_| Trouble::Outage("what answered is not Postern".into()))
    }

    fn trouble_of(&self, node: &Pool, reply: &Reply) -> Trouble {
        let (status, origin) = (reply.status, node.endpoint.origin());
        let problem: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let may_pass = status.is_server_error()
            || [StatusCode::TOO_MANY_REQUESTS, StatusCode::REQUEST_TIMEOUT].contains(&status);
        match problem["detail"].as_str() {
            Some(detail) if may_pass => Trouble::Outage(detail.into()),
            Some(_) if status == StatusCode::UNAUTHORIZED => {
                Trouble::Refusal(format!("{origin} does not take this token"))
            }
            Some(detail) => Trouble::Refusal(format!("{origin} refused: {detail}")),
            // Whatever stands in front of the gateway may answer anything while that is away.
            None if may_pass
                || self.state.lock().has_connected && problem["error"] != "not_found" =>
            {
                Trouble::Outage(format!("it answered {status}"))
            }
            None => Trouble::Refusal(format!(
                "{origin} answered {status}\nThe public listener serves this only if the config has a `pull:` upstream, or a token with access = \"listen\"."
            )),
        }
    }

    fn note_success(&self) {
        let mut state = self.state.lock();
        let had_connected = std::mem::replace(&mut state.has_connected, true);
        if let Some(outage) = state.outage.take().filter(|_| had_connected) {
            let origin = self.nodes[state.node].endpoint.origin();
            output::note(&format!(
                "Reconnected to {origin} after {}.",
                format_duration(outage.since.elapsed())
            ));
        }
    }

    fn note_failure(&self, node: usize, why: &str) {
        self.nodes[node].close_idle();
        let origin = self.nodes[node].endpoint.origin();
        let mut state = self.state.lock();
        state.node = (node + 1) % self.nodes.len();
        let now = Instant::now();
        let has_connected = state.has_connected;
        let Some(outage) = &mut state.outage else {
            let what = if has_connected {
                "Disconnected from"
            } else {
                "Not connected to"
            };
            output::note(&format!("{what} {origin}: {why}. Trying again."));
            state.outage = Some(Disconnection {
                since: now,
                told_at: now,
                failures: 1,
                why: why.into(),
            });
            return;
        };
        outage.failures = outage.failures.saturating_add(1);
        let has_new_reason = outage.why != why && outage.told_at.elapsed() >= MAX_PAUSE;
        if has_new_reason || outage.told_at.elapsed() >= REMIND_EVERY {
            outage.told_at = now;
            outage.why = why.into();
            output::note(&format!(
                "Still disconnected from {origin} after {}: {why}.",
                format_duration(outage.since.elapsed())
            ));
        }
    }
}
