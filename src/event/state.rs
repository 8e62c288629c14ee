//! What is known about an event besides its bytes.

use std::{net::IpAddr, sync::Arc};

use sha2::{Digest, Sha256};

use super::{
    DeliveryStatus, DeliveryTotals, EventId, Request, SecretId, Sequence, Status, Timestamp,
};

/// A digest of a route and a provider's identity for an event, by which duplicates are recognised.
pub type MarkerKey = [u8; 16];

/// Says that an identity has been seen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Marker {
    pub key: MarkerKey,
    pub event: EventId,
    pub expires: Timestamp,
}

impl Marker {
    /// The purpose of the markers of identities.
    pub const IDENTITY: &str = "id";

    pub fn key_for(route: &str, purpose: &str, value: &str) -> MarkerKey {
        let fields = [route, "\0", purpose, "\0", value];
        let digest = fields
            .into_iter()
            .fold(Sha256::new(), Sha256::chain_update)
            .finalize();
        std::array::from_fn(|index| digest[index])
    }
}

pub fn is_bookmark_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    name.len() <= 64
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(is_allowed)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub id: EventId,
    pub sequence: Sequence,
    pub route: Arc<str>,
    pub tenant: Option<Arc<str>>,
    pub kind: Option<Arc<str>>,
    /// The provider's own ID for it.
    pub provider_id: Option<Arc<str>>,
    pub received_at: Timestamp,
    /// Retention counts from here, so an event that waited long is not removed as it settles.
    pub changed_at: Timestamp,
    pub client_ip: IpAddr,
    pub verified: bool,
    /// Its route checked no signature, so none is made for it in a provider's name.
    pub is_unsigned: bool,
    /// The one that verified it.
    pub secret: Option<SecretId>,
    pub disposition: Disposition,
    pub reason: Option<String>,
    /// As it arrived.
    pub body_size: u64,
    pub body_kept: BodyKept,
    /// The name under which an operator keeps it beyond retention.
    pub bookmark: Option<Arc<str>>,
    /// Stored bytes of its request and its state, without its deliveries.
    pub own_size: u64,
    /// Its request is stored a second time without the body, for deliveries that have their own.
    pub has_head: bool,
    /// To forget if the event is lost without having been delivered.
    pub marker: Option<Marker>,
    pub deliveries: DeliveryTotals,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disposition {
    Accepted,
    Rejected,
    DuplicateOf(EventId),
    /// Rebuilt after its state was found damaged.
    Salvaged,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BodyKept {
    ForRetention,
    UntilDelivered,
    NoLonger,
}

impl Event {
    /// An unverified, rejected event: checks that pass raise it from there.
    pub fn arrived(id: EventId, route: Arc<str>, request: &Request, at: Timestamp) -> Self {
        Self {
            client_ip: request.client_ip,
            tenant: request.captures.tenant.clone(),
            body_size: request.body.len() as u64,
            ..Self::blank(id, route, at)
        }
    }

    /// As [`arrived`](Self::arrived), with nothing known of the request.
    pub fn blank(id: EventId, route: Arc<str>, at: Timestamp) -> Self {
        Self {
            id,
            sequence: id.into(),
            route,
            tenant: None,
            secret: None,
            body_kept: BodyKept::ForRetention,
            bookmark: None,
            kind: None,
            provider_id: None,
            received_at: at,
            changed_at: at,
            client_ip: [0, 0, 0, 0].into(),
            verified: false,
            is_unsigned: false,
            disposition: Disposition::Rejected,
            reason: None,
            body_size: 0,
            own_size: 0,
            has_head: false,
            marker: None,
            deliveries: DeliveryTotals::default(),
        }
    }

    pub fn status(&self) -> Status {
        let counts = self.deliveries.all();
        let any = |status| counts.deliveries(status) > 0;
        match self.disposition {
            Disposition::Rejected => Status::Rejected,
            Disposition::DuplicateOf(_) => Status::Duplicate,
            Disposition::Salvaged => Status::Dead,
            Disposition::Accepted if any(DeliveryStatus::Pending) => Status::Pending,
            Disposition::Accepted if any(DeliveryStatus::Dead) => Status::Dead,
            Disposition::Accepted if any(DeliveryStatus::Delivered) => Status::Delivered,
            Disposition::Accepted => Status::Ignored,
        }
    }

    /// A duplicate that differs from its original may yet be wanted.
    pub fn is_body_due_to_go(&self) -> bool {
        self.body_kept == BodyKept::UntilDelivered
            && match self.status() {
                Status::Delivered => true,
                Status::Duplicate => self.verified && self.reason.is_none(),
                _ => false,
            }
    }

    /// Whether the body had gone by the time that its `stored` request was read.
    pub fn has_lost_body(&self, stored: &Request) -> bool {
        self.body_kept == BodyKept::NoLonger
            || self.body_kept == BodyKept::UntilDelivered
                && stored.body.is_empty()
                && self.body_size > 0
    }

    pub fn delivery_count(&self) -> u64 {
        self.deliveries.all().total()
    }

    /// What the event counts towards `max_size`.
    pub fn stored_size(&self) -> u64 {
        self.own_size + self.deliveries.states_size + self.deliveries.records_size
    }

    /// Whether it sits in its route's small store of requests that failed verification.
    pub fn is_unverified_reject(&self) -> bool {
        self.disposition == Disposition::Rejected && !self.verified
    }
}
