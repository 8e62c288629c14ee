//! Signs a stored request under another secret, for a developer's machine.

use secrecy::SecretString;

use super::{
    Provider,
    credential::json_places,
    form,
    scheme::{Algorithm, Check},
    sign::form_with,
    source::Place,
};
use crate::{event::Request, json::with_json_replaced};

const UNSIGNED: &str = "unsigned";

impl Provider {
    /// The same scheme and options under the first of `secrets` that has its form, and which that is.
    pub fn with_first_fitting(&self, secrets: &[SecretString]) -> Result<(usize, Self), String> {
        let mut why_not = "there is no secret to sign with".to_owned();
        for (index, secret) in secrets.iter().enumerate() {
            match self.with_secret(secret.clone()) {
                Ok(provider) => return Ok((index, provider)),
                Err(why) => why_not = why,
            }
        }
        Err(why_not)
    }

    /// Removes its signatures, and keeps what they have covered. It must not be compressed.
    pub fn unsign(&self, request: &mut Request) {
        let signed = request.headers.iter().filter(|(name, _)| {
            self.scheme.signs_header(name.as_str())
                && !self.scheme.is_signature_header(name.as_str())
        });
        let signed: Vec<_> = signed
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect();
        self.strip(&mut request.headers, false);
        for (name, value) in signed {
            request.headers.entry(name).or_insert(value);
        }

        for check in &self.scheme.checks {
            blank_in_body(check, request);
        }

        let mut names = Vec::new();
        for check in &self.scheme.checks {
            let time_places = check.time.iter().flat_map(|time| &time.from.places);
            for place in check.signature.from.places.iter().chain(time_places) {
                if let Place::Query(name) = place {
                    names.push(name.as_bytes());
                }
            }
            if check.algorithm == Algorithm::Twilio {
                names.push(b"bodySHA256");
            }
        }
        request.keep_in_query(|pair| {
            !form::pairs(pair.as_bytes()).any(|(name, _)| names.contains(&&*name))
        });
    }
}

/// The fields stay, so that a new signature has a place.
fn blank_in_body(check: &Check, request: &mut Request) {
    for place in &check.signature.from.places {
        match place {
            Place::Json(path) => {
                request.body = with_json_replaced(
                    &request.body,
                    |body| json_places(check, path, body),
                    |_| Some(UNSIGNED.into()),
                )
            }
            _ => {
                if let Some(body) = form_with(request, place, UNSIGNED) {
                    request.body = body.into();
                }
            }
        }
    }
}
