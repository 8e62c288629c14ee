//! A broker's subject, stream, routing key or topic, with places for a delivery's route, tenant and type.
//!
//! The tenant and the type may be a sender's text. They are escaped, and the pattern is checked, so
//! that no value can spell the topic of another route or tenant.

use std::fmt::{self, Write};

/// Kafka's limit, which is the lowest.
const MAX_LENGTH: usize = 249;
/// No value holds these, but for the dots of a type at the very end.
const SEPARATORS: [char; 3] = ['.', ':', '/'];
/// Stands for a value that is missing, and for what a type cannot keep.
const BLANK: &str = "_";

pub struct Topic {
    written: String,
    pieces: Vec<Piece>,
}

enum Piece {
    Literal(String),
    Route,
    Tenant,
    Type,
}

#[derive(Clone, Copy)]
pub struct TopicValues<'a> {
    pub route: &'a str,
    pub tenant: Option<&'a str>,
    pub kind: Option<&'a str>,
}

impl Topic {
    pub fn parse(written: &str) -> Result<Self, String> {
        if !(1..=MAX_LENGTH).contains(&written.len()) {
            return Err(format!("a topic has 1 to {MAX_LENGTH} bytes"));
        }
        let pieces = split(written)?;
        if matches!(pieces[0], Piece::Tenant | Piece::Type) {
            return Err("a sender could choose any topic, since this starts with its text".into());
        }
        let mut follows_value = false;
        for piece in &pieces {
            follows_value = match piece {
                Piece::Literal(text) => follows_value && !text.contains(SEPARATORS),
                _ if follows_value => {
                    return Err(
                        "one value could pass for another, with no `.`, `:` or `/` between them"
                            .into(),
                    );
                }
                _ => true,
            };
        }
        let written = written.to_owned();
        Ok(Self { written, pieces })
    }

    /// The error is for a topic that the values have made too long.
    pub fn fill(&self, values: TopicValues<'_>) -> Result<String, String> {
        let mut topic = String::with_capacity(64);
        for (index, piece) in self.pieces.iter().enumerate() {
            let is_last = index + 1 == self.pieces.len();
            match (piece, values.tenant, values.kind) {
                (Piece::Literal(text), ..) => topic.push_str(text),
                (Piece::Route, ..) => push_name(&mut topic, values.route),
                (Piece::Tenant, Some(tenant), _) => push_name(&mut topic, tenant),
                (Piece::Type, _, Some(kind)) => push_type(&mut topic, kind, is_last),
                (Piece::Tenant, None, _) | (Piece::Type, _, None) => topic.push_str(BLANK),
            }
        }
        match topic.len() {
            ..=MAX_LENGTH => Ok(topic),
            length => Err(format!(
                "its topic would have {length} bytes, and the limit is {MAX_LENGTH}"
            )),
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

fn split(mut rest: &str) -> Result<Vec<Piece>, String> {
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let (literal, from_brace) = rest.split_at(rest.find(['{', '}']).unwrap_or(rest.len()));
        if !literal.is_empty() {
            pieces.push(Piece::Literal(literal.to_owned()));
            rest = from_brace;
            continue;
        }
        let (name, after) = from_brace.split_once('}').unwrap_or_default();
        pieces.push(match name {
            "{route" => Piece::Route,
            "{tenant" => Piece::Tenant,
            "{type" => Piece::Type,
            _ => return Err("braces are only for {route}, {tenant} and {type}".into()),
        });
        rest = after;
    }
    Ok(pieces)
}

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-'
}

/// Different names stay different: what is not plain becomes `--` and two hex digits.
fn push_name(topic: &mut String, name: &str) {
    let bytes = name.as_bytes();
    for (at, &byte) in bytes.iter().enumerate() {
        if is_plain(byte) && !bytes[at..].starts_with(b"--") && name != BLANK {
            topic.push(byte.into());
        } else {
            let _ = write!(topic, "--{byte:02x}");
        }
    }
}

/// Two types may come out the same, since a sender could have sent either.
fn push_type(topic: &mut String, kind: &str, keeps_dots: bool) {
    for (index, word) in kind.split('.').enumerate() {
        if index > 0 {
            topic.push_str(if keeps_dots { "." } else { BLANK });
        }
        if word.is_empty() {
            topic.push_str(BLANK);
        }
        for character in word.chars() {
            match u8::try_from(character).is_ok_and(is_plain) {
                true => topic.push(character),
                false => topic.push_str(BLANK),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn filled(pattern: &str, route: &str, tenant: Option<&str>, kind: Option<&str>) -> String {
        let values = TopicValues {
            route,
            tenant,
            kind,
        };
        Topic::parse(pattern).unwrap().fill(values).unwrap()
    }

    #[test]
    fn a_type_keeps_its_dots_only_at_the_end() {
        let cases = [
            ("in.{type}", Some("invoice.paid"), "in.invoice.paid"),
            ("in.{type}.v1", Some("invoice.paid"), "in.invoice_paid.v1"),
            ("in.{type}", Some("orders/create"), "in.orders_create"),
            ("in.{type}", Some(".*. >\r\n.é"), "in._._.____._"),
            ("in.{type}", Some(""), "in._"),
            ("in.{type}", None, "in._"),
        ];
        for (pattern, kind, topic) in cases {
            assert_eq!(filled(pattern, "r", None, kind), topic);
        }
    }

    #[test]
    fn a_pattern_that_lets_a_sender_stray_is_refused() {
        for pattern in [
            "",
            "{type}",
            "{tenant}.x",
            "in.{route}{type}",
            "in.{tenant}-{type}",
            "in.{kind}",
            "in.{type",
            "in}",
        ] {
            assert!(Topic::parse(pattern).is_err(), "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        #[test]
        fn no_two_tenants_share_a_topic(
            tenants in any::<bool>().prop_flat_map(|is_named| {
                let name = "(-|_|\\.|2e|2d|5f|a){1,4}";
                (name.prop_map(move |name| is_named.then_some(name)), name)
            }),
            kinds in ["[-_.a]{0,3}", "[-_.a]{0,3}"],
        ) {
            let (one, other) = (tenants.0.as_deref(), Some(&*tenants.1));
            let topic = |tenant, kind| filled("in.{tenant}.{type}", "r", tenant, Some(kind));
            prop_assert!(one == other || topic(one, &kinds[0]) != topic(other, &kinds[1]));
        }
    }
}
