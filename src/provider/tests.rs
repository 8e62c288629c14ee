//! Every preset against its vectors, and the properties that hold between signing and verifying.

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use proptest::{prelude::*, test_runner::RngSeed};
use serde::Deserialize;

use super::{encoding::Encoding, keys::KnownKey, scheme::Algorithm, source::Place, *};
use crate::event::{EventId, Request, Timestamp};

#[derive(Deserialize)]
struct Vector {
    name: String,
    secret: Option<String>,
    public_key: Option<String>,
    #[serde(default)]
    options: BTreeMap<String, String>,
    method: String,
    url: String,
    headers: Vec<(String, String)>,
    body_base64: String,
    now: i64,
    valid: bool,
}

struct Offline;

impl KeyLookup for Offline {
    fn find(&self, _: &KeyNeed) -> Option<Arc<[KnownKey]>> {
        None
    }
}

fn vectors(preset: &str) -> Vec<Vector> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/vectors/{preset}.json"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn signing_presets() -> Vec<&'static str> {
    preset_names()
        .into_iter()
        .filter(|name| *name != "none")
        .collect()
}

impl Vector {
    fn provider(&self, name: &str) -> Provider {
        let scheme = Arc::new(
            Scheme::from_table(preset_table(name).unwrap())
                .unwrap_or_else(|error| panic!("{name}: {error:?}")),
        );
        let defaults = scheme
            .options
            .iter()
            .filter_map(|(name, option)| Some((name.clone(), option.default.clone()?)));
        let credentials = Credentials {
            barred: None,
            secrets: self
                .secret
                .iter()
                .map(|secret| secret.as_str().into())
                .collect(),
            public_keys: self
                .public_key
                .iter()
                .flat_map(|key| keys::parse(key).unwrap())
                .collect(),
            jwks_url: None,
            options: defaults.chain(self.options.clone()).collect(),
            tolerance: scheme.tolerance,
        };
        Provider::new(scheme, credentials).unwrap()
    }

    fn request(&self) -> Request {
        Request {
            method: self.method.parse().unwrap(),
            query: self.url.split_once('?').map(|(_, query)| query.to_owned()),
            headers: self
                .headers
                .iter()
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect(),
            ..Request::for_tests(
                &Encoding::Base64
                    .decode(self.body_base64.as_bytes())
                    .unwrap(),
            )
        }
    }
}

fn verdict(
    provider: &Provider,
    request: &Request,
    base_url: &str,
    now: Timestamp,
) -> Result<(), Failure> {
    let url = request
        .query
        .as_ref()
        .map_or(base_url.to_owned(), |query| format!("{base_url}?{query}"));
    provider
        .verify(
            Message {
                request,
                decoded: &request.decoded_body(1 << 20).unwrap(),
                url: &url,
            },
            now,
            &Offline,
        )
        .map(drop)
}

fn base(url: &str) -> &str {
    url.split('?').next().unwrap()
}

