//! From socket to journal.
//!
//! The cheap refusals come first, and the body is capped before anything reads it. The route's
//! rate limit comes after verification, so that forged traffic cannot use it up.

mod arrival_span;
mod body;
mod decision;
mod gate;
mod intake;
mod limits;
mod reply;
mod respond;
mod secret_uses;
mod settings;
mod table;
mod turns;
mod unrouted;

use std::{convert::Infallible, net::IpAddr, sync::Arc};

use arc_swap::ArcSwap;
pub use gate::{Gate, key_document};
use http::{HeaderName, HeaderValue, Method, StatusCode, Version, header, request::Parts};
use hyper::body::Incoming;
pub use limits::{Limiter, network_of};
pub use reply::Outcome;
pub use respond::Responder;
pub use settings::Settings;
use tokio::time::Instant;
use tower::{Service, ServiceBuilder};
use tower_http::catch_panic::CatchPanicLayer;

use self::{
    body::{Budget, Unread},
    gate::Counters,
    intake::Intake,
    reply::{Refusal, Response},
    table::Table,
    turns::{Turns, Weight},
    unrouted::UnroutedPaths,
};
use crate::{
    event::{Captures, EventId, Request},
    journal::Journal,
    net::{self, MAX_HEAD_SIZE, Peer},
    route::Admittance,
    secret,
    tenant::Tenants,
    text,
};

pub struct Ingress {
    intake: Intake,
    table: ArcSwap<Table>,
    budget: Budget,
    operators_turns: Turns,

    /// For requests that reach no route.
    pub unrouted: Counters,
    pub unrouted_paths: UnroutedPaths,
}

impl Ingress {
    pub fn new(
        settings: Arc<Settings>,
        journal: Arc<Journal>,
        tenants: Arc<Tenants>,
        responder: Arc<dyn Responder>,
    ) -> Arc<Self> {
        Arc::new(Self {
            intake: Intake::new(journal, tenants, responder),
            budget: Budget::new(settings.max_buffered),
            table: ArcSwap::from_pointee(Table::new(settings, None)),
            operators_turns: Turns::share(),
            unrouted: Counters::new(""),
            unrouted_paths: UnroutedPaths::default(),
        })
    }

    pub fn reload(&self, settings: Arc<Settings>) {
        self.table
            .store(Arc::new(Table::new(settings, Some(&self.table.load()))));
    }

    pub fn gate(&self, route: &str) -> Option<Arc<Gate>> {
        self.table.load().gate(route).cloned()
    }

    pub fn has_route_for(&self, path: &str) -> bool {
        self.table.load().find(path).is_some()
    }

    /// A panic answers 503, so that the provider sends the event again.
    pub fn service(
        self: Arc<Self>,
    ) -> impl Service<
        http::Request<Incoming>,
        Response = http::Response<
            impl hyper::body::Body<Data = bytes::Bytes, Error = tower::BoxError> + Send,
        >,
        Error = Infallible,
        Future: Send,
    > + Clone {
        let on_panic = CatchPanicLayer::custom(|_| Refusal::unavailable("a panic").into_response());
        ServiceBuilder::new()
            .layer(on_panic)
            .service_fn(move |request| {
                let ingress = self.clone();
                // It is large, and each layer above would copy it.
                Box::pin(async move { Ok(ingress.handle(request).await) })
            })
    }

    async fn handle(&self, request: http::Request<Incoming>) -> Response {
        let (started, table) = (Instant::now(), self.table.load_full());
        let (mut head, body) = request.into_parts();
        let Some(peer) = head.extensions.remove::<Arc<Peer>>() else {
            return Refusal::unavailable("no peer").into_response();
        };
        let client =
            net::client_address(peer.address, &head.headers, &table.settings.trusted_proxies);
        let (gate, captures) = table.find(head.uri.path()).unzip();
        if gate.is_none() {
            self.unrouted_paths.note(head.uri.path());
        }
        let result = match gate.zip(captures) {
            Some(found) => self.receive(&table, found, head, body, &peer, client).await,
            None => Err(Refusal::new(
                Outcome::NotFound,
                StatusCode::NOT_FOUND,
                "there is no such route",
            )
            .because(format!(
                "no route has the path {:?}",
                // Masked first, because a secret that is cut short is no longer recognised.
                text::clip(&secret::mask(head.uri.path()), 48)
            ))),
        };
        self.conclude(gate, client.unwrap_or(peer.address), started, result)
    }

    fn conclude(
        &self,
        gate: Option<&Arc<Gate>>,
        client: IpAddr,
        started: Instant,
        result: Result<(Outcome, Response), Refusal>,
    ) -> Response {
        let counters = gate.map_or(&self.unrouted, |gate| &gate.counters);
        match result {
            Ok((outcome, response)) => {
                counters.count(outcome);
                if let Some(gate) = gate {
                    gate.acknowledgement_seconds
                        .observe(started.elapsed().as_secs_f64());
                }
                response
            }
            Err(refusal) => {
                counters.count(refusal.outcome);
                // For a sender that waits to be asked, a challenge is how every event starts.
                if refusal.outcome != Outcome::Challenged
                    && let Some(suppressed) = counters.may_log(refusal.outcome)
                {
                    let (route, event) = (
                        gate.map(|gate| &*gate.route.name),
                        refusal.event.map(tracing::field::display),
                    );
                    tracing::warn!(
                        route,
                        %client,
                        status = refusal.status.as_u16(),
                        event,
                        reason = refusal.explanation(),
                        suppressed,
                        "refused a request"
                    );
                }
                match gate.is_some_and(|gate| gate.route.provider.scheme.empty_refusals) {
                    true => refusal.into_empty_response(),
                    false => refusal.into_response(),
                }
            }
        }
    }

