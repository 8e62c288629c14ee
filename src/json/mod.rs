//! Reads copies of JSON payloads within fixed limits. The stored bytes are never touched.

mod content;
mod edit;
mod parse;
mod path;
mod xml;
mod yaml;

pub use content::{FieldPath, content_digest};
pub use edit::with_json_replaced;
pub use parse::{Checked, parse};
pub use path::{JsonPath, scalar_text};
pub use xml::xml_to_json;
pub use yaml::parse_yaml;
