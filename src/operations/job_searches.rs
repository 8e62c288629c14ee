//! Keeps what a job searches for out of its record. It is often a person's name or address, and must
//! not outlast their events.

use std::time::Duration;

use super::{
    error::{Error, Result},
    jobs::{Job, JobState, key_of},
    state::Operations,
};
use crate::{
    event::{EventId, Timestamp},
    journal::{self, Expect, Needle, Search, TRANSIENT, TextDigest, Words},
    secret::MASK,
};

/// A condition is stored before its job. If it has no job after this long, it never will.
const TIME_TO_START: Duration = Duration::from_secs(300);
const LEFTOVERS_PER_LOOK: usize = 100;

fn condition_key(job: EventId) -> String {
    format!("{TRANSIENT}{job}")
}

impl Operations {
    /// Masks `q`, and keeps a digest of it if the job is running. False if `q` is absent or an event's ID.
    pub(super) async fn hide_search_text(&self, job: &mut Job) -> Result<bool> {
        let Some(text) = job.filter.q.clone() else {
            return Ok(false);
        };
        if !matches!(self.words_of(&job.filter).await?, Some(Words::Text { .. })) {
            return Ok(false);
        }
        job.search = (job.state == JobState::Running).then(|| TextDigest::of(&text));
        job.filter.q = Some(MASK.into());
        Ok(true)
    }

    /// Format 1 stored search texts in the clear, so its jobs are rewritten.
    pub async fn hide_search_texts_of_jobs(&self) -> Result<()> {
        for known in self.jobs().await? {
            if known.through.is_some() || known.filter.q.as_deref().is_none_or(|text| text == MASK)
            {
                continue;
            }
            let (mut job, stored) = self.find_job(&known.id.to_string()).await?;
            if self.hide_search_text(&mut job).await? {
                // Whoever runs it sees that it has changed, and reads it again.
                job.updated_at = job.updated_at + Duration::from_millis(1);
                self.journal
                    .put_document(&key_of(job.id), &job, Expect::Exactly(stored))
                    .await?;
            }
        }
        Ok(())
    }

    /// An expression cannot run from a digest, so it is kept apart for as long as its job runs.
    pub(super) async fn set_condition_aside(&self, job: &mut Job) -> Result<()> {
        if let Some(condition) = &mut job.filter.condition {
            self.journal
                .put_document(&condition_key(job.id), condition, Expect::Anything)
                .await?;
            *condition = MASK.into();
        }
        Ok(())
    }

    pub(super) async fn forget_condition(&self, job: &Job) -> Result<()> {
        if job.filter.condition.is_some() {
            self.journal.remove_document(&condition_key(job.id)).await?;
        }
        Ok(())
    }

    /// Removes the conditions of jobs that have ended or were never stored, as after a crash.
    pub async fn forget_leftover_conditions(&self) -> Result<()> {
        for (key, _) in self
            .journal
            .documents::<String>(TRANSIENT, None, LEFTOVERS_PER_LOOK)
            .await?
        {
            let id = &key[TRANSIENT.len()..];
            let is_left_over = match self.find_job(id).await {
                Ok((job, _)) => job.state != JobState::Running,
                Err(Error::NotFound(_)) => id
                    .parse()
                    .is_ok_and(|id: EventId| Timestamp::now().since(id.time()) > TIME_TO_START),
                Err(error) => return Err(error),
            };
            if is_left_over {
                self.journal.remove_document(&key).await?;
            }
        }
        Ok(())
    }

    /// `None` if its `where` is gone, as after an import. It must not go on without that.
    pub(super) async fn search_of(&self, job: &Job) -> Result<Option<Search>> {
        let words = match &job.search {
            Some(digest) => Some(self.words_with(Needle::Digest(digest.clone()))),
            None => self.words_of(&job.filter).await?,
        };
        if job.filter.condition.is_none() {
            return Ok(Some(Search { words, test: None }));
        }
        let condition = match self
            .journal
            .document::<String>(&condition_key(job.id))
            .await
        {
            Ok(Some((condition, _))) => condition,
            Ok(None) | Err(journal::Error::Damaged(_)) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        Ok(Some(Search {
            words,
            test: self.test_of(Some(&condition)).await?,
        }))
    }
}
