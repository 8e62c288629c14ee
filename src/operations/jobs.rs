//! Jobs that replay, move, cancel, erase or encrypt every event that matches a filter.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    audit::Operator,
    counting::{DryRun, LeftOut},
    encryption::Encrypting,
    error::{Error, Result},
    filter::EventFilter,
    page::{self, Page},
    state::Operations,
};
use crate::{
    event::{EventId, Sequence, Status, Timestamp},
    journal::{Expect, JOBS, TextDigest},
    units::Rate,
};

const MAX_RUNNING: usize = 16;
/// Older jobs are forgotten once they have ended.
const KEPT: usize = 200;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum JobAction {
    #[default]
    Replay,
    /// Hand the deliveries to `upstream` over to `to`.
    Move,
    /// Make pending deliveries dead.
    Cancel,
    /// Remove events with their bodies, whatever their status.
    Erase,
    /// Encrypt the whole journal with today's key, so that older keys can be dropped. It takes no filter.
    Encrypt,
}

#[derive(Deserialize, ToSchema)]
pub struct JobOptions {
    #[serde(default)]
    action: JobAction,
    /// Send to this upstream instead of those that the rules choose.
    to: Option<String>,
    /// Such as `"50/s"`, or a number of events a second. Unlimited if left out.
    #[schema(value_type = Option<String>)]
    rate: Option<serde_json::Value>,
    /// Only count the matches.
    #[serde(default)]
    dry_run: bool,
}

/// The list's filters, and what to do with the matches.
#[derive(Deserialize, ToSchema)]
pub struct JobRequest {
    #[serde(flatten)]
    filter: EventFilter,
    #[serde(flatten)]
    options: JobOptions,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    Running,
    Done,
    Cancelled,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Job {
    #[schema(value_type = String)]
    pub id: EventId,
    pub state: JobState,
    pub action: JobAction,
    /// With its times made absolute, and `***` for a search text and for `where`.
    pub filter: EventFilter,
    /// The last event that the journal had when the job was made. Later ones are never matched.
    #[schema(value_type = Option<String>)]
    pub through: Option<Sequence>,
    /// Stands for the search text while the job runs. It is stored, but never shown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub search: Option<TextDigest>,
    /// This is not shown either.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub encrypting: Option<Encrypting>,
    /// Why it has stopped early, or has not reached its aim.
    #[serde(default)]
    pub problem: Option<String>,
    pub to: Option<String>,
    pub rate: Option<String>,
    pub actor: String,
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    #[schema(value_type = String, format = DateTime)]
    pub updated_at: Timestamp,
    /// Matches when the job was made; null if there were too many to count at once.
    pub matched: Option<u64>,
    /// If nothing matched, the filters without which something would have.
    #[serde(default)]
    pub left_out: Vec<LeftOut>,
    pub processed: u64,
    /// Events that were erased or encrypted, or of which a delivery was queued or cancelled.
    pub changed: u64,
    /// Duplicates, events that fail their checks or a rule, events that no upstream wants, and
    /// events with a delivery that cannot be moved.
    pub skipped: u64,
    pub last_skip_reason: Option<String>,
    /// Events that `where` failed on, or whose body is gone. They were left as they are.
    #[serde(default)]
    pub unjudged: u64,
    /// How far it has come in the journal.
    #[schema(value_type = Option<String>)]
    pub cursor: Option<Sequence>,
}

/// A request whose parts fit together, with its times made absolute.
pub struct CheckedJob {
    action: JobAction,
    filter: EventFilter,
    to: Option<String>,
    rate: Option<String>,
    at: Timestamp,
}

impl JobRequest {
    pub fn is_dry_run(&self) -> bool {
        self.options.dry_run
    }
}

pub(super) fn key_of(id: EventId) -> String {
    format!("{JOBS}{id}")
}

impl Operations {
    pub fn check_job(&self, request: JobRequest) -> Result<CheckedJob> {
        let JobRequest { filter, options } = request;
        let now = Timestamp::now();
        let filter = check_filter(filter, &options)?;
        if options.action == JobAction::Encrypt {
            self.require_key()?;
        }
        if let Some(name) = &options.to {
            self.require_upstream(name)?;
        }
        let rate = options.rate.map(|rate| {
            rate.as_str()
                .map_or_else(|| format!("{rate}/s"), str::to_owned)
        });
        let rate = rate
            .map(|text| text.parse::<Rate>().map(|rate| rate.to_string()))
            .transpose()
            .map_err(Error::Invalid)?;
        Ok(CheckedJob {
            action: options.action,
            filter,
            to: options.to,
            rate,
            at: now,
        })
    }

