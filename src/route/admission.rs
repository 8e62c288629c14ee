//! Judges one request under a route's rules. The listener, replays and the command line all ask here.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;

use super::{credentials::credentials_among, settings::Route};
use crate::{
    event::{EventId, MAX_BODY, Plan, Request, SecretId, Timestamp, Undecodable},
    json,
    provider::{
        Answer, Failure, HandshakeReply, Identity, KeyLookup, KeyNeed, Message, Provider, Stage,
    },
    rules::{self, Batch, Filters, Subject, Target},
    secret, text,
};

const MAX_LABEL: usize = 200;

pub enum Authenticity {
    /// With the secret that has matched, if one has.
    Genuine(Option<SecretId>),
    Handshake(Box<HandshakeReply>),
    Unverified(String),
    NeedsKeys(KeyNeed),
}

/// Why a genuine request's payload is not acceptable.
pub enum Invalid {
    NotJson(String),
    FailsSchema(String),
}

impl Invalid {
    pub fn into_reason(self) -> String {
        let (Self::NotJson(reason) | Self::FailsSchema(reason)) = self;
        reason
    }
}

/// A request under examination. All of it is computation, in proportion to the body's size.
pub struct Examination<'a> {
    pub(super) route: &'a Route,
    /// The route's own, or one with a tenant's secrets or the key from a handshake.
    pub(super) provider: &'a Provider,
    pub(super) request: &'a Request,
    decoded: Bytes,
    url: String,
}

impl<'a> Examination<'a> {
    pub fn new(
        route: &'a Route,
        provider: &'a Provider,
        request: &'a Request,
    ) -> Result<Self, Undecodable> {
        Self::within(route.max_body, route, provider, request)
    }

    /// For a request from the journal, which was within the limit that held when it arrived.
    pub fn of_stored(
        route: &'a Route,
        provider: &'a Provider,
        request: &'a Request,
    ) -> Result<Self, Undecodable> {
        Self::within(MAX_BODY, route, provider, request)
    }

    fn within(
        limit: usize,
        route: &'a Route,
        provider: &'a Provider,
        request: &'a Request,
    ) -> Result<Self, Undecodable> {
        Ok(Self {
            route,
            provider,
            request,
            decoded: request.decoded_body(limit)?,
            url: route.url(request),
        })
    }

    pub fn payload(&self) -> Cow<'_, [u8]> {
        self.provider.payload(self.message())
    }

    pub(super) fn message(&self) -> Message<'_> {
        Message {
            request: self.request,
            decoded: &self.decoded,
            url: &self.url,
        }
    }

    pub fn authenticate(&self, at: Timestamp, keys: &dyn KeyLookup) -> Authenticity {
        match self
            .route
            .client_rule
            .as_ref()
            .map(|rule| rule.check(&self.request.client_chain, at))
        {
            Some(Err(why)) => Authenticity::Unverified(text::printable(&why)),
            _ => self.authenticate_message(at, keys),
        }
    }

    /// The request alone, without the connection that it came on.
    pub fn authenticate_message(&self, at: Timestamp, keys: &dyn KeyLookup) -> Authenticity {
        if let Some(why) = self.provider.credentials.barred {
            return Authenticity::Unverified(why.into());
        }
        let handshake = |stage| match self.provider.handshake(self.message(), stage)? {
            Ok(reply) => Some(Authenticity::Handshake(Box::new(reply))),
            Err(why) => Some(Authenticity::Unverified(why)),
        };
        handshake(Stage::Unverified).unwrap_or_else(|| {
            match self.provider.verify(self.message(), at, keys) {
                Ok(secret) => handshake(Stage::Verified).unwrap_or(Authenticity::Genuine(secret)),
                Err(Failure::Invalid(why)) => Authenticity::Unverified(text::printable(&why)),
                Err(Failure::NeedsKeys(need)) => Authenticity::NeedsKeys(need),
            }
        })
    }

    /// Whether it is a handshake that needs no signature, and so may hold a key rather than an event.
    pub fn is_unsigned_handshake(&self) -> bool {
        self.provider
            .handshake(self.message(), Stage::Unverified)
            .is_some()
    }

    pub fn handshake_refusal(&self) -> Option<http::StatusCode> {
        self.provider.handshake_refusal(self.message())
    }

    /// Whether its sender may have Basic credentials, and be waiting to be asked for them.
    pub fn awaits_challenge(&self) -> bool {
        self.provider.scheme.takes_basic() && self.provider.is_bare(self.message())
    }

    pub fn identify(&self) -> Identity {
        self.provider.identify(self.message(), &self.payload())
    }

    pub fn validate(&self, identity: &Identity) -> Result<(), Invalid> {
        let Some(schema) = self.route.schema_for(identity.kind.as_deref()) else {
            return Ok(());
        };
        let payload = json::parse(&self.payload())
            .map_err(|why| Invalid::NotJson(format!("the payload is unusable: {why}")))?;
        schema.validate(payload).map_err(Invalid::FailsSchema)
    }

    pub fn acknowledgement(&self) -> Option<Answer> {
        self.provider
            .acknowledge(self.route.reply()?, self.message())
    }

    /// Sealing a credential may store the body decoded.
    pub fn size_to_store(&self) -> usize {
        if self.provider.has_credentials() {
            self.decoded.len().max(self.request.body.len())
        } else {
            self.request.body.len()
        }
    }

    /// The request as it is to be stored, if that differs: with its credentials sealed.
    pub fn sealed(&self, id: EventId) -> Option<Request> {
        self.provider.has_credentials().then(|| {
            let mut request = self.request.clone();
            self.provider.seal(&mut request, &self.decoded, id);
            request
        })
    }

    /// A verified request's deliveries to those `targets` that want it. Ask this of the sealed
    /// request, so that no rule can copy a credential.
    pub fn plans<'t>(
        &self,
        identity: &Identity,
        targets: impl Iterator<Item = &'t Target>,
        filters: Filters,
    ) -> Vec<Plan> {
        let kind = identity.kind.as_deref();
        let payload = self.payload();
        let subject = Subject::new(self.request, &payload);
        let (mut batch, no_batch) = (None, Batch::default());
        let mut plans = Vec::new();
        for target in targets {
            let batch = match target.events.is_empty() && target.split.is_none() {
                true => &no_batch,
                false => batch.get_or_insert_with(|| Batch {
                    items: self.provider.items(self.message(), &payload),
                }),
            };
            plans.extend(rules::plan(target, &subject, kind, batch, filters));
        }
        for plan in &mut plans {
            plan.item_kind = label(plan.item_kind.as_deref());
        }
        for failure in plans.iter_mut().filter_map(|plan| plan.failure.as_mut()) {
            let credentials = credentials_among(Some(self.route), &self.request.headers);
            *failure = secret::mask_along_with(failure, credentials).into();
        }
        plans
    }
}

/// A sender's text, made fit to be listed and indexed.
pub fn label(text: Option<&str>) -> Option<Arc<str>> {
    text.map(|text| {
        match text.len() <= MAX_LABEL && text.bytes().all(|byte| byte.is_ascii_graphic()) {
            true => text.into(),
            false => text::clip(&text::printable(&text::clip(text, MAX_LABEL)), MAX_LABEL).into(),
        }
    })
}
