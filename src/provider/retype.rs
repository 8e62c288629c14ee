//! Gives a sample event another type.

use http::{HeaderName, HeaderValue};

use super::{
    Provider,
    message::Message,
    source::{Place, Template},
};
use crate::{event::Request, json::with_json_replaced};

impl Provider {
    /// For an unsigned request. In a body it replaces the value that is there.
    pub fn set_type(&self, request: &mut Request, kind: &str) -> Result<(), String> {
        for template in &self.scheme.kind {
            let mut changed = request.clone();
            fill(template, kind, &mut changed);
            let message = Message {
                request: &changed,
                decoded: &changed.body,
                url: "",
            };
            if self
                .identify(message, &self.payload(message))
                .kind
                .as_deref()
                == Some(kind)
            {
                *request = changed;
                return Ok(());
            }
        }
        Err(match self.scheme.kind.first() {
            Some(template) => format!(
                "this type cannot be put in the request; the provider's is {}, so give a payload that has it",
                template.written
            ),
            None => "this provider's events have no type".into(),
        })
    }
}

/// A type of several values, such as `issues.opened`, is cut at its first dots.
fn fill(template: &Template, kind: &str, request: &mut Request) {
    let sources = template.sources();
    for (source, value) in sources.iter().zip(kind.splitn(sources.len(), '.')) {
        match source.places.first() {
            Some(Place::Header(name)) => {
                if let (Ok(name), Ok(value)) =
                    (name.parse::<HeaderName>(), HeaderValue::from_str(value))
                {
                    request.headers.insert(name, value);
                }
            }
            Some(Place::Json(path)) => {
                request.body = with_json_replaced(
                    &request.body,
                    |body| path.all(body),
                    |_| Some(value.into()),
                );
            }
            _ => {}
        }
    }
}
