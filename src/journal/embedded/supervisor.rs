//! The one thread that writes. It opens the journal, and opens it again after a failure.

use std::{
    fs,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::runtime::{Handle, Runtime};

use super::{
    folder,
    log::{self, Appender, Segments},
    recovery::{self, Trust},
    shared::{Opened, REBUILDING, Shared},
    writer::{Write, Writer},
};
use crate::{
    event::EventId,
    journal::{
        Error, Outcome, Result,
        inbox::{Inbox, PendingWrite, Queued},
        ledger::Op,
        store::{PAUSED, document_range},
    },
};

const MAX_GROUP: usize = 1024;
/// A group with so many senders waiting for it shows that the journal is busy.
const BUSY_GROUP: usize = 6;
/// And so many others in a row, that it is not.
const QUIET_GROUPS: u32 = 32;
const GATHERED_ENOUGH: usize = 64;
const GATHERING_STEP: Duration = Duration::from_micros(300);
const LONGEST_GATHERING: Duration = Duration::from_millis(2);
const IDLE_TICK: Duration = Duration::from_millis(500);
const REOPEN_EVERY: Duration = Duration::from_secs(1);
const REBUILD_EVERY: Duration = Duration::from_secs(60);
const SHRINK_EVERY: Duration = Duration::from_secs(1);

type Group = Vec<PendingWrite<Write, Outcome>>;

pub struct Supervisor {
    shared: Arc<Shared>,
    /// `None` after a failure, until the journal is open again.
    writer: Option<Writer>,
    next_reopen: Instant,
    next_rebuild: Instant,
    next_shrink: Instant,
    quiet_groups: u32,
}

/// sled panics on some damage, and when its last sync fails.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Error::Unavailable("sled failed".into())))
}

/// A sync costs the processor as much as several events do. So under load the next group waits for
/// as long as writes keep coming, up to a limit.
fn let_writes_gather(inbox: &Inbox<Write, Outcome>) {
    let deadline = Instant::now() + LONGEST_GATHERING;
    let mut waiting = inbox.len();
    while waiting < GATHERED_ENOUGH && Instant::now() < deadline {
        std::thread::sleep(GATHERING_STEP);
        if std::mem::replace(&mut waiting, inbox.len()) == waiting {
            break;
        }
    }
}

impl Supervisor {
    pub fn start(shared: Arc<Shared>) -> Result<Self> {
        let mut supervisor = Self {
            shared,
            writer: None,
            next_reopen: Instant::now(),
            next_rebuild: Instant::now(),
            next_shrink: Instant::now(),
            quiet_groups: 0,
        };
        let segments = supervisor.segments()?;
        supervisor.open(segments, Trust::Index)?;
        Ok(supervisor)
    }

    /// Runs until the inbox is closed. It waits on `own`, because the program's `runtime` can end first.
    pub fn run(mut self, inbox: &mut Inbox<Write, Outcome>, own: &Runtime, runtime: &Handle) {
        while let Some(group) = own.block_on(inbox.next_group(MAX_GROUP, IDLE_TICK)) {
            let urgent = group.iter().filter(|pending| pending.write.is_urgent());
            let is_busy = urgent.count() >= BUSY_GROUP;
            self.serve(group, runtime);
            self.quiet_groups = if is_busy {
                0
            } else {
                self.quiet_groups.saturating_add(1)
            };
            let is_quiet = self.quiet_groups >= QUIET_GROUPS;
            let _ = self.with_writer(|writer| writer.checkpoint_if_due(is_quiet));
            if is_busy {
                let_writes_gather(inbox);
            }
            self.reopen_if_due();
            self.shrink_if_due();
        }
        // Nothing is lost without these, but the next start has nothing to replay or to doubt.
        let _ = self.with_writer(|writer| {
            writer.close_segment()?;
            writer.checkpoint()
        });
        self.close(Error::Unavailable("it is closed".into()));
    }

    /// Answers the writes first, so that none waits for a checkpoint or a sweep.
    fn serve(&mut self, group: Group, runtime: &Handle) {
        let (sweeps, group): (Group, Group) =
            (group.into_iter()).partition(|pending| matches!(pending.write, Write::Sweep));
        let writes: Vec<_> = group.iter().map(|pending| &pending.write).collect();
        match self.with_writer(|writer| writer.commit(&writes)) {
            // In one task, so that the runtime is woken once and frees what it has allocated.
            Ok(outcomes) if !group.is_empty() => drop(runtime.spawn(async move {
                for (pending, outcome) in group.into_iter().zip(outcomes) {
                    pending.answer(outcome);
                }
            })),
            Ok(_) => {}
            Err(error) => self.refuse(group, &error),
        }
        if sweeps.is_empty() {
            return;
        }
        let has_more = self.with_writer(Writer::sweep);
        for pending in sweeps {
            pending.answer(has_more.clone().map(|more| Outcome::Done(more.into())));
        }
    }

