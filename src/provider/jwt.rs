//! JSON Web Tokens. The route's key decides which algorithms are allowed, never the token.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey};

use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Map, Value, value::RawValue};
use sha2::{Digest, Sha256};

use super::{
    chain, crypto,
    encoding::Encoding,
    keys::{KnownKey, PublicKey},
    message::Scope,
    scheme::{BodyHash, ChainRules, JwtRules},
    source::Place,
    verify::{Miss, Trial},
};
use crate::{
    event::Timestamp,
    json::{self, JsonPath},
    text::clip,
    units::format_duration,
};

pub const ALGORITHMS: [&str; 14] = [
    "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256",
    "ES384", "ES512", "EdDSA", "Ed25519",
];
const TIME_CLAIMS: [&str; 3] = ["iat", "nbf", "exp"];
/// How long a token made here stays valid.
const LIFETIME_SECONDS: i64 = 300;
/// In base64. Three certificates take about 5 KiB.
const MAX_HEADER: usize = 64 << 10;

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<IgnoredAny>,
    x5c: Option<Box<RawValue>>,
}

struct Token<'a> {
    header: Header,
    /// The claims as they are written. A tree of them is far larger, so it waits for the signature.
    json: Vec<u8>,
    signed: &'a str,
    signature: &'a str,
}

impl<'a> Token<'a> {
    fn parse(text: &'a [u8]) -> Option<Self> {
        let (signed, signature) = std::str::from_utf8(text).ok()?.rsplit_once('.')?;
        let (header, claims) = signed
            .split_once('.')
            .filter(|(header, _)| header.len() <= MAX_HEADER)?;
        let decode = |part: &str| Encoding::Base64url.decode(part.as_bytes());
        let header = serde_json::from_slice(&decode(header)?).ok()?;
        let json = decode(claims)?;
        let is_object = json::Checked::new(&json)
            .ok()?
            .as_bytes()
            .trim_ascii_start()
            .starts_with(b"{");
        is_object.then_some(Self {
            header,
            json,
            signed,
            signature,
        })
    }

    fn claims(&self) -> Option<Map<String, Value>> {
        match json::parse(&self.json) {
            Ok(Value::Object(claims)) => Some(claims),
            _ => None,
        }
    }

    fn verifies(&self, key: &DecodingKey, algorithm: Algorithm) -> bool {
        jsonwebtoken::crypto::verify(self.signature, self.signed.as_bytes(), key, algorithm)
            .unwrap_or(false)
    }

    fn is_signed_with_secret(&self, secret: &[u8]) -> bool {
        let (Ok(key), Ok(algorithm)) = (DecodingKey::from_secret(secret), self.header.alg.parse())
        else {
            return false;
        };
        self.verifies(&key, algorithm)
    }

    fn is_signed_by(&self, known: &KnownKey) -> bool {
        let name = self.header.alg.as_str();
        let is_edwards = matches!(name, "EdDSA" | "Ed25519");
        if !is_edwards && known.algorithm.as_ref().is_some_and(|only| only != name) {
            return false;
        }
        match (&known.key, name) {
            (PublicKey::Ed25519(key), _) if is_edwards => {
                self.verifies(&DecodingKey::from_ed_der(key), Algorithm::EdDSA)
            }
            (PublicKey::P256(key), "ES256") => {
                self.verifies(&DecodingKey::from_ec_der(key), Algorithm::ES256)
            }
            (PublicKey::P384(key), "ES384") => {
                self.verifies(&DecodingKey::from_ec_der(key), Algorithm::ES384)
            }
            // jsonwebtoken has no ES512.
            (PublicKey::P521(key), "ES512") => Encoding::Base64url
                .decode(self.signature.as_bytes())
                .is_some_and(|signature| {
                    crypto::verify(
                        &aws_lc_rs::signature::ECDSA_P521_SHA512_FIXED,
                        key,
                        self.signed.as_bytes(),
                        &signature,
                    )
                }),
            (PublicKey::Rsa { n, e }, _) if name.starts_with(['R', 'P']) => {
                name.parse().is_ok_and(|algorithm| {
                    self.verifies(&DecodingKey::from_rsa_raw_components(n, e), algorithm)
                })
            }
            _ => false,
        }
    }
}

