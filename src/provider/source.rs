//! Where a scheme's values come from, and texts built of them.

use std::{cmp::Ordering, collections::BTreeMap, fmt, str::FromStr};

use serde::Deserialize;

use super::steps::Step;
use crate::json::JsonPath;

/// One or more places separated by `|`, such as `header:svix-id|header:webhook-id`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Source {
    written: String,
    pub places: Vec<Place>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// In lower case. A final `*` stands for a number.
    Header(String),
    /// The headers that this one lists, with their values.
    ListedHeaders(String),
    Query(String),
    Form(String),
    Json(JsonPath),
    Option(String),
    Body,
    /// The zlib CRC-32 in decimal.
    BodyCrc32,
    BodySha256,
    /// The body, if it is a URL-encoded form.
    FormBody,
    Method,
    Url,
    /// The URL with the escapes of `:/?@!$'()*,;` decoded.
    UrlUnescaped,
    UrlWithoutQuery,
    UrlPath,
    UrlQuery,
    Time,
    Secret,
    Challenge,
    ChallengeHmacHex,
    ChallengeHmacBase64,
    /// A handshake's `text`.
    Text,
    KeyId,
    Derived(Box<Place>, Vec<Step>),
}

/// The option's name, if the text is `{option:NAME}`.
fn named_option(text: &str) -> Option<&str> {
    text.strip_prefix("{option:")?.strip_suffix('}')
}

impl FromStr for Place {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some((start, steps)) = text.split_once(" > ") {
            let steps = steps.split(" > ").map(|step| Step::parse(step.trim()));
            match steps.collect() {
                Ok(steps) => return Ok(Self::Derived(Box::new(start.trim().parse()?), steps)),
                // A field's name may hold any text.
                Err(_)
                    if ["json:", "form:", "query:"]
                        .iter()
                        .any(|kind| text.starts_with(kind))
                        && !has_step(text) => {}
                Err(why) => return Err(why),
            }
        }
        Ok(match text.split_once(':').unwrap_or((text, "")) {
            ("header", name) if named_option(name).is_some() => Self::Header(name.into()),
            ("listed-headers", name) if http::HeaderName::from_str(name).is_ok() => {
                Self::ListedHeaders(name.to_ascii_lowercase())
            }
            ("header", name) if http::HeaderName::from_str(name).is_ok() => {
                Self::Header(name.to_ascii_lowercase())
            }
            ("query", name) if !name.is_empty() => Self::Query(name.into()),
            ("form", name) if !name.is_empty() => Self::Form(name.into()),
            ("option", name) if !name.is_empty() => Self::Option(name.into()),
            ("json", path) => Self::Json(path.parse()?),
            ("body", "") => Self::Body,
            ("body-crc32", "") => Self::BodyCrc32,
            ("body-sha256", "") => Self::BodySha256,
            ("form-body", "") => Self::FormBody,
            ("method", "") => Self::Method,
            ("url", "") => Self::Url,
            ("url-unescaped", "") => Self::UrlUnescaped,
            ("url-without-query", "") => Self::UrlWithoutQuery,
            ("url-path", "") => Self::UrlPath,
            ("url-query", "") => Self::UrlQuery,
            ("text", "") => Self::Text,
            ("key-id", "") => Self::KeyId,
            ("time", "") => Self::Time,
            ("secret", "") => Self::Secret,
            ("challenge", "") => Self::Challenge,
            ("challenge-hmac-hex", "") => Self::ChallengeHmacHex,
            ("challenge-hmac-base64", "") => Self::ChallengeHmacBase64,
            _ => {
                return Err(format!(
                    "`{text}` is not a source such as header:NAME, query:NAME, form:NAME, json:PATH, \
                     option:NAME, body, method, url or time"
                ));
            }
        })
    }
}

fn has_step(text: &str) -> bool {
    text.split(" > ")
        .skip(1)
        .any(|step| Step::parse(step).is_ok())
}

impl TryFrom<String> for Source {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        let places = written
            .split('|')
            .map(|place| place.trim().parse())
            .collect::<Result<_, _>>()?;
        Ok(Self { written, places })
    }
}

impl Source {
    pub fn written(&self) -> &str {
        &self.written
    }

    /// The header names among its places, as written.
    pub fn headers(&self) -> impl Iterator<Item = &str> {
        self.places.iter().filter_map(|place| match place {
            Place::Header(name) => Some(name.as_str()),
            _ => None,
        })
    }

    pub fn names_header(&self, name: &str) -> bool {
        self.places.iter().any(|place| place.is_header(name))
    }

    /// The options that name its headers.
    pub fn naming_options(&self) -> impl Iterator<Item = &str> {
        self.headers().filter_map(named_option)
    }

