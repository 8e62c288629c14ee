//! A text to look for in any letter case, which a job keeps only as a digest.

use memchr::memmem;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Odd, so that each byte of a window counts in its rolling hash.
const BASE: u64 = 0x9E37_79B9_7F4A_7C15;

#[derive(Clone)]
pub enum Needle {
    /// In lower case.
    Text(Vec<u8>),
    Digest(TextDigest),
}

/// Recognises a text without holding it. Whoever can guess the text can confirm the guess.
#[derive(Clone, Serialize, Deserialize)]
pub struct TextDigest {
    length: usize,
    /// The top bits of its rolling hash. They spare most windows a SHA-256, and say little.
    hint: u16,
    salt: u64,
    sha256: String,
}

impl Needle {
    pub fn new(text: &str) -> Self {
        Self::Text(lower_case(text.as_bytes()))
    }

    /// As it stands, or as JSON's escapes spell it.
    pub fn is_in(&self, haystack: &[u8]) -> bool {
        self.is_literally_in(haystack)
            || haystack.contains(&b'\\') && self.is_literally_in(&unescaped(haystack))
    }

    fn is_literally_in(&self, haystack: &[u8]) -> bool {
        let haystack = lower_case(haystack);
        match self {
            Self::Text(text) => memmem::find(&haystack, text).is_some(),
            Self::Digest(digest) => digest.is_in(&haystack),
        }
    }
}

impl TextDigest {
    pub fn of(text: &str) -> Self {
        let text = lower_case(text.as_bytes());
        let salt = fastrand::u64(..);
        Self {
            length: text.len(),
            hint: hint_of(text.iter().copied().fold(0, roll)),
            salt,
            sha256: salted(salt, &text),
        }
    }

    fn is_in(&self, haystack: &[u8]) -> bool {
        let leaving = BASE.wrapping_pow(self.length as u32);
        let mut hash = 0;
        for (index, byte) in haystack.iter().enumerate() {
            hash = roll(hash, *byte);
            if let Some(before) = index.checked_sub(self.length) {
                hash = hash.wrapping_sub(roll(0, haystack[before]).wrapping_mul(leaving));
            }
            if let Some(start) = (index + 1).checked_sub(self.length)
                && hint_of(hash) == self.hint
                && salted(self.salt, &haystack[start..=index]) == self.sha256
            {
                return true;
            }
        }
        false
    }
}

fn roll(hash: u64, byte: u8) -> u64 {
    hash.wrapping_add(byte.into()).wrapping_mul(BASE)
}

fn hint_of(hash: u64) -> u16 {
    (hash >> 48) as u16
}

fn salted(salt: u64, text: &[u8]) -> String {
    hex::encode(
        Sha256::new()
            .chain_update(salt.to_be_bytes())
            .chain_update(text)
            .finalize(),
    )
}

/// With JSON's escapes undone. Any other backslash stays.
fn unescaped(mut rest: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(rest.len());
    while let Some(backslash) = memchr::memchr(b'\\', rest) {
        plain.extend(&rest[..backslash]);
        let (character, length) = escape_at(&rest[backslash..]).unwrap_or(('\\', 1));
        plain.extend(character.encode_utf8(&mut [0; 4]).bytes());
        rest = &rest[backslash + length..];
    }
    plain.extend(rest);
    plain
}

/// The character that `text` starts by spelling, and the length of that spelling.
fn escape_at(text: &[u8]) -> Option<(char, usize)> {
    let unit_at = |start: usize| {
        let mut bytes = [0; 2];
        hex::decode_to_slice(
            text.get(start..start + 6)?.strip_prefix(b"\\u")?,
            &mut bytes,
        )
        .ok()?;
        Some(u16::from_be_bytes(bytes))
    };
    let short = match text.get(1)? {
        b'u' => {
            let character = char::decode_utf16([0, 6].into_iter().map_while(unit_at))
                .next()?
                .ok()?;
            return Some((character, 6 * character.len_utf16()));
        }
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        &itself @ (b'"' | b'/' | b'\\') => itself.into(),
        _ => return None,
    };
    Some((short, 2))
}

/// Bytes that are not UTF-8 stay as they are.
fn lower_case(text: &[u8]) -> Vec<u8> {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let mut lower = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        // Only sigma has a lower case that depends on where it stands.
        lower.extend(chunk.valid().to_lowercase().replace('ς', "σ").bytes());
        lower.extend(chunk.invalid());
    }
    lower
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_found_however_json_spells_it() {
        let haystack = br#"M\u00FCller \ud83d\ude00 a\/b \"x\" \\u0041 \ud83d \u12"#;
        for text in [
            "müller",
            "😀",
            "a/b",
            "\"x\"",
            r"\u00fc",
            r" \u0041",
            r"\ud83d \u12",
        ] {
            assert!(Needle::new(text).is_in(haystack), "{text}");
        }
        assert!(!Needle::new(r"\A").is_in(haystack));
    }

    #[test]
    fn a_digest_finds_what_its_text_finds() {
        let haystack = b"\xFF{\"to\":\"M\xC3\x9CLLER@example.com\"}";
        let cases = [
            ("müller@", true),
            ("{", true),
            ("\"}", true),
            ("muller", false),
            ("}}", false),
        ];
        for (text, is_there) in cases {
            assert_eq!(Needle::new(text).is_in(haystack), is_there, "{text}");
            let digest = Needle::Digest(TextDigest::of(text));
            assert_eq!(digest.is_in(haystack), is_there, "{text}");
        }
    }
}
