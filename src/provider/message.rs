//! Reads a scheme's sources and templates from one request.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    string::FromUtf8Error,
};

use http::HeaderValue;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{
    crypto::{Hash, hmac},
    encoding::Encoding,
    form::{self, Value},
    scheme::Conditions,
    source::{Part, Place, Source, Template},
    steps::{json_readings, json_value, text_value},
};
use crate::{event::Request, json};

/// A request as a scheme sees it.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub request: &'a Request,
    /// The body without its content encoding.
    pub decoded: &'a [u8],
    /// The URL as the sender knows it, with the query.
    pub url: &'a str,
}

/// A message together with whatever else a template can name.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub message: Message<'a>,
    /// The bytes that `{body}` stands for.
    pub body: &'a [u8],
    /// The text that `json:` paths start from.
    pub json: &'a [u8],
    pub options: &'a BTreeMap<String, String>,
    pub time: Option<&'a [u8]>,
    /// Where `time` travels.
    pub time_from: Option<&'a Source>,
    pub secret: Option<&'a [u8]>,
    pub challenge: Option<&'a [u8]>,
    pub text: Option<&'a [u8]>,
}

/// Why a source has no single value.
pub enum Lack<'t> {
    Absent(&'t Source),
    /// The upstream might read another of the values than the one that was verified.
    Conflicting(&'t Source),
}

impl std::fmt::Display for Lack<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Absent(source) => write!(f, "the {source} is missing"),
            Self::Conflicting(source) => {
                write!(f, "the {source} is given twice, with different values")
            }
        }
    }
}

