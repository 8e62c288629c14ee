//! What to do with a request: all the computation between reading it and storing it.

use std::{sync::Arc, time::Duration};

use http::StatusCode;

use super::{
    gate::Gate,
    reply::{Outcome, Refusal},
    turns::Weight,
};
use crate::{
    event::{Event, EventId, Request, Timestamp, Undecodable},
    journal::{Admission, NewEvent, SingleUse},
    provider::{Answer, HandshakeReply, KeyLookup, KeyNeed, Provider},
    route::{Authenticity, Dedupe, Examination, Invalid, label},
    rules::{Filters, Respond, Target},
    tenant::Tenants,
};

/// Up to this size, verifying and compressing take less time than a hand-over to another thread.
const INLINE_SIZE: usize = 32 << 10;

pub enum Decision {
    Accept(Arc<NewEvent>, Option<Answer>, Option<Arc<Respond>>),
    /// Boxed, like all that is rare, to keep the usual request's future small.
    Decline(Box<Declined>),
    NeedsKeys(KeyNeed),
}

pub enum Declined {
    Invalid {
        event: Box<NewEvent>,
        status: StatusCode,
        reason: String,
        answer: Option<Answer>,
        single_use: Option<SingleUse>,
    },
    RateLimited(Duration, Option<SingleUse>),
    Unverified(Option<Box<NewEvent>>, String),
    Handshake(Box<HandshakeReply>),
}

impl From<Declined> for Decision {
    fn from(declined: Declined) -> Self {
        Self::Decline(Box::new(declined))
    }
}

#[derive(Clone)]
pub struct Arrival {
    pub gate: Arc<Gate>,
    pub tenants: Arc<Tenants>,
    pub provider: Arc<Provider>,
    pub request: Arc<Request>,
    pub id: EventId,
    pub at: Timestamp,
}

pub fn is_large(request: &Request) -> bool {
    request.body.len() > INLINE_SIZE || Request::is_gzip(&request.headers) == Ok(true)
}

impl Arrival {
    pub fn weight(&self) -> Weight {
        let route = &self.gate.route;
        let has_rules = route.has_schemas()
            || route.targets.iter().any(Target::has_expressions)
            || matches!(route.dedupe, Dedupe::By(_));
        Weight {
            is_large: is_large(&self.request),
            has_rules,
        }
    }

    pub fn report_differing_duplicate(&self, original: EventId, reason: &str) {
        let gate = &self.gate;
        gate.differing_duplicates.inc();
        if let Some(suppressed) = gate.counters.may_log(Outcome::Duplicate) {
            tracing::warn!(route = &*gate.route.name, event = %self.id, %original, reason, suppressed, "a duplicate is not forwarded, although it differs");
        }
    }

    pub fn decide(&self, keys: &dyn KeyLookup) -> Result<Decision, Refusal> {
        let Self {
            gate,
            provider,
            id,
            at,
            ..
        } = self;
        let route = &*gate.route;
        let examination =
            Examination::new(route, provider, &self.request).map_err(refuse_encoding)?;
        let (secret, failure) = match examination.authenticate(*at, keys) {
            Authenticity::Handshake(handshake) => return Ok(Declined::Handshake(handshake).into()),
            Authenticity::NeedsKeys(need) => return Ok(Decision::NeedsKeys(need)),
            _ if !route.methods.contains(&self.request.method)
                && !examination.is_unsigned_handshake() =>
            {
                return Err(Refusal::method_not_allowed(&route.methods));
            }
            Authenticity::Unverified(why) if let Some(status) = examination.handshake_refusal() => {
                return Err(Refusal::new(
                    Outcome::Unverified,
                    status,
                    "the handshake is not expected",
                )
                .because(why));
            }
            Authenticity::Unverified(_) if examination.awaits_challenge() => {
                return Err(Refusal::challenge());
            }
            // A refused handshake is no event, and may hold a key.
            Authenticity::Unverified(why)
                if examination.is_unsigned_handshake()
                    || !gate.may_keep_unverified(examination.size_to_store()) =>
            {
                return Ok(Declined::Unverified(None, why).into());
            }
            Authenticity::Unverified(why) => (None, Some(why)),
            Authenticity::Genuine(secret) => (secret, None),
        };
        if let Some(secret) = secret {
            gate.secret_uses.note(secret, *at);
        }
        let tenant = &self.request.captures.tenant;
        let identity = examination.identify();
        let single_use = || examination.single_use(&identity, *id, *at);
        if let Some(limiter) = gate.limiter.as_ref().filter(|_| failure.is_none())
            && let Err(wait) = limiter.check(tenant.clone())
        {
            return Ok(Declined::RateLimited(wait, single_use()).into());
        }

        let sealed = examination.sealed(*id).map(Arc::new);
        let stored = sealed.clone().unwrap_or_else(|| self.request.clone());
        let event = Event {
            secret,
            body_kept: route.body_kept,
            ..Event::arrived(*id, route.name.clone(), &stored, *at)
        };
        let rejected = |reason: &str| {
            let (kind, provider_id) = (
                label(identity.kind.as_deref()),
                label(identity.id.as_deref()),
            );
            Box::new(NewEvent::rejected(
                Event {
                    verified: failure.is_none(),
                    kind,
                    provider_id,
                    reason: Some(reason.into()),
                    ..event.clone()
                },
                stored.clone(),
            ))
        };
        if let Some(why) = &failure {
            return Ok(Declined::Unverified(Some(rejected(why)), why.clone()).into());
        }
        let answer = examination.acknowledgement();
        if let Err(invalid) = examination.validate(&identity) {
            let status = if matches!(invalid, Invalid::NotJson(_)) {
                StatusCode::BAD_REQUEST
            } else {
                StatusCode::UNPROCESSABLE_ENTITY
            };
            let reason = invalid.into_reason();
            let declined = Declined::Invalid {
                event: rejected(&reason),
                status,
                reason,
                answer,
                single_use: single_use(),
            };
            return Ok(declined.into());
        }
        let admission = Admission {
            secret,
            ..examination.admission(&identity, *id, *at)
        };
        let examination = match &sealed {
            Some(sealed) => Examination::new(route, provider, sealed).map_err(refuse_encoding)?,
            None => examination,
        };
        let mut plans = examination.plans(&identity, route.targets.iter(), Filters::Apply);
        let respond = route.await_reply(&mut plans, *at);
        self.tenants.rota.give_turns(tenant.as_ref(), &mut plans);
        Ok(Decision::Accept(
            Arc::new(NewEvent::accepted(event, stored, admission, plans)),
            answer,
            respond,
        ))
    }
}

pub fn refuse_encoding(why: Undecodable) -> Refusal {
    let (outcome, status) = match why {
        Undecodable::Unsupported => (
            Outcome::UnsupportedEncoding,
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
        ),
        Undecodable::TooLarge(_) => (Outcome::TooLarge, StatusCode::PAYLOAD_TOO_LARGE),
        Undecodable::Corrupt => (Outcome::BadRequest, StatusCode::BAD_REQUEST),
    };
    Refusal::new(outcome, status, why.to_string())
}