#[test]
fn every_preset_agrees_with_its_vectors() {
    let (mut count, mut wrong) = (0, Vec::new());
    for name in signing_presets() {
        for vector in vectors(name) {
            let (provider, request) = (vector.provider(name), vector.request());
            let verdict = verdict(
                &provider,
                &request,
                base(&vector.url),
                Timestamp::from_seconds(vector.now),
            );
            let takes_method = provider.scheme.methods.contains(&vector.method);
            let agrees = match &verdict {
                Ok(()) => vector.valid && takes_method,
                Err(Failure::Invalid(why)) => {
                    !vector.valid
                        && vector
                            .secret
                            .as_ref()
                            .is_none_or(|secret| !why.contains(secret))
                }
                Err(Failure::NeedsKeys(_)) => false,
            };
            if !agrees {
                wrong.push(format!("{name}, {}: {verdict:?}", vector.name));
            }
            count += 1;
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert_eq!((signing_presets().len(), count), (154, 1582));
}

/// The headers' values, with `#` for each time or signature.
fn layout(headers: &http::HeaderMap) -> String {
    let changing =
        regex::Regex::new(r"\d{4}-\d\d-\d\dT[0-9:.+Z-]+|[A-Za-z0-9+/_-]{10,}=*").unwrap();
    let values = headers.values().map(|value| value.to_str().unwrap());
    changing
        .replace_all(&Vec::from_iter(values).join("\n"), "#")
        .into()
}

fn entry_count(layout: &str) -> usize {
    layout.matches('#').count()
}

#[test]
fn a_refreshed_request_verifies_a_year_later() {
    let [mut refreshed, mut same_layout] = [(); 2].map(|()| std::collections::BTreeSet::new());
    for name in signing_presets() {
        for vector in vectors(name).into_iter().filter(|vector| vector.valid) {
            let (provider, mut request) = (vector.provider(name), vector.request());
            let later = Timestamp::from_seconds(vector.now + 365 * 86_400);
            let mut headers = request.headers.clone();
            provider.refresh(
                Message {
                    request: &request,
                    decoded: &request.body,
                    url: &vector.url,
                },
                None,
                later,
                &mut headers,
            );
            if std::mem::replace(&mut request.headers, headers) != request.headers {
                assert_eq!(
                    verdict(&provider, &request, base(&vector.url), later),
                    Ok(()),
                    "{name}, {}",
                    vector.name
                );
                let [sent, again] =
                    [vector.request().headers, request.headers].map(|headers| layout(&headers));
                // Signatures come and go with the route's keys, and with the forms of a key.
                if entry_count(&sent) == entry_count(&again) {
                    assert_eq!(sent, again, "{name}, {}", vector.name);
                    same_layout.insert(name);
                }
                refreshed.insert(name);
            }
        }
    }
    let documented = reference::summaries()
        .into_iter()
        .filter(|summary| summary.refreshed)
        .map(|summary| summary.name);
    assert_eq!(refreshed, documented.collect());
    assert_eq!(refreshed, same_layout);
}

#[test]
fn a_refresh_keeps_to_the_key_that_the_provider_used() {
    for name in ["slack", "sanity", "box", "livekit"] {
        let vector = vectors(name).remove(0);
        let (original, mut request) = (vector.provider(name), vector.request());
        let mut credentials = original.credentials.clone();
        credentials.secrets.insert(0, "a-newer-secret".into());
        let (rotating, later) = (
            Provider::new(original.scheme.clone(), credentials).unwrap(),
            Timestamp::from_seconds(vector.now + 86_400),
        );
        let [mut alone, mut beside] = [request.headers.clone(), request.headers.clone()];
        let message = Message {
            request: &request,
            decoded: &request.body,
            url: &vector.url,
        };
        original.refresh(message, None, later, &mut alone);
        rotating.refresh(message, None, later, &mut beside);
        request.headers = beside;
        assert_eq!(
            verdict(&original, &request, base(&vector.url), later),
            Ok(()),
            "{name}"
        );
        assert!(name == "box" || alone == request.headers, "{name}");
    }
}

#[test]
fn a_credential_in_a_broken_body_is_not_kept_either() {
    let vector = vectors("microsoft-graph").remove(0);
    let mut request = vector.request();
    request.body.truncate(request.body.len() - 1);
    let body = request.body.clone();
    vector
        .provider("microsoft-graph")
        .seal(&mut request, &body, EventId::generate());
    assert!(!String::from_utf8_lossy(&request.body).contains(vector.secret.as_ref().unwrap()));
}

#[test]
fn a_sealed_request_holds_no_credential_and_unseals_to_the_original() {
    let mut sealed_count = 0;
    for name in signing_presets() {
        for vector in vectors(name)
            .into_iter()
            .filter(|vector| vector.valid && vector.provider(name).has_credentials())
        {
            let (provider, original, id) =
                (vector.provider(name), vector.request(), EventId::generate());
            let mut request = original.clone();
            provider.seal(&mut request, &original.body, id);
            let (secret, stored) = (vector.secret.as_deref().unwrap(), format!("{request:?}"));
            assert!(
                !stored.contains(secret)
                    && !stored.contains(&Encoding::Base64.encode(secret.as_bytes())),
                "{name}: {stored}"
            );
            assert!(
                verdict(&provider, &request, base(&vector.url), Timestamp::now()).is_err(),
                "{name}: a seal is no credential"
            );
            provider.unseal(&mut request, id, false);
            assert_eq!(
                (request.headers, request.query, request.body),
                (original.headers, original.query, original.body),
                "{name}"
            );
            sealed_count += 1;
        }
    }
    assert!(sealed_count >= 7);
}

const URL: &str = "https://hooks.example.com/hooks/test";

/// Each preset that a secret can sign for, with the key and options of its first vector.
static SYMMETRIC: std::sync::LazyLock<Vec<(&str, Provider)>> = std::sync::LazyLock::new(|| {
    let with_secret = |name| {
        Some((
            name,
            vectors(name)
                .into_iter()
                .find(|vector| vector.secret.is_some())?
                .provider(name),
        ))
    };
    signing_presets()
        .into_iter()
        .filter_map(with_secret)
        .collect()
});

#[test]
fn every_symmetric_sample_verifies_and_is_identified() {
    for (name, provider) in SYMMETRIC.iter() {
        let now = Timestamp::now();
        let mut request = provider.sample("/hooks/test", now);
        provider
            .sign(&mut request, URL, now)
            .unwrap_or_else(|why| panic!("{name}: {why}"));
        assert_eq!(verdict(provider, &request, URL, now), Ok(()), "{name}");
        let message = Message {
            request: &request,
            decoded: &request.body,
            url: URL,
        };
        let identity = provider.identify(message, &provider.payload(message));
        assert_eq!(
            identity.id.is_some(),
            !provider.scheme.id.is_empty(),
            "{name}'s ID"
        );
        assert_eq!(
            identity.kind.is_some(),
            !provider.scheme.kind.is_empty(),
            "{name}'s type"
        );
        assert!(
            provider.handshake(message, Stage::Unverified).is_none()
                && provider.handshake(message, Stage::Verified).is_none(),
            "{name}"
        );
    }
    assert_eq!(SYMMETRIC.len(), 142);
}

#[test]
fn a_captured_form_signature_does_not_vouch_for_json_around_it() {
    let vector = vectors("gitea")
        .into_iter()
        .find(|vector| vector.name.contains("form"))
        .unwrap();
    let mut request = vector.request();
    request.body = [b"{\"forged\":\"&", &request.body[..], b"&\"}"]
        .concat()
        .into();
    assert!(verdict(&vector.provider("gitea"), &request, URL, Timestamp::now()).is_err());
}

#[test]
fn a_single_use_value_is_the_one_that_was_verified() {
    let vector = vectors("mailgun").remove(0);
    let (provider, mut request) = (vector.provider("mailgun"), vector.request());
    let single_use = |request: &Request| {
        provider
            .identify(
                Message {
                    request,
                    decoded: &request.body,
                    url: URL,
                },
                &request.body,
            )
            .single_use
    };
    let is_genuine = |request: &Request| {
        verdict(
            &provider,
            request,
            base(&vector.url),
            Timestamp::from_seconds(vector.now),
        )
        .is_ok()
    };
    assert!(single_use(&request).is_some() && is_genuine(&request));
    request.body = String::from_utf8_lossy(&request.body)
        .replacen("\"token\":", "\"token\":null,\"token\":", 1)
        .into();
    assert!(single_use(&request).is_none() && !is_genuine(&request));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_is_signed_verifies_and_no_signed_part_can_change(
        preset in any::<prop::sample::Index>(),
        body in prop::collection::vec(any::<u8>(), 129..400),
        seconds in 1_000_000_000_i64..4_000_000_000,
        position in any::<prop::sample::Index>(),
        bit in 0..8_u8,
    ) {
        let (name, provider) = preset.get(&SYMMETRIC);
        let (check, now) = (&provider.scheme.checks[0], Timestamp::from_seconds(seconds));
        let is_body = |place: &Place| *place == Place::Body;
        let signs_body = match check.algorithm {
            Algorithm::Token | Algorithm::Basic => false,
            Algorithm::Twilio | Algorithm::Jwt => true,
            _ => check.text.uses(is_body),
        };
        let time_is_in_body = check.time.as_ref().is_some_and(|time| time.from.headers().next().is_none());
        let mut request = provider.sample("/hooks/test", now);
        if signs_body && !time_is_in_body {
            request.headers.insert("content-type", "application/json".parse().unwrap());
            request.body = body.into();
        }
        provider.sign(&mut request, URL, now).unwrap();
        prop_assert_eq!(verdict(provider, &request, URL, now), Ok(()), "{}", name);

        if signs_body {
            let mut altered = request.body.to_vec();
            *position.get_mut(&mut altered) ^= 1_u8 << bit;
            let altered = Request { body: altered.into(), ..request.clone() };
            prop_assert!(verdict(provider, &altered, URL, now).is_err(), "{}: the body", name);
        }
        if provider.scheme.signs_url() {
            prop_assert!(verdict(provider, &request, &format!("{URL}x"), now).is_err(), "{}: the URL", name);
        }
        let signed_sources = check.text.sources().into_iter().chain(check.time.as_ref().map(|time| &time.from)).chain([&check.signature.from]);
        for header in signed_sources.flat_map(|source| request.headers.keys().filter(|name| source.names_header(name.as_str()))) {
            // Letter case means nothing in hex, so a character is exchanged for one of another value.
            let mut value = request.headers[header].as_bytes().to_vec();
            let byte = position.get_mut(&mut value);
            *byte = if *byte == b'1' { b'2' } else { b'1' };
            let mut altered = request.clone();
            altered.headers.insert(header, value.try_into().unwrap());
            prop_assert!(verdict(provider, &altered, URL, now).is_err(), "{}: {:?}", name, altered.headers);
        }
        if let Some(tolerance) = provider.scheme.tolerance.filter(|_| check.time.is_some()) {
            prop_assert_eq!(verdict(provider, &request, URL, now + tolerance), Ok(()), "{}", name);
            for time in [now + tolerance + Duration::from_secs(1), now - tolerance - Duration::from_secs(1)] {
                prop_assert!(verdict(provider, &request, URL, time).is_err(), "{}: the window", name);
            }
        }
    }
}
