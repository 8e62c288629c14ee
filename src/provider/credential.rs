//! Keeps credentials that travel in a request out of the journal.
//!
//! Before a request is stored, each credential is replaced by a seal: its HMAC under the event's
//! ID. A seal cannot be turned back, but it can be matched against the configured secrets. That
//! is how a delivery gets its credential, and how a rejected request is verified again later.

use std::{cell::Cell, cmp::Reverse, sync::LazyLock};

use bytes::Bytes;
use http::HeaderValue;
use memchr::memmem::Finder;

use secrecy::{ExposeSecret, SecretSlice};

use super::{
    Provider,
    crypto::{Hash, hmac},
    encoding::Encoding,
    form,
    scheme::{Algorithm, Check},
    source::Place,
    verify::items,
};
use crate::{
    event::{EventId, Request},
    json::{JsonPath, with_json_replaced},
};

const SEAL: &str = "postern-sealed-";

pub fn is_sealed(value: &[u8]) -> bool {
    static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(SEAL));
    value.len() > SEAL.len() + 16 && FINDER.find(value).is_some()
}

fn seal_of(credential: &[u8], id: EventId) -> String {
    format!(
        "{SEAL}{}",
        hex::encode(&hmac(Hash::Sha256, &id.to_bytes(), &[credential])[..16])
    )
}

impl Provider {
    pub fn has_credentials(&self) -> bool {
        self.credential_checks().next().is_some()
    }

    fn credential_checks(&self) -> impl Iterator<Item = (&Check, &[SecretSlice<u8>])> {
        self.checks()
            .filter(|(check, _)| check.algorithm.is_credential())
    }

    /// `None` if no credential is right, or if the scheme has only one way to show one.
    fn check_with_right_credential(&self, request: &Request) -> Option<&Check> {
        self.credential_checks().nth(1)?;
        let found = self.credential_checks().find(|(check, keys)| {
            let (written, is_right) = (written_forms(check, keys), Cell::new(false));
            self.replace(check, &mut request.clone(), |shown| {
                let equals = |ours: &String| crate::secret::equal(ours.as_bytes(), shown);
                is_right.set(is_right.get() || written.iter().any(equals));
                None
            });
            is_right.get()
        });
        found.map(|(check, _)| check)
    }

    fn is_secret_within(&self, shown: &[u8]) -> bool {
        let last_word = shown
            .rsplit(|byte| *byte == b' ')
            .next()
            .unwrap_or_default();
        let decoded = Encoding::Base64.decode(last_word).unwrap_or_default();
        self.credentials.secrets.iter().any(|secret| {
            let finder = Finder::new(secret.expose_secret());
            finder.find(shown).or(finder.find(&decoded)).is_some()
        })
    }

    /// `decoded` is the body without its content encoding.
    pub fn seal(&self, request: &mut Request, decoded: &Bytes, id: EventId) {
        let passing = self.check_with_right_credential(request);
        for (check, keys) in self.credential_checks() {
            let in_body = is_in_body(check);
            if in_body
                && request
                    .headers
                    .remove(http::header::CONTENT_ENCODING)
                    .is_some()
            {
                request.body = decoded.clone();
            }
            let unsealed = request.body.clone();
            // Beside the right credential, another party's is only a header. Sealed, it would be
            // delivered as the route's secret.
            let is_beside = !in_body && passing.is_some_and(|other| !std::ptr::eq(other, check));
            self.replace(check, request, |shown| {
                let is_foreign = is_beside && !is_sealed(shown) && !self.is_secret_within(shown);
                (!is_foreign).then(|| seal_of(shown, id))
            });
            // A body too broken to find the credential in may still hold it.
            if in_body && request.body == unsealed {
                keys.iter().for_each(|key| {
                    request.body = blank_out(&request.body, key.expose_secret()).into()
                });
            }
        }
    }

    /// Puts back each credential that is still configured. With `vouch`, for an event that was
    /// verified, one that has since been rotated out becomes the current one.
    pub fn unseal(&self, request: &mut Request, id: EventId, vouch: bool) {
        for (check, keys) in self.credential_checks() {
            let written = written_forms(check, keys);
            self.replace(check, request, |seal| {
                let same = written
                    .iter()
                    .find(|credential| seal_of(credential.as_bytes(), id).as_bytes() == seal);
                same.or(written.first().filter(|_| vouch && is_sealed(seal)))
                    .cloned()
            });
        }
    }

