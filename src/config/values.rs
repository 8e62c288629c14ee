//! The kinds of value that keys take.

use std::{net::SocketAddr, num::NonZeroU32, ops::RangeInclusive, path::PathBuf, time::Duration};

use http::{HeaderName, HeaderValue};
use secrecy::{ExposeSecret, SecretString};
use toml::de::DeValue;

use super::{
    hint::suggest,
    reader::{Node, Section},
};
use crate::{
    event::{is_hop_by_hop, is_sensitive},
    net::{Endpoint, KeyPair, Trust},
    rules::Expression,
    text,
    units::{self, Rate, RateLimit},
};

impl<'a> Node<'a> {
    pub fn text(&self) -> Option<&'a str> {
        self.value
            .as_str()
            .or_else(|| self.expected("text in quotes"))
    }

    pub fn name(&self) -> Option<std::sync::Arc<str>> {
        self.plain_name(self.text()?)
    }

    /// Text, or a number as it was written.
    fn spelled(&self) -> Option<String> {
        match self.value {
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .ok()
                .map(|number| number.to_string()),
            DeValue::Float(number) => Some(number.as_str().to_owned()),
            _ => None,
        }
        .or_else(|| self.text().map(|text| text.trim().to_owned()))
    }

    fn as_switch(&self) -> Option<bool> {
        self.value.as_bool().or_else(|| {
            match self.value.as_str()?.trim().to_ascii_lowercase().as_str() {
                "true" | "on" | "yes" => Some(true),
                "false" | "off" | "no" => Some(false),
                _ => None,
            }
        })
    }

    pub fn flag(&self) -> Option<bool> {
        self.as_switch().or_else(|| self.expected("true or false"))
    }

    pub fn is_off(&self) -> bool {
        self.as_switch() == Some(false)
    }

    pub fn is_on(&self) -> bool {
        self.as_switch() == Some(true)
    }

    pub fn number(&self, range: RangeInclusive<u32>) -> Option<u32> {
        let wanted = || {
            format!(
                "give a whole number from {} to {}",
                range.start(),
                range.end()
            )
        };
        self.spelled()?
            .parse()
            .ok()
            .filter(|number| range.contains(number))
            .or_else(|| self.error("this number is not allowed", wanted()))
    }

    /// From 0 to 1.
    pub fn share(&self) -> Option<f64> {
        let share = self.spelled()?.parse().ok();
        share
            .filter(|share| (0.0..=1.0).contains(share))
            .or_else(|| {
                self.error(
                    "this number is not allowed",
                    "give a share from 0 to 1, such as 0.1",
                )
            })
    }

    pub fn choice<T: Copy>(&self, choices: &[(&'static str, T)]) -> Option<T> {
        let word = self.text()?.trim();
        let found = choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(word))
            .map(|(_, value)| *value);
        found.or_else(|| {
            self.error(
                format!("`{}` is not one of the choices", text::clip(word, 24)),
                suggest(word, choices.iter().map(|(name, _)| *name)),
            )
        })
    }

    pub fn size(&self, range: RangeInclusive<u64>) -> Option<u64> {
        let size = self.check(units::parse_size(&self.spelled()?))?;
        let wanted = || {
            format!(
                "give a size from {} to {}",
                units::format_size(*range.start()),
                units::format_size(*range.end())
            )
        };
        if range.contains(&size) {
            Some(size)
        } else {
            self.error("this size is not allowed", wanted())
        }
    }

    pub fn duration(&self) -> Option<Duration> {
        let duration = self.check(units::parse_duration(&self.spelled()?))?;
        if duration < Duration::from_millis(1) {
            self.error("this cannot be zero", "give a duration such as \"5s\"")
        } else {
            Some(duration)
        }
    }

    pub fn rate(&self) -> Option<Rate> {
        self.check(self.spelled()?.parse())
    }

    /// `"10/s"`, or a table with a `burst` too.
    pub fn rate_limit(&self, usual_burst: fn(Rate) -> NonZeroU32) -> Option<RateLimit> {
        if self.is_off() {
            return None;
        }
        if !self.value.is_table() {
            return self.rate().map(|rate| RateLimit {
                rate,
                burst: usual_burst(rate),
            });
        }
        let section = self.section(&["rate", "burst"]);
        let burst = section
            .read("burst", |node| node.number(1..=u32::MAX))
            .and_then(NonZeroU32::new);
        let rate = section.require("rate", "add rate = \"100/s\"")?.rate()?;
        Some(RateLimit {
            rate,
            burst: burst.unwrap_or_else(|| usual_burst(rate)),
        })
    }

    /// An address with a port. `:8080` is every address, and a bare port is on loopback.
    pub fn listen_address(&self) -> Option<SocketAddr> {
        let text = self.spelled()?;
        let text = match text.split_once(':') {
            None => format!("127.0.0.1:{text}"),
            Some(("", port)) if !port.contains(':') => format!("0.0.0.0:{port}"),
            Some(("localhost", port)) => format!("127.0.0.1:{port}"),
            Some(_) => text,
        };
        let address = text.parse().ok();
        address.or_else(|| {
            self.error(
                "this is not an IP address with a port",
                "write it like \"0.0.0.0:8443\" or \"[::]:8443\"",
            )
        })
    }

    pub fn path(&self) -> Option<PathBuf> {
        match self.text()? {
            "" => self.error(
                "the path is empty",
                "relative paths start at the config file's folder",
            ),
            text if text.contains("-----BEGIN") => self.error(
                "this key takes a file's path, not its content",
                "save the PEM text in a file",
            ),
            text => Some(self.context.folder().join(text)),
        }
    }

    /// A path whose content is part of the config. It may also be written `{ file = "…" }`.
    pub fn file(&self) -> Option<PathBuf> {
        let path = self.file_name()?.path()?;
        self.context.note_file(path.clone());
        Some(path)
    }

    /// The text in `"path"` or `{ file = "path" }`.
    pub fn file_name(&self) -> Option<Self> {
        match self.value {
            DeValue::Table(_) => {
                (self.section(&["file"])).require("file", "write { file = \"path\" }")
            }
            _ => Some(self.clone()),
        }
    }

    pub fn file_text(&self) -> Option<String> {
        self.check(text::read_file(&self.file()?))
    }

    /// `"literal"`, `{ env = "NAME" }` or `{ file = "path" }`. Final line endings are dropped.
    pub fn secret(&self) -> Option<SecretString> {
        const FORMS: &str = "\"text\", { env = \"NAME\" } or { file = \"path\" }";
        let (text, origin) = match self.value {
            DeValue::String(text) => (text.to_string(), "the value".to_owned()),
            DeValue::Table(_) => {
                let section = self.section(&["env", "file"]);
                match (section.get("env"), section.get("file")) {
                    (Some(name), None) => name.environment_variable()?,
                    (None, Some(file)) => (file.file_text()?, "the file".to_owned()),
                    _ => {
                        return self.error(
                            "this needs exactly one of `env` and `file`",
                            format!("write {FORMS}"),
                        );
                    }
                }
            }
            _ => return self.expected(FORMS),
        };
        let text = text.trim_end_matches(['\r', '\n']);
        if text.trim().is_empty() {
            return self.error(format!("{origin} is empty"), "put the value there");
        }
        Some(text.into())
    }

    fn environment_variable(&self) -> Option<(String, String)> {
        let name = self.text()?;
        // Someone may have pasted the secret itself here.
        let is_name = name
            .bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_');
        let shown = if is_name {
            format!("the environment variable {name}")
        } else {
            "the environment variable".to_owned()
        };
        match std::env::var(name) {
            Ok(value) => Some((value, shown)),
            Err(_) => self.error(
                format!("{shown} is not set"),
                "`env` takes a variable's name; set it where Postern runs",
            ),
        }
    }

    /// A secret that signs or authenticates, with warnings of the usual slips.
    pub fn key(&self) -> Option<SecretString> {
        let secret = self.secret()?;
        let text = secret.expose_secret();
        self.context.secrets.borrow_mut().add(text);
        if text.to_ascii_lowercase().contains("example") {
            self.warn(
                "this is an example secret, which anyone can know",
                "use your own before real traffic: { env = \"NAME\" }",
            );
        } else if text.trim() != text || text.contains('\n') {
            self.warn(
                "the secret has spaces around it or several lines, and they count as part of it",
                "remove them if they are a slip",
            );
        } else if text.starts_with('$') && self.value.is_str() {
            self.warn(
                "this is taken literally; variables are not expanded",
                "write { env = \"NAME\" }",
            );
        }
        Some(secret)
    }

    pub fn endpoint(&self) -> Option<Endpoint> {
        self.check(Endpoint::parse(self.secret_url()?.expose_secret()))
    }

    /// A URL whose credentials, path and query may be secret.
    pub fn secret_url(&self) -> Option<SecretString> {
        let url = self.secret()?;
        self.context
            .secrets
            .borrow_mut()
            .add_url(url.expose_secret());
        Some(url)
    }

    fn note_header(&self, name: &HeaderName, value: &str) {
        let mut secrets = self.context.secrets.borrow_mut();
        let name = name.as_str();
        // A scheme such as `Bearer` is no part of the secret.
        let value = match value.split_once(' ') {
            Some((scheme, rest)) if scheme.bytes().all(|byte| byte.is_ascii_alphabetic()) => rest,
            _ => value,
        };
        if self.value.is_table() || is_sensitive(name) || name.ends_with("key") {
            secrets.add(value);
        } else if !["accept", "content-type", "host", "user-agent"].contains(&name) {
            secrets.add_doubtful(value);
        }
    }

    /// A URL that senders use, without a query.
    pub fn public_url(&self) -> Option<String> {
        let text = self.text()?.trim();
        self.check(Endpoint::parse(text))?;
        if text.contains(['?', '#']) {
            self.error(
                "this URL has a query",
                "leave it out: each request's own is added",
            )
        } else {
            Some(text.to_owned())
        }
    }

    pub fn expression(&self) -> Option<Expression> {
        let expression = match Expression::compile(self.text()?) {
            Ok(expression) => expression,
            Err(why) => {
                return self.error(
                    why,
                    "expressions are jq over the payload, with $headers, $query, $params and $type",
                );
            }
        };
        for warning in &expression.warnings {
            self.warn(&warning.message, warning.help);
        }
        Some(expression)
    }

    pub fn header_name(&self, name: &str) -> Option<HeaderName> {
        match name.trim().parse::<HeaderName>() {
            Ok(name)
                if name.as_str().starts_with("postern-")
                    || is_hop_by_hop(&name) && name != "host" =>
            {
                self.error(
                    format!("the gateway itself manages the header `{name}`"),
                    "leave it out",
                )
            }
            Ok(name) => Some(name),
            Err(_) => self.error("this is not a header name", "use letters, digits and `-`"),
        }
    }

    /// Each value takes the forms of a secret.
    pub fn headers(&self) -> Option<Vec<(HeaderName, HeaderValue)>> {
        let header = |(name, node): (&str, Node<'_>)| {
            let name = node.header_name(name);
            let text = node.secret()?;
            if let Some(name) = &name {
                node.note_header(name, text.expose_secret());
            }
            let value = HeaderValue::from_bytes(text.expose_secret().as_bytes()).ok();
            let mut value = value.or_else(|| {
                node.error(
                    "a header value cannot hold line breaks or control characters",
                    "remove them",
                )
            })?;
            value.set_sensitive(true);
            Some((name?, value))
        };
        Some(self.entries().into_iter().filter_map(header).collect())
    }
}

impl Section<'_> {
    /// The system's roots, unless there is a `ca_file`.
    pub fn trust(&self) -> Trust {
        self.read("ca_file", |node| {
            node.check(Trust::only(&node.file_text()?))
        })
        .unwrap_or_default()
    }

    /// The two paths and what they hold, if either key is given.
    pub fn key_pair(&self, chain_key: &str, key_key: &str) -> Option<(PathBuf, PathBuf, KeyPair)> {
        self.get(chain_key).or_else(|| self.get(key_key))?;
        let help = format!("`{chain_key}` and `{key_key}` go together");
        let (chain_node, key_node) = (
            self.require(chain_key, &help)?,
            self.require(key_key, &help)?,
        );
        let (chain, key) = (chain_node.file()?, key_node.file()?);
        let pair = chain_node.check(KeyPair::load(&chain, &key))?;
        Some((chain, key, pair))
    }
}
