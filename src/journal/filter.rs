//! Which events a listing or a bulk job is about.

use std::{sync::Arc, time::Duration};

use crate::{
    event::{Event, EventId, Sequence, Status, Timestamp},
    rules::TypePattern,
};

/// An event's sequence is normally no further ahead of its time of arrival than this.
pub const USUAL_LEAD: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub route: Option<Arc<str>>,
    pub tenant: Option<Arc<str>>,
    /// With this, `status` is that of a delivery to this upstream.
    pub upstream: Option<Arc<str>>,
    pub status: Option<Status>,
    /// In place of `status`: any of several.
    pub statuses: Vec<Status>,
    pub provider_id: Option<Arc<str>>,
    pub bookmarked: Option<Bookmarked>,
    pub kind: Option<TypePattern>,
    /// Times of arrival: `since` is included and `until` is not.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// The last event that may match, which leaves out those that the journal takes later.
    pub through: Option<Sequence>,
    /// Whether it is, or is not, in the store of requests that failed verification.
    pub unverified: Option<bool>,
    /// One of its deliveries is held.
    pub held: bool,
    pub body_due_to_go: bool,
    pub changed_before: Option<Timestamp>,
}

#[derive(Clone, Debug)]
pub enum Bookmarked {
    No,
    Yes,
    As(Arc<str>),
}

/// A fact about an event that stores index. Every event that matches a filter has all its tags.
#[derive(Clone, Copy, PartialEq)]
pub struct Tag<'a> {
    pub kind: u8,
    pub name: &'a str,
    pub status: Option<&'static str>,
}

const ROUTE: u8 = b'r';
const UPSTREAM: u8 = b'u';
const TYPE: u8 = b't';
const UNVERIFIED: u8 = b'x';
const HELD: u8 = b'h';
const TENANT: u8 = b'n';
const BODY_DUE: u8 = b'b';
/// With its name, and with none for any.
const BOOKMARK: u8 = b'k';

impl<'a> Tag<'a> {
    fn new(kind: u8, name: &'a str, status: Option<Status>) -> Self {
        let status = status.map(Status::as_str);
        Self { kind, name, status }
    }

    pub fn of_type(name: &'a str) -> Self {
        Self::new(TYPE, name, None)
    }

    pub fn unverified(route: &'a str) -> Self {
        Self::new(UNVERIFIED, route, None)
    }
}

impl Filter {
    pub fn matches(&self, event: &Event) -> bool {
        let kind = event.kind.as_deref();
        let is_unverified = event.is_unverified_reject();
        self.matches_statuses(event)
            && self.matches_bookmark(event)
            && (self.provider_id.is_none() || self.provider_id == event.provider_id)
            && self.route.as_ref().is_none_or(|name| *name == event.route)
            && (self.tenant.is_none() || self.tenant == event.tenant)
            && (!self.body_due_to_go || event.is_body_due_to_go())
            && self.kind.as_ref().is_none_or(|wanted| wanted.matches(kind))
            && self.since.is_none_or(|since| event.received_at >= since)
            && self.until.is_none_or(|until| event.received_at < until)
            && self.through.is_none_or(|last| event.sequence <= last)
            && self.unverified.is_none_or(|wanted| wanted == is_unverified)
            && (!self.held || event.deliveries.all().held > 0)
            && self.changed_before.is_none_or(|at| event.changed_at < at)
    }

    pub fn has_status(&self) -> bool {
        self.status.is_some() || !self.statuses.is_empty()
    }

    /// The status that was asked for and that the event matches by; the first, if there are several.
    pub fn status_matching(&self, event: &Event) -> Option<Status> {
        let mut statuses = self.statuses.iter().copied();
        self.status
            .or_else(|| statuses.find(|status| self.matches_status(Some(*status), event)))
    }

    fn matches_bookmark(&self, event: &Event) -> bool {
        match &self.bookmarked {
            None => true,
            Some(Bookmarked::No) => event.bookmark.is_none(),
            Some(Bookmarked::Yes) => event.bookmark.is_some(),
            Some(Bookmarked::As(name)) => event.bookmark.as_ref() == Some(name),
        }
    }