    /// Puts the credential back in a body that a rule has made from a verified one that held it.
    pub fn unseal_rewritten(&self, mut body: Bytes, id: EventId) -> Bytes {
        let mut checks = self.checks();
        let found = checks.find(|(check, _)| check.algorithm.is_credential() && is_in_body(check));
        let Some((check, keys)) = found else {
            return body;
        };
        let written = written_forms(check, keys);
        let is_json = serde_json::from_slice::<serde::de::IgnoredAny>(&body).is_ok();

        for credential in &written {
            let quoted = serde_json::Value::from(credential.as_str()).to_string();
            let text = if is_json {
                &quoted[1..quoted.len() - 1]
            } else {
                credential
            };
            body = replace_all(
                &body,
                seal_of(credential.as_bytes(), id).as_bytes(),
                text.as_bytes(),
            )
            .into();
        }
        // The seal of a secret that has been rotated out is known only by its place. Elsewhere such
        // a text may be anyone's.
        for place in &check.signature.from.places {
            if let Place::Json(path) = place {
                let current = |old: &[u8]| written.first().filter(|_| is_sealed(old)).cloned();
                body = with_json_replaced(&body, |body| path.all(body), current);
            }
        }
        body
    }
}

fn replace_all(text: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let mut replaced = Vec::with_capacity(text.len());
    let mut copied = 0;
    for start in Finder::new(old).find_iter(text) {
        replaced.extend_from_slice(&text[copied..start]);
        replaced.extend_from_slice(new);
        copied = start + old.len();
    }
    replaced.extend_from_slice(&text[copied..]);
    replaced
}

fn is_in_body(check: &Check) -> bool {
    let places = &check.signature.from.places;
    places.iter().any(|place| matches!(place, Place::Json(_)))
}

/// Each credential as a request has it.
fn written_forms(check: &Check, keys: &[SecretSlice<u8>]) -> Vec<String> {
    let written = keys.iter().map(|key| match check.algorithm {
        Algorithm::Basic => Encoding::Base64.encode(key.expose_secret()),
        _ => String::from_utf8_lossy(key.expose_secret()).into_owned(),
    });
    written.collect()
}

fn blank_out(body: &[u8], secret: &[u8]) -> Vec<u8> {
    replace_all(body, secret, &vec![b'*'; secret.len()])
}

impl Provider {
    /// Replaces the credential, after any prefix, wherever the check looks for one.
    fn replace(&self, check: &Check, request: &mut Request, new: impl Fn(&[u8]) -> Option<String>) {
        let prefix = check.signature.prefix.as_bytes();
        for place in &check.signature.from.places {
            let rewrite = |value: &[u8]| {
                self.reader_of(place, value)
                    .filter(|reader| std::ptr::eq(*reader, check))?;
                let (start, credential) = value.split_at(if has_prefix(check, value) {
                    prefix.len()
                } else {
                    0
                });
                Some(format!(
                    "{}{}",
                    String::from_utf8_lossy(start),
                    new(credential)?
                ))
            };

            match place {
                Place::Header(_) => {
                    let holders = request
                        .headers
                        .iter_mut()
                        .filter(|(name, _)| place.is_header(name.as_str()));
                    for (_, value) in holders {
                        if let Some(new) = rewrite(value.as_bytes())
                            .and_then(|text| HeaderValue::try_from(text).ok())
                        {
                            *value = new;
                        }
                    }
                }
                Place::Query(name) => {
                    let replace_pair = |pair: &str| {
                        let (_, value) = form::pairs(pair.as_bytes())
                            .find(|(key, _)| **key == *name.as_bytes())?;
                        Some(
                            form_urlencoded::Serializer::new(String::new())
                                .append_pair(name, &rewrite(&value)?)
                                .finish(),
                        )
                    };
                    request.query = request.query.as_deref().map(|query| {
                        let pairs = query
                            .split('&')
                            .map(|pair| replace_pair(pair).unwrap_or_else(|| pair.to_owned()));
                        pairs.collect::<Vec<_>>().join("&")
                    });
                }
                Place::Json(path) => {
                    request.body = with_json_replaced(
                        &request.body,
                        |body| json_places(check, path, body),
                        rewrite,
                    );
                }
                // A scheme that puts a credential anywhere else is refused when it is read.
                _ => {}
            }
        }
    }

    /// Of the checks that look in one place, as for Bearer and Basic, only one may seal a value.
    fn reader_of(&self, place: &Place, value: &[u8]) -> Option<&Check> {
        let looks_here = |check: &&Check| {
            check.algorithm.is_credential() && check.signature.from.places.contains(place)
        };
        let mut readers = self.scheme.checks.iter().filter(looks_here);
        let fitting = readers.clone().filter(|check| has_prefix(check, value));
        fitting
            .min_by_key(|check| Reverse(check.signature.prefix.len()))
            .or_else(|| readers.next())
    }
}

fn has_prefix(check: &Check, value: &[u8]) -> bool {
    let prefix = check.signature.prefix.as_bytes();
    value
        .get(..prefix.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

/// The values at `path`, within each item if the check has items.
pub(super) fn json_places<'j>(
    check: &Check,
    path: &JsonPath,
    body: &'j [u8],
) -> Vec<Option<&'j str>> {
    match &check.each {
        Some(each) => items(each, body)
            .into_iter()
            .flatten()
            .flat_map(|item| path.all(item.as_bytes()))
            .collect(),
        None => path.all(body),
    }
}
