//! sled and its files, made durable.
//!
//! sled's `flush` only starts the write-back, and it never syncs the blob files that it uses for
//! large pages. So every commit ends with `fdatasync`, and values are cut into chunks small enough
//! that no page ever becomes a blob.

use std::{
    collections::BTreeMap,
    fs::{DirBuilder, File, OpenOptions, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, FileExt},
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use bytes::Bytes;
use sled::IVec;

use super::keys::Key;
use crate::journal::{Error, Result, record::damaged};

/// A page becomes a blob above a quarter of this, and a page holds 17 chunks at most.
const SEGMENT_SIZE: usize = 16 << 20;
const CHUNK: usize = 32 << 10;
const CACHE: u64 = 16 << 20;
const COMMITS_FILE: &str = "commits";

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Corruption { .. } => damaged("sled cannot read the page that holds it"),
            other => Self::Unavailable(other.to_string()),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

/// Creates the folder and takes it for this process, for as long as the file is open.
pub fn lock(folder: &Path) -> Result<File, String> {
    let unusable = |error| format!("cannot use the journal folder {}: {error}", folder.display());
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(unusable)?;
    let file = OpenOptions::new().create(true).append(true).open(folder.join("lock")).map_err(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(format!(
            "the journal in {} is in use by another Postern process; stop that one, or give this one another `journal.path`",
            folder.display()
        )),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
    }
}

#[derive(Clone)]
pub struct Disk {
    pub tree: sled::Db,
}

/// The writer's own handles. An error of write-back is reported once to each open file, so
/// sled's background sync cannot swallow one that ours should see.
pub struct Durability {
    data: File,
    /// How many commits were durable, written after each without a sync. It may lag, but never
    /// leads, so a journal that opens with fewer has lost acknowledged writes.
    commits: File,
}

/// `distrust_cache` is for after a failed sync, when the kernel may show data that it never wrote.
pub fn open(folder: &Path, distrust_cache: bool) -> Result<(Disk, Durability, u64)> {
    let mut recorded = [0; 8];
    let commits =
        OpenOptions::new().read(true).write(true).create(true).truncate(false).open(folder.join(COMMITS_FILE))?;
    let recorded = commits.read_exact_at(&mut recorded, 0).map_or(0, |()| u64::from_le_bytes(recorded));

    match File::open(folder.join("db")) {
        Ok(data) if data.metadata()?.len() > 0 => {
            // sled's recovery makes a durable snapshot of whatever it reads, so that must be on disk first.
            data.sync_all()?;
            #[cfg(target_os = "linux")]
            if distrust_cache {
                rustix::fs::fadvise(&data, 0, None, rustix::fs::Advice::DontNeed).map_err(io::Error::from)?;
            }
        }
        _ if recorded > 0 => return Err(Error::Damaged("its `db` file is missing, empty or unreadable".into())),
        // A crash during the very first start can leave half a `conf`.
        _ => drop(std::fs::remove_file(folder.join("conf"))),
    }
    let config = sled::Config::new().path(folder).segment_size(SEGMENT_SIZE).cache_capacity(CACHE);
    let tree = catch_unwind(AssertUnwindSafe(|| config.open()))
        .map_err(|_| Error::Damaged("sled cannot read its files".into()))??;
    let durability = Durability { data: File::open(folder.join("db"))?, commits };
    let folder = std::path::absolute(folder)?;
    File::open(folder.join("conf"))?.sync_all()?;
    File::open(&folder)?.sync_all()?;
    if let Some(parent) = folder.parent().and_then(|parent| File::open(parent).ok()) {
        parent.sync_all()?;
    }
    Ok((Disk { tree }, durability, recorded))
}

impl Durability {
    pub fn sync(&self, disk: &Disk, commits: u64) -> Result<()> {
        disk.tree.flush()?;
        self.data.sync_data()?;
        // The commit is durable whether or not this note of it can be written.
        let _ = self.commits.write_all_at(&commits.to_le_bytes(), 0);
        Ok(())
    }

    /// Free bytes on the file system, and the size of the data file.
    pub fn space(&self) -> Result<(u64, u64)> {
        let stats = rustix::fs::fstatvfs(&self.data).map_err(io::Error::from)?;
        Ok((stats.f_bavail.saturating_mul(stats.f_frsize), self.data.metadata()?.len()))
    }
}

fn chunk_key(key: &[u8], index: usize) -> Key {
    [key, &(index as u16).to_be_bytes()].concat()
}

impl Disk {
    /// Reads a value that [`Writes::put_chunked`] wrote.
    pub fn get_chunked(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let Some(first) = self.tree.get(chunk_key(key, 0))? else { return Ok(None) };
        let (more, _) = first.split_first_chunk().ok_or_else(|| damaged("a chunk is cut short"))?;
        let more = usize::from(u16::from_be_bytes(*more));
        if more == 0 {
            return Ok(Some(Bytes::from_owner(first).slice(2..)));
        }
        let mut value = first[2..].to_vec();
        for index in 1..=more {
            value.extend_from_slice(
                &self.tree.get(chunk_key(key, index))?.ok_or_else(|| damaged("a chunk is missing"))?,
            );
        }
        Ok(Some(value.into()))
    }

    pub fn keys(&self, prefix: &[u8]) -> impl DoubleEndedIterator<Item = Result<IVec>> + use<> {
        self.tree.scan_prefix(prefix).keys().map(|key| key.map_err(Error::from))
    }

    pub fn apply(&self, writes: Writes) -> Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in writes.0 {
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        Ok(self.tree.apply_batch(batch)?)
    }
}

/// One atomic batch in the making.
#[derive(Default)]
pub struct Writes(pub BTreeMap<Key, Option<IVec>>);

impl Writes {
    /// For values that are small by construction.
    pub fn put(&mut self, key: Key, value: &[u8]) {
        self.0.insert(key, Some(value.into()));
    }

    /// The first chunk starts with the number that follow, so those of an older, longer value are ignored.
    pub fn put_chunked(&mut self, key: &[u8], value: &[u8]) {
        let (first, rest) = value.split_at(value.len().min(CHUNK));
        let more = rest.len().div_ceil(CHUNK) as u16;
        self.0.insert(chunk_key(key, 0), Some([&more.to_be_bytes(), first].concat().into()));
        for (index, chunk) in rest.chunks(CHUNK).enumerate() {
            self.put(chunk_key(key, index + 1), chunk);
        }
    }

    pub fn remove(&mut self, key: Key) {
        self.0.insert(key, None);
    }

    /// Keys in a page that sled cannot read stay where they are.
    pub fn remove_prefix(&mut self, disk: &Disk, prefix: &[u8]) -> Result<()> {
        for key in disk.keys(prefix) {
            match key {
                Ok(key) => self.remove(key.to_vec()),
                Err(Error::Damaged(_)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