    /// A failure closes the journal.
    fn with_writer<T>(&mut self, work: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let writer = self.writer.as_mut().ok_or_else(|| self.shared.outage())?;
        guarded(|| work(writer)).map_err(|error| {
            tracing::error!(
                %error,
                "a write to the journal failed; nothing is acknowledged until it is open again"
            );
            if let Error::Damaged(_) = error {
                self.shared.found_damage.store(true, Ordering::Relaxed);
            }
            self.close(error);
            self.shared.outage()
        })
    }

    fn refuse(&self, group: Group, error: &Error) {
        for pending in group {
            // Its delivery is claimed again once the journal is open.
            if let Write::Op(Op::Settle(result)) = &pending.write {
                let queues = &self.shared.queues;
                queues.with(&result.upstream, |to| {
                    if to.lease_token(result.delivery) == Some(result.token) {
                        to.end_lease(result.delivery);
                    }
                });
            }
            pending.answer(Err(error.clone()));
        }
    }

    fn close(&mut self, cause: Error) {
        *self.shared.trouble.lock() = Some(cause);
        let closed = (self.shared.opened.write().take(), self.writer.take());
        self.shared.queues.reset();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(closed)));
    }

    fn shrink_if_due(&mut self) {
        if Instant::now() >= self.next_shrink {
            // No refill may be under way while a window is changed.
            let _index = self.shared.opened.write();
            self.shared.queues.shrink_idle();
            self.next_shrink = Instant::now() + SHRINK_EVERY;
        }
    }

    fn reopen_if_due(&mut self) {
        let is_damaged = self.shared.found_damage.load(Ordering::Relaxed);
        let trust = if is_damaged && Instant::now() >= self.next_rebuild {
            Trust::LogAlone
        } else {
            Trust::Index
        };
        if trust == Trust::LogAlone && self.writer.is_some() {
            self.close(Error::Unavailable(REBUILDING.into()));
        }
        if self.writer.is_some() || Instant::now() < self.next_reopen {
            return;
        }
        match guarded(|| self.reopen(trust)) {
            Ok(()) => tracing::info!("the journal is open again"),
            Err(error) => self.close(error),
        }
        if trust == Trust::LogAlone {
            self.shared.found_damage.store(false, Ordering::Relaxed);
            self.next_rebuild = Instant::now() + REBUILD_EVERY;
        }
        self.next_reopen = Instant::now() + REOPEN_EVERY;
    }

    fn segments(&self) -> Result<Segments> {
        log::list(&self.shared.folder.join(folder::LOG))
    }

    fn reopen(&mut self, trust: Trust) -> Result<()> {
        let segments = self.segments()?;
        if let Some((_, last)) = segments.last_key_value() {
            last.distrust_cache()?;
        }
        self.open(segments, trust)
    }

    fn open(&mut self, mut segments: Segments, trust: Trust) -> Result<()> {
        let shared = &self.shared;
        let index = recovery::recover(&shared.folder, &segments, trust)?;
        // What a kill has left of a file that was written in advance.
        let applied = index.applied;
        for (number, segment) in segments.range_mut(applied.segment..) {
            let _ = segment.trim(if *number == applied.segment {
                applied.offset
            } else {
                0
            });
        }
        // A start that could write nothing has left an empty file, whose number is free again.
        if let Some(last) = segments.last_entry()
            && last.get().size == 0
            && *last.key() > applied.segment
        {
            fs::remove_file(last.remove().path)?;
        }
        let last = segments.keys().next_back().copied().unwrap_or(0);
        let number = last.max(index.applied.segment) + 1;
        let log = Appender::create(&shared.folder.join(folder::LOG), number, None)?;

        // IDs are this journal's sequence, so they must rise even if the clock has stepped back.
        if let Some(last) = index.pages.last_id() {
            EventId::continue_after(last);
        }
        let paused = index.documents(document_range(PAUSED, None), usize::MAX)?;
        let paused = paused.iter().map(|(key, _)| &key[PAUSED.len()..]);
        shared.queues.set_paused(paused);
        *shared.tallies.lock() = index.tallies.clone();
        *shared.opened.write() = Some(Opened { index, segments });
        self.writer = Some(Writer::start(shared.clone(), log)?);
        shared.context.ring_all();
        Ok(())
    }
}
