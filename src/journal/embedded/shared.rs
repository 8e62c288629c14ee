//! What the writer's thread, the readers and the claimers share.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering},
    },
};

use parking_lot::{Mutex, RwLock};

use super::{
    entry::Location,
    index::Index,
    log::{Segment, Segments},
    queues::Queues,
};
use crate::journal::{Error, Result, Tallies, context::Context};

pub const REBUILDING: &str = "its index is being rebuilt after damage";

pub struct Shared {
    pub folder: PathBuf,
    pub context: Arc<Context>,
    /// Empty while the journal is being opened again after a failure. Whoever holds this lock may
    /// read the disk, so the async runtime never takes it.
    pub opened: RwLock<Option<Opened>>,
    /// Why new events cannot be stored now.
    pub trouble: Mutex<Option<Error>>,
    pub found_damage: AtomicBool,
    /// Bytes of zeros in the log's current file and its spare.
    pub written_in_advance: AtomicU64,
    /// The writer starts a new log file if the current one's number is below this.
    pub write_from: AtomicU32,
    /// Log files with a lower number are emptied and deleted, however much of them is live.
    pub keep_from: AtomicU32,
    pub queues: Queues,
    /// A copy of the index's.
    pub tallies: Mutex<Tallies>,
}

pub struct Opened {
    pub index: Index,
    pub segments: Segments,
}

impl Opened {
    /// What it takes to read a record once the lock has been let go.
    pub fn with_segment(&self, location: Option<Location>) -> Option<(Segment, Location)> {
        let location = location?;
        Some((self.segments.get(&location.segment)?.clone(), location))
    }
}

impl Shared {
    pub fn new(folder: PathBuf, context: Arc<Context>) -> Self {
        Self {
            folder,
            context,
            opened: RwLock::default(),
            trouble: Mutex::default(),
            found_damage: AtomicBool::default(),
            written_in_advance: Default::default(),
            write_from: AtomicU32::default(),
            keep_from: AtomicU32::default(),
            queues: Queues::default(),
            tallies: Mutex::default(),
        }
    }

    /// Never `Damaged`: that would condemn the one record that was asked for.
    pub fn outage(&self) -> Error {
        match self.trouble.lock().clone() {
            Some(error @ Error::Unavailable(_)) => error,
            Some(other) => Error::Unavailable(other.to_string()),
            None => Error::Unavailable("it is being opened".into()),
        }
    }

    pub fn read<T>(&self, read: impl FnOnce(&Opened) -> Result<T>) -> Result<T> {
        read(self.opened.read().as_ref().ok_or_else(|| self.outage())?)
    }

    /// For the writer's thread alone.
    pub fn change<T>(&self, change: impl FnOnce(&mut Opened) -> Result<T>) -> Result<T> {
        change(self.opened.write().as_mut().ok_or_else(|| self.outage())?)
    }

    /// Damage to the index is an outage rather than a loss: the writer rebuilds it from the log.
    pub fn read_index<T>(&self, read: impl FnOnce(&Opened) -> Result<T>) -> Result<T> {
        match self.read(read) {
            Err(Error::Damaged(_)) => {
                self.found_damage.store(true, Ordering::Relaxed);
                Err(Error::Unavailable(REBUILDING.into()))
            }
            other => other,
        }
    }
}
