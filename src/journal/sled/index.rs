//! Turns the log's entries into sled's keys, the same way live and in recovery.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::{
    disk::{Disk, Writes},
    keys,
    log::{Entry, Position},
    markers::Markers,
    pages::{Directory, Pages, Stored, Summary},
    queues::{Queues, Scheduler},
};
use crate::{
    event::{EventId, Timestamp},
    journal::{Job, Result, Tallies, ledger::Move, record},
};

/// Rewritten with every batch.
#[derive(Default, Serialize, Deserialize)]
pub struct Meta {
    /// The index holds the log up to here, and nothing after.
    pub applied: Position,
    /// The last position given to a delivery in line.
    pub position: u64,
    /// From this event on, pending deliveries may lack their queue keys.
    pub floor: Option<EventId>,
    pub tallies: Tallies,
}

/// The writer's side of the index.
pub struct Index {
    pub disk: Disk,
    pub meta: Meta,
    pub pages: Pages,
    pub markers: Markers,
    pub scheduler: Scheduler,
}

/// What one or more frames change.
#[derive(Default)]
pub struct Change {
    pub entries: Vec<Entry>,
    pub moves: Vec<Move>,
    /// For deliveries of events that have just arrived, which need not wait on disk.
    pub jobs: HashMap<(EventId, u32), Job>,
    pub tallies: Tallies,
}

/// A batch for sled, and the summaries that change with it.
pub struct Staged {
    writes: Writes,
    summaries: Vec<(EventId, Option<Summary>)>,
}

impl Index {
    pub fn stage(&mut self, mut change: Change, directory: &Directory, queues: &Queues) -> Result<Option<Staged>> {
        let (mut writes, now) = (Writes::default(), Timestamp::now());
        for step in &change.moves {
            self.scheduler.apply(queues, &mut writes, step, change.jobs.remove(&(step.id, step.index)), now);
        }
        let has_entries = !change.entries.is_empty();
        for entry in change.entries {
            match entry {
                Entry::Event(stored) => {
                    let positions =
                        stored.event.deliveries.iter().filter_map(|delivery| Some(delivery.place?.position));
                    self.meta.position = positions.fold(self.meta.position, u64::max);
                    self.pages.set(&self.disk, directory, stored.event.id, Some(stored))?;
                }
                Entry::Removed(id) => self.pages.set(&self.disk, directory, id, None)?,
                Entry::Marker(_, Some(marker)) => self.markers.insert(marker),
                Entry::Marker(key, None) => self.markers.remove(&self.disk, &key)?,
                Entry::Document(key, value) => {
                    drop(writes.0.insert(keys::document(&key), value.as_deref().map(Into::into)))
                }
            }
        }
        let summaries = self.pages.flush(&self.disk, &mut writes)?;
        self.markers.flush(&mut writes);
        self.scheduler.spill(queues, &mut writes, now);
        self.scheduler.advance_lines(&self.disk, &mut writes)?;
        if writes.0.is_empty() && !has_entries {
            return Ok(None);
        }
        self.meta.tallies.absorb(&change.tallies);
        self.meta.floor = self.scheduler.floor();
        writes.put_chunked(keys::META, &record::encode(&self.meta));
        Ok(Some(Staged { writes, summaries }))
    }

    pub fn apply(&self, staged: Staged, directory: &mut Directory) -> Result<()> {
        self.disk.apply(staged.writes)?;
        staged.summaries.into_iter().for_each(|(key, summary)| directory.set(key, summary));
        Ok(())
    }

    pub fn load(
        &mut self,
        directory: &Directory,
        ids: impl IntoIterator<Item = EventId>,
    ) -> Result<BTreeMap<EventId, Stored>> {
        let found = ids.into_iter().filter_map(|id| self.pages.get(&self.disk, directory, id).transpose());
        found.map(|stored| stored.map(|stored| (stored.event.id, stored))).collect()
    }
}
