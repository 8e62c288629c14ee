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

    /// The last one that was applied.
    fn coding(&self) -> Option<Vec<u8>> {
        let header = self.headers.get(header::CONTENT_ENCODING)?;
        let names = header.as_bytes().rsplit(|byte| *byte == b',');
        let mut names = names.map(|name| name.trim_ascii().to_ascii_lowercase());
        names.find(|name| name != b"identity")
    }

    fn decoder(&self, coding: &[u8]) -> Option<Box<dyn Read + '_>> {
        let body = &self.body[..];
        Some(match coding {
            b"gzip" | b"x-gzip" => Box::new(MultiGzDecoder::new(body)),
            // It should have zlib's header, but some servers leave that out.
            b"deflate" if body.first().is_some_and(|first| first & 0x0f == 8) => {
                Box::new(ZlibDecoder::new(body))
            }
            b"deflate" => Box::new(DeflateDecoder::new(body)),
            b"br" if !has_large_window(body) => {
                Box::new(brotli_decompressor::Decompressor::new(body, 4096))
            }
            _ => return None,
        })
    }

    /// The body for a person to read, or else what it is. At most `limit` bytes are decompressed.
    pub fn into_readable(self, limit: usize) -> Vec<u8> {
        let Some(coding) = self.coding() else {
            return self.body;
        };
        let mut decoded = Vec::new();
        if let Some(decoder) = self.decoder(&coding) {
            // A body that was cut short still gives its start.
            let _ = decoder.take(limit as u64).read_to_end(&mut decoded);
        }
        if !decoded.is_empty() {
            return decoded;
        }
        if std::str::from_utf8(&self.body).is_ok() {
            return self.body;
        }
        let coding = String::from_utf8_lossy(&coding);
        format!("({} bytes, encoded as {coding})", self.body.len()).into_bytes()
    }

    /// `None` unless all of it can be decompressed, within `limit` bytes.
    pub fn into_whole(self, limit: usize) -> Option<Vec<u8>> {
        let Some(coding) = self.coding() else {
            return Some(self.body);
        };
        let mut decoded = Vec::new();
        let mut decoder = self.decoder(&coding)?.take(limit as u64 + 1);
        decoder.read_to_end(&mut decoded).ok()?;
        (decoded.len() <= limit).then_some(decoded)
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

    fn encoded(coding: &str, body: &[u8]) -> Reply {
        Reply {
            status: StatusCode::OK,
            headers: HeaderMap::from_iter([(header::CONTENT_ENCODING, coding.parse().unwrap())]),
            body: body.to_vec(),
            complete: true,
        }
    }

    #[test]
    fn a_body_is_whole_only_if_all_of_it_is_decompressed() {
        let (list, mut gzip) = (b"192.0.2.0/24", Vec::new());
        let mut encoder = flate2::read::GzEncoder::new(&list[..], flate2::Compression::none());
        encoder.read_to_end(&mut gzip).unwrap();
        assert_eq!(encoded("gzip", &gzip).into_whole(12).unwrap(), list);
        assert_eq!(encoded("gzip", &gzip).into_whole(11), None);
        assert_eq!(
            encoded("gzip", &gzip[..gzip.len() - 9]).into_whole(12),
            None
        );
        assert_eq!(encoded("zstd", list).into_whole(12), None);
    }

    #[test]
    fn brotli_with_a_large_window_is_not_decompressed() {
        // An uncompressed `a`, under a window of 16 bits and then of 30.
        assert_eq!(
            encoded("br", b"\x00\x00\x10a\x03").into_whole(9).unwrap(),
            b"a"
        );
        assert_eq!(
            encoded("br", b"\x11\x1e\x00\x00\x02a\x03").into_whole(9),
            None
        );
    }
}
