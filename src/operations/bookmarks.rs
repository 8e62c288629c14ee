//! Events that are kept under a name, beyond retention.

use serde::Serialize;
use tokio::sync::Mutex;
use utoipa::ToSchema;

use super::{
    audit::Operator,
    error::{Error, Result},
    state::Operations,
};
use crate::{
    event::{BodyKept, Event, EventId, Status, Timestamp, is_bookmark_name},
    journal::{Bookmarked, Filter, Order, Outcome, Search},
    text,
};

/// Retention looks past each of them on every round.
const MAX_BOOKMARKS: usize = 1000;

static SETTING: Mutex<()> = Mutex::const_new(());

#[derive(Serialize, ToSchema)]
pub struct BookmarkView {
    /// `@NAME` stands for the event's ID.
    name: String,
    #[schema(value_type = String)]
    event_id: EventId,
    route: String,
    tenant: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    status: Status,
    #[schema(value_type = String, format = DateTime)]
    received_at: Timestamp,
}

impl BookmarkView {
    fn new(name: &str, event: &Event) -> Self {
        Self {
            name: name.to_owned(),
            event_id: event.id,
            route: event.route.to_string(),
            tenant: event.tenant.as_deref().map(Into::into),
            kind: event.kind.as_deref().map(Into::into),
            status: event.status(),
            received_at: event.received_at,
        }
    }
}

fn missing(name: &str) -> Error {
    Error::NotFound(format!("there is no bookmark `{}`", text::clip(name, 64)))
}

impl Operations {
    /// By name.
    pub async fn list_bookmarks(&self) -> Result<Vec<BookmarkView>> {
        let events = self.bookmarked(Bookmarked::Yes).await?;
        let view = |event: &Event| Some(BookmarkView::new(event.bookmark.as_ref()?, event));
        let mut views: Vec<_> = events.iter().filter_map(view).collect();
        views.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(views)
    }

    pub(super) async fn find_bookmark(&self, name: &str) -> Result<EventId> {
        let events = self.bookmarked(Bookmarked::As(name.into())).await?;
        match &events[..] {
            [] => Err(missing(name)),
            [only] => Ok(only.id),
            // An import can bring a name that is in use.
            [one, other, ..] => Err(Error::Conflict(format!(
                "the events {} and {} both have this name; give one of them another",
                one.id, other.id
            ))),
        }
    }

    /// An event has one name, so this replaces any that it had.
    pub async fn set_bookmark(
        &self,
        operator: &Operator,
        name: &str,
        event: &str,
    ) -> Result<BookmarkView> {
        if !is_bookmark_name(name) {
            return Err(Error::Invalid(
                "a bookmark's name has up to 64 letters, digits, `-`, `_` and `.`, and starts with a letter or digit".into(),
            ));
        }
        let event = self.event(event).await?;
        if event.body_kept != BodyKept::ForRetention {
            return Err(Error::Conflict(
                "its body is not kept, because its route has keep_body = \"until_delivered\""
                    .into(),
            ));
        }
        let _one_at_a_time = SETTING.lock().await;
        self.check_is_free(name, event.id).await?;
        // The name is left out, since the audit list outlives an erase.
        self.audit(operator, "bookmark", event.id, None).await?;
        let outcome = self.journal.bookmark(event.id, Some(name.into())).await?;
        if !matches!(outcome, Outcome::Done(_)) {
            return Err(Error::NotFound("the event has just been removed".into()));
        }
        // Another node may have taken the name, or the last place, meanwhile.
        if let Err(error) = self.check_is_free(name, event.id).await {
            self.journal.bookmark(event.id, event.bookmark).await?;
            return Err(error);
        }
        Ok(BookmarkView::new(name, &event))
    }

    async fn check_is_free(&self, name: &str, event: EventId) -> Result<()> {
        let mut others = self.bookmarked(Bookmarked::Yes).await?;
        others.retain(|other| other.id != event);
        let has_name = |other: &&Event| other.bookmark.as_deref() == Some(name);
        if let Some(other) = others.iter().find(has_name) {
            return Err(Error::Conflict(format!(
                "the event {} has this name; remove that bookmark first",
                other.id
            )));
        }
        if others.len() >= MAX_BOOKMARKS {
            return Err(Error::Conflict(format!(
                "there are {MAX_BOOKMARKS} bookmarks already; remove one first"
            )));
        }
        Ok(())
    }

    /// From every event that has the name. One that is past its retention then goes.
    pub async fn remove_bookmark(&self, operator: &Operator, name: &str) -> Result<()> {
        let holders = self.bookmarked(Bookmarked::As(name.into())).await?;
        if holders.is_empty() {
            return Err(missing(name));
        }
        for event in holders {
            self.audit(operator, "remove_bookmark", event.id, None)
                .await?;
            self.journal.bookmark(event.id, None).await?;
        }
        Ok(())
    }

    /// Newest first.
    async fn bookmarked(&self, bookmarked: Bookmarked) -> Result<Vec<Event>> {
        let filter = Filter {
            bookmarked: Some(bookmarked),
            ..Filter::default()
        };
        let (mut events, mut cursor, search) = (Vec::new(), None, Search::default());
        loop {
            let list =
                (self.journal).list(&filter, &search, Order::NewestFirst, cursor, MAX_BOOKMARKS);
            let page = list.await?;
            events.extend(page.events);
            cursor = page.next;
            if cursor.is_none() || events.len() > 2 * MAX_BOOKMARKS {
                return Ok(events);
            }
        }
    }
}
