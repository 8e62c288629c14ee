//! An HTTP or HTTPS URL to send requests to.

use http::{HeaderValue, Method, header};

use super::connection::Outgoing;

#[derive(Clone, PartialEq)]
pub struct Endpoint {
    pub is_https: bool,
    pub(super) host: String,
    pub(super) port: u16,
    /// What the `Host` header says.
    authority: HeaderValue,
    path: String,
    query: Option<String>,
    /// From `user:password@` in the URL.
    authorization: Option<HeaderValue>,
}

impl Endpoint {
    /// Errors never repeat the URL, which may hold a secret.
    pub fn parse(text: &str) -> Result<Self, String> {
        let url =
            url::Url::parse(text.trim()).map_err(|error| format!("this is not a URL ({error})"))?;
        let (Some(host), Some(port), "http" | "https") =
            (url.host_str(), url.port_or_known_default(), url.scheme())
        else {
            return Err("the URL must start with http:// or https://".into());
        };
        let has_user = !url.username().is_empty() || url.password().is_some();
        let authorization = has_user.then(|| {
            use base64::Engine;
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let pair: Vec<u8> = percent_encoding::percent_decode_str(&pair).collect();
            format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair))
        });
        let endpoint = Self {
            is_https: url.scheme() == "https",
            host: host.trim_matches(['[', ']']).to_owned(),
            port,
            authority: url[url::Position::BeforeHost..url::Position::AfterPort]
                .parse()
                .map_err(|_| "the URL's host is not valid")?,
            path: url.path().to_owned(),
            query: url.query().map(str::to_owned),
            authorization: authorization.and_then(|value| value.parse().ok()),
        };
        endpoint.request(Method::GET, None)?;
        Ok(endpoint)
    }

    /// Scheme and authority only: paths and queries often hold secrets.
    pub fn origin(&self) -> String {
        format!(
            "{}://{}",
            self.scheme(),
            self.authority.to_str().unwrap_or_default()
        )
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost"
            || self
                .host
                .parse::<std::net::IpAddr>()
                .is_ok_and(|address| address.is_loopback())
    }

    /// What the `Host` header says.
    pub fn authority(&self) -> &HeaderValue {
        &self.authority
    }

    /// The host and the port, even if that is the usual one.
    pub fn address(&self) -> String {
        match self.host.contains(':') {
            true => format!("[{}]:{}", self.host, self.port),
            false => format!("{}:{}", self.host, self.port),
        }
    }

    pub fn authorization(&self) -> Option<&HeaderValue> {
        self.authorization.as_ref()
    }

    /// The path, and `query` after the URL's own.
    pub fn target(&self, query: Option<&str>) -> String {
        self.target_below(None, query)
    }

    /// As [`target`](Self::target), with `subpath` after the URL's own path.
    pub fn target_below(&self, subpath: Option<&str>, query: Option<&str>) -> String {
        let path = match subpath.filter(|subpath| !subpath.is_empty()) {
            Some(subpath) => [self.path.trim_end_matches('/'), subpath].concat(),
            None => self.path.clone(),
        };
        match (self.query.as_deref(), query) {
            (Some(own), Some(more)) => format!("{path}?{own}&{more}"),
            (Some(only), None) | (None, Some(only)) => format!("{path}?{only}"),
            (None, None) => path,
        }
    }

    /// An empty request for this URL, with `query` after the URL's own.
    pub fn request(&self, method: Method, query: Option<&str>) -> Result<Outgoing, String> {
        self.request_below(method, None, query)
    }

    pub fn request_below(
        &self,
        method: Method,
        subpath: Option<&str>,
        query: Option<&str>,
    ) -> Result<Outgoing, String> {
        let mut request = Outgoing::default();
        *request.method_mut() = method;
        *request.uri_mut() = self
            .target_below(subpath, query)
            .try_into()
            .map_err(|_| "the URL's path or query is too long, or is not valid")?;
        request
            .headers_mut()
            .insert(header::HOST, self.authority.clone());
        if let Some(value) = &self.authorization {
            request
                .headers_mut()
                .insert(header::AUTHORIZATION, value.clone());
        }
        Ok(request)
    }
}
