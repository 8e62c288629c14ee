//! Events as the API shows them, with credentials masked.

use std::{net::IpAddr, sync::Arc};

use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    event::{
        Attempt, BodyKept, DeadCause, Delivery, DeliveryId, DeliveryState, DeliveryStatus,
        Disposition, EventId, HoldCause, Request, Status, Timestamp, is_sensitive,
    },
    journal::WholeEvent,
    provider::is_sealed,
    route::{Route, is_credential},
    secret::{self, MASK},
    trace::TRACER,
};

fn shown(text: &str) -> String {
    secret::mask(text).into_owned()
}

#[derive(Serialize, ToSchema)]
pub struct EventView {
    #[schema(value_type = String)]
    id: EventId,
    route: String,
    tenant: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    /// The provider's own ID for this delivery.
    provider_id: Option<String>,
    status: Status,
    #[schema(value_type = String, format = DateTime)]
    received_at: Timestamp,
    #[schema(value_type = String)]
    client_ip: IpAddr,
    verified: bool,
    /// Null unless a secret has verified it.
    secret: Option<MatchedSecret>,
    /// Why it was rejected, is dead or had to be forced, or how a duplicate differs from its original.
    reason: Option<String>,
    #[schema(value_type = Option<String>)]
    duplicate_of: Option<EventId>,
    /// As it arrived.
    body_size: u64,
    /// False once `keep_body` has removed it.
    has_body: bool,
    /// Its OpenTelemetry trace. Absent unless `[tracing]` samples it.
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<String>,
    /// The name under which it is kept beyond retention.
    bookmark: Option<String>,
    /// Only in lists: that of the delivery in the most trouble. Null if there has been none.
    #[serde(skip_serializing_if = "Option::is_none")]
    last_attempt: Option<Option<LastAttempt>>,
    deliveries: Vec<DeliveryView>,
    #[serde(flatten)]
    request: RequestView,
}

#[derive(Serialize, ToSchema)]
pub struct LastAttempt {
    upstream: String,
    #[schema(value_type = String, format = DateTime)]
    started_at: Timestamp,
    status: Option<u16>,
    error: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct MatchedSecret {
    /// As its route or its tenant shows it.
    fingerprint: String,
    /// In today's list, from 1; null if it is in none.
    position: Option<usize>,
}

/// Present only when one event is asked for, and its request is readable.
#[derive(Default, Serialize, ToSchema)]
pub struct RequestView {
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<String>,
    /// As the sender knows it, with the query.
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
    /// Pairs of name and value. Bytes that are not UTF-8 are shown as ISO 8859-1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Vec<String>>>)]
    headers: Option<Vec<(String, String)>>,
}

#[derive(Serialize, ToSchema)]
pub struct DeliveryView {
    /// As sent in `postern-delivery-id`.
    id: String,
    upstream: String,
    /// The `name` of its entry of `to`, if that has one.
    entry: Option<String>,
    /// Its number in a split batch, from 0.
    part: u32,
    status: DeliveryStatus,
    state: State,
    /// Why it is held or dead.
    cause: Option<Cause>,
    /// It has a body of its own, made by `split` or `transform`.
    rewritten: bool,
    reason: Option<String>,
    attempt_count: u32,
    #[schema(value_type = Option<String>, format = DateTime)]
    next_attempt_at: Option<Timestamp>,
    /// The first 20 and the last 80. Only when one event is asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    attempts: Option<Vec<Attempt>>,
}

/// A delivery's status, with `pending` told apart.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DeliveryState)]
enum State {
    Waiting,
    /// An attempt is under way.
    Leased,
    Held,
    Delivered,
    Dead,
    Moved,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DeliveryCause)]
enum Cause {
    RouteGone,
    EntryGone,
    GaveUp,
    Cancelled,
    RuleFailed,
    Damaged,
}

fn state_and_cause(state: &DeliveryState) -> (State, Option<Cause>) {
    match state {
        DeliveryState::Waiting(_) => (State::Waiting, None),
        DeliveryState::Leased(_) => (State::Leased, None),
        DeliveryState::Held(HoldCause::RouteGone) => (State::Held, Some(Cause::RouteGone)),
        DeliveryState::Held(HoldCause::EntryGone) => (State::Held, Some(Cause::EntryGone)),
        DeliveryState::Delivered => (State::Delivered, None),
        DeliveryState::Moved => (State::Moved, None),
        DeliveryState::Dead { cause, .. } => {
            let cause = match cause {
                DeadCause::GaveUp => Cause::GaveUp,
                DeadCause::Cancelled => Cause::Cancelled,
                DeadCause::RuleFailed => Cause::RuleFailed,
                DeadCause::Damaged => Cause::Damaged,
            };
            (State::Dead, Some(cause))
        }
    }
}

