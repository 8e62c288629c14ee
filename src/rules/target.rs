//! Turns a route's `to` entries into the deliveries that one event needs.

use std::{sync::Arc, time::Duration};

use http::{HeaderName, HeaderValue};
use jaq_core::ValT;
use jaq_json::Val;
use sha2::{Digest, Sha256};

use super::{
    Expression, PathPattern, Subject, TypePattern,
    batch::{Batch, ItemType},
    jq::{Input, MAX_OUTPUT, renew_budget, to_json},
};
use crate::{
    event::{Awaited, Entry, EntryIdentity, Plan, Reply},
    secret,
};

/// SendGrid's largest batches hold about 2,500 events.
const MAX_PARTS: usize = 5000;

/// A batch that cannot be split becomes one failed delivery, whose reason starts with this.
pub const SPLIT_FAILED: &str = "`split` failed";

/// One entry of a route's `to`.
#[derive(Default)]
pub struct Target {
    pub upstream: Arc<str>,
    pub identity: EntryIdentity,
    /// Counts the route's entries for the same upstream, from 0.
    pub position: u16,
    /// Any type will do if this is empty.
    pub events: Vec<TypePattern>,
    pub split: Option<Arc<Expression>>,
    pub when: Option<Expression>,
    pub transform: Option<Expression>,
    pub order_by: Option<Arc<Expression>>,
    pub set_headers: Vec<(HeaderName, HeaderValue)>,
    pub drop_headers: Vec<HeaderName>,
    /// It follows the path of the upstream's URL.
    pub path: Option<PathPattern>,
    pub respond: Option<Arc<Respond>>,
}

/// The sender gets the upstream's own reply.
pub struct Respond {
    /// From the request's arrival.
    pub within: Duration,
    pub fallback: Option<Reply>,
    pub awaited: Awaited,
}

impl Target {
    /// Sets its `identity`, once its rules and headers are there.
    pub fn identified(self, name: Option<Arc<str>>) -> Self {
        let identity = EntryIdentity {
            name,
            rules: self.digest_of_rules(),
            headers: self.digest_of_headers(),
        };
        Self { identity, ..self }
    }

    /// An upstream that an operator names, and the route does not, gets the event as it came.
    pub fn outside_route(upstream: Arc<str>, order_by: Option<Arc<Expression>>) -> Self {
        Self {
            upstream,
            order_by,
            identity: EntryIdentity {
                rules: digest([&b"outside the route"[..]]),
                ..EntryIdentity::default()
            },
            ..Self::default()
        }
    }

    pub fn entry(&self) -> Entry {
        Entry {
            identity: Some(self.identity.clone()),
            position: self.position,
        }
    }

    fn digest_of_rules(&self) -> u32 {
        let mut events: Vec<_> = self.events.iter().map(|kind| kind.0.as_bytes()).collect();
        events.sort_unstable();
        let rules = [
            self.split.as_deref(),
            self.when.as_ref(),
            self.transform.as_ref(),
        ];
        let expressions = rules.map(|rule| rule.map_or("", |rule| rule.source.trim()).as_bytes());
        digest(expressions.into_iter().chain(events))
    }

    /// Entries with the same one have the same parts.
    pub fn digest_of_split(&self) -> Option<u32> {
        Some(digest([self.split.as_ref()?.source.trim().as_bytes()]))
    }

    fn digest_of_headers(&self) -> Option<u32> {
        let mut lines: Vec<Vec<u8>> = Vec::new();
        for (name, value) in &self.set_headers {
            lines.push([name.as_ref(), &b": "[..], value.as_bytes()].concat());
        }
        for name in &self.drop_headers {
            lines.push(name.as_str().into());
        }
        lines.extend(self.path.iter().map(|path| path.as_str().into()));
        lines.sort_unstable();
        (!lines.is_empty()).then(|| digest(lines.iter().map(Vec::as_slice)))
    }

    pub fn has_expressions(&self) -> bool {
        self.split.is_some()
            || self.when.is_some()
            || self.transform.is_some()
            || self.order_by.is_some()
    }
}

/// Deliveries store it, so it is part of the journal's format. It is short, so that it says little
/// about the secrets among an entry's headers.
fn digest<'a>(fields: impl IntoIterator<Item = &'a [u8]>) -> u32 {
    let mut hasher = Sha256::new();
    for field in fields {
        hasher.update((field.len() as u64).to_be_bytes());
        hasher.update(field);
    }
    let hash = hasher.finalize();
    u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]])
}

/// Whether a target's `events` and `when` count.
#[derive(Clone, Copy, PartialEq)]
pub enum Filters {
    Apply,
    /// An operator chose the upstream.
    Skip,
}

