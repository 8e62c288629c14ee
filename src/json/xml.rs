//! Reads XML as JSON, so that rules and schemas can look into it.
//!
//! An element with children is an object, in which a repeated name gives an array and attributes
//! start with `@`. Any other is its text, or if it has none, an object of its attributes.

use quick_xml::{
    Reader,
    escape::unescape,
    events::{BytesStart, Event},
};
use serde_json::{Map, Value, map::Entry};

const MAX_DEPTH: usize = 64;
/// Elements and attributes together.
const MAX_NODES: usize = 100_000;

#[derive(Default)]
struct Element {
    name: String,
    attributes: Map<String, Value>,
    children: Map<String, Value>,
    text: String,
}

impl Element {
    fn open(tag: &BytesStart<'_>, nodes_left: &mut usize) -> Option<Self> {
        *nodes_left = nodes_left.checked_sub(1)?;
        let mut attributes = Map::new();
        // The library's check for repeated names takes quadratic time.
        for attribute in tag.attributes().with_checks(false) {
            *nodes_left = nodes_left.checked_sub(1)?;
            let attribute = attribute.ok()?;
            let name: &str = attribute.key.as_ref();
            attributes.insert(format!("@{name}"), unescape(&attribute.value).ok()?.into());
        }
        Some(Self {
            name: tag.name().into_inner().to_owned(),
            attributes,
            ..Self::default()
        })
    }

    fn add(&mut self, mut child: Self) {
        let value = if child.children.is_empty()
            && (child.attributes.is_empty() || !child.text.is_empty())
        {
            Value::String(child.text)
        } else {
            child.attributes.extend(child.children);
            Value::Object(child.attributes)
        };
        match self.children.entry(child.name) {
            Entry::Vacant(place) => {
                place.insert(value);
            }
            Entry::Occupied(place) => match place.into_mut() {
                Value::Array(earlier) => earlier.push(value),
                first => *first = Value::Array(vec![first.take(), value]),
            },
        }
    }
}

/// `None` if it is not well formed UTF-8, is over the limits, or declares a document type.
pub fn xml_to_json(xml: &[u8]) -> Option<Vec<u8>> {
    let mut reader = Reader::from_str(std::str::from_utf8(xml).ok()?);
    reader.config_mut().expand_empty_elements = true;
    let (mut current, mut parents) = (Element::default(), Vec::new());
    let mut nodes_left = MAX_NODES;
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) if parents.len() < MAX_DEPTH => {
                let child = Element::open(&tag, &mut nodes_left)?;
                parents.push(std::mem::replace(&mut current, child));
            }
            Event::End(_) => {
                let child = std::mem::replace(&mut current, parents.pop()?);
                current.add(child);
            }
            Event::Text(text) => current.text += &text.xml10_content(),
            Event::CData(text) => current.text += &text.xml10_content(),
            Event::GeneralRef(name) => {
                current.text += &unescape(&format!("&{};", name.into_inner())).ok()?;
            }
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Eof if parents.is_empty() && !current.children.is_empty() => {
                return serde_json::to_vec(&current.children).ok();
            }
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_become_fields_and_what_is_unsafe_is_refused() {
        let xml = r#"<?xml version="1.0"?><a id="1"> <b type="t">x &amp; &#65;</b><c>1</c><c/><d nil="true"/><e><![CDATA[<]]></e></a>"#;
        let json: Value = serde_json::from_slice(&xml_to_json(xml.as_bytes()).unwrap()).unwrap();
        let fields = serde_json::json!({ "@id": "1", "b": "x & A", "c": ["1", ""], "d": { "@nil": "true" }, "e": "<" });
        assert_eq!(json["a"], fields);

        let deep = "<a>".repeat(MAX_DEPTH + 1) + &"</a>".repeat(MAX_DEPTH + 1);
        let wide = format!("<a>{}</a>", "<b/>".repeat(MAX_NODES));
        for refused in [
            "",
            "text",
            "<a>",
            "<a></b>",
            "<a>&b;</a>",
            "<!DOCTYPE a><a/>",
            &deep,
            &wide,
        ] {
            assert_eq!(xml_to_json(refused.as_bytes()), None);
        }
    }
}
