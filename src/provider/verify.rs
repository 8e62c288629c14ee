//! Decides whether a request is genuine, and says why not without giving anything away.

use std::{cell::Cell, cmp::Ordering, sync::Arc};

use secrecy::{ExposeSecret, SecretSlice};
use subtle::ConstantTimeEq;

use super::{
    Provider, catalog,
    encoding::{Encoding, TimeFormat, entries},
    key_api::KeyCall,
    keys::KnownKey,
    message::{Lack, Message, Scope},
    scheme::{Algorithm, Check, KeyApi, TimeField},
    source::{Place, Source},
    twilio,
};
use crate::{
    event::{SecretId, Timestamp},
    text::clip,
    units::format_duration,
};

/// DocuSign's 100 keys are the most that any provider sends.
const MAX_SIGNATURES: usize = 128;
/// Each public-key signature costs a pass over the body, so far fewer are allowed.
const MAX_PUBLIC_KEY_SIGNATURES: usize = 8;
const MAX_TIMES: usize = 4;

#[derive(Debug, PartialEq)]
pub enum Failure {
    Invalid(String),
    /// The verdict depends on keys that are not at hand. Fetch them and ask again.
    NeedsKeys(KeyNeed),
}

#[derive(Clone, Debug)]
pub struct KeyNeed {
    /// The keys are cached under it.
    pub url: String,
    /// The `kid` that must be among them.
    pub id: Option<String>,
    /// The request named the URL, rather than the config.
    pub named_by_sender: bool,
    /// How to ask, if a plain GET will not do.
    pub call: Option<Arc<KeyCall>>,
}

impl PartialEq for KeyNeed {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

impl PartialOrd for KeyNeed {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (&self.url, &self.id).partial_cmp(&(&other.url, &other.id))
    }
}

/// Keys that have been fetched. An empty list means that the server has none to give.
pub trait KeyLookup {
    fn find(&self, need: &KeyNeed) -> Option<Arc<[KnownKey]>>;
}

/// Why one check failed. Of several, the one that got furthest explains the request best.
#[derive(PartialEq, PartialOrd)]
pub(super) enum Miss {
    Inapplicable(String),
    Absent(String),
    Malformed(String),
    Mismatch(String),
    /// Well signed, but not acceptable.
    Refused(String),
    Keys(KeyNeed),
}

impl Miss {
    pub(super) fn into_reason(self) -> String {
        match self {
            Self::Inapplicable(why)
            | Self::Absent(why)
            | Self::Malformed(why)
            | Self::Mismatch(why)
            | Self::Refused(why) => why,
            Self::Keys(_) => "the signer's keys have not been fetched".into(),
        }
    }
}

/// One check about to be made.
pub(super) struct Trial<'a> {
    pub provider: &'a Provider,
    pub check: &'a Check,
    pub secrets: &'a [SecretSlice<u8>],
    pub now: Timestamp,
    pub lookup: &'a dyn KeyLookup,
    /// The index of the first of `secrets` that has matched.
    pub matched: Cell<Option<usize>>,
}

impl Provider {
    /// `Ok` means genuine. It holds the secret that matched, or `None` if no secret was involved.
    pub fn verify(
        &self,
        message: Message<'_>,
        now: Timestamp,
        lookup: &dyn KeyLookup,
    ) -> Result<Option<SecretId>, Failure> {
        if let Some(why) = self.credentials.barred {
            return Err(Failure::Invalid(why.into()));
        }
        if self.scheme.checks.is_empty() {
            return Ok(None);
        }
        if self.could_be_signed_challenge(message) {
            return Err(Failure::Invalid(
                "the body is a handshake token, whose signature anyone can ask for".into(),
            ));
        }
        let mut best: Option<Miss> = None;
        for (check, secrets) in self.checks() {
            if secrets.is_empty() && !self.has_public_keys_for(check) {
                continue;
            }
            let trial = Trial {
                provider: self,
                check,
                secrets,
                now,
                lookup,
                matched: Cell::new(None),
            };
            match trial.run(self.scope(message)) {
                Ok(()) => {
                    self.single_use(message)
                        .transpose()
                        .map_err(Failure::Invalid)?;
                    return Ok(trial
                        .matched
                        .get()
                        .and_then(|index| self.secret_of_key(check, index)));
                }
                Err(miss) if best.as_ref().is_none_or(|best| miss > *best) => best = Some(miss),
                Err(_) => {}
            }
        }
        Err(match best {
            None if self.scheme.adopts_key() => Failure::Invalid(
                "the route has no key yet: the provider's handshake delivers it".into(),
            ),
            None => Failure::Invalid("the tenant has no secret or key yet".into()),
            Some(Miss::Keys(need)) => Failure::NeedsKeys(need),
            Some(Miss::Absent(why)) => {
                Failure::Invalid(match catalog::lookalikes(&message.request.headers) {
                    Some(names) => format!("{why}; the headers look like those of {names}"),
                    None => why,
                })
            }
            Some(other) => Failure::Invalid(other.into_reason()),
        })
    }

