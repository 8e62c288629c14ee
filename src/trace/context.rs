//! A span's place in a trace, as the W3C's `traceparent` header has it.

use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use crate::event::EventId;

pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
pub const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SpanContext {
    pub trace: [u8; 16],
    pub span: [u8; 8],
    pub is_sampled: bool,
}

impl SpanContext {
    /// That of an event's arrival. `sample` is the share of events that are traced.
    pub(super) fn of_event(event: EventId, sample: f64) -> Self {
        let digest = Sha256::new()
            .chain_update("trace")
            .chain_update(event.to_bytes())
            .finalize();
        let lot = u32::from_be_bytes(std::array::from_fn(|index| digest[24 + index]));
        Self {
            trace: std::array::from_fn(|index| digest[index]),
            span: std::array::from_fn(|index| digest[16 + index]),
            is_sampled: f64::from(lot) < sample * 2_f64.powi(32),
        }
    }

    /// The same `marks` give the same child.
    pub fn child(self, marks: &[u64]) -> Self {
        let mut hasher = Sha256::new().chain_update(self.span);
        for mark in marks {
            hasher.update(mark.to_be_bytes());
        }
        let digest = hasher.finalize();
        Self {
            span: std::array::from_fn(|index| digest[index]),
            ..self
        }
    }

    /// A sender's, if it has sent exactly one that is valid.
    pub fn from_headers(headers: &HeaderMap) -> Option<Self> {
        let mut values = headers.get_all(TRACEPARENT).iter();
        let text = values
            .next()
            .filter(|_| values.next().is_none())?
            .to_str()
            .ok()?;
        let mut fields = text.trim().split('-');
        let [version] = from_hex(fields.next()?)?;
        let (trace, span) = (from_hex(fields.next()?)?, from_hex(fields.next()?)?);
        let [flags] = from_hex(fields.next()?)?;
        // Only a later version may have more fields.
        let is_valid = version != 0xff && (version > 0 || fields.next().is_none());
        (is_valid && trace != [0; 16] && span != [0; 8]).then_some(Self {
            trace,
            span,
            is_sampled: flags & 1 == 1,
        })
    }

    pub fn to_header(self) -> HeaderValue {
        let (trace, span) = (hex::encode(self.trace), hex::encode(self.span));
        let text = format!("00-{trace}-{span}-0{}", u8::from(self.is_sampled));
        HeaderValue::try_from(text).expect("hex digits and dashes make a header")
    }
}

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    (!text.contains(char::is_uppercase)).then_some(bytes)
}
