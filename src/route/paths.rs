//! What a route takes from a request's path.

use std::{collections::BTreeMap, sync::Arc};

use super::settings::Route;
use crate::{
    event::{Captures, Request, Timestamp, is_tenant_name},
    rules::path::{escape_segment, substitute},
    text::clip,
};

pub const TENANT_PARAM: &str = "tenant";
const SAMPLE_VALUE: &str = "test";

impl Route {
    /// `None` if the path is not this route's.
    pub fn capture(&self, path: &str) -> Option<Captures> {
        let mut captures = Captures {
            params: self.path.capture(path)?,
            tenant: None,
        };
        captures.tenant = self.tenant_in(&captures);
        Some(captures)
    }

    fn tenant_in(&self, captures: &Captures) -> Option<Arc<str>> {
        let (_, value) = captures
            .decoded()
            .find(|(name, _)| self.has_tenants && *name == TENANT_PARAM)?;
        is_tenant_name(&value).then(|| value.into())
    }

    /// Also for a request that was stored before the route had tenants.
    pub fn tenant_of(&self, stored: &Request) -> Option<Arc<str>> {
        match &stored.captures.tenant {
            None if self.has_tenants => self.captures_today(stored).tenant,
            tenant => tenant.clone(),
        }
    }

    /// Those of a stored request, with the names that the route's path has gained since it arrived.
    pub fn captures_today(&self, stored: &Request) -> Captures {
        let mut captures = stored.captures.clone();
        let mut gained = self.path.capture(&stored.path).unwrap_or_default();
        gained.retain(|(name, _)| captures.written(name).is_none());
        captures.params.extend(gained);
        captures.tenant = captures
            .tenant
            .clone()
            .or_else(|| self.tenant_in(&captures));
        captures
    }

    /// The provider's sample, unsigned, at a path with these values.
    pub fn sample(
        &self,
        values: &BTreeMap<String, String>,
        now: Timestamp,
    ) -> Result<Request, String> {
        if let Some(name) = values
            .keys()
            .find(|given| self.path.names().all(|name| **name != ***given))
        {
            return Err(format!("the route's path has no `{{{}}}`", clip(name, 64)));
        }
        let written = |name: &str| {
            let value = values.get(name).map_or(SAMPLE_VALUE, String::as_str);
            Vec::from_iter(
                value
                    .split('/')
                    .map(|piece| escape_segment(piece.as_bytes())),
            )
            .join("/")
        };
        let wanted = Captures {
            params: self
                .path
                .names()
                .map(|name| (name.clone(), written(name)))
                .collect(),
            tenant: None,
        };
        let path = substitute(self.path.as_str(), &wanted);
        let captures = self
            .capture(&path)
            .ok_or("the route's path does not take these values")?;
        Ok(Request {
            captures,
            ..self.provider.sample(&path, now)
        })
    }

    /// Where a tenant's provider is to send. `origin` stands in for a public URL.
    pub fn url_of_tenant(&self, tenant: &str, origin: &str) -> String {
        let captures = Captures {
            params: vec![(TENANT_PARAM.into(), tenant.to_owned())],
            tenant: None,
        };
        substitute(&self.url_pattern(origin), &captures)
    }

    /// Where its provider is to send, with the path's `{names}` left in. `origin` stands in for a public URL.
    pub fn url_pattern(&self, origin: &str) -> String {
        self.own_url.clone().unwrap_or_else(|| {
            format!(
                "{}{}",
                self.server_url.as_deref().unwrap_or(origin),
                self.path
            )
        })
    }
}