    /// Whether it has no signature or credential at all.
    pub fn is_bare(&self, message: Message<'_>) -> bool {
        let scope = self.scope(message);
        (self.scheme.checks.iter()).all(|check| scope.values(&check.signature.from).is_empty())
    }

    fn has_public_keys_for(&self, check: &Check) -> bool {
        let credentials = &self.credentials;
        let fetches = credentials.jwks_url.is_some()
            || check.certificate.is_some()
            || self.key_api().is_some();
        check.algorithm.takes_public_key() && (fetches || !credentials.public_keys.is_empty())
    }

    /// The scheme's, if the route has what it takes to ask it.
    pub fn key_api(&self) -> Option<&KeyApi> {
        let options = &self.credentials.options;
        self.scheme
            .key_api
            .as_ref()
            .filter(|api| api.options().all(|name| options.contains_key(name)))
    }

    /// Applies the scheme's rule for URLs that a request names, and returns the one to fetch.
    pub(super) fn trusted_url(&self, text: &[u8]) -> Result<String, String> {
        let text = String::from_utf8_lossy(text);
        let url = url::Url::parse(&text).map_err(|_| "is not a URL")?;
        let plain = url.username().is_empty() && url.password().is_none();
        let rest = &url[url::Position::BeforeHost..url::Position::AfterPath];
        let trusted = self
            .scheme
            .trusted_urls
            .as_ref()
            .is_some_and(|rule| rule.matches(rest.as_bytes()));
        match url.scheme() {
            "https" if plain && trusted => Ok(url[..url::Position::AfterQuery].to_owned()),
            "https" => Err(format!(
                "names {}, which this provider does not use",
                clip(rest, 120)
            )),
            _ => Err("is not an https URL".into()),
        }
    }
}

impl<'a> Trial<'a> {
    fn run(&self, scope: Scope<'a>) -> Result<(), Miss> {
        let check = self.check;
        if let Some(source) = scope.unmet(&check.when) {
            return Err(Miss::Inapplicable(format!(
                "the {source} is missing or has an unknown value"
            )));
        }
        let unmatched = || {
            let mut patterns = check.matches.iter();
            let found = patterns.find(|(source, pattern)| {
                !scope
                    .value(source)
                    .is_ok_and(|value| pattern.matches(&value))
            });
            found.map(|(source, _)| source)
        };
        let unmet = scope
            .unmet(&check.require)
            .or_else(|| scope.unmet_given(&check.require_if_given));
        if let Some(source) = unmet.or_else(unmatched) {
            return Err(Miss::Mismatch(format!(
                "the {source} is missing or is not the one this route accepts"
            )));
        }
        let Some(each) = &check.each else {
            return self.run_once(scope);
        };
        let items = items(each, scope.json);
        if items.is_empty() || items.contains(&None) {
            return Err(Miss::Absent(format!("the {each} is missing")));
        }
        items.into_iter().flatten().try_for_each(|item| {
            self.run_once(Scope {
                json: item.as_bytes(),
                ..scope
            })
        })
    }

