//! Errors as RFC 9457 problem details.

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{journal, operations, wording};

const CONTENT_TYPE: HeaderValue = HeaderValue::from_static("application/problem+json");

pub type Result<T, E = Problem> = std::result::Result<T, E>;

#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    /// Always `about:blank`: the status says what kind of problem it is.
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    pub status: u16,
    pub detail: String,
    /// Each mistake in a config that was refused.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub errors: Vec<String>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self {
            kind: "about:blank",
            title,
            status: status.as_u16(),
            detail: detail.into(),
            errors: Vec::new(),
        }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }
}

impl From<operations::Error> for Problem {
    fn from(error: operations::Error) -> Self {
        let status = match error {
            operations::Error::Invalid(_) => StatusCode::BAD_REQUEST,
            operations::Error::NotFound(_) => StatusCode::NOT_FOUND,
            operations::Error::Conflict(_) | operations::Error::RuleFails { .. } => {
                StatusCode::CONFLICT
            }
            operations::Error::KeyFetch(_) => StatusCode::BAD_GATEWAY,
            operations::Error::Damaged(_) => StatusCode::INTERNAL_SERVER_ERROR,
            operations::Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}

impl From<journal::Error> for Problem {
    fn from(error: journal::Error) -> Self {
        operations::Error::from(error).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response =
            (status, [(header::CONTENT_TYPE, CONTENT_TYPE)], Json(self)).into_response();
        let advice = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "5")),
            _ => None,
        };
        if let Some((name, value)) = advice {
            response
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

/// Turns axum's plain-text refusals of a malformed path, query or body into problem details.
pub async fn for_every_error(response: Response) -> Response {
    if response.status().as_u16() < 400
        || response.headers().get(header::CONTENT_TYPE) == Some(&CONTENT_TYPE)
    {
        return response;
    }
    let status = response.status();
    let text = axum::body::to_bytes(response.into_body(), 4096)
        .await
        .unwrap_or_default();
    Problem::new(status, wording::plain(&String::from_utf8_lossy(&text))).into_response()
}
