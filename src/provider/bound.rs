//! A scheme bound to a route's keys. Verifying, signing and handshakes add their methods to it.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc, time::Duration};

use secrecy::{ExposeSecret, SecretSlice, SecretString};
use sha2::{Digest, Sha256};

use super::{
    encoding::Encoding,
    form,
    keys::KnownKey,
    message::{Message, Scope},
    scheme::{Algorithm, Check, Scheme},
    source::Place,
};
use crate::{event::SecretId, json};

/// What a route gives its scheme.
#[derive(Clone, Default)]
pub struct Credentials {
    pub secrets: Vec<SecretString>,
    pub public_keys: Vec<KnownKey>,
    pub jwks_url: Option<String>,
    pub options: BTreeMap<String, String>,
    pub tolerance: Option<Duration>,
    /// Why no request is genuine, whatever it shows. A route with tenants has only this of its own.
    pub barred: Option<&'static str>,
}

/// A scheme bound to one route's keys and options.
pub struct Provider {
    pub scheme: Arc<Scheme>,
    pub credentials: Credentials,
    /// For each check, the keys that the secrets give, in the order of the secrets.
    pub(super) derived: Vec<Vec<SecretSlice<u8>>>,
}

impl Provider {
    /// Fails if a secret is not in the form that the scheme needs.
    pub fn new(scheme: Arc<Scheme>, credentials: Credentials) -> Result<Self, String> {
        let scheme = scheme.with_options(&credentials.options);
        let is_only_basic = scheme
            .checks
            .iter()
            .all(|check| check.algorithm == Algorithm::Basic || !check.algorithm.takes_secret());
        let mut derived = Vec::new();
        for check in &scheme.checks {
            let mut keys = Vec::new();
            for secret in credentials
                .secrets
                .iter()
                .filter(|_| check.algorithm.takes_secret())
            {
                let before = keys.len();
                keys.extend(check.keys_from(secret).map(SecretSlice::from));
                match check.algorithm {
                    _ if keys.len() > before => {}
                    // It serves for the scheme's other checks.
                    Algorithm::Basic if !is_only_basic => {}
                    Algorithm::Basic => {
                        return Err("for Basic authentication the secret is user:password".into());
                    }
                    _ => {
                        let expected = check.key.first().map_or("text", |form| form.expected());
                        return Err(format!(
                            "this provider's secret is {expected}, and this one is not"
                        ));
                    }
                }
            }
            derived.push(keys);
        }
        Ok(Self {
            scheme,
            credentials,
            derived,
        })
    }

    /// The same provider with the key that a handshake delivered.
    pub fn with_secret(&self, secret: SecretString) -> Result<Self, String> {
        Self::new(
            self.scheme.clone(),
            Credentials {
                secrets: vec![secret],
                ..self.credentials.clone()
            },
        )
    }

    pub fn secret_ids(&self) -> impl Iterator<Item = SecretId> {
        self.credentials
            .secrets
            .iter()
            .map(|secret| SecretId::of(secret.expose_secret()))
    }

    /// The secret that gave the check its key at this index.
    pub(super) fn secret_of_key(&self, check: &Check, index: usize) -> Option<SecretId> {
        let secrets = &self.credentials.secrets;
        let owner = match &secrets[..] {
            [only] => only,
            _ => secrets
                .iter()
                .flat_map(|secret| check.keys_from(secret).map(move |_| secret))
                .nth(index)?,
        };
        Some(SecretId::of(owner.expose_secret()))
    }

    /// Whether its key has to come from a handshake.
    pub fn awaits_key(&self) -> bool {
        self.scheme.adopts_key() && self.credentials.secrets.is_empty()
    }

    pub(super) fn checks(&self) -> impl Iterator<Item = (&Check, &[SecretSlice<u8>])> {
        self.scheme
            .checks
            .iter()
            .zip(self.derived.iter().map(Vec::as_slice))
    }

    pub(super) fn scope<'a>(&'a self, message: Message<'a>) -> Scope<'a> {
        Scope {
            message,
            body: if self.scheme.signs_decoded_body {
                message.decoded
            } else {
                &message.request.body
            },
            json: message.decoded,
            options: &self.credentials.options,
            time: None,
            time_from: None,
            secret: None,
            challenge: None,
            text: None,
        }
    }