    pub fn name_headers(&mut self, options: &BTreeMap<String, String>) {
        for place in &mut self.places {
            if let Place::Header(name) = place
                && let Some(given) = named_option(name).and_then(|option| options.get(option))
            {
                let given = given.to_ascii_lowercase();
                self.written = self.written.replace(&**name, &given);
                *name = given;
            }
        }
    }
}

impl Place {
    /// What it is read from, before any steps.
    pub fn origin(&self) -> &Self {
        match self {
            Self::Derived(origin, _) => origin,
            other => other,
        }
    }

    pub fn is_url(&self) -> bool {
        matches!(
            self.origin(),
            Self::Url | Self::UrlUnescaped | Self::UrlWithoutQuery | Self::UrlPath | Self::UrlQuery
        )
    }

    pub fn is_header(&self, name: &str) -> bool {
        let Self::Header(pattern) = self.origin() else {
            return false;
        };
        let Some(stem) = pattern.strip_suffix('*') else {
            return pattern == name;
        };
        let number = name.strip_prefix(stem).unwrap_or_default();
        !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit())
    }
}

/// Reads as part of a sentence: "header x-signature or query parameter sig".
impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |place: &str| match place.trim().split_once(':') {
            Some(("query", name)) => format!("query parameter {name}"),
            Some(("form", name)) => format!("form field {name}"),
            Some(("json", path)) => format!("body field {path}"),
            Some(("listed-headers", name)) => format!("complete list in the header {name}"),
            Some((kind, name)) => format!("{kind} {name}"),
            None => place.to_owned(),
        };
        f.write_str(
            &self
                .written
                .split('|')
                .map(describe)
                .collect::<Vec<_>>()
                .join(" or "),
        )
    }
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        self.written == other.written
    }
}

impl Eq for Source {}

impl PartialOrd for Source {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Source {
    fn cmp(&self, other: &Self) -> Ordering {
        self.written.cmp(&other.written)
    }
}

/// Literal text with `{source}` in it. `{?…}` is left out if a value in it is absent or empty,
/// and `{{` and `}}` are braces.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Template {
    pub written: String,
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug)]
pub enum Part {
    Literal(String),
    Value(Source),
    Optional(Vec<Part>),
}

impl Template {
    pub fn body() -> Self {
        let body = Source {
            written: "body".into(),
            places: vec![Place::Body],
        };
        Self {
            written: "{body}".into(),
            parts: vec![Part::Value(body)],
        }
    }

    pub fn sources(&self) -> Vec<&Source> {
        fn collect<'a>(parts: &'a [Part], found: &mut Vec<&'a Source>) {
            for part in parts {
                match part {
                    Part::Literal(_) => {}
                    Part::Value(source) => found.push(source),
                    Part::Optional(inner) => collect(inner, found),
                }
            }
        }
        let mut found = Vec::new();
        collect(&self.parts, &mut found);
        found
    }

    /// Whether any of its places is `wanted`. The steps after a place are ignored.
    pub fn uses(&self, wanted: impl Fn(&Place) -> bool) -> bool {
        self.sources()
            .iter()
            .flat_map(|source| &source.places)
            .map(Place::origin)
            .any(wanted)
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        let parts = parse_parts(&mut written.as_str(), false)?;
        Ok(Self { written, parts })
    }
}

fn parse_parts(rest: &mut &str, optional: bool) -> Result<Vec<Part>, String> {
    const UNBALANCED: &str = "a brace has no partner; write {{ or }} for a brace itself";
    let mut parts = Vec::new();
    loop {
        let (literal, from_brace) = rest.split_at(rest.find(['{', '}']).unwrap_or(rest.len()));
        if !literal.is_empty() {
            parts.push(Part::Literal(literal.into()));
        }
        match from_brace.as_bytes() {
            [] if !optional => return Ok(parts),
            [b'}', ..] if optional => {
                *rest = &from_brace[1..];
                return Ok(parts);
            }
            [b'{', b'{', ..] | [b'}', b'}', ..] => {
                parts.push(Part::Literal(from_brace[..1].into()));
                *rest = &from_brace[2..];
            }
            [b'{', b'?', ..] if !optional => {
                *rest = &from_brace[2..];
                parts.push(Part::Optional(parse_parts(rest, true)?));
            }
            [b'{', ..] => {
                let (source, after) = from_brace[1..].split_once('}').ok_or(UNBALANCED)?;
                parts.push(Part::Value(source.to_owned().try_into()?));
                *rest = after;
            }
            _ => return Err(UNBALANCED.into()),
        }
    }
}