    fn run_once(&self, scope: Scope<'a>) -> Result<(), Miss> {
        let field = &self.check.signature;
        let values = scope.values(&field.from);
        if values.iter().all(|value| value.is_empty()) {
            return Err(Miss::Absent(format!("the {} is missing", field.from)));
        }
        let costly = self.check.algorithm.takes_public_key();
        let limit = if costly {
            MAX_PUBLIC_KEY_SIGNATURES
        } else {
            MAX_SIGNATURES
        };
        let found = values.iter().flat_map(|value| field.entries(value));
        let found: Vec<&[u8]> = found.take(limit + 1).collect();
        if found.is_empty() {
            return Err(Miss::Malformed(format!(
                "the {} has no entry that starts with `{}`",
                field.from, field.prefix
            )));
        }
        if found.len() > limit {
            return Err(Miss::Malformed(format!(
                "the {} holds more than {limit} signatures",
                field.from
            )));
        }
        match self.check.algorithm {
            Algorithm::Token | Algorithm::Basic => self.credential(&found),
            // Of a repeated field, the upstream may read another.
            Algorithm::Jwt
                if field.from.headers().next().is_none()
                    && values.iter().any(|value| *value != values[0]) =>
            {
                Err(Miss::Malformed(Lack::Conflicting(&field.from).to_string()))
            }
            Algorithm::Jwt => self.jwt(scope, found[0]),
            _ => {
                let signatures: Vec<_> = found
                    .iter()
                    .filter_map(|entry| field.encoding.decode(entry))
                    .collect();
                if signatures.is_empty() {
                    return Err(Miss::Malformed(format!(
                        "the signature in the {} is not {}",
                        field.from,
                        field.encoding.name()
                    )));
                }
                match &self.check.time {
                    Some(time) => self.timed(scope, time, &signatures),
                    None => self.signed(scope, &signatures),
                }
            }
        }
    }

    pub fn any_secret(&self, matches: impl Fn(&[u8]) -> bool) -> bool {
        let found = self
            .secrets
            .iter()
            .position(|secret| matches(secret.expose_secret()));
        self.matched.set(found);
        found.is_some()
    }

    /// Every credential shown must be right, since the upstream may read any of them.
    fn credential(&self, shown: &[&[u8]]) -> Result<(), Miss> {
        let is_ours = |shown: &&[u8]| {
            let decoded = match self.check.algorithm {
                Algorithm::Basic => Encoding::Base64.decode(shown).unwrap_or_default(),
                _ => shown.to_vec(),
            };
            self.any_secret(|secret| crate::secret::equal(secret, &decoded))
        };
        if shown.iter().all(is_ours) {
            return Ok(());
        }
        Err(Miss::Mismatch(format!(
            "the credential in the {} is not the route's secret",
            self.check.signature.from
        )))
    }

    /// The age is judged last, so that "stale" is only ever said of a genuine request.
    fn timed(
        &self,
        scope: Scope<'a>,
        field: &'a TimeField,
        signatures: &[Vec<u8>],
    ) -> Result<(), Miss> {
        let value = scope
            .value(&field.from)
            .map_err(|lack| Miss::Malformed(lack.to_string()))?;
        let mut outcome = Err(Miss::Malformed(format!(
            "the {} holds no readable time",
            field.from
        )));
        for written in entries(&value, &field.split, &field.prefix).take(MAX_TIMES) {
            let Some(time) = field.format.read(written) else {
                continue;
            };
            let result = self
                .signed(
                    Scope {
                        time: Some(written),
                        time_from: Some(&field.from),
                        ..scope
                    },
                    signatures,
                )
                .and_then(|()| self.fresh(time, field.format));
            if result.is_ok() {
                return result;
            }
            if result > outcome {
                outcome = result;
            }
        }
        outcome
    }

    fn fresh(&self, signed: Timestamp, format: TimeFormat) -> Result<(), Miss> {
        let Some(tolerance) = self.provider.credentials.tolerance else {
            return Ok(());
        };
        let (gap, direction) = match signed <= self.now {
            true => (self.now.since(signed), "old"),
            false => (signed.since(self.now), "in the future"),
        };
        // In the scheme's own unit, as the providers' SDKs count.
        if gap <= tolerance || format == TimeFormat::Seconds && gap.as_secs() <= tolerance.as_secs()
        {
            return Ok(());
        }
        Err(Miss::Refused(format!(
            "the signature is right but stale: its time is {} ({} s) {direction}, and the tolerance is {}",
            format_duration(gap),
            gap.as_secs(),
            format_duration(tolerance)
        )))
    }

    fn signed(&self, scope: Scope<'_>, signatures: &[Vec<u8>]) -> Result<(), Miss> {
        let check = self.check;
        let any_equals = |expected: &[u8]| {
            signatures
                .iter()
                .any(|signature| bool::from(signature.ct_eq(expected)))
        };
        let incomplete = |lack: Lack<'_>| Miss::Malformed(lack.to_string());
        let mut genuine = false;
        for (index, secret) in self.secrets.iter().enumerate() {
            let expected = check.expected(scope, secret.expose_secret())?;
            if expected.iter().any(|expected| any_equals(expected)) && !genuine {
                genuine = true;
                self.matched.set(Some(index));
            }
        }
        if check.algorithm.takes_public_key() {
            let text = scope.text(&check.text).map_err(incomplete)?;
            let id = check
                .key_id
                .as_ref()
                .and_then(|source| scope.value(source).ok());
            let id = id.as_deref().map(String::from_utf8_lossy);
            genuine = self.public_keys(scope, id.as_deref())?.iter().any(|known| {
                signatures
                    .iter()
                    .any(|signature| check.algorithm.verifies(&known.key, &text, signature))
            });
        }
        if genuine {
            return Ok(());
        }
        let mut why = format!(
            "the signature in the {} does not match: the key is wrong, or the request was altered",
            check.signature.from
        );
        if check.signs_url() {
            let url = clip(scope.message.url.split('?').next().unwrap_or_default(), 200);
            why += &format!(
                ". The URL is signed too and was taken to be {url}; if the sender used another, set `public_url`"
            );
        }
        Err(Miss::Mismatch(why))
    }

