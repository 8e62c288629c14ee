//! Counts what a filter matches, and says why if that is nothing.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    error::{Error, Result},
    filter::EventFilter,
    replay::ReplayRequest,
    state::Operations,
};
use crate::{
    event::{Sequence, Status},
    journal::{Filter, Order},
};

const EVENTS_PER_STEP: usize = 2000;
const PATIENCE_FOR_CHECKS: Duration = Duration::from_secs(10);
const PATIENCE_PER_HINT: Duration = Duration::from_millis(500);

#[derive(Serialize, ToSchema)]
pub struct DryRun {
    pub matched: u64,
    /// False if counting ran out of time, so that there are at least `matched`.
    pub complete: bool,
    /// Events that `where` failed on, or whose body is gone. They do not count as matches. Absent if there are none.
    #[serde(skip_serializing_if = "is_zero")]
    #[schema(required = false)]
    pub unjudged: u64,
    /// Matches that have a bookmark. Absent if there are none.
    #[serde(skip_serializing_if = "is_zero")]
    #[schema(required = false)]
    pub bookmarked: u64,
    /// For a replay with rejected events among its matches: how many matches would pass today's checks.
    /// Absent if there were too many to check at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub would_pass: Option<u64>,
    /// If nothing matches, the filters without which something would.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub left_out: Vec<LeftOut>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct LeftOut {
    filter: String,
    /// At least so many would match without it.
    matched: u64,
}

impl Operations {
    /// Among the events up to `through`.
    pub(super) async fn count(
        &self,
        filter: &EventFilter,
        through: Sequence,
        patience: Duration,
    ) -> Result<DryRun> {
        let mut count = self.count_matches(filter, through, patience).await?;
        if count.matched > 0 || !count.complete {
            return Ok(count);
        }
        for (name, _) in filter.given() {
            let wider = filter.without(name);
            let DryRun { matched, .. } = self
                .count_matches(&wider, through, PATIENCE_PER_HINT)
                .await?;
            if matched > 0 {
                let filter = name.to_owned();
                count.left_out.push(LeftOut { filter, matched });
            }
        }
        Ok(count)
    }

    /// The rejected matches that a replay would skip. `None` if there are no rejected ones, or too many.
    pub(super) async fn count_failing_checks(
        &self,
        chosen: &EventFilter,
        through: Sequence,
    ) -> Result<Option<u64>> {
        let asked = chosen.parse()?;
        let may_be_rejected = !asked.has_status()
            || asked
                .status
                .iter()
                .chain(&asked.statuses)
                .any(|status| *status == Status::Rejected);
        if !may_be_rejected {
            return Ok(None);
        }
        let filter = Filter {
            through: Some(through),
            status: Some(Status::Rejected),
            statuses: Vec::new(),
            ..asked
        };
        let search = self.search_for(chosen).await?;
        let deadline = Instant::now() + PATIENCE_FOR_CHECKS;
        let (mut failing, mut cursor) = (None, None);
        loop {
            let page = self
                .journal
                .list(
                    &filter,
                    &search,
                    Order::OldestFirst,
                    cursor,
                    EVENTS_PER_STEP,
                )
                .await?;
            for event in &page.events {
                let fails = match self.prepare_replay(event, &ReplayRequest::default()).await {
                    Err(error @ Error::Unavailable(_)) => return Err(error),
                    prepared => prepared.is_err(),
                };
                *failing.get_or_insert(0) += u64::from(fails);
                if Instant::now() > deadline {
                    return Ok(None);
                }
            }
            cursor = page.next;
            if cursor.is_none() {
                return Ok(failing);
            }
            if Instant::now() > deadline {
                return Ok(None);
            }
        }
    }

    async fn count_matches(
        &self,
        chosen: &EventFilter,
        through: Sequence,
        patience: Duration,
    ) -> Result<DryRun> {
        let filter = Filter {
            through: Some(through),
            ..chosen.parse()?
        };
        let search = self.search_for(chosen).await?;
        let deadline = Instant::now() + patience;
        let (mut matched, mut unjudged, mut bookmarked, mut cursor) = (0, 0, 0, None);
        loop {
            let list = self.journal.list(
                &filter,
                &search,
                Order::OldestFirst,
                cursor,
                EVENTS_PER_STEP,
            );
            let page = list.await?;
            matched += page.events.len() as u64;
            unjudged += page.unjudged_count();
            bookmarked += page
                .events
                .iter()
                .filter(|event| event.bookmark.is_some())
                .count() as u64;
            cursor = page.next;
            if cursor.is_none() || Instant::now() > deadline {
                return Ok(DryRun {
                    matched,
                    complete: cursor.is_none(),
                    unjudged,
                    bookmarked,
                    would_pass: None,
                    left_out: Vec::new(),
                });
            }
        }
    }
}
