//! Signs requests from the description that verifies them.

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use secrecy::{ExposeSecret, SecretSlice};

use super::{
    Provider, credential,
    encoding::Encoding,
    form, jwt,
    layout::Signature,
    message::{Message, Scope},
    scheme::{Algorithm, Check},
    source::{Place, Source},
    steps::Step,
    verify::{Miss, items},
};
use crate::{
    event::{EventId, Request, Timestamp},
    json::with_json_replaced,
};

const DEFAULT_SAMPLE: &str = r#"{"id":"{id}","type":"postern.test"}"#;

impl Provider {
    /// Removes the headers that hold signatures and signed times. Credentials stay if
    /// `keep_credentials`: they say nothing about the body, so they still fit a changed one.
    pub fn strip(&self, headers: &mut HeaderMap, keep_credentials: bool) {
        let checks = self
            .scheme
            .checks
            .iter()
            .filter(|check| !(keep_credentials && check.algorithm.is_credential()));
        let sources: Vec<&Source> = checks
            .flat_map(|check| {
                [
                    Some(&check.signature.from),
                    check.time.as_ref().map(|time| &time.from),
                ]
            })
            .flatten()
            .collect();
        // Several providers also send older or sibling signatures that no check reads.
        let is_sibling = |name: &str| !sources.is_empty() && name.contains("signature");
        let is_signature =
            |name: &str| is_sibling(name) || sources.iter().any(|source| source.names_header(name));
        let doomed: Vec<_> = headers
            .keys()
            .filter(|name| is_signature(name.as_str()))
            .cloned()
            .collect();
        for name in doomed {
            headers.remove(name);
        }
    }

    /// An unsigned request such as the provider would send to `path`.
    pub fn sample(&self, path: &str, now: Timestamp) -> Request {
        let sample = &self.scheme.sample;
        let id = EventId::generate().to_string();
        let format = self
            .scheme
            .checks
            .iter()
            .find_map(|check| Some(check.time.as_ref()?.format))
            .unwrap_or_default();
        let fill = |text: &str| {
            text.replace("{id}", &id)
                .replace("{time}", &format.write(now))
        };
        let mut headers = HeaderMap::new();
        headers.insert(
            http::header::CONTENT_TYPE,
            HeaderValue::from_static("application/json"),
        );
        for (name, value) in &sample.headers {
            set_header(&mut headers, name, &fill(value));
        }
        Request {
            method: self
                .scheme
                .methods
                .first()
                .and_then(|method| method.parse().ok())
                .unwrap_or(Method::POST),
            origin: String::new(),
            path: path.to_owned(),
            captures: Default::default(),
            query: sample.query.as_deref().map(fill),
            headers,
            body: fill(sample.body.as_deref().unwrap_or(DEFAULT_SAMPLE)).into(),
            client_ip: std::net::Ipv4Addr::LOCALHOST.into(),
            client_chain: Vec::new(),
        }
    }

    /// Signs an uncompressed request for `url`, which has no query, as the provider would.
    /// A value that belongs in the body replaces the one that is there.
    pub fn sign(&self, request: &mut Request, url: &str, now: Timestamp) -> Result<(), String> {
        if self.scheme.checks.is_empty() {
            return Ok(());
        }
        let is_usable = |(check, keys): &(&Check, &[SecretSlice<u8>])| {
            let message = Message {
                request,
                decoded: &request.body,
                url,
            };
            !keys.is_empty() && self.scope(message).unmet(&check.when).is_none()
        };
        let usable = self.checks().find(is_usable);
        let (check, keys) =
            usable.ok_or("only the provider can sign for this route: it has no shared secret")?;
        prepare(check, request);
        if let Some(time) = &check.time
            && let Some(Place::Json(path)) = time.from.places.first()
        {
            request.body = with_json_replaced(
                &request.body,
                |body| path.all(body),
                |_| Some(time.format.write(now)),
            );
        }

        let url = request
            .query
            .as_ref()
            .map_or(url.to_owned(), |query| format!("{url}?{query}"));
        let unsigned = request.clone();
        let scope = self.scope(Message {
            request: &unsigned,
            decoded: &unsigned.body,
            url: &url,
        });
        let parts = check.each.as_ref().map_or(vec![Some(scope.json)], |each| {
            items(each, scope.json)
                .into_iter()
                .map(|item| item.map(str::as_bytes))
                .collect()
        });
        let mut for_body = Vec::new();
        for json in parts.into_iter().flatten() {
            for (source, value) in signed_values(
                check,
                &[(&keys[0], None)],
                Scope { json, ..scope },
                now,
                None,
            )? {
                let in_form = source
                    .places
                    .iter()
                    .find_map(|place| form_with(request, place, &value));
                if let Some(body) = in_form {
                    request.body = body.into();
                    continue;
                }
                match source.places.first() {
                    Some(Place::Header(name)) => set_header(&mut request.headers, name, &value),
                    Some(Place::Query(name)) => add_to_query(request, name, &value),
                    Some(Place::Json(_)) if *source == check.signature.from => for_body.push(value),
                    Some(Place::Json(_)) => {}
                    _ => return Err(format!("cannot put a value in the {source}")),
                }
            }
        }
        if let Some(Place::Json(path)) = check.signature.from.places.first() {
            let mut signatures = for_body.into_iter();
            request.body = with_json_replaced(
                &request.body,
                |body| credential::json_places(check, path, body),
                |_| signatures.next(),
            );
            if request.body == unsigned.body && !check.algorithm.is_credential() {
                return Err(format!(
                    "the body needs a {} to hold the signature",
                    check.signature.from
                ));
            }
        }
        Ok(())
    }