    pub async fn dry_run(&self, job: &CheckedJob) -> Result<DryRun> {
        let through = self.journal.last_sequence().await?;
        let mut count = self
            .count(&job.filter, through, Duration::from_secs(10))
            .await?;
        if job.action == JobAction::Replay && count.complete {
            let failing = self.count_failing_checks(&job.filter, through).await?;
            count.would_pass = failing.map(|failing| count.matched.saturating_sub(failing));
        }
        Ok(count)
    }

    pub async fn start_job(&self, operator: &Operator, checked: CheckedJob) -> Result<Job> {
        let jobs = self.jobs().await?;
        if jobs
            .iter()
            .filter(|job| job.state == JobState::Running)
            .count()
            >= MAX_RUNNING
        {
            return Err(Error::Conflict(format!(
                "{MAX_RUNNING} jobs are running; wait for one, or cancel one"
            )));
        }
        for old in jobs
            .iter()
            .skip(KEPT)
            .filter(|job| job.state != JobState::Running)
        {
            self.journal.remove_document(&key_of(old.id)).await?;
        }
        let encrypting = match checked.action {
            JobAction::Encrypt => Some(self.begin_encrypting().await?),
            _ => None,
        };
        let through = self.journal.last_sequence().await?;
        let count = self
            .count(&checked.filter, through, Duration::from_secs(2))
            .await?;
        let mut job = Job {
            through: Some(through),
            encrypting,
            problem: None,
            search: None,
            id: EventId::generate(),
            state: JobState::Running,
            action: checked.action,
            filter: checked.filter,
            to: checked.to,
            rate: checked.rate,
            actor: operator.0.to_string(),
            created_at: checked.at,
            updated_at: checked.at,
            matched: count.complete.then_some(count.matched),
            left_out: count.left_out,
            processed: 0,
            changed: 0,
            skipped: 0,
            last_skip_reason: None,
            unjudged: 0,
            cursor: None,
        };
        self.hide_search_text(&mut job).await?;
        self.set_condition_aside(&mut job).await?;
        let action = match job.action {
            JobAction::Replay => "bulk_replay",
            JobAction::Move => "bulk_move",
            JobAction::Cancel => "bulk_cancel",
            JobAction::Erase => "bulk_erase",
            JobAction::Encrypt => "encrypt",
        };
        self.audit(operator, action, job.id, Some(job.describe()))
            .await?;
        self.journal
            .put_document(&key_of(job.id), &job, Expect::Nothing)
            .await?;
        self.job_added.notify_one();
        Ok(job.shown())
    }

    /// Newest first.
    pub async fn list_jobs(&self, limit: usize, cursor: Option<EventId>) -> Result<Page<Job>> {
        let mut page = page::read(&self.journal, JOBS, limit, cursor, |job: &Job| job.id).await?;
        page.items = page.items.into_iter().map(Job::shown).collect();
        Ok(page)
    }

    pub async fn job(&self, id: &str) -> Result<Job> {
        let (job, _) = self.find_job(id).await?;
        Ok(job.shown())
    }

    /// Deliveries that it has already queued still go out.
    pub async fn cancel_job(&self, operator: &Operator, id: &str) -> Result<Job> {
        let job = self.job(id).await?;
        if job.state != JobState::Running {
            return Ok(job);
        }
        self.audit(operator, "cancel_job", job.id, None).await?;
        let stop = |job: &mut Job| {
            if job.state == JobState::Running {
                job.end(JobState::Cancelled);
            }
        };
        let job = self.update_job(job.id, stop).await?;
        self.forget_condition(&job).await?;
        Ok(job.shown())
    }