    /// Pinned keys stand in for fetched ones, but the rule on the URL holds either way.
    pub fn public_keys(&self, scope: Scope<'_>, id: Option<&str>) -> Result<Vec<KnownKey>, Miss> {
        let credentials = &self.provider.credentials;
        let url = match &self.check.certificate {
            Some(source) => {
                let written = scope
                    .value(source)
                    .map_err(|lack| Miss::Malformed(lack.to_string()))?;
                let url = self
                    .provider
                    .trusted_url(&written)
                    .map_err(|why| Miss::Mismatch(format!("the {source} {why}")))?;
                // A query would let a sender make any number of URLs for one certificate.
                let url = url.split('?').next().unwrap_or_default();
                if url.ends_with('/') {
                    return Err(Miss::Mismatch(format!(
                        "the {source} names no certificate file"
                    )));
                }
                Some(url.to_owned())
            }
            None => credentials.jwks_url.clone(),
        };
        let need = match (url, self.provider.key_api()) {
            _ if !credentials.public_keys.is_empty() => None,
            (Some(url), _) => Some(KeyNeed {
                url,
                id: id.map(str::to_owned),
                named_by_sender: self.check.certificate.is_some(),
                call: None,
            }),
            (None, Some(api)) => {
                let call = api
                    .call(id, &credentials.options)
                    .map_err(Miss::Malformed)?;
                Some(KeyNeed {
                    url: format!("{}#{}", call.url, id.unwrap_or_default()),
                    id: None,
                    named_by_sender: true,
                    call: Some(Arc::new(call)),
                })
            }
            (None, None) => None,
        };
        let fetched = need
            .map(|need| self.lookup.find(&need).ok_or(Miss::Keys(need)))
            .transpose()?;
        let keys = fetched.as_deref().unwrap_or(&credentials.public_keys);
        let usable: Vec<_> = keys
            .iter()
            .filter(|key| key.answers_to(id) && key.is_valid_at(self.now))
            .cloned()
            .collect();
        if usable.is_empty() {
            return Err(Miss::Mismatch(
                "the request's signing key is unknown, or its certificate has expired".into(),
            ));
        }
        Ok(usable)
    }
}

impl Check {
    /// The signatures that a holder of `secret` might have made. The usual one comes first.
    pub(super) fn expected(&self, scope: Scope<'_>, secret: &[u8]) -> Result<Vec<Vec<u8>>, Miss> {
        if self.algorithm == Algorithm::Twilio {
            return twilio::signatures(scope, secret).map_err(Miss::Mismatch);
        }
        let scope = Scope {
            secret: Some(secret),
            time_from: self.time.as_ref().map(|time| &time.from),
            ..scope
        };
        let text = scope
            .pieces(&self.text)
            .map_err(|lack| Miss::Malformed(lack.to_string()))?;
        Ok(self.algorithm.sign(secret, &text).into_iter().collect())
    }

    pub(super) fn limits_age(&self) -> bool {
        let expires = self.jwt.required.iter().any(|claim| claim == "exp");
        self.time.is_some() || self.jwt.checks_age || expires
    }

    pub(super) fn signs_url(&self) -> bool {
        let is_url = Place::is_url;
        let in_claims = self
            .jwt
            .claims
            .values()
            .flat_map(|allowed| &allowed.0)
            .any(|claim| claim.uses(is_url));
        self.algorithm == Algorithm::Twilio || self.text.uses(is_url) || in_claims
    }
}

/// The JSON text of each item that `each` names.
pub(super) fn items<'j>(each: &Source, json: &'j [u8]) -> Vec<Option<&'j str>> {
    match each.places.as_slice() {
        [Place::Json(path)] => path.all(json),
        _ => Vec::new(),
    }
}