    fn matches_statuses(&self, event: &Event) -> bool {
        match self.statuses.is_empty() {
            true => self.matches_status(self.status, event),
            false => self.status_matching(event).is_some(),
        }
    }

    fn matches_status(&self, status: Option<Status>, event: &Event) -> bool {
        let Some(upstream) = &self.upstream else {
            return status.is_none_or(|status| status == event.status());
        };
        let counts = event.deliveries.upstream(upstream);
        match status.map(Status::of_delivery) {
            None => counts.total() > 0,
            Some(Some(status)) => counts.deliveries(status) > 0,
            Some(None) => false,
        }
    }

    /// Every match arrived before this.
    pub(super) fn arrived_before(&self) -> Option<Timestamp> {
        self.until.into_iter().chain(self.changed_before).min()
    }

    /// The end of the sequences that can match, among events that are at most `lead` ahead of
    /// their time of arrival.
    pub(super) fn end_of_sequences(&self, lead: Duration) -> EventId {
        match self.arrived_before() {
            Some(time) => EventId::first_at(time + lead),
            None => EventId::MAX,
        }
    }

    /// The event itself must have one of these.
    pub(super) fn event_statuses(&self) -> Vec<Status> {
        match self.event_status() {
            Some(status) => vec![status],
            None if self.upstream.is_none() && !self.statuses.is_empty() => self.statuses.clone(),
            None => Status::ALL.into(),
        }
    }

    /// The status that the event itself must have.
    pub(super) fn event_status(&self) -> Option<Status> {
        self.status
            .filter(|status| self.upstream.is_none() || *status == Status::Pending)
    }

    pub(super) fn tags(&self) -> Vec<Tag<'_>> {
        let mut tags = Vec::new();
        if let Some(route) = &self.route {
            tags.push(Tag::new(ROUTE, route, self.event_status()));
            if self.unverified == Some(true) {
                tags.push(Tag::unverified(route));
            }
            if self.held {
                tags.push(Tag::new(HELD, route, None));
            }
        }
        if let Some(tenant) = &self.tenant {
            tags.push(Tag::new(TENANT, tenant, None));
        }
        match &self.bookmarked {
            None | Some(Bookmarked::No) => {}
            Some(Bookmarked::Yes) => tags.push(Tag::new(BOOKMARK, "", None)),
            Some(Bookmarked::As(name)) => tags.push(Tag::new(BOOKMARK, name, None)),
        }
        if self.body_due_to_go {
            tags.push(Tag::new(BODY_DUE, "", None));
        }
        if let Some(upstream) = &self.upstream {
            tags.push(Tag::new(UPSTREAM, upstream, self.status));
        }
        if let Some(stem) = self.kind.as_ref().and_then(TypePattern::stem) {
            tags.push(Tag::of_type(stem));
        }
        tags
    }
}

/// Calls `each` with every tag of the event, some of them more than once.
pub fn for_each_tag<'a>(event: &'a Event, mut each: impl FnMut(Tag<'a>)) {
    each(Tag::new(ROUTE, &event.route, None));
    each(Tag::new(ROUTE, &event.route, Some(event.status())));
    if event.is_unverified_reject() {
        each(Tag::unverified(&event.route));
    }
    if let Some(tenant) = &event.tenant {
        each(Tag::new(TENANT, tenant, None));
    }
    if let Some(name) = &event.bookmark {
        each(Tag::new(BOOKMARK, "", None));
        each(Tag::new(BOOKMARK, name, None));
    }
    if event.is_body_due_to_go() {
        each(Tag::new(BODY_DUE, "", None));
    }
    if let Some(kind) = event.kind.as_deref() {
        for (dot, _) in kind.match_indices('.') {
            each(Tag::of_type(&kind[..dot]));
        }
        each(Tag::of_type(kind));
    }
    for (upstream, counts) in &event.deliveries.by_upstream {
        each(Tag::new(UPSTREAM, upstream, None));
        for status in Status::ALL {
            let of_delivery = status.of_delivery();
            if of_delivery.is_some_and(|status| counts.deliveries(status) > 0) {
                each(Tag::new(UPSTREAM, upstream, Some(status)));
            }
        }
        if counts.held > 0 {
            each(Tag::new(HELD, &event.route, None));
        }
    }
}
