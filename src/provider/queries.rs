//! Tells what a valid scheme takes and signs.

use super::{
    keys::KnownKey,
    scheme::{Algorithm, Check, Scheme},
};

impl Scheme {
    pub fn takes_secret(&self) -> bool {
        self.checks
            .iter()
            .any(|check| check.algorithm.takes_secret() && check.jwt_allows(true))
    }

    pub fn takes_public_key(&self) -> bool {
        self.checks
            .iter()
            .any(|check| check.algorithm.takes_public_key() && check.jwt_allows(false))
    }

    pub fn takes(&self, key: &KnownKey) -> bool {
        self.checks.iter().any(|check| {
            check.algorithm.fits(&key.key) && (check.jwt.chain.is_none() || key.subject.is_some())
        })
    }

    /// Whether a key set at a URL can serve in place of `public_key`.
    pub fn takes_jwks(&self) -> bool {
        self.takes_public_key()
            && !self.names_its_key()
            && self.checks.iter().all(|check| check.jwt.chain.is_none())
    }

    /// Whether each request says where its key is.
    pub fn names_its_key(&self) -> bool {
        self.checks.iter().any(|check| check.certificate.is_some())
    }

    pub fn signs_time(&self) -> bool {
        self.checks
            .iter()
            .any(|check| check.time.is_some() || check.algorithm == Algorithm::Jwt)
    }

    pub fn limits_age(&self) -> bool {
        self.checks.iter().any(Check::limits_age)
    }

    pub fn signs_url(&self) -> bool {
        self.checks.iter().any(Check::signs_url)
    }

    pub fn takes_basic(&self) -> bool {
        self.checks.iter().any(|check| {
            check.algorithm == Algorithm::Basic
                && check.signature.from.names_header("authorization")
        })
    }

    pub fn signs_header(&self, name: &str) -> bool {
        self.checks
            .iter()
            .any(|check| check.text.uses(|place| place.is_header(name)))
    }

    pub fn is_signature_header(&self, name: &str) -> bool {
        self.checks
            .iter()
            .any(|check| check.signature.from.names_header(name))
    }

    /// Whether a header holds a token that would let its reader pose as the provider.
    pub fn is_secret_header(&self, name: &str) -> bool {
        let is_reusable = |check: &&Check| {
            check.algorithm.is_credential()
                || check.algorithm == Algorithm::Jwt && check.jwt.body_hash.is_none()
        };
        self.checks
            .iter()
            .filter(is_reusable)
            .any(|check| check.signature.from.names_header(name))
    }
}

impl Check {
    fn jwt_allows(&self, symmetric: bool) -> bool {
        let algorithms = &self.jwt.algorithms;
        algorithms.is_empty()
            || algorithms
                .iter()
                .any(|name| name.starts_with("HS") == symmetric)
    }
}