    /// The JSON that schemas and rules see: what the scheme's `payload` or `form_payload` names, or
    /// else the body, or a form's fields as an object.
    pub fn payload<'a>(&self, message: Message<'a>) -> Cow<'a, [u8]> {
        let wrapped = self.scheme.payload.as_ref();
        if let Some(Ok(inner)) = wrapped.map(|source| self.scope(message).value(source)) {
            return inner.into_owned().into();
        }
        let body = message.decoded;
        let field = self.scheme.form_payload.as_deref();
        if let Some(inner) = field.and_then(|name| form::values(message.request, body, name).pop())
        {
            return inner;
        }
        form::plain_payload(message.request, body)
    }

    /// The delivery's ID, the event type and the single-use value, where the request has them.
    pub fn identify(&self, message: Message<'_>, payload: &[u8]) -> Identity {
        let scope = Scope {
            json: payload,
            ..self.scope(message)
        };
        Identity {
            id: scope.label(&self.scheme.id, true),
            kind: scope.label(&self.scheme.kind, false),
            single_use: self.single_use(message).and_then(Result::ok),
        }
    }

    /// What tells one event from another: its ID, and whatever else the scheme says it takes.
    /// It may parse the payload, so ask only of a verified request.
    pub fn distinguish(&self, id: &str, message: Message<'_>, payload: &[u8]) -> String {
        let scheme = &self.scheme;
        if scheme.id_scope.is_empty() && !scheme.id_content {
            return id.to_owned();
        }
        let scope = Scope {
            json: payload,
            ..self.scope(message)
        };
        let mut hasher = Sha256::new();
        for source in &scheme.id_scope {
            // A sender's signature may not cover these differences, so they must make no new event.
            let mut values = scope.values(source);
            values.retain(|value| !value.is_empty());
            values.dedup();
            hasher.update((values.len() as u64).to_be_bytes());
            for value in values {
                hasher.update((value.len() as u64).to_be_bytes());
                hasher.update(value);
            }
        }
        if scheme.id_content {
            hasher.update(self.content_digest(payload));
        }
        [id, "\0", &Encoding::Hex.encode(&hasher.finalize())].concat()
    }

    /// The same for an event and its retries.
    pub fn content_digest(&self, payload: &[u8]) -> [u8; 32] {
        json::content_digest(payload, &self.scheme.retry_changes)
    }

    /// Read exactly as verification reads it, so that no other value can stand in for the signed one.
    pub(super) fn single_use(&self, message: Message<'_>) -> Option<Result<String, String>> {
        let text = self.scope(message).text(self.scheme.single_use.as_ref()?);
        Some(text.map(hex::encode).map_err(|lack| lack.to_string()))
    }

    /// The JSON text and the type of each item, if the provider sends batches.
    pub fn items<'p>(
        &self,
        message: Message<'_>,
        payload: &'p [u8],
    ) -> Vec<(Option<&'p str>, Option<String>)> {
        let scope = Scope {
            json: payload,
            ..self.scope(message)
        };
        let mut labelled =
            (self.scheme.kind.iter()).map(|template| (template, scope.item_labels(template)));
        let Some((template, types)) =
            labelled.find(|(_, labels)| labels.iter().any(Option::is_some))
        else {
            return Vec::new();
        };
        let path = template
            .sources()
            .into_iter()
            .find_map(|source| match source.places.first() {
                Some(Place::Json(path)) => path.to_last_elements(),
                _ => None,
            });
        let texts = path
            .map(|path| path.all(payload))
            .filter(|texts| texts.len() == types.len());
        let texts = texts.unwrap_or_else(|| vec![None; types.len()]);
        texts.into_iter().zip(types).collect()
    }
}

impl Check {
    fn keys_from(&self, secret: &SecretString) -> impl Iterator<Item = Vec<u8>> {
        let secret = secret.expose_secret();
        let fits = self.algorithm != Algorithm::Basic || secret.contains(':');
        self.key
            .iter()
            .filter_map(move |form| form.derive(secret).filter(|_| fits))
    }
}

#[derive(Debug, Default)]
pub struct Identity {
    pub id: Option<String>,
    pub kind: Option<String>,
    pub single_use: Option<String>,
}
