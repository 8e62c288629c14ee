//! Gets public keys from the network, at a rate that no sender can raise.

use std::{
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use http::{HeaderValue, Method, header};
use lru::LruCache;
use parking_lot::Mutex;
use secrecy::ExposeSecret;

use super::{
    KeyLookup, KeyNeed,
    key_api::{Client, KeyCall},
    keys::{self, KnownKey},
};
use crate::net::{ClientAuth, Dialer, Endpoint, Grant, Pool, Reply, TokenSource, USER_AGENT};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DOCUMENT: usize = 256 << 10;
const CACHED_URLS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// Keys are fetched again after this long, so that withdrawn ones stop working.
const FRESH_FOR: Duration = Duration::from_secs(3600);
/// While the key server is down, known keys keep working this long.
const USABLE_FOR: Duration = Duration::from_secs(24 * 3600);
/// The least time between two fetches of one URL.
const COOLDOWN: Duration = Duration::from_secs(5);
/// For URLs that senders name and that have not given a key before.
const NEW_URLS: Quota = Quota::per_minute(std::num::NonZeroU32::new(12).unwrap());

/// One route's fetched keys.
pub struct KeyCache {
    dialer: Dialer,
    documents: Mutex<Documents>,
    /// One fetch at a time, so that a burst of requests shares it.
    turn: Arc<tokio::sync::Mutex<()>>,
    new_urls: DefaultDirectRateLimiter,
    /// By a digest of the client's settings. Providers ration tokens, so a made-up key ID must not cost one.
    tokens: Mutex<LruCache<[u8; 32], Arc<TokenSource>>>,
}

/// Failures are kept apart, so that made-up URLs cannot push real keys out.
struct Documents {
    keys: LruCache<String, (Arc<[KnownKey]>, Instant)>,
    tried: LruCache<Fetch, (Instant, Result<(), String>)>,
}

/// Tenants share a URL's keys, but not the failures that their own credentials cause.
#[derive(Hash, PartialEq, Eq)]
struct Fetch {
    url: String,
    caller: Option<[u8; 32]>,
}

impl Fetch {
    fn of(need: &KeyNeed) -> Self {
        Self {
            url: need.url.clone(),
            caller: need.call.as_deref().map(KeyCall::caller),
        }
    }
}

/// The keys that one request's fetch settled on.
pub struct Fetched(Arc<[KnownKey]>);

impl KeyLookup for Fetched {
    fn find(&self, _: &KeyNeed) -> Option<Arc<[KnownKey]>> {
        Some(self.0.clone())
    }
}

impl KeyLookup for KeyCache {
    fn find(&self, need: &KeyNeed) -> Option<Arc<[KnownKey]>> {
        let mut documents = self.documents.lock();
        documents.holding(need, FRESH_FOR).or_else(|| {
            documents.recent_outcome(need)?;
            documents.holding(need, USABLE_FOR)
        })
    }
}

impl Documents {
    /// That of the last fetch, while it is too soon for another.
    fn recent_outcome(&self, need: &KeyNeed) -> Option<&Result<(), String>> {
        let (at, outcome) = self.tried.peek(&Fetch::of(need))?;
        (at.elapsed() < COOLDOWN).then_some(outcome)
    }

    fn holding(&mut self, need: &KeyNeed, max_age: Duration) -> Option<Arc<[KnownKey]>> {
        let (keys, fetched) = self.keys.get(&need.url)?;
        let has_key = keys.iter().any(|key| key.answers_to(need.id.as_deref()));
        (has_key && fetched.elapsed() < max_age).then(|| keys.clone())
    }
}

impl KeyCache {
    pub fn new(dialer: Dialer) -> Arc<Self> {
        let documents = Documents {
            keys: LruCache::new(CACHED_URLS),
            tried: LruCache::new(CACHED_URLS),
        };
        Arc::new(Self {
            dialer,
            documents: Mutex::new(documents),
            turn: Default::default(),
            new_urls: RateLimiter::direct(NEW_URLS),
            tokens: Mutex::new(LruCache::new(CACHED_URLS)),
        })
    }

    /// Takes over which URLs have given keys, so that made-up ones cannot keep those from being
    /// fetched again. The keys themselves are left behind.
    pub fn remember_urls_of(&self, former: &Self) {
        let urls = Vec::from_iter(
            former
                .documents
                .lock()
                .keys
                .iter()
                .map(|(url, _)| url.clone()),
        );
        let mut documents = self.documents.lock();
        for url in urls.into_iter().rev() {
            documents.keys.put(url, (Arc::new([]), Instant::now()));
        }
    }

    /// Fails if it cannot be known now which keys are good, which is not the sender's fault.
    pub async fn fetch(self: &Arc<Self>, need: &KeyNeed) -> Result<Fetched, String> {
        let busy = |_| "another key fetch is still under way".to_owned();
        let turn = tokio::time::timeout(TIMEOUT, self.turn.clone().lock_owned())
            .await
            .map_err(busy)?;
        if let Some(keys) = self.find(need) {
            return Ok(Fetched(keys));
        }
        let (recent, known) = {
            let documents = self.documents.lock();
            (
                documents.recent_outcome(need).cloned(),
                documents.keys.contains(&need.url),
            )
        };
        if let Some(outcome) = recent {
            return outcome.map(|()| Fetched(Arc::new([])));
        }
        if need.named_by_sender && !known && self.new_urls.check().is_err() {
            return Err(
                "too many new certificate URLs or key IDs were named in the last minute".into(),
            );
        }

        // In a task of its own, or a sender could reset its stream to wipe out the cooldown.
        let (cache, need) = (self.clone(), need.clone());
        let refresh = async move {
            let _turn = turn;
            cache.refresh(&need).await
        };
        tokio::spawn(refresh)
            .await
            .map_err(|_| "fetching the keys was broken off")?
    }

    async fn refresh(&self, need: &KeyNeed) -> Result<Fetched, String> {
        let downloaded = self.download(need).await;
        let mut documents = self.documents.lock();
        documents.tried.put(
            Fetch::of(need),
            (Instant::now(), downloaded.clone().map(drop)),
        );
        match downloaded {
            Ok(keys) if keys.is_empty() => {
                documents.keys.pop(&need.url);
                Ok(Fetched(keys))
            }
            Ok(keys) => {
                documents
                    .keys
                    .put(need.url.clone(), (keys.clone(), Instant::now()));
                Ok(Fetched(keys))
            }
            Err(why) => documents.holding(need, USABLE_FOR).map(Fetched).ok_or(why),
        }
    }

    async fn download(&self, need: &KeyNeed) -> Result<Arc<[KnownKey]>, String> {
        let failed = |why: String| format!("cannot get the provider's keys: {why}");
        let reply = match &need.call {
            Some(call) => self.ask(call).await,
            None => self.get(&need.url).await,
        };
        let reply = reply.map_err(failed)?;
        match reply.status.as_u16() {
            200 if reply.complete => {}
            200 => return Err(failed("the reply is too large or too slow".into())),
            404 | 410 if need.named_by_sender => return Ok(Arc::new([])),
            400..500
                if need
                    .call
                    .as_ref()
                    .is_some_and(|call| call.means_unknown(&reply.body)) =>
            {
                return Ok(Arc::new([]));
            }
            status @ (400 | 401 | 403) if need.call.is_some() => {
                return Err(failed(format!(
                    "the key server answered {status}; check the credentials in the route's `options`"
                )));
            }
            status => return Err(failed(format!("the key server answered {status}"))),
        }
        if let Some(call) = &need.call {
            return Ok(call.keys_in(&reply.body).map_err(failed)?.into());
        }
        let text = String::from_utf8_lossy(&reply.body);
        // Only a certificate will do here: a bare key could be any text that the host echoes.
        let is_certificate = |key: &KnownKey| key.validity.is_some();
        let keys = keys::parse(&text).map_err(failed)?;
        Ok(keys
            .into_iter()
            .filter(|key| !need.named_by_sender || is_certificate(key))
            .collect())
    }

    /// Confirms a subscription. The URL has passed the scheme's rule and its request was verified.
    pub async fn visit(&self, url: &str) -> Result<(), String> {
        match self.get(url).await?.status {
            status if status.is_success() => Ok(()),
            status => Err(format!("the provider answered {status}")),
        }
    }

    async fn get(&self, url: &str) -> Result<Reply, String> {
        let pool = Pool::new(Endpoint::parse(url)?, self.dialer.clone());
        let request = pool.endpoint.request(Method::GET, None)?;
        pool.fetch(request, TIMEOUT, MAX_DOCUMENT).await
    }

    async fn ask(&self, call: &KeyCall) -> Result<Reply, String> {
        let pool = Pool::new(private_endpoint(&call.url)?, self.dialer.clone());
        let request = |authorization: Option<HeaderValue>| {
            let mut request = pool.endpoint.request(Method::GET, None)?;
            if let Some(json) = &call.json {
                *request.method_mut() = Method::POST;
                *request.body_mut() = json.expose_secret().to_owned().into();
                request.headers_mut().insert(
                    header::CONTENT_TYPE,
                    HeaderValue::from_static("application/json"),
                );
            }
            request.headers_mut().insert(header::USER_AGENT, USER_AGENT);
            request
                .headers_mut()
                .extend(authorization.map(|value| (header::AUTHORIZATION, value)));
            Ok::<_, String>(request)
        };
        let send = async |authorization| {
            pool.fetch(request(authorization)?, TIMEOUT, MAX_DOCUMENT)
                .await
        };
        let Some(client) = &call.client else {
            return send(None).await;
        };
        let (source, deadline) = (
            self.token_source(client)?,
            tokio::time::Instant::now() + TIMEOUT,
        );
        let token = source.token(deadline).await?;
        let reply = send(Some(token.authorization.clone())).await?;
        if reply.status == http::StatusCode::UNAUTHORIZED
            && let Ok(another) = source.replace(&token, deadline).await
        {
            return send(Some(another.authorization)).await;
        }
        Ok(reply)
    }

    fn token_source(&self, client: &Client) -> Result<Arc<TokenSource>, String> {
        let endpoint = private_endpoint(&client.token_url)?;
        let create = || {
            Arc::new(TokenSource::new(Grant {
                endpoint,
                dialer: self.dialer.clone(),
                client_id: client.id.clone(),
                client_secret: client.secret.clone(),
                client_auth: ClientAuth::Basic,
                scope: client.scope.clone(),
                audience: None,
            }))
        };
        Ok(self
            .tokens
            .lock()
            .get_or_insert(client.digest(), create)
            .clone())
    }
}

/// Credentials go to it, and keys come from it.
fn private_endpoint(url: &str) -> Result<Endpoint, String> {
    let endpoint = Endpoint::parse(url)?;
    if !endpoint.is_https && !endpoint.is_loopback() {
        return Err("the key API's URL is not https".into());
    }
    Ok(endpoint)
}
