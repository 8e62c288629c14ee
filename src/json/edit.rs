//! Makes a copy of a JSON text with some of its values replaced.

use bytes::Bytes;

use super::path::scalar_text;

/// Replaces values that `find` picks out of the body, and leaves every other byte as it is.
pub fn with_json_replaced(
    body: &[u8],
    find: impl for<'j> Fn(&'j [u8]) -> Vec<Option<&'j str>>,
    mut new: impl FnMut(&[u8]) -> Option<String>,
) -> Bytes {
    let (mut edited, mut copied) = (Vec::with_capacity(body.len()), 0);
    for old in find(body).into_iter().flatten() {
        let Some(text) = scalar_text(old).and_then(|text| new(text.as_bytes())) else {
            continue;
        };
        let start = old.as_ptr().addr() - body.as_ptr().addr();
        edited.extend_from_slice(&body[copied..start]);
        let stays_number = !old.starts_with('"') && text.parse::<u64>().is_ok();
        edited.extend(
            if stays_number {
                text
            } else {
                serde_json::Value::from(text).to_string()
            }
            .bytes(),
        );
        copied = start + old.len();
    }
    edited.extend_from_slice(&body[copied..]);
    edited.into()
}