/// The deliveries for one target.
pub fn plan(
    target: &Target,
    subject: &Subject<'_>,
    kind: Option<&str>,
    batch: &Batch<'_>,
    filters: Filters,
) -> Vec<Plan> {
    let mut planner = Planner {
        target,
        filters,
        room: MAX_OUTPUT,
    };
    if !planner.wants(kind) && !batch.types().any(|kind| planner.wants(kind)) {
        return Vec::new();
    }
    if !target.has_expressions() {
        return vec![planner.blank(0)];
    }
    renew_budget();
    let whole = Input {
        subject,
        item: None,
        kind,
    };
    let Some(split) = &target.split else {
        return planner.part(0, whole).into_iter().collect();
    };
    let items = match items(split, whole) {
        Ok(items) => items,
        Err(why) => {
            return vec![Plan {
                failure: Some(format!("{SPLIT_FAILED}: {}", secret::mask(&why)).into()),
                ..planner.blank(0)
            }];
        }
    };
    let types = batch.types_of(&items);
    let plans = (0..)
        .zip(items.iter().zip(types))
        .filter_map(|(part, (item, known))| {
            // Rules see the event's type where the item's is not known. A topic must not get a wrong one.
            let (for_rules, own) = match known {
                ItemType::Known(own) if !planner.wants(own) => return None,
                ItemType::Known(own) => (own, own),
                ItemType::Unknown if batch.items.is_empty() => (kind, kind),
                ItemType::Unknown => (kind, None),
            };
            let input = Input {
                subject,
                item: Some(item),
                kind: for_rules,
            };
            Some(Plan {
                item_kind: (own != kind).then(|| own.unwrap_or_default().into()),
                ..planner.part(part, input)?
            })
        });
    plans.collect()
}

/// The expression's results, or the elements of its one result if that is an array.
fn items(split: &Expression, whole: Input<'_>) -> Result<Vec<Val>, String> {
    let results = split.run(whole, MAX_PARTS + 1)?;
    let items = match results.as_slice() {
        [Val::Arr(elements)] => elements.iter().take(MAX_PARTS + 1).cloned().collect(),
        [Val::Null] => return Err("the expression gave null".into()),
        _ => results,
    };
    if items.len() > MAX_PARTS {
        return Err(format!("the batch has more than {MAX_PARTS} items"));
    }
    Ok(items)
}

struct Planner<'a> {
    target: &'a Target,
    filters: Filters,
    /// Bytes of output still allowed, over all parts.
    room: usize,
}

impl Planner<'_> {
    fn wants(&self, kind: Option<&str>) -> bool {
        let events = &self.target.events;
        self.filters == Filters::Skip
            || events.is_empty()
            || events.iter().any(|pattern| pattern.matches(kind))
    }

    fn blank(&self, part: u32) -> Plan {
        Plan {
            upstream: self.target.upstream.clone(),
            entry: self.target.entry(),
            part,
            is_split: self.target.split.is_some(),
            ..Plan::default()
        }
    }

    fn part(&mut self, part: u32, input: Input<'_>) -> Option<Plan> {
        self.apply(part, input).unwrap_or_else(|why| {
            Some(Plan {
                failure: Some(secret::mask(&why).into()),
                ..self.blank(part)
            })
        })
    }

    fn apply(&mut self, part: u32, input: Input<'_>) -> Result<Option<Plan>, String> {
        let target = self.target;
        let failed = |key: &'static str| move |why: String| format!("`{key}` failed: {why}");
        if let Some(when) = target
            .when
            .as_ref()
            .filter(|_| self.filters == Filters::Apply)
            && !when
                .run(input, 100_000)
                .map_err(failed("when"))?
                .iter()
                .any(Val::as_bool)
        {
            return Ok(None);
        }
        let mut plan = self.blank(part);
        if let Some(order_by) = &target.order_by {
            let key = order_by.key_of(input).map_err(failed("order_by"))?;
            plan.order_key = key.map(|key| line_of(input.subject.tenant(), &key));
        }
        let body = match (&target.transform, input.item) {
            (Some(transform), _) => transform
                .one(input)
                .and_then(|result| body_of(&result, self.room))
                .map_err(failed("transform"))?,
            (None, Some(item)) => to_json(item, self.room)
                .map_err(|why| format!("an item of `split` is unusable: {why}"))?
                .into(),
            (None, None) => return Ok(Some(plan)),
        };
        self.room -= body.len();
        Ok(Some(Plan {
            body: Some(body.into()),
            ..plan
        }))
    }
}

/// Each tenant has lines of its own.
fn line_of(tenant: Option<&str>, key: &str) -> u64 {
    let mut hasher = Sha256::new();
    if let Some(tenant) = tenant {
        hasher.update([tenant, "\0"].concat());
    }
    let digest = hasher.chain_update(key).finalize();
    u64::from_be_bytes(std::array::from_fn(|index| digest[index]))
}

/// A string is sent as it is, so that a transform can make a form or plain text.
fn body_of(result: &Val, room: usize) -> Result<Vec<u8>, String> {
    match result {
        Val::TStr(text) if text.len() <= room => Ok(text.to_vec()),
        other => to_json(other, room).map(String::into_bytes),
    }
}
