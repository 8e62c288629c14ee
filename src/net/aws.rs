//! Signs requests to AWS, with fixed keys or those from its standard sources.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use aws_config::{
    Region, default_provider::credentials::DefaultCredentialsChain,
    environment::EnvironmentVariableRegionProvider, meta::region::RegionProviderChain,
    profile::ProfileFileRegionProvider, provider_config::ProviderConfig,
};
use aws_credential_types::{
    Credentials,
    provider::{ProvideCredentials, error::CredentialsError},
};
use aws_sigv4::{
    http_request::{SignableBody, SignableRequest, SigningSettings, sign},
    sign::v4,
};
use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn},
    orchestrator::{HttpRequest, HttpResponse},
    result::ConnectorError,
};
use aws_smithy_types::body::SdkBody;
use bytes::Bytes;
use http::{HeaderName, HeaderValue, header};
use tokio::{sync::Mutex, time::Instant};

use super::{
    blocking::allowing_blocking,
    client::Pool,
    connection::Outgoing,
    dial::{Dialer, Transport},
    endpoint::Endpoint,
    trust::Trust,
};
use crate::text::error_chain;

/// Keys are looked up again this often, since a file may have changed, and this long before they expire.
const RENEWAL: Duration = Duration::from_secs(300);
const SOONEST_RENEWAL: Duration = Duration::from_secs(10);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_FETCHED: usize = 64 << 10;

pub enum Keys {
    Fixed(Credentials),
    /// The environment, the shared files, web identity, the container, and last the instance.
    Standard {
        profile: Option<String>,
    },
}

pub struct Signer {
    service: &'static str,
    region: String,
    source: Box<dyn ProvideCredentials>,
    /// With the time to look for newer ones.
    cached: Mutex<Option<(Credentials, Instant)>>,
}

impl Signer {
    /// `way` is that to the service.
    pub async fn new(
        service: &'static str,
        region: Option<String>,
        keys: Keys,
        transport: &Transport,
    ) -> Result<Self, String> {
        let transport = transport.clone();
        let client = http_client_fn(move |settings, _| {
            let limits = settings.connect_timeout().zip(settings.read_timeout());
            let timeout = limits.map_or(FETCH_TIMEOUT, |(connect, read)| connect + read);
            SharedHttpConnector::new(Fetcher {
                transport: transport.clone(),
                timeout,
            })
        });
        let config = ProviderConfig::without_region().with_http_client(client);
        let mut regions = ProfileFileRegionProvider::builder().configure(&config);
        let mut sources = DefaultCredentialsChain::builder().configure(config);
        if let Keys::Standard {
            profile: Some(name),
        } = &keys
        {
            regions = regions.profile_name(name);
            sources = sources.profile_name(name);
        }
        let regions = RegionProviderChain::first_try(EnvironmentVariableRegionProvider::new())
            .or_else(regions.build());
        let region = match region {
            Some(name) => Region::new(name),
            None => allowing_blocking(regions.region())
                .await
                .ok_or("no AWS region is known; set `aws.region`")?,
        };
        Ok(Self {
            service,
            region: region.to_string(),
            source: match keys {
                Keys::Fixed(keys) => Box::new(keys),
                Keys::Standard { .. } => Box::new(sources.region(region).build().await),
            },
            cached: Mutex::default(),
        })
    }

