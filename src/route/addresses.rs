//! Which client addresses may send.

use std::net::IpAddr;

use crate::net::Networks;

#[derive(Clone)]
pub struct AddressRules {
    pub allow: Option<Networks>,
    pub deny: Networks,
}

/// Ordered from the mildest, so that `max` gives the stricter of two.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Admittance {
    Allowed,
    /// It depends on a list that has not been fetched yet.
    Unknown,
    Refused,
}

impl AddressRules {
    pub fn judge(&self, client: IpAddr) -> Admittance {
        match &self.allow {
            _ if self.deny.contains(client) => Admittance::Refused,
            Some(allow) if !allow.contains(client) => match allow.is_complete() {
                true => Admittance::Refused,
                false => Admittance::Unknown,
            },
            _ if !self.deny.is_complete() => Admittance::Unknown,
            _ => Admittance::Allowed,
        }
    }

    pub fn has_allowlist(&self) -> bool {
        self.allow.is_some()
    }
}
