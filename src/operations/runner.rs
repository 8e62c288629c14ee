//! Carries jobs out, a step at a time. Progress is in the journal, so a job survives a restart,
//! at the cost of repeating at most one step.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{task::JoinSet, time::Instant};

use super::{
    case::Prepared,
    error::{Error, Result},
    jobs::{Job, JobAction, JobState, key_of},
    moves::MoveRequest,
    replay::ReplayRequest,
    state::Operations,
};
use crate::{
    event::{DeliveryStatus, Event, EventId, Priority, Status, Timestamp},
    journal::{Expect, Filter, Move, Order, Outcome, Replay, cost_of_reading},
    units::Rate,
};

const MAX_STEP: usize = 200;
const BYTES_PER_STEP: u64 = 8 << 20;
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// Whoever runs a job writes it at least this often.
const HEARTBEAT: Duration = Duration::from_secs(2);
/// A job that has not been written for this long has lost its node.
const ABANDONED_AFTER: Duration = Duration::from_secs(15);

/// Runs this node's jobs, and takes over those of nodes that have gone. Returns only if one panics.
pub async fn run(operations: Arc<Operations>) {
    let (mut tasks, mut running) = (JoinSet::new(), HashSet::new());
    let mut seen: HashMap<EventId, (Timestamp, Instant)> = HashMap::new();
    loop {
        let mut jobs = operations.jobs().await.unwrap_or_default();
        jobs.retain(|job| job.state == JobState::Running && !running.contains(&job.id));
        seen.retain(|id, (updated_at, _)| {
            jobs.iter()
                .any(|job| job.id == *id && job.updated_at == *updated_at)
        });
        for job in jobs {
            // Judged by this node's own clock alone, since nodes' clocks may differ.
            let (_, since) = *seen
                .entry(job.id)
                .or_insert((job.updated_at, Instant::now()));
            if !operations.journal.is_shared()
                || job.updated_at == job.created_at
                || since.elapsed() > ABANDONED_AFTER
            {
                running.insert(job.id);
                tasks.spawn(drive(operations.clone(), job));
            }
        }
        tokio::select! {
            () = operations.job_added.notified() => {}
            () = tokio::time::sleep(LOOK_EVERY) => {}
            Some(ended) = tasks.join_next() => match ended {
                Ok(id) => {
                    running.remove(&id);
                }
                Err(_) => return,
            },
        }
    }
}

async fn drive(operations: Arc<Operations>, job: Job) -> EventId {
    let id = job.id;
    if let Err(error) = carry_out(&operations, job).await {
        tracing::warn!(
            job = %id,
            error = error.to_string(),
            "a bulk job is held up, and will go on from where it is"
        );
        tokio::time::sleep(LOOK_EVERY).await;
    }
    id
}

/// Writes the job's progress. False if another node has written it since, or it was cancelled.
async fn save(operations: &Operations, job: &mut Job) -> Result<bool> {
    let (stored_job, stored) = operations.find_job(&job.id.to_string()).await?;
    if stored_job.state == JobState::Cancelled {
        job.end(JobState::Cancelled);
    } else if stored_job.updated_at != job.updated_at {
        return Ok(false);
    }
    job.updated_at = Timestamp::now().max(job.updated_at + Duration::from_millis(1));
    let written = operations
        .journal
        .put_document(&key_of(job.id), job, Expect::Exactly(stored))
        .await?;
    Ok(written.is_some() && job.state == JobState::Running)
}

async fn carry_out(operations: &Operations, mut job: Job) -> Result<()> {
    let filter = Filter {
        through: job.through,
        ..job.filter.parse()?
    };
    let Some(search) = operations.search_of(&job).await? else {
        return stop(
            operations,
            &mut job,
            "its `where` is no longer stored; start it again",
        )
        .await;
    };
    let interval = job
        .rate
        .as_deref()
        .and_then(|rate| rate.parse::<Rate>().ok())
        .map_or(Duration::ZERO, Rate::interval);
    let step_size = (Duration::from_millis(100).as_nanos() / interval.as_nanos().max(1))
        .clamp(1, MAX_STEP as u128) as usize;
    let mut next_step = Instant::now();
    while save(operations, &mut job).await? {
        if Instant::now() < next_step {
            tokio::time::sleep_until(next_step.min(Instant::now() + HEARTBEAT)).await;
            continue;
        }
        if let Some(state) = &mut job.encrypting {
            if !operations.has_key_of(state) {
                return stop(
                    operations,
                    &mut job,
                    "the first key has changed; start it again",
                )
                .await;
            }
            if !state.has_done_documents {
                operations.encrypt_some_documents(state).await?;
                continue;
            }
        }
        let started = Instant::now();
        let mut page = operations
            .journal
            .list(&filter, &search, Order::OldestFirst, job.cursor, step_size)
            .await?;
        page.truncate_to_budget(BYTES_PER_STEP, cost_of_reading);
        let taken = step(operations, &mut job, &filter, &page.events).await?;
        page.truncate(taken);
        job.unjudged += page.unjudged_count();
        let last = page.events.last().map(|event| event.sequence);
        job.cursor = page.next.or(last).or(job.cursor);
        if page.next.is_none() {
            if let Some(state) = &job.encrypting {
                if !operations
                    .journal
                    .delete_files_before(state.first_file)
                    .await?
                {
                    continue;
                }
                job.problem = operations.finish_encrypting(state).await?;
            }
            operations.forget_condition(&job).await?;
            job.end(JobState::Done);
            tracing::info!(
                job = %job.id,
                changed = job.changed,
                skipped = job.skipped,
                "a bulk job is done"
            );
        }
        next_step = started + interval * taken as u32;
    }
    Ok(())
}