impl EventView {
    pub fn brief(whole: &WholeEvent) -> Self {
        let WholeEvent { event, deliveries } = whole;
        let mut dead = deliveries
            .iter()
            .filter(|delivery| delivery.status() == DeliveryStatus::Dead);
        Self {
            id: event.id,
            route: event.route.to_string(),
            tenant: event.tenant.as_deref().map(Into::into),
            secret: event.secret.map(|id| MatchedSecret {
                fingerprint: id.to_string(),
                position: None,
            }),
            has_body: event.body_kept != BodyKept::NoLonger,
            trace_id: TRACER
                .sampled(event.id)
                .map(|context| hex::encode(context.trace)),
            kind: event.kind.as_deref().map(Into::into),
            provider_id: event.provider_id.as_deref().map(shown),
            status: event.status(),
            received_at: event.received_at,
            client_ip: event.client_ip,
            verified: event.verified,
            reason: event
                .reason
                .as_deref()
                .or_else(|| dead.find_map(|delivery| delivery.state.reason()))
                .map(shown),
            duplicate_of: if let Disposition::DuplicateOf(original) = event.disposition {
                Some(original)
            } else {
                None
            },
            body_size: event.body_size,
            bookmark: event.bookmark.as_deref().map(Into::into),
            last_attempt: None,
            deliveries: deliveries
                .iter()
                .map(|delivery| DeliveryView::new(event.id, delivery))
                .collect(),
            request: RequestView::default(),
        }
    }

    pub fn with_last_attempt(self, last: Option<(Arc<str>, Attempt)>) -> Self {
        let last = last.map(|(upstream, attempt)| LastAttempt {
            upstream: upstream.to_string(),
            started_at: attempt.started_at,
            status: attempt.status,
            error: attempt.error,
        });
        Self {
            last_attempt: Some(last),
            ..self
        }
    }

    pub fn with_secret_position(mut self, position: Option<usize>) -> Self {
        if let Some(secret) = &mut self.secret {
            secret.position = position;
        }
        self
    }

    pub fn full(
        whole: &WholeEvent,
        attempts: Vec<Vec<Attempt>>,
        request: Option<&Request>,
        route: Option<&Route>,
    ) -> Self {
        let mut view = Self {
            request: request
                .map(|request| RequestView::new(request, route))
                .unwrap_or_default(),
            ..Self::brief(whole)
        };
        for (delivery, attempts) in view.deliveries.iter_mut().zip(attempts) {
            delivery.attempts = Some(attempts);
        }
        view
    }
}

impl DeliveryView {
    fn new(event: EventId, delivery: &Delivery) -> Self {
        let (state, cause) = state_and_cause(&delivery.state);
        let number = delivery.number;
        Self {
            id: DeliveryId { event, number }.to_string(),
            upstream: delivery.upstream.to_string(),
            entry: delivery.entry.name().map(ToString::to_string),
            part: delivery.part,
            status: delivery.status(),
            state,
            cause,
            rewritten: delivery.is_rewritten(),
            reason: delivery.state.reason().map(shown),
            attempt_count: delivery.attempts,
            next_attempt_at: delivery.next_attempt_at(),
            attempts: None,
        }
    }
}

impl RequestView {
    fn new(request: &Request, route: Option<&Route>) -> Self {
        let header = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
            if is_credential(route, name, value) {
                return (name.to_string(), MASK.to_owned());
            }
            let bytes = value.as_bytes();
            let text = String::from_utf8(bytes.to_vec())
                .unwrap_or_else(|_| bytes.iter().copied().map(char::from).collect());
            (name.to_string(), shown(&text))
        };
        let parameter = |pair: &str| match pair.split_once('=') {
            Some((name, value))
                if is_sensitive(&name.to_ascii_lowercase()) || is_sealed(value.as_bytes()) =>
            {
                format!("{name}={MASK}")
            }
            _ => pair.to_owned(),
        };
        let mut url = route.map_or_else(
            || format!("{}{}", request.origin, request.path),
            |route| route.base_url(request),
        );
        if let Some(query) = &request.query {
            url = format!(
                "{url}?{}",
                query
                    .split('&')
                    .map(parameter)
                    .collect::<Vec<_>>()
                    .join("&")
            );
        }
        Self {
            method: Some(request.method.to_string()),
            url: Some(shown(&url)),
            headers: Some(request.headers.iter().map(header).collect()),
        }
    }
}