    async fn update_job(&self, id: EventId, change: impl Fn(&mut Job)) -> Result<Job> {
        for _ in 0..100 {
            let (mut job, stored) = self.find_job(&id.to_string()).await?;
            change(&mut job);
            job.updated_at = Timestamp::now();
            if self
                .journal
                .put_document(&key_of(id), &job, Expect::Exactly(stored))
                .await?
                .is_some()
            {
                return Ok(job);
            }
        }
        Err(Error::Unavailable(
            "the job keeps changing; try again".into(),
        ))
    }

    pub(super) async fn find_job(&self, id: &str) -> Result<(Job, Bytes)> {
        let missing = || Error::NotFound("there is no such job".into());
        self.journal
            .document(&key_of(id.parse().map_err(|_| missing())?))
            .await?
            .ok_or_else(missing)
    }

    pub(super) async fn jobs(&self) -> Result<Vec<Job>> {
        Ok(self
            .journal
            .documents(JOBS, None, 4 * KEPT)
            .await?
            .into_iter()
            .map(|(_, job)| job)
            .collect())
    }
}

/// Checks that the parts of a request fit together, and makes its times absolute.
fn check_filter(mut filter: EventFilter, options: &JobOptions) -> Result<EventFilter> {
    // An unset variable in a script must not widen a job to everything.
    if let Some((name, _)) = filter.given().find(|(_, text)| text.is_empty()) {
        return Err(Error::Invalid(format!(
            "`{name}` is empty; give it a value, or leave it out"
        )));
    }
    let parsed = filter.parse()?;
    let has_filter = filter.given().next().is_some();
    let fault = match options.action {
        JobAction::Erase | JobAction::Encrypt if options.to.is_some() => {
            Some("this action takes no `to`")
        }
        JobAction::Erase => (!has_filter).then_some("erasing needs a filter"),
        JobAction::Encrypt => has_filter.then_some("encrypting takes no filter"),
        JobAction::Move | JobAction::Cancel if !parsed.statuses.is_empty() => {
            Some("this action takes one `status`")
        }
        // One event may have parts in each, and a replay picks its deliveries by one status.
        JobAction::Replay if parsed.upstream.is_some() && !parsed.statuses.is_empty() => {
            Some("with `upstream`, a replay takes one `status`")
        }
        JobAction::Replay => None,
        JobAction::Move if parsed.upstream.is_none() || options.to.is_none() => {
            Some("a move needs `upstream` and `to`")
        }
        JobAction::Move if filter.upstream == options.to => {
            Some("`upstream` and `to` are the same")
        }
        JobAction::Move => parsed
            .status
            .filter(|status| ![Status::Pending, Status::Dead].contains(status))
            .map(|_| "only pending or dead deliveries can be moved"),
        JobAction::Cancel if options.to.is_some() => Some("a cancellation takes no `to`"),
        JobAction::Cancel => parsed
            .status
            .filter(|status| *status != Status::Pending)
            .map(|_| "only pending deliveries can be cancelled"),
    };
    if let Some(fault) = fault {
        return Err(Error::Invalid(fault.into()));
    }
    if matches!(options.action, JobAction::Move | JobAction::Cancel) && parsed.status.is_none() {
        filter.status = Some(Status::Pending.as_str().into());
    }

    filter.since = parsed.since.map(|time| time.to_string());
    filter.until = parsed.until.map(|time| time.to_string());
    Ok(filter)
}

impl Job {
    pub(super) fn end(&mut self, state: JobState) {
        self.state = state;
        self.search = None;
        self.encrypting = None;
    }

    fn shown(self) -> Self {
        Self {
            search: None,
            encrypting: None,
            ..self
        }
    }

    fn describe(&self) -> String {
        let options = [("to", &self.to), ("rate", &self.rate)].into_iter();
        let options = options.filter_map(|(name, value)| Some((name, value.as_deref()?)));
        let named = self.filter.given().chain(options);
        Vec::from_iter(named.map(|(name, value)| format!("{name}={value}"))).join(" ")
    }
}