impl<'a> Trial<'a> {
    pub(super) fn jwt(&self, scope: Scope<'a>, text: &[u8]) -> Result<(), Miss> {
        let (rules, place) = (&self.check.jwt, &self.check.signature.from);
        let token = Token::parse(text).filter(|token| token.header.crit.is_none());
        let unusable = || Miss::Malformed(format!("the {place} does not hold a usable JWT"));
        let token = token.ok_or_else(unusable)?;
        let name = &token.header.alg;
        if !ALGORITHMS.contains(&name.as_str())
            || !rules.algorithms.is_empty() && !rules.algorithms.contains(name)
        {
            return Err(Miss::Mismatch(format!(
                "the token's algorithm {} is not allowed",
                clip(name, 16)
            )));
        }
        let genuine = if let Some(chain) = &rules.chain {
            token.is_signed_by(&self.signer_in_chain(chain, &token)?)
        } else if name.starts_with("HS") {
            self.any_secret(|secret| token.is_signed_with_secret(secret))
        } else {
            self.public_keys(scope, token.header.kid.as_deref())?
                .iter()
                .any(|key| token.is_signed_by(key))
        };
        if !genuine {
            return Err(Miss::Mismatch(format!(
                "the {name} token in the {place} was not signed with the route's key"
            )));
        }
        let claims = token.claims().ok_or_else(unusable)?;
        self.claims(scope, &claims)
            .and_then(|()| self.nested_claims(scope, &token.json))
            .and_then(|()| self.times(&claims))
            .map_err(Miss::Refused)
    }

    fn signer_in_chain(&self, rules: &ChainRules, token: &Token<'_>) -> Result<KnownKey, Miss> {
        let stated = rules
            .valid_at
            .as_ref()
            .and_then(|name| JsonPath::of_key(name).first(&token.json)?.parse().ok());
        let at = stated.map_or(self.now, Timestamp::from_millis);
        let x5c = token.header.x5c.as_ref();
        let x5c: Vec<String> = x5c
            .and_then(|list| serde_json::from_str(list.get()).ok())
            .unwrap_or_default();
        chain::signer(rules, &x5c, &self.provider.credentials.public_keys, at)
            .map_err(|why| Miss::Mismatch(format!("the token's chain {why}")))
    }

    fn nested_claims(&self, scope: Scope<'a>, json: &[u8]) -> Result<(), String> {
        let rules = &self.check.jwt;
        let scope = Scope { json, ..scope };
        let within = rules
            .within
            .as_ref()
            .map(|source| scope.value(source))
            .transpose();
        let within = within.map_err(|lack| format!("in the token's claims, {lack}"))?;
        let json = within.as_deref().unwrap_or(json);
        match (Scope { json, ..scope }).unmet(&rules.require) {
            Some(source) => Err(format!(
                "in the token's claims, the {source} is missing or is not the one this route accepts"
            )),
            None => Ok(()),
        }
    }

    fn claims(&self, scope: Scope<'a>, claims: &Map<String, Value>) -> Result<(), String> {
        let rules = &self.check.jwt;
        if let Some(name) = rules
            .required
            .iter()
            .find(|name| !claims.contains_key(*name))
        {
            return Err(format!("the token has no `{name}` claim"));
        }
        for (name, allowed) in &rules.claims {
            let is_allowed = |value: &Value| match value {
                Value::String(text) => scope.equals_any(text.as_bytes(), &allowed.0),
                other => scope.equals_any(other.to_string().as_bytes(), &allowed.0),
            };
            let holds = match claims.get(name) {
                Some(Value::Array(audiences)) if name == "aud" => audiences.iter().any(is_allowed),
                other => other.is_some_and(is_allowed),
            };
            if !holds {
                let found = claims
                    .get(name)
                    .map_or("missing".into(), |value| clip(&value.to_string(), 200));
                return Err(format!(
                    "the token's `{name}` claim is {found}, which this route does not accept"
                ));
            }
        }
        match &rules.body_hash {
            Some(hash) if !hash.fits(claims, scope.body) => Err(format!(
                "the body does not match the token's `{}` claim",
                hash.claim
            )),
            _ => Ok(()),
        }
    }

