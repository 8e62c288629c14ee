//! Picks values out of JSON text without building a tree, so it is safe on unverified bodies.

use std::{borrow::Cow, fmt, str::FromStr};

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};
use serde_json::value::RawValue;

use super::parse::{parse, without_mark};

/// More matches than this make the text unreadable rather than partly read.
const MAX_MATCHES: usize = 10_000;

/// Keys joined by dots. `[]` is every element of an array. A last step of `*` gives the keys'
/// *names*, `*_end` those that end so, and `*!name` all but that one.
#[derive(Clone, Debug, PartialEq)]
pub struct JsonPath(pub(super) Vec<Step>);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Step {
    Key(String),
    Elements,
    Names {
        ending: String,
        except: Option<String>,
    },
}

impl FromStr for JsonPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut steps = Vec::new();
        for segment in text.split('.') {
            let key = segment.trim_end_matches("[]");
            match key {
                _ if key.starts_with('*') => {
                    let (ending, except) = key[1..]
                        .split_once('!')
                        .map_or((&key[1..], None), |(ending, except)| (ending, Some(except)));
                    steps.push(Step::Names {
                        ending: ending.into(),
                        except: except.map(Into::into),
                    });
                }
                "" if !segment.is_empty() => {}
                "" => return Err(format!("`{text}` is not a path such as data.items[].id")),
                _ => steps.push(Step::Key(key.to_owned())),
            }
            steps.extend(std::iter::repeat_n(
                Step::Elements,
                (segment.len() - key.len()) / 2,
            ));
        }
        Ok(Self(steps))
    }
}

impl JsonPath {
    pub fn of_key(key: &str) -> Self {
        Self(vec![Step::Key(key.to_owned())])
    }

    /// The JSON text of every match, as slices of `json`. A repeated key matches each time, and
    /// an element or object that lacks the rest of the path gives `None`.
    pub fn all<'a>(&self, json: &'a [u8]) -> Vec<Option<&'a str>> {
        let mut found = Vec::new();
        let walked = Walk {
            steps: &self.0,
            found: &mut found,
            first_only: false,
        }
        .enter(without_mark(json));
        walked.map_or(Vec::new(), |()| found)
    }

    /// The first match, reading no further than that.
    pub fn first<'a>(&self, json: &'a [u8]) -> Option<&'a str> {
        // Most bodies that lack a field do not hold its name at all, which is far quicker to see.
        let may_hold = |key: &str| {
            memchr::memmem::find(json, key.as_bytes())
                .or_else(|| memchr::memmem::find(json, b"\\u"))
                .is_some()
        };
        if matches!(self.0.last(), Some(Step::Key(key)) if key.len() > 3 && !key.contains('/') && !may_hold(key))
        {
            return None;
        }
        let mut found = Vec::new();
        // A match ends the walk with an error, which is how it stops early.
        let _ = Walk {
            steps: &self.0,
            found: &mut found,
            first_only: true,
        }
        .enter(without_mark(json));
        found.into_iter().flatten().next()
    }

    /// Up to its last `[]`, if it has one.
    pub fn to_last_elements(&self) -> Option<Self> {
        let last = self.0.iter().rposition(|step| *step == Step::Elements)?;
        Some(Self(self.0[..=last].to_vec()))
    }

    pub fn is_plural(&self) -> bool {
        self.0.contains(&Step::Elements)
    }
}

/// A string's content, or a number or Boolean as written. Nothing for null, arrays and objects.
pub fn scalar_text(json: &str) -> Option<Cow<'_, str>> {
    match json.as_bytes().first()? {
        b'{' | b'[' | b'n' => None,
        b'"' if json.contains('\\') => match parse(json.as_bytes()) {
            Ok(serde_json::Value::String(text)) => Some(text.into()),
            _ => None,
        },
        b'"' => json.get(1..json.len() - 1).map(Cow::Borrowed),
        _ => Some(json.into()),
    }
}

struct Walk<'s, 'a> {
    steps: &'s [Step],
    found: &'s mut Vec<Option<&'a str>>,
    first_only: bool,
}

impl<'a> Walk<'_, 'a> {
    fn enter(mut self, json: &'a [u8]) -> serde_json::Result<()> {
        let mut reader = serde_json::Deserializer::from_slice(json);
        match (&self.steps[0], json.trim_ascii_start().first()) {
            (Step::Elements, Some(b'[')) => reader.deserialize_seq(self)?,
            (Step::Key(_) | Step::Names { .. }, Some(b'{')) => reader.deserialize_map(self)?,
            _ => return self.push(None),
        }
        reader.end()
    }

    fn deeper(&mut self) -> Walk<'_, 'a> {
        Walk {
            steps: &self.steps[1..],
            found: self.found,
            first_only: self.first_only,
        }
    }

    fn push<E: de::Error>(&mut self, value: Option<&'a str>) -> Result<(), E> {
        self.found.push(value);
        let full = self.found.len() > MAX_MATCHES || value.is_some() && self.first_only;
        if full {
            Err(E::custom("enough matches"))
        } else {
            Ok(())
        }
    }
}

impl<'a> DeserializeSeed<'a> for Walk<'_, 'a> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'a>>(mut self, reader: D) -> Result<(), D::Error> {
        let json = <&RawValue>::deserialize(reader)?.get();
        if self.steps.is_empty() {
            self.push(Some(json))
        } else {
            self.enter(json.as_bytes()).map_err(de::Error::custom)
        }
    }
}

impl<'a> Visitor<'a> for Walk<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_seq<S: SeqAccess<'a>>(mut self, mut elements: S) -> Result<(), S::Error> {
        while elements.next_element_seed(self.deeper())?.is_some() {}
        Ok(())
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut entries: M) -> Result<(), M::Error> {
        let mut matched = false;
        while let Some(name) = entries.next_key::<&RawValue>()? {
            match &self.steps[0] {
                // An escape is at most six times as long as what it stands for.
                Step::Key(key)
                    if (key.len()..=6 * key.len()).contains(&(name.get().len() - 2))
                        && scalar_text(name.get()).is_some_and(|name| name == *key) =>
                {
                    matched = true;
                    entries.next_value_seed(self.deeper())?;
                    continue;
                }
                Step::Names { ending, except }
                    if scalar_text(name.get()).is_some_and(|name| {
                        name.ends_with(ending) && except.as_deref() != Some(&name)
                    }) =>
                {
                    matched = true;
                    self.push(Some(name.get()))?;
                }
                _ => {}
            }
            entries.next_value::<IgnoredAny>()?;
        }
        if matched { Ok(()) } else { self.push(None) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all<'a>(path: &str, json: &'a str) -> Vec<Option<&'a str>> {
        path.parse::<JsonPath>().unwrap().all(json.as_bytes())
    }

    #[test]
    fn every_element_is_accounted_for() {
        let json = r#"{"v": [{"a": 1.50}, {}, 7.5, null, {"\u0061": "x", "a": 2}]}"#;
        let expected = [Some("1.50"), None, None, None, Some("\"x\""), Some("2")];
        assert_eq!(all("v[].a", json), expected);
    }

    #[test]
    fn text_that_is_not_json_has_no_matches() {
        assert_eq!(all("a", r#"{"a": 1} trailing"#), []);
    }

    #[test]
    fn a_star_gives_the_names() {
        assert_eq!(
            all("*", r#"{"a": 1, "b": {"c": 2}}"#),
            [Some("\"a\""), Some("\"b\"")]
        );
    }
}