    /// Covers `body`, and the headers that the request has so far.
    pub async fn sign(
        &self,
        server: &Endpoint,
        request: &mut Outgoing,
        body: &[u8],
    ) -> Result<(), String> {
        fn failed(error: impl fmt::Display) -> String {
            format!("the request cannot be signed: {error}")
        }
        let identity = self.keys().await?.into();
        let parameters = v4::SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name(self.service)
            .time(SystemTime::now())
            .settings(SigningSettings::default())
            .build()
            .map_err(failed)?;
        // The library panics at a value that no header can hold.
        let keys = identity.data::<Credentials>().ok_or("there are no keys")?;
        for text in [keys.access_key_id(), &self.region]
            .into_iter()
            .chain(keys.session_token())
        {
            HeaderValue::from_str(text).map_err(failed)?;
        }
        let url = format!("{}{}", server.origin(), request.uri());
        let headers = request.headers().iter();
        let headers =
            headers.filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        let signable = SignableRequest::new(
            request.method().as_str(),
            url,
            headers,
            SignableBody::Bytes(body),
        );
        let signed = sign(signable.map_err(failed)?, &parameters.into()).map_err(failed)?;
        signed.into_parts().0.apply_to_request_http1x(request);
        Ok(())
    }

    /// If new ones cannot be had, the old ones serve until they expire.
    async fn keys(&self) -> Result<Credentials, String> {
        let mut cached = self.cached.lock().await;
        let usable = cached
            .clone()
            .filter(|(keys, _)| !time_left(keys).is_zero());
        if let Some((keys, _)) = usable.as_ref().filter(|(_, due)| Instant::now() < *due) {
            return Ok(keys.clone());
        }
        let (keys, wait) = match (
            allowing_blocking(self.source.provide_credentials()).await,
            usable,
        ) {
            (Ok(keys), _) => {
                let wait = time_left(&keys).saturating_sub(RENEWAL);
                (keys, wait.clamp(SOONEST_RENEWAL, RENEWAL))
            }
            (Err(_), Some((old, _))) => (old, SOONEST_RENEWAL),
            (Err(CredentialsError::CredentialsNotLoaded(_)), None) => {
                return Err(
                    "no AWS keys were found in the config or in AWS's standard sources".into(),
                );
            }
            (Err(error), None) => {
                return Err(format!("cannot get AWS keys: {}", error_chain(&error)));
            }
        };
        *cached = Some((keys.clone(), Instant::now() + wait));
        Ok(keys)
    }
}

fn time_left(keys: &Credentials) -> Duration {
    let Some(expiry) = keys.expiry() else {
        return Duration::MAX;
    };
    expiry.duration_since(SystemTime::now()).unwrap_or_default()
}

/// Makes the calls by which AWS's library gets keys.
#[derive(Clone)]
struct Fetcher {
    transport: Transport,
    timeout: Duration,
}

impl Fetcher {
    async fn fetch(self, call: HttpRequest) -> Result<HttpResponse, String> {
        let endpoint = Endpoint::parse(call.uri())?;
        let method = call
            .method()
            .parse()
            .map_err(|_| "the method is not valid")?;
        let mut request = endpoint.request(method, None)?;
        for (name, value) in call.headers() {
            if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), value.parse()) {
                request.headers_mut().insert(name, value);
            }
        }
        let body = Bytes::copy_from_slice(call.body().bytes().unwrap_or_default());
        if request.method() != http::Method::GET {
            request
                .headers_mut()
                .insert(header::CONTENT_LENGTH, body.len().into());
        }
        *request.body_mut() = body.into();
        // The container's and the instance's keys are on plain HTTP, and no proxy can reach them.
        let transport = match self.transport {
            Transport::Proxy(proxy) if endpoint.is_https => Transport::Proxy(proxy),
            _ => Transport::Direct,
        };
        let trust = Trust::default();
        let pool = Pool::new(endpoint, Dialer { transport, trust });
        let reply = pool.fetch(request, self.timeout, MAX_FETCHED).await?;
        let mut response = http::Response::new(SdkBody::from(reply.body));
        *response.status_mut() = reply.status;
        *response.headers_mut() = reply.headers;
        response
            .try_into()
            .map_err(|_| "the reply has a bad header".into())
    }
}

impl HttpConnector for Fetcher {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let fetched = self.clone().fetch(request);
        HttpConnectorFuture::new(async {
            fetched.await.map_err(|why| ConnectorError::io(why.into()))
        })
    }
}

impl fmt::Debug for Fetcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Fetcher")
    }
}