    fn times(&self, claims: &Map<String, Value>) -> Result<(), String> {
        let checks_age = self.check.jwt.checks_age;
        if checks_age && !claims.contains_key("iat") {
            return Err("the token has no `iat` claim".into());
        }
        let slack = self.provider.credentials.tolerance.unwrap_or_default();
        for name in TIME_CLAIMS {
            let Some(value) = claims.get(name) else {
                continue;
            };
            let seconds = value
                .as_f64()
                .ok_or_else(|| format!("the token's `{name}` claim is not a time"))?;
            let time = Timestamp::from_seconds(seconds as i64);
            let (gap, fault) = match name {
                "exp" => (self.now.since(time), "is stale: it expired"),
                "iat" if checks_age && time < self.now => {
                    (self.now.since(time), "is stale: it was made")
                }
                _ => (time.since(self.now), "is not valid yet: it is early by"),
            };
            if gap.as_secs() > slack.as_secs() {
                let ago = if time < self.now { " ago" } else { "" };
                return Err(format!("the token {fault} {}{ago}", format_duration(gap)));
            }
        }
        Ok(())
    }
}

impl BodyHash {
    fn fits(&self, claims: &Map<String, Value>, body: &[u8]) -> bool {
        let Some(claim) = claims.get(&self.claim) else {
            return self.unless_empty && body.is_empty();
        };
        let claimed = claim
            .as_str()
            .and_then(|text| self.encoding.decode(text.as_bytes()));
        claimed.as_deref() == Some(&Sha256::digest(body))
    }
}

/// Whether the token is symmetric and carries a time, and so can and must be signed again.
pub fn is_timed(token: &[u8]) -> bool {
    Token::parse(token).is_some_and(|token| {
        token.header.alg.starts_with("HS")
            && token
                .claims()
                .is_some_and(|claims| TIME_CLAIMS.iter().any(|name| claims.contains_key(*name)))
    })
}

pub fn is_made_with(token: &[u8], secret: &[u8]) -> bool {
    Token::parse(token).is_some_and(|token| token.is_signed_with_secret(secret))
}

/// A claim that named another URL than the scope's now names that one.
fn readdressed(
    mut claims: Map<String, Value>,
    rules: &JwtRules,
    scope: Scope<'_>,
) -> Option<Map<String, Value>> {
    for (name, allowed) in &rules.claims {
        if let Some(template) = allowed
            .0
            .iter()
            .find(|template| template.uses(Place::is_url))
            && let Some(Value::String(claim)) = claims.get_mut(name)
            && !scope.equals_any(claim.as_bytes(), &allowed.0)
        {
            *claim = String::from_utf8(scope.text(template).ok()?).ok()?;
        }
    }
    Some(claims)
}

/// Signs a token valid from `now`: with the claims of `earlier`, or else with those that the rules ask for.
pub fn issue(
    rules: &JwtRules,
    scope: Scope<'_>,
    earlier: Option<&[u8]>,
    secret: &[u8],
    now: Timestamp,
) -> Option<String> {
    let (name, mut claims) = match earlier.and_then(Token::parse) {
        Some(token) => {
            let claims = readdressed(token.claims()?, rules, scope)?;
            (token.header.alg, claims)
        }
        None => {
            let mut claims: Map<_, _> = rules
                .required
                .iter()
                .map(|name| (name.clone(), Value::from(name.as_str())))
                .collect();
            for (name, allowed) in &rules.claims {
                claims.insert(
                    name.clone(),
                    String::from_utf8(scope.text(allowed.0.first()?).ok()?)
                        .ok()?
                        .into(),
                );
            }
            if rules.checks_age {
                claims.insert("iat".into(), Value::Null);
            }
            if let Some(hash) = &rules.body_hash
                && !(hash.unless_empty && scope.body.is_empty())
            {
                claims.insert(
                    hash.claim.clone(),
                    hash.encoding.encode(&Sha256::digest(scope.body)).into(),
                );
            }
            let symmetric = rules.algorithms.iter().find(|name| name.starts_with("HS"));
            (symmetric.cloned().unwrap_or_else(|| "HS256".into()), claims)
        }
    };
    for (name, value) in claims
        .iter_mut()
        .filter(|(name, _)| TIME_CLAIMS.contains(&name.as_str()))
    {
        *value = (now.seconds() + if name == "exp" { LIFETIME_SECONDS } else { 0 }).into();
    }
    let header = jsonwebtoken::Header::new(name.parse().ok()?);
    jsonwebtoken::encode(&header, &claims, &EncodingKey::from_secret(secret).ok()?).ok()
}
