//! The list of admin actions that changed something.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    error::Result,
    page::{self, Page},
    state::Operations,
};
use crate::{
    event::{EventId, Timestamp},
    journal::{AUDIT, Expect},
    secret::MASK,
    text::clip,
};

const KEPT: usize = 10_000;

/// The name of a caller who may change things. Every operation that does so asks for one.
pub struct Operator(pub Arc<str>);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    #[schema(value_type = String)]
    id: EventId,
    #[schema(value_type = String, format = DateTime)]
    at: Timestamp,
    /// The name of the token that was used.
    actor: String,
    action: String,
    /// An event's or job's ID, or a route's or upstream's name.
    target: String,
    detail: Option<String>,
}

impl Operations {
    /// Called before the action wherever that is possible, so that nothing happens off the record.
    pub async fn audit(
        &self,
        operator: &Operator,
        action: &str,
        target: impl ToString,
        detail: Option<String>,
    ) -> Result<()> {
        let (id, actor, target) = (EventId::generate(), &*operator.0, target.to_string());
        tracing::info!(actor, action, target, "an admin action");
        let detail = detail.map(|detail| clip(&detail, 2000));
        let entry = AuditEntry {
            id,
            at: Timestamp::now(),
            actor: actor.into(),
            action: action.into(),
            target,
            detail,
        };
        self.journal
            .put_document(&format!("{AUDIT}{id}"), &entry, Expect::Anything)
            .await?;
        Ok(())
    }

    /// Newest first.
    pub async fn list_audit(
        &self,
        limit: usize,
        cursor: Option<EventId>,
    ) -> Result<Page<AuditEntry>> {
        page::read(&self.journal, AUDIT, limit, cursor, |entry: &AuditEntry| {
            entry.id
        })
        .await
    }

    /// Removes the oldest entries, and masks the search texts that format 1 has left in the rest.
    pub async fn tidy_audit(&self) -> Result<()> {
        let journal = &self.journal;
        let mut newest = journal
            .documents::<AuditEntry>(AUDIT, None, KEPT + 1000)
            .await?;
        let surplus = newest.split_off(newest.len().min(KEPT));
        try_join_all(surplus.iter().map(|(key, _)| journal.remove_document(key))).await?;
        for (key, mut entry) in newest {
            if entry.mask_search_text() {
                journal.put_document(&key, &entry, Expect::Anything).await?;
            }
        }
        Ok(())
    }
}

impl AuditEntry {
    /// True if there was one. In format 1, only `to` and `rate` can follow it.
    fn mask_search_text(&mut self) -> bool {
        let detail = self
            .detail
            .as_deref()
            .filter(|_| self.action.starts_with("bulk_"));
        let Some((before, after)) = detail.and_then(|detail| detail.split_once(" q=")) else {
            return false;
        };
        let end = after.rfind(" to=").or(after.rfind(" rate="));
        let (text, options) = after.split_at(end.unwrap_or(after.len()));
        // Newer entries may have these filters after `q`, and must keep them.
        let later_filter = [" tenant=", " where=", " provider_id="]
            .into_iter()
            .filter_map(|name| text.find(name))
            .min();
        let text = &text[..later_filter.unwrap_or(text.len())];
        if text == MASK || text.parse::<EventId>().is_ok() {
            return false;
        }
        self.detail = Some(format!("{before} q={MASK}{options}"));
        true
    }
}
