//! What the sender is told.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body_util::Full;
use serde_json::json;

use crate::{
    event::{EventId, Reply},
    provider::Answer,
};

pub type Response = http::Response<Full<Bytes>>;

/// How a request ended, as metrics and logs name it.
///
/// The order matters: `NAMES` follows it, and `Counters` sums ranges of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Accepted,
    Duplicate,
    Ignored,
    Handshake,
    Invalid,
    Unverified,
    // From here on, nothing is stored.
    Forbidden,
    NotFound,
    MethodNotAllowed,
    BadRequest,
    Timeout,
    TooLarge,
    UnsupportedEncoding,
    RateLimited,
    Unavailable,
    Challenged,
}

impl Outcome {
    pub const NAMES: [&str; 16] = [
        "accepted",
        "duplicate",
        "ignored",
        "handshake",
        "invalid",
        "unverified",
        "forbidden",
        "not_found",
        "method_not_allowed",
        "bad_request",
        "timeout",
        "too_large",
        "unsupported_encoding",
        "rate_limited",
        "unavailable",
        "challenged",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// A request that was not accepted. The sender gets `told`; only the log gets `cause`.
pub struct Refusal {
    pub outcome: Outcome,
    pub status: StatusCode,
    told: String,
    pub cause: Option<String>,
    header: Option<Box<(header::HeaderName, String)>>,
    pub event: Option<EventId>,
}

impl Refusal {
    pub fn new(outcome: Outcome, status: StatusCode, told: impl Into<String>) -> Self {
        Self {
            outcome,
            status,
            told: told.into(),
            cause: None,
            header: None,
            event: None,
        }
    }

    pub fn because(self, cause: impl Into<String>) -> Self {
        Self {
            cause: Some(cause.into()),
            ..self
        }
    }

    pub fn stored_as(self, event: Option<EventId>) -> Self {
        Self { event, ..self }
    }

    /// The same for every cause, so that a forger learns nothing.
    pub fn unverified(cause: String) -> Self {
        Self::new(
            Outcome::Unverified,
            StatusCode::UNAUTHORIZED,
            "the request could not be verified",
        )
        .because(cause)
    }

    /// Some senders give their Basic credentials only when they are asked.
    pub fn asking_for_credentials(self) -> Self {
        let challenge = r#"Basic realm="webhooks", charset="UTF-8""#;
        Self {
            header: Some(Box::new((header::WWW_AUTHENTICATE, challenge.into()))),
            ..self
        }
    }

    pub fn challenge() -> Self {
        let refusal =
            Self::unverified("the request has no credentials, and was asked for them".into());
        Self {
            outcome: Outcome::Challenged,
            ..refusal.asking_for_credentials()
        }
    }

    pub fn too_large(limit: usize) -> Self {
        Self::new(
            Outcome::TooLarge,
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is larger than this route's limit of {limit} bytes"),
        )
    }

    pub fn method_not_allowed(allowed: &[Method]) -> Self {
        let allowed: Vec<_> = allowed.iter().map(Method::as_str).chain(["HEAD"]).collect();
        let refusal = Self::new(
            Outcome::MethodNotAllowed,
            StatusCode::METHOD_NOT_ALLOWED,
            "this route does not take that method",
        );
        Self {
            header: Some(Box::new((header::ALLOW, allowed.join(", ")))),
            ..refusal
        }
    }

    pub fn rate_limited(wait: Duration) -> Self {
        Self::new(
            Outcome::RateLimited,
            StatusCode::TOO_MANY_REQUESTS,
            "too many requests",
        )
        .retry_after(wait)
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        let refusal = Self::new(
            Outcome::Unavailable,
            StatusCode::SERVICE_UNAVAILABLE,
            "the request cannot be taken now; send it again",
        );
        refusal
            .because(cause.to_string())
            .retry_after(Duration::from_secs(5))
    }

    fn retry_after(self, wait: Duration) -> Self {
        Self {
            header: Some(Box::new((
                header::RETRY_AFTER,
                (wait.as_secs_f64().ceil() as u64).max(1).to_string(),
            ))),
            ..self
        }
    }

    pub fn explanation(&self) -> &str {
        self.cause.as_deref().unwrap_or(&self.told)
    }

    pub fn into_empty_response(self) -> Response {
        let mut response = self.into_response().map(|_| Full::default());
        response.headers_mut().remove(header::CONTENT_TYPE);
        response
    }

    pub fn into_response(self) -> Response {
        let error = match self.outcome {
            Outcome::Challenged => Outcome::Unverified,
            other => other,
        };
        let mut body = json!({ "error": error.name(), "message": self.told });
        if let Some(id) = self.event.filter(|_| self.outcome != Outcome::Unverified) {
            body["id"] = id.to_string().into();
        }
        let mut response = json_response(self.status, body.to_string());
        if let Some((name, Ok(value))) = self.header.map(|header| (header.0, header.1.try_into())) {
            response.headers_mut().insert(name, value);
        }
        response
    }
}

fn json_response(status: StatusCode, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/json"),
    );
    response
}

/// The fallback of an entry with `respond` that names none.
pub fn no_reply(id: EventId, is_empty: bool) -> Reply {
    let mut reply = Reply {
        status: StatusCode::GATEWAY_TIMEOUT,
        headers: HeaderMap::new(),
        body: Bytes::new(),
    };
    if !is_empty {
        let body = json!({ "error": "no_reply", "message": "the service gave no reply in time", "id": id });
        reply.body = body.to_string().into();
        reply.headers.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/json"),
        );
    }
    reply
}

pub fn from_answer(answer: Answer) -> Response {
    let mut response = Response::new(answer.body.into());
    (*response.status_mut(), *response.headers_mut()) = (answer.status, answer.headers);
    response
}

/// `{"id": …}`, or the provider's own reply with the ID in a header.
pub fn acknowledgement(id: EventId, own: Option<Answer>) -> Response {
    let Some(answer) = own else {
        return json_response(
            StatusCode::OK,
            [r#"{"id":""#, &id.to_string(), r#""}"#].concat(),
        );
    };
    let mut response = from_answer(answer);
    if let Ok(id) = HeaderValue::try_from(id.to_string()) {
        response.headers_mut().insert("postern-event-id", id);
    }
    response
}