impl<'a> Scope<'a> {
    pub fn values_at(&self, place: &Place) -> Vec<Value<'a>> {
        let request = self.message.request;
        let owned = |text: String| vec![text.into_bytes().into()];
        let given = |value: Option<&'a [u8]>| value.map(Cow::Borrowed).into_iter().collect();
        let challenge_hmac = |encoding: Encoding| match (self.secret, self.challenge) {
            (Some(key), Some(text)) => owned(encoding.encode(&hmac(Hash::Sha256, key, &[text]))),
            _ => Vec::new(),
        };
        let url_halves = || self.message.url.splitn(2, '?');
        let without_query = || url_halves().next().unwrap_or_default();
        match place {
            Place::Header(pattern) if pattern.ends_with('*') => {
                let matching = request
                    .headers
                    .iter()
                    .filter(|(name, _)| place.is_header(name.as_str()));
                matching.map(|(_, value)| value.as_bytes().into()).collect()
            }
            Place::Header(name) => request
                .headers
                .get_all(name)
                .iter()
                .map(|value| value.as_bytes().into())
                .collect(),
            Place::ListedHeaders(list) => Vec::from_iter(self.listed_headers(list).map(Cow::Owned)),
            Place::Query(name) => request
                .query_pairs()
                .filter(|(key, _)| key == name)
                .map(|(_, value)| text_value(value))
                .collect(),
            Place::Form(name) => form::values(request, self.message.decoded, name),
            Place::Json(_) | Place::Derived(..) => {
                self.readings(place).into_iter().flatten().collect()
            }
            Place::Option(name) => given(self.options.get(name).map(String::as_bytes)),
            Place::Body => given(Some(self.body)),
            Place::BodyCrc32 => owned(crc32fast::hash(self.body).to_string()),
            Place::BodySha256 => owned(hex::encode(Sha256::digest(self.body))),
            Place::FormBody => {
                let body = self.message.decoded;
                given(Some(body).filter(|_| request.is_form() && !form::looks_like_json(body)))
            }
            Place::Method => given(Some(request.method.as_str().as_bytes())),
            Place::Url => given(Some(self.message.url.as_bytes())),
            Place::UrlUnescaped => owned(unescape_delimiters(self.message.url)),
            Place::UrlWithoutQuery => given(Some(without_query().as_bytes())),
            Place::UrlPath => given(Some(path_of(without_query()).as_bytes())),
            Place::UrlQuery => given(url_halves().nth(1).map(str::as_bytes)),
            Place::Text => given(self.text),
            Place::KeyId => Vec::new(),
            Place::Time => given(self.time),
            Place::Secret => given(self.secret),
            Place::Challenge => given(self.challenge),
            Place::ChallengeHmacHex => challenge_hmac(Encoding::Hex),
            Place::ChallengeHmacBase64 => challenge_hmac(Encoding::Base64),
        }
    }

    /// As `name:value;name:value`, sorted. The list must name itself and the time's header, and all
    /// must be present: otherwise a captured text could be spread over other headers.
    fn listed_headers(&self, list: &str) -> Option<Vec<u8>> {
        let headers = &self.message.request.headers;
        let written = headers.get(list)?.to_str().ok()?.to_ascii_lowercase();
        let names = BTreeSet::from_iter(written.split(',').map(str::trim));
        let is_time = |name: &str| {
            self.time_from
                .is_some_and(|source| source.names_header(name))
        };
        if !names.contains(list)
            || self.time_from.is_some() && !names.iter().any(|name| is_time(name))
        {
            return None;
        }
        let mut pairs = Vec::new();
        for name in names {
            let mut values = headers.get_all(name).iter().map(HeaderValue::as_bytes);
            let first = values.next();
            if values.any(|other| Some(other) != first) {
                return None;
            }
            let value = if is_time(name) { self.time } else { first };
            pairs.push([name.as_bytes(), b":", value?.trim_ascii()].concat());
        }
        Some(pairs.join(&b';'))
    }

    /// Every value of every alternative.
    pub fn values(&self, source: &Source) -> Vec<Value<'a>> {
        match source.places.as_slice() {
            [place] => self.values_at(place),
            places => places
                .iter()
                .flat_map(|place| self.values_at(place))
                .collect(),
        }
    }

    /// As [`values_at`](Self::values_at), with `None` wherever the place occurs but gives no value.
    fn readings(&self, place: &Place) -> Vec<Option<Value<'a>>> {
        match place {
            Place::Json(path) => json_readings(path, self.json),
            Place::Derived(origin, steps) => {
                steps.iter().fold(self.readings(origin), |before, step| {
                    let read = |reading: &Option<Value>| match reading {
                        Some(value) => step.readings(value),
                        None => vec![None],
                    };
                    before.iter().flat_map(read).collect()
                })
            }
            _ => self.values_at(place).into_iter().map(Some).collect(),
        }
    }

    /// The value of the first alternative that has one. A repeat that is null or cannot be read
    /// conflicts with it like any other.
    pub fn value<'t>(&self, source: &'t Source) -> Result<Value<'a>, Lack<'t>> {
        for place in &source.places {
            let mut readings = self.readings(place);
            if readings.iter().any(|reading| *reading != readings[0]) {
                return Err(Lack::Conflicting(source));
            }
            if let Some(Some(value)) = readings.pop() {
                return Ok(value);
            }
        }
        Err(Lack::Absent(source))
    }

    /// The template's pieces, so that a large body is hashed without being copied.
    pub fn pieces<'t: 'a>(&self, template: &'t Template) -> Result<Vec<Value<'a>>, Lack<'t>> {
        expand(&template.parts, &|source| self.value(source))
    }

    pub fn text<'t: 'a>(&self, template: &'t Template) -> Result<Vec<u8>, Lack<'t>> {
        Ok(self.pieces(template)?.concat())
    }

    /// The first template whose values are all there. With `whole_batch` a path over an array
    /// stands for all its items, which must each have the value; otherwise for the first.
    pub fn label(&self, templates: &'a [Template], whole_batch: bool) -> Option<String> {
        let at = |place: &Place| match place {
            Place::Json(path) if whole_batch && path.is_plural() => {
                let items = path
                    .all(self.json)
                    .into_iter()
                    .map(|item| json::scalar_text(item?));
                Some(
                    items
                        .collect::<Option<Vec<_>>>()?
                        .join(",")
                        .into_bytes()
                        .into(),
                )
            }
            Place::Json(path) => json::scalar_text(path.first(self.json)?).map(text_value),
            Place::Header(name) if !name.ends_with('*') => {
                Some(self.message.request.headers.get(name)?.as_bytes().into())
            }
            _ => self.values_at(place).into_iter().next(),
        };
        let read = |source: &'a Source| {
            source
                .places
                .iter()
                .filter_map(at)
                .find(|value: &Value| !value.is_empty())
                .ok_or(Lack::Absent(source))
        };
        let text = templates
            .iter()
            .find_map(|template| expand(&template.parts, &read).ok())?
            .concat();
        let lossy = |error: FromUtf8Error| String::from_utf8_lossy(error.as_bytes()).into_owned();
        (!text.is_empty()).then(|| String::from_utf8(text).unwrap_or_else(lossy))
    }

    /// For a template over a batch, its text for each item; otherwise nothing.
    pub fn item_labels(&self, template: &'a Template) -> Vec<Option<String>> {
        let column = |source: &'a Source| match source.places.first() {
            Some(Place::Json(path)) if path.is_plural() => Some((source, path.all(self.json))),
            _ => None,
        };
        let columns: BTreeMap<_, _> = template.sources().into_iter().filter_map(column).collect();
        let rows = columns.values().map(Vec::len).min().unwrap_or(0);
        let constant = |source: &'a Source| {
            (rows > 0 && !columns.contains_key(source)).then(|| (source, self.value(source).ok()))
        };
        let constants: BTreeMap<_, _> = template
            .sources()
            .into_iter()
            .filter_map(constant)
            .collect();
        let label = |row: usize| {
            let read = |source: &'a Source| {
                let cell = columns
                    .get(source)
                    .and_then(|cells| json_value(cells[row]?));
                cell.or_else(|| constants.get(source)?.clone())
                    .ok_or(Lack::Absent(source))
            };
            String::from_utf8(expand(&template.parts, &read).ok()?.concat()).ok()
        };
        (0..rows).map(label).collect()
    }

    /// The first source that equals none of its alternatives.
    pub fn unmet(&self, conditions: &'a Conditions) -> Option<&'a Source> {
        let mut conditions = conditions.iter();
        conditions.find_map(|(source, allowed)| (!self.holds(source, &allowed.0)).then_some(source))
    }

    /// As [`unmet`](Self::unmet), but skips conditions that name an option which the route does not have.
    pub fn unmet_given(&self, conditions: &'a Conditions) -> Option<&'a Source> {
        let is_lacking = |place: &Place| matches!(place, Place::Option(name) if !self.options.contains_key(name));
        let mut given = conditions
            .iter()
            .filter(|(_, allowed)| !allowed.0.iter().any(|template| template.uses(is_lacking)));
        given.find_map(|(source, allowed)| (!self.holds(source, &allowed.0)).then_some(source))
    }

    pub fn holds(&self, source: &Source, allowed: &'a [Template]) -> bool {
        self.value(source)
            .is_ok_and(|value| self.equals_any(&value, allowed))
    }

    pub fn equals_any(&self, value: &[u8], allowed: &'a [Template]) -> bool {
        allowed.iter().any(|template| {
            self.text(template)
                .is_ok_and(|text| text.ct_eq(value).into())
        })
    }
}

pub fn expand<'t: 'a, 'a>(
    parts: &'t [Part],
    read: &impl Fn(&'t Source) -> Result<Value<'a>, Lack<'t>>,
) -> Result<Vec<Value<'a>>, Lack<'t>> {
    let mut pieces = Vec::with_capacity(parts.len());
    for part in parts {
        match part {
            Part::Literal(text) => pieces.push(text.as_bytes().into()),
            Part::Value(source) => pieces.push(read(source)?),
            Part::Optional(inner) => match expand(inner, read) {
                Ok(inner) if inner.iter().all(|piece| !piece.is_empty()) => pieces.extend(inner),
                Ok(_) | Err(Lack::Absent(_)) => {}
                Err(conflict) => return Err(conflict),
            },
        }
    }
    Ok(pieces)
}

fn path_of(url: &str) -> &str {
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    after_scheme
        .find('/')
        .map_or("/", |start| &after_scheme[start..])
}

fn unescape_delimiters(url: &str) -> String {
    let mut pieces = url.split('%');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece
            .get(..2)
            .and_then(|digits| u8::from_str_radix(digits, 16).ok())
        {
            Some(byte) if b":/?@!$'()*,;".contains(&byte) => {
                text.push(byte.into());
                text.push_str(&piece[2..]);
            }
            _ => text.extend(["%", piece]),
        }
    }
    text
}
