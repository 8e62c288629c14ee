//! Events that are kept under a name, beyond retention.

use serde::Serialize;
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
        Ok(events.first().ok_or_else(|| missing(name))?.id)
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
        let mut others = self.bookmarked(Bookmarked::Yes).await?;
        others.retain(|other| other.id != event.id);
        if let Some(other) = others
            .iter()
            .find(|other| other.bookmark.as_deref() == Some(name))
        {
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
        // The name is left out, since the audit list outlives an erase.
        self.audit(operator, "bookmark", event.id, None).await?;
        match self.journal.bookmark(event.id, Some(name.into())).await? {
            Outcome::Done(_) => Ok(BookmarkView::new(name, &event)),
            _ => Err(Error::NotFound("the event has just been removed".into())),
        }
    }

    /// The event goes if it is past its retention.
    pub async fn remove_bookmark(&self, operator: &Operator, name: &str) -> Result<()> {
        let id = self.find_bookmark(name).await?;
        self.audit(operator, "remove_bookmark", id, None).await?;
        self.journal.bookmark(id, None).await?;
        Ok(())
    }

    /// Newest first. An import, or two calls at once, can give two events one name; the newer then has it.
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
