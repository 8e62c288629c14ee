//! The values that jq programs work on.

use jaq_core::data::JustLut;
use jaq_json::Val;

use crate::json;

pub type Data = JustLut<Val>;

pub fn read(text: &[u8]) -> Result<Val, String> {
    jaq_json::read::parse_single(json::Checked::new(text)?.as_bytes())
        .map_err(|error| format!("not JSON: {error}"))
}
