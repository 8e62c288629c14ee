//! The one thread that writes: it commits in groups, and reopens the journal after a failure.

use std::{
    collections::HashMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::runtime::Handle;

use super::{
    Opened, Shared,
    disk::{self, Disk, Durability, Writes},
    keys,
    markers::Markers,
    pages::{Directory, Pages},
    queues::Scheduler,
    recovery::{self, Meta},
};
use crate::{
    event::Timestamp,
    journal::{
        Error, Expect, Job, Outcome, PAUSED, Result,
        inbox::{Inbox, Letter},
        ledger::{Effects, Ledger, Op},
        store::INLINE_BODY,
    },
    metrics::METRICS,
    units::format_size,
};

const MAX_GROUP: usize = 1024;
const REOPEN_EVERY: Duration = Duration::from_secs(1);
const SPACE_CHECK_EVERY: Duration = Duration::from_millis(100);
/// What sled needs in order to open and to go on with deliveries: a few segments.
const WORKING_ROOM: u64 = 48 << 20;

pub enum Write {
    Op(Op),
    Document { key: String, value: Option<Bytes>, expect: Expect },
    ExpireMarkers,
}

pub struct Writer {
    shared: Arc<Shared>,
    disk: Disk,
    durability: Durability,
    meta: Meta,
    pages: Pages,
    markers: Markers,
    scheduler: Scheduler,
    /// Bytes that new events may take on disk, and when that was measured.
    disk_room: (u64, Instant),
}

/// Runs until the inbox is closed.
pub fn run(mut writer: Option<Writer>, shared: &Arc<Shared>, inbox: &mut Inbox<Write, Outcome>, runtime: &Handle) {
    let mut next_reopen = Instant::now();
    let mut has_rebuilt = false;
    while let Some(group) = runtime.block_on(inbox.next_group(MAX_GROUP)) {
        let result = match &mut writer {
            Some(writer) => catch_unwind(AssertUnwindSafe(|| writer.commit(&group)))
                .unwrap_or_else(|_| Err(Error::Unavailable("sled failed".into()))),
            None => Err(shared.outage()),
        };
        let rebuild = !has_rebuilt && shared.found_damage.load(Ordering::Relaxed);
        match result {
            Ok(outcomes) => {
                group.into_iter().zip(outcomes).for_each(|(letter, outcome)| drop(letter.answer.send(outcome)))
            }
            Err(error) => {
                if writer.is_some() {
                    tracing::error!(%error, "a write to the journal failed; nothing is acknowledged until it is open again");
                    close(writer.take(), shared, &error);
                }
                refuse(group, shared);
            }
        }
        if rebuild && writer.is_some() {
            close(writer.take(), shared, &Error::Unavailable("it is being rebuilt after damage".into()));
        }
        if writer.is_none() && Instant::now() >= next_reopen {
            match catch_unwind(AssertUnwindSafe(|| Writer::open(shared, true, rebuild))) {
                Ok(Ok(reopened)) => {
                    tracing::info!("the journal is open again");
                    has_rebuilt |= rebuild;
                    writer = Some(reopened);
                }
                Ok(Err(error)) => *shared.trouble.lock() = Some(error),
                Err(_) => {}
            }
            next_reopen = Instant::now() + REOPEN_EVERY;
        }
    }
    close(writer, shared, &Error::Unavailable("it is closed".into()));
}

fn refuse(group: Vec<Letter<Write, Outcome>>, shared: &Shared) {
    for letter in group {
        if let Write::Op(Op::Settle(settlement)) = &letter.write {
            shared.queues.abandon(&settlement.upstream, (settlement.id, settlement.index));
        }
        let _ = letter.answer.send(Err(shared.outage()));
    }
}

fn close(writer: Option<Writer>, shared: &Shared, cause: &Error) {
    *shared.trouble.lock() = Some(cause.clone());
    let opened = shared.opened.write().take();
    shared.queues.reset();
    // sled panics if its last sync fails.
    let _ = catch_unwind(AssertUnwindSafe(|| drop((opened, writer))));
}

impl Writer {
    pub fn open(shared: &Arc<Shared>, after_failure: bool, rebuild: bool) -> Result<Self> {
        let (disk, durability, recorded_commits) = disk::open(&shared.folder, after_failure)?;
        let (meta, directory) = recovery::recover(&disk, recorded_commits, rebuild)?;
        let markers = Markers::load(&disk)?;
        let (pages, scheduler) = (Pages::new(), Scheduler::default());
        let mut writer = Self {
            shared: shared.clone(),
            disk,
            durability,
            meta,
            pages,
            markers,
            scheduler,
            disk_room: (0, Instant::now()),
        };
        let mut writes = Writes::default();
        writer.meta.commits += 1;
        writer.meta.write(&mut writes);
        writer.disk.apply(writes)?;
        writer.durability.sync(&writer.disk, writer.meta.commits)?;

        shared.queues.reset();
        let paused = keys::document(PAUSED);
        for key in writer.disk.keys(&paused) {
            shared.queues.with(&String::from_utf8_lossy(&key?[paused.len()..]), |queue| queue.paused = true);
        }
        *shared.tallies.lock() = writer.meta.tallies.clone();
        *shared.opened.write() = Some(Opened { disk: writer.disk.clone(), directory });
        writer.measure_disk()?;
        shared.context.signals.ring_all();
        Ok(writer)
    }

    fn measure_disk(&mut self) -> Result<()> {
        let (free, file_size) = self.durability.space()?;
        let min_free = self.shared.context.limits.load().min_free;
        // The file never shrinks, but sled reuses the part of it that is well beyond the live data.
        let reusable = file_size.saturating_sub(4 * self.meta.tallies.bytes() + (128 << 20));
        let room = if free < WORKING_ROOM.min(min_free) { 0 } else { (free + reusable).saturating_sub(min_free) };
        let trouble = (room == 0).then(|| {
            Error::Unavailable(format!(
                "the disk has {} free, and `min_free` is {}",
                format_size(free),
                format_size(min_free)
            ))
        });
        let was_fine = std::mem::replace(&mut *self.shared.trouble.lock(), trouble.clone()).is_none();
        if let Some(error) = trouble.filter(|_| was_fine) {
            tracing::error!(%error, "refusing new events; deliveries and clean-up go on");
        }
        self.shared.file_size.store(file_size, Ordering::Relaxed);
        self.disk_room = (room, Instant::now());
        Ok(())
    }

    /// An error fails the whole group and leaves this writer unusable.
    fn commit(&mut self, group: &[Letter<Write, Outcome>]) -> Result<Vec<Result<Outcome>>> {
        if self.disk_room.1.elapsed() > SPACE_CHECK_EVERY {
            self.measure_disk()?;
        }
        let (shared, now, mut writes) = (self.shared.clone(), Timestamp::now(), Writes::default());
        let (outcomes, settled, summaries) = {
            let opened = shared.opened.read();
            let directory = &opened.as_ref().ok_or_else(|| shared.outage())?.directory;
            let mut ledger = self.ledger_for(group, directory)?;
            let outcomes = group
                .iter()
                .map(|letter| self.apply(&letter.write, &mut ledger, &mut writes, now))
                .collect::<Result<Vec<_>>>()?;
            let mut effects = ledger.finish();
            let settled = std::mem::take(&mut effects.settled);
            self.store(effects, group, directory, &mut writes, now)?;
            (outcomes, settled, self.pages.flush(&self.disk, &mut writes)?)
        };
        self.markers.flush(&mut writes);
        self.scheduler.spill(&shared.queues, &mut writes, now);
        self.scheduler.advance_lines(&self.disk, &shared.queues, &mut writes)?;

        if !writes.0.is_empty() {
            let started = Instant::now();
            (self.meta.commits, self.meta.floor) = (self.meta.commits + 1, self.scheduler.floor());
            self.meta.write(&mut writes);
            {
                // Readers must never see a value of several chunks, or a page without its summary, half changed.
                let mut opened = shared.opened.write();
                self.disk.apply(writes)?;
                let directory = &mut opened.as_mut().ok_or_else(|| shared.outage())?.directory;
                for (key, summary) in summaries {
                    match summary {
                        Some(summary) => directory.insert(key, summary),
                        None => directory.remove(&key),
                    };
                }
            }
            self.durability.sync(&self.disk, self.meta.commits)?;
            METRICS.sync_seconds.observe(started.elapsed().as_secs_f64());
            shared.tallies.lock().clone_from(&self.meta.tallies);
        }
        self.publish_pauses(group);
        self.scheduler.publish(&shared.queues, &settled, |upstream| shared.context.signals.ring(upstream));
        Ok(outcomes)
    }

    fn ledger_for(&mut self, group: &[Letter<Write, Outcome>], directory: &Directory) -> Result<Ledger> {
        let ops = || group.iter().filter_map(|letter| if let Write::Op(op) = &letter.write { Some(op) } else { None });
        let markers = ops().flat_map(Op::marker_keys).filter_map(|key| self.markers.get(&self.disk, &key).transpose());
        let markers = markers.collect::<Result<Vec<_>>>()?;
        let mut events = Vec::new();
        for id in Ledger::subjects(ops(), &markers) {
            match self.pages.get(&self.disk, directory, id) {
                Err(Error::Damaged(_)) => self.shared.found_damage.store(true, Ordering::Relaxed),
                found => events.extend(found?),
            }
        }
        let room = self.shared.context.limits.load().max_size.saturating_sub(self.meta.tallies.bytes());
        Ok(Ledger::new(room, self.meta.position, markers, events))
    }

    /// The inner error is this write's alone.
    fn apply(
        &mut self,
        write: &Write,
        ledger: &mut Ledger,
        writes: &mut Writes,
        now: Timestamp,
    ) -> Result<Result<Outcome>> {
        let count = |done: bool| Ok(Ok(Outcome::Done(done.into())));
        match write {
            Write::Op(op @ (Op::Append(_) | Op::Import { .. })) => {
                // sled writes each byte about three times before it has settled.
                let Some(left) = self.disk_room.0.checked_sub(3 * op.size() as u64 + 1) else {
                    return Ok(Err(self
                        .shared
                        .trouble
                        .lock()
                        .clone()
                        .unwrap_or(Error::Unavailable("the disk is nearly full".into()))));
                };
                self.disk_room.0 = left;
                Ok(Ok(ledger.apply(op, true)))
            }
            Write::Op(op) => Ok(Ok(ledger.apply(op, true))),
            Write::ExpireMarkers => count(self.markers.expire(&self.disk, now)?),
            Write::Document { key, value, expect } => {
                let key = keys::document(key);
                let current = writes.0.get(&key).cloned().map_or_else(|| self.disk.tree.get(&key), Ok)?;
                let is_expected = match expect {
                    Expect::Anything => true,
                    Expect::Nothing => current.is_none(),
                    Expect::Exactly(expected) => current.as_deref() == Some(expected),
                };
                if is_expected {
                    writes.0.insert(key, value.as_deref().map(Into::into));
                }
                count(is_expected)
            }
        }
    }

    fn store(
        &mut self,
        effects: Effects,
        group: &[Letter<Write, Outcome>],
        directory: &Directory,
        writes: &mut Writes,
        now: Timestamp,
    ) -> Result<()> {
        let arrivals: HashMap<_, _> = group
            .iter()
            .filter_map(|letter| {
                if let Write::Op(Op::Append(new)) = &letter.write { Some((new.id(), &new.request)) } else { None }
            })
            .collect();
        for change in &effects.moves {
            let job = arrivals.get(&change.id).and_then(|request| {
                let event = super::pages::find(&effects.added, change.id)?;
                Job::new(event, change.index, (event.body_size <= INLINE_BODY).then(|| Arc::clone(request)))
            });
            self.scheduler.apply(&self.shared.queues, writes, change, job, now);
        }
        for (id, part, stored) in &effects.parts {
            writes.put_chunked(&keys::part(*id, *part), stored);
        }
        for id in effects.removed {
            writes.remove_prefix(&self.disk, &keys::of_event(keys::PARTS, id))?;
            self.pages.set(&self.disk, directory, id, None)?;
        }
        for event in effects.changed.into_iter().chain(effects.added) {
            self.pages.set(&self.disk, directory, event.id, Some(event))?;
        }
        for (key, marker) in effects.markers {
            match marker {
                Some(marker) => self.markers.insert(marker),
                None => self.markers.remove(&self.disk, &key)?,
            }
        }
        self.meta.tallies.absorb(&effects.tallies);
        self.meta.position = effects.position;
        Ok(())
    }

    fn publish_pauses(&self, group: &[Letter<Write, Outcome>]) {
        for letter in group {
            if let Write::Document { key, value, .. } = &letter.write
                && let Some(upstream) = key.strip_prefix(PAUSED)
            {
                self.shared.queues.with(upstream, |queue| queue.paused = value.is_some());
                self.shared.context.signals.ring(upstream);
            }
        }
    }
}
