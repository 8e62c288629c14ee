//! A server's reply, as far as it was read.

use std::{io::Read, time::Duration};

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, StatusCode, header};

use crate::event::Timestamp;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// The body ended within the limits.
    pub complete: bool,
}

impl Reply {
    /// How long the server asks to be left alone.
    pub fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        let text = self.headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
        if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
        }
        Some(Timestamp::from(httpdate::parse_http_date(text).ok()?).since(now))
    }

    pub fn is_encoded(&self) -> bool {
        !self.body.is_empty() && self.headers.contains_key(header::CONTENT_ENCODING)
    }

    /// The body for a person to read, or else what it is. At most `limit` bytes are decompressed.
    pub fn into_readable(self, limit: usize) -> Vec<u8> {
        let coding = self.headers.get(header::CONTENT_ENCODING);
        let codings = coding
            .into_iter()
            .flat_map(|value| value.as_bytes().rsplit(|byte| *byte == b','));
        let mut codings = codings.map(|name| name.trim_ascii().to_ascii_lowercase());
        let coding = codings.find(|name| name != b"identity");
        let body = &self.body[..];
        let decoder: Box<dyn Read> = match coding.as_deref().unwrap_or_default() {
            b"gzip" | b"x-gzip" => Box::new(MultiGzDecoder::new(body)),
            // It should have zlib's header, but some servers leave that out.
            b"deflate" if body.first().is_some_and(|first| first & 0x0f == 8) => {
                Box::new(ZlibDecoder::new(body))
            }
            b"deflate" => Box::new(DeflateDecoder::new(body)),
            b"br" if !has_large_window(body) => {
                Box::new(brotli_decompressor::Decompressor::new(body, 4096))
            }
            _ => Box::new(std::io::empty()),
        };
        let mut decoded = Vec::new();
        // A body that was cut short still gives its start.
        let _ = decoder.take(limit as u64).read_to_end(&mut decoded);
        match coding {
            _ if !decoded.is_empty() => decoded,
            Some(coding) if std::str::from_utf8(&self.body).is_err() => {
                let coding = String::from_utf8_lossy(&coding);
                format!("({} bytes, encoded as {coding})", self.body.len()).into_bytes()
            }
            _ => self.body,
        }
    }
}

/// Brotli's large windows are not valid in HTTP. The decoder takes them all the same, and fills up
/// to 1 GiB before it gives its first byte.
fn has_large_window(brotli: &[u8]) -> bool {
    brotli.first().is_some_and(|first| first & 0x7f == 0x11)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let read = |text: &str| {
            let reply = Reply {
                status: StatusCode::TOO_MANY_REQUESTS,
                headers: HeaderMap::from_iter([(header::RETRY_AFTER, text.parse().unwrap())]),
                body: Vec::new(),
                complete: true,
            };
            reply.retry_after(Timestamp::from_seconds(0))
        };
        assert_eq!(read("120"), Some(Duration::from_secs(120)));
        assert_eq!(
            read("Thu, 01 Jan 1970 00:02:00 GMT"),
            Some(Duration::from_secs(120))
        );
        assert_eq!(
            read("99999999999999999999999"),
            Some(Duration::from_secs(u64::MAX))
        );
        assert_eq!(read("soon"), None);
    }
}