    async fn receive(
        &self,
        table: &Table,
        (gate, captures): (&Arc<Gate>, Captures),
        mut head: Parts,
        body: Incoming,
        peer: &Peer,
        client: Option<IpAddr>,
    ) -> Result<(Outcome, Response), Refusal> {
        let started = Instant::now();
        let (settings, route) = (&table.settings, &gate.route);
        let forbidden = || {
            Refusal::new(
                Outcome::Forbidden,
                StatusCode::FORBIDDEN,
                "this address is not allowed",
            )
        };
        let unfetched = || Refusal::unavailable("a list of addresses has not been fetched yet");
        if !settings.trusted_proxies.is_complete() {
            return Err(unfetched());
        }
        let has_allowlist = settings.addresses.has_allowlist() || route.addresses.has_allowlist();
        let client_ip = match client {
            Some(client) => client,
            None if has_allowlist => {
                return Err(
                    forbidden().because("a trusted proxy's X-Forwarded-For holds no address")
                );
            }
            None => peer.address,
        };
        match settings
            .addresses
            .judge(client_ip)
            .max(route.addresses.judge(client_ip))
        {
            Admittance::Allowed => {}
            Admittance::Unknown => return Err(unfetched()),
            Admittance::Refused => return Err(forbidden()),
        }
        if let Some(clients) = &table.clients {
            clients.check(network_of(client_ip)).map_err(|wait| {
                Refusal::rate_limited(wait).because("the client is over the server's `rate_limit`")
            })?;
        }
        if head.method == Method::HEAD {
            return Ok((Outcome::Handshake, Response::default()));
        }
        if !route.methods.contains(&head.method)
            && !route.provider.scheme.has_handshake_for(&head.method)
        {
            return Err(Refusal::method_not_allowed(&route.methods));
        }
        if head
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum::<usize>()
            > MAX_HEAD_SIZE
        {
            return Err(Refusal::new(
                Outcome::TooLarge,
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "the headers are too large",
            ));
        }
        Request::is_gzip(&head.headers).map_err(decision::refuse_encoding)?;

        let read = self
            .budget
            .read(body, route.max_body, settings.body_timeout)
            .await;
        let (body, _reservation) = read.map_err(|why| match why {
            Unread::TooLarge => Refusal::too_large(route.max_body),
            Unread::TooSlow => Refusal::new(
                Outcome::Timeout,
                StatusCode::REQUEST_TIMEOUT,
                "the body did not arrive in time",
            ),
            Unread::Crowded => Refusal::unavailable("other uploads hold all of `max_buffered`"),
            Unread::Broken => Refusal::new(
                Outcome::BadRequest,
                StatusCode::BAD_REQUEST,
                "the body was cut short or badly framed",
            ),
        })?;
        let is_proxy = settings.trusted_proxies.contains(peer.address);
        if !is_proxy {
            net::mark_untrusted_claims(&mut head.headers);
        }
        join_cookies(&mut head);
        let request = Request {
            origin: origin(&head, peer, is_proxy),
            path: head.uri.path().to_owned(),
            captures,
            query: head.uri.query().map(str::to_owned),
            method: head.method,
            headers: head.headers,
            body,
            client_ip,
            client_chain: if route.client_rule.is_some() {
                peer.client_chain.clone()
            } else {
                Vec::new()
            },
        };
        self.intake
            .take(gate, request, self.intake.enter(started))
            .await
    }

    /// Runs other heavy work in the turn of large bodies, so that one limit bounds the memory of both.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, String> {
        let done = self
            .intake
            .turns
            .compute(
                &self.operators_turns,
                Weight {
                    is_large: true,
                    has_rules: true,
                },
                work,
            )
            .await;
        done.map_err(|refusal| refusal.explanation().to_owned())
    }

    /// Takes a request that the gateway has made itself, past the checks on addresses.
    pub async fn inject(&self, gate: &Arc<Gate>, request: Request) -> Result<EventId, String> {
        let entrance = self.intake.enter(Instant::now());
        let id = entrance.id;
        self.intake
            .take(gate, request, entrance)
            .await
            .map(|_| id)
            .map_err(|refusal| refusal.explanation().to_owned())
    }
}

/// HTTP/2 may send each cookie apart, but everywhere else they are one header.
fn join_cookies(head: &mut Parts) {
    if head.version != Version::HTTP_2 {
        return;
    }
    let cookies = head.headers.get_all(header::COOKIE).into_iter();
    let cookies: Vec<_> = cookies.map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        head.headers.insert(header::COOKIE, joined);
    }
}

/// The scheme and host that the sender used, as far as can be told.
fn origin(head: &Parts, peer: &Peer, is_proxy: bool) -> String {
    let header = |name: HeaderName| {
        head.headers
            .get(name)?
            .to_str()
            .ok()?
            .split(',')
            .next()
            .map(str::trim)
    };
    let forwarded = |name| {
        is_proxy
            .then(|| header(HeaderName::from_static(name)))
            .flatten()
    };
    let is_https = forwarded("x-forwarded-proto")
        .map_or(peer.is_tls, |scheme| scheme.eq_ignore_ascii_case("https"));
    let authority = head
        .uri
        .authority()
        .and_then(|authority| authority.as_str().rsplit('@').next());
    let host = forwarded("x-forwarded-host")
        .or(authority)
        .or_else(|| header(header::HOST));
    [
        if is_https { "https://" } else { "http://" },
        host.unwrap_or("localhost"),
    ]
    .concat()
}