async fn stop(operations: &Operations, job: &mut Job, why: &str) -> Result<()> {
    job.problem = Some(why.into());
    job.end(JobState::Cancelled);
    save(operations, job).await.map(drop)
}

/// Deals with as many of the events as fit in a heartbeat, at least one, and says how many.
async fn step(
    operations: &Operations,
    job: &mut Job,
    filter: &Filter,
    events: &[Event],
) -> Result<usize> {
    let started = Instant::now();
    let mut writes = Vec::new();
    for event in events {
        let prepared = match prepare(operations, job, filter, event).await {
            Err(error @ Error::Unavailable(_)) => return Err(error),
            other => other,
        };
        writes.push(write(operations, event, prepared));
        if started.elapsed() > HEARTBEAT {
            break;
        }
    }
    let taken = writes.len();
    // The writes reach the journal in order, which keeps deliveries with the same key in order.
    for (event, result) in events
        .iter()
        .zip(tokio::task::unconstrained(join_all(writes)).await)
    {
        let Progress { is_changed, note } = result?;
        job.processed += 1;
        if is_changed {
            job.changed += 1;
        } else {
            job.skipped += 1;
        }
        if let Some(why) = note {
            job.last_skip_reason = Some(format!("{}: {why}", event.id));
        }
    }
    Ok(taken)
}

enum Write {
    Replay(Box<Prepared<Replay>>),
    Move(Prepared<Move>),
    Cancel(Option<Arc<str>>),
    Erase,
    Encrypt,
}

/// What a job has done with one event.
struct Progress {
    is_changed: bool,
    /// Why it has left the event, or some of its deliveries, as they were.
    note: Option<String>,
}

async fn prepare(
    operations: &Operations,
    job: &Job,
    filter: &Filter,
    event: &Event,
) -> Result<Write> {
    let upstream = filter.upstream.clone();
    let to = job.to.as_deref().map(Into::into);
    let only = filter.status_matching(event).and_then(Status::of_delivery);
    match job.action {
        JobAction::Cancel => Ok(Write::Cancel(upstream)),
        JobAction::Erase => Ok(Write::Erase),
        JobAction::Encrypt => Ok(Write::Encrypt),
        JobAction::Move => {
            let incomplete = || Error::Invalid("a move needs `upstream` and `to`".into());
            let (from, to) = upstream.zip(to).ok_or_else(incomplete)?;
            let status = only.unwrap_or(DeliveryStatus::Pending);
            let request = MoveRequest { from, to, status };
            Ok(Write::Move(operations.prepare_move(event, &request).await?))
        }
        JobAction::Replay => {
            let is_unasked_duplicate = event.status() == Status::Duplicate && !filter.has_status();
            // Once accepted for one upstream, it would no longer be found as a duplicate for the others.
            if to.is_some() && is_unasked_duplicate {
                return Err(Error::Conflict("it is a duplicate".into()));
            }
            let request = ReplayRequest {
                to,
                upstream,
                only,
                ..ReplayRequest::default()
            };
            let prepared = operations.prepare_replay(event, &request).await?;
            Ok(Write::Replay(Box::new(prepared)))
        }
    }
}

async fn write(
    operations: &Operations,
    event: &Event,
    prepared: Result<Write>,
) -> Result<Progress> {
    let journal = &operations.journal;
    let skipped = |why: String| {
        Ok(Progress {
            is_changed: false,
            note: Some(why),
        })
    };
    let (outcome, shortfall) = match prepared {
        Err(why) => return skipped(why.summary()),
        Ok(Write::Cancel(upstream)) => (journal.cancel(event, upstream).await?, None),
        Ok(Write::Erase) => (journal.erase(event).await?, None),
        Ok(Write::Encrypt) => {
            let is_changed = journal.encrypt_event(event.id).await?;
            return Ok(Progress {
                is_changed,
                note: None,
            });
        }
        Ok(Write::Replay(prepared)) => {
            let Prepared { write, shortfall } = *prepared;
            let priority = Priority::Bulk;
            (
                journal.replay(event, Replay { priority, ..write }).await?,
                shortfall,
            )
        }
        Ok(Write::Move(Prepared { write, shortfall })) => {
            let outcome = journal.hand_over(event, write).await?;
            // A backlog that is not all gone must not be reported as moved.
            if let Some(why) = shortfall {
                return skipped(why.summary());
            }
            (outcome, None)
        }
    };
    let note = shortfall.map(|why| why.summary());
    match outcome {
        Outcome::Done(1..) => Ok(Progress {
            is_changed: true,
            note,
        }),
        Outcome::Done(0) => {
            skipped(note.unwrap_or_else(|| "it has nothing to send or change now".into()))
        }
        Outcome::Duplicate { of } | Outcome::Resembles(of) => {
            skipped(format!("it is a duplicate of {of}"))
        }
        Outcome::Missing | Outcome::Full => skipped("it has been removed".into()),
    }
}