    /// Adds Standard Webhooks headers, with one signature for each of this provider's secrets.
    pub fn sign_standard(&self, id: &str, body: &[u8], now: Timestamp, headers: &mut HeaderMap) {
        let Some((check, keys)) = self.checks().next() else {
            return;
        };
        let time = now.seconds().to_string();
        let text = [id.as_bytes(), b".", time.as_bytes(), b".", body];
        let signatures = keys
            .iter()
            .filter_map(|key| check.algorithm.sign(key.expose_secret(), &text));
        let mut listed: Vec<_> = signatures
            .map(|bytes| format!("v1,{}", Encoding::Base64.encode(&bytes)))
            .collect();
        // The provider's own signatures stay if they are for this very ID and time.
        let has =
            |name: &str, value: &str| headers.get(name).is_some_and(|present| present == value);
        if has("webhook-id", id) && has("webhook-timestamp", &time) {
            listed.extend(
                headers
                    .get("webhook-signature")
                    .and_then(|value| value.to_str().ok())
                    .map(str::to_owned),
            );
        }
        set_header(headers, "webhook-id", id);
        set_header(headers, "webhook-timestamp", &time);
        set_header(headers, "webhook-signature", &listed.join(" "));
    }
}

/// Gives a request whatever the signed text needs and the sample does not have.
fn prepare(check: &Check, request: &mut Request) {
    for (name, value) in &check.headers {
        set_header(&mut request.headers, name, value);
    }
    for source in check.text.sources() {
        let present = source
            .headers()
            .any(|name| request.headers.contains_key(name));
        if let Some(name) = source.headers().next().filter(|_| !present) {
            set_header(&mut request.headers, name, &EventId::generate().to_string());
        }
    }
    if check.algorithm == Algorithm::Twilio && !request.is_form() {
        use sha2::Digest;
        add_to_query(
            request,
            "bodySHA256",
            &hex::encode(sha2::Sha256::digest(&request.body)),
        );
    }
}

/// A key to sign with, and which of the original's signatures it has made.
pub(super) type Signer<'k> = (&'k SecretSlice<u8>, Option<usize>);

/// The texts for the time's place and the signature's, which lists one for each key. In a refresh,
/// `original` is what the signature's place held.
pub(super) fn signed_values<'c>(
    check: &'c Check,
    signers: &[Signer<'_>],
    scope: Scope<'_>,
    now: Timestamp,
    original: Option<&[u8]>,
) -> Result<Vec<(&'c Source, String)>, String> {
    let field = &check.signature;
    let time = check
        .time
        .as_ref()
        .map(|time| (time, time.format.write(now)));
    let scope = Scope {
        time: time.as_ref().map(|(_, written)| written.as_bytes()),
        ..scope
    };
    let earlier = original.and_then(|value| field.entries(value).next());

    let mut signatures = Vec::new();
    for &(key, slot) in signers {
        let key = key.expose_secret();
        let signature = match check.algorithm {
            Algorithm::Token => Some(String::from_utf8_lossy(key).into_owned()),
            Algorithm::Basic => Some(Encoding::Base64.encode(key)),
            Algorithm::Jwt if original.is_some() && !earlier.is_some_and(jwt::is_timed) => None,
            Algorithm::Jwt => jwt::issue(&check.jwt, scope, earlier, key, now),
            _ => {
                let expected = check.expected(scope, key).map_err(Miss::into_reason)?;
                expected.first().map(|bytes| field.encoding.encode(bytes))
            }
        };
        let entry = field.prefix.clone() + &signature.ok_or("this request cannot be signed")?;
        signatures.push(Signature { entry, slot });
    }

    let mut time = time.map(|(time, written)| (&time.from, format!("{}{written}", time.prefix)));
    let beside = time
        .take_if(|(source, _)| **source == field.from)
        .map(|(_, entry)| entry);
    let listed = check.lay_out(original, beside.as_deref(), signatures);
    Ok(time.into_iter().chain([(&field.from, listed)]).collect())
}

/// The body with a new value in a form's field, or in the JSON that such a field holds.
pub(super) fn form_with(request: &Request, place: &Place, value: &str) -> Option<Vec<u8>> {
    let Place::Form(name) = place.origin() else {
        return None;
    };
    let Place::Derived(_, steps) = place else {
        return form::with_value(request, name, value);
    };
    let [Step::Json(path)] = &steps[..] else {
        return None;
    };
    let old = form::values(request, &request.body, name).pop()?;
    let new = with_json_replaced(&old, |json| path.all(json), |_| Some(value.into()));
    form::with_value(request, name, std::str::from_utf8(&new).ok()?)
}

fn header_name(pattern: &str) -> Option<HeaderName> {
    pattern.replace('*', "1").parse().ok()
}

fn set_header(headers: &mut HeaderMap, name: &str, value: &str) {
    if let (Some(name), Ok(value)) = (header_name(name), HeaderValue::from_bytes(value.as_bytes()))
    {
        headers.insert(name, value);
    }
}

fn add_to_query(request: &mut Request, name: &str, value: &str) {
    let query = request.query.take().unwrap_or_default();
    request.query = Some(
        form_urlencoded::Serializer::for_suffix(query, 0)
            .append_pair(name, value)
            .finish(),
    );
}
