//! Opening an embedded journal makes files in it. Made by root, they would keep the gateway from starting.

use std::{
    fs, io,
    os::unix::fs::{MetadataExt, lchown},
    path::{Path, PathBuf},
};

use super::output;
use crate::config::{JournalSettings, Location};

const JOURNAL_PARTS: [&str; 4] = ["lock", "log", "sled", "transient"];

/// When it is dropped, it gives root's files in the journal's folder to that folder's owner.
pub struct Ownership {
    folder: PathBuf,
    user: u32,
    group: u32,
}

impl Ownership {
    /// `None` unless root is about to open another user's journal.
    pub fn of(settings: &JournalSettings) -> Option<Self> {
        let Location::Sled(folder) = &settings.location else {
            return None;
        };
        let owner = fs::metadata(folder).ok()?;
        (rustix::process::geteuid().is_root() && owner.uid() != 0).then(|| Self {
            folder: folder.clone(),
            user: owner.uid(),
            group: owner.gid(),
        })
    }

    /// Links are left alone, since they may lead out of the journal.
    fn give_back(&self, path: &Path) -> io::Result<()> {
        let found = match fs::symlink_metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            found => found?,
        };
        if found.uid() == 0 && (found.is_dir() || found.is_file() && found.nlink() == 1) {
            lchown(path, Some(self.user), Some(self.group))?;
        }
        if found.is_dir() {
            for entry in fs::read_dir(path)? {
                self.give_back(&entry?.path())?;
            }
        }
        Ok(())
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        // The folder may also hold root's own files, such as the config.
        for part in JOURNAL_PARTS {
            if let Err(error) = self.give_back(&self.folder.join(part)) {
                output::note(&format!(
                    "warning: root may still own files in {} ({error}); chown them to the gateway's user",
                    self.folder.display()
                ));
            }
        }
    }
}
