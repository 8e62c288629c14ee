//! Comparing, making and keeping secrets.

use std::{
    fs::{self, DirBuilder, OpenOptions},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// Compares digests, so the time taken shows neither the content nor the length.
pub fn equal(a: &[u8], b: &[u8]) -> bool {
    Sha256::digest(a).ct_eq(&Sha256::digest(b)).into()
}

/// 192 random bits in hex.
pub fn generate() -> Result<String, String> {
    let mut bytes = [0; 24];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| "the system has no source of randomness")?;
    Ok(hex::encode(bytes))
}

/// Replaces a file that only its owner can read, all at once and durably.
pub fn write_private(path: &Path, text: &str) -> Result<(), String> {
    let write = || {
        let (folder, draft) = (
            std::path::absolute(path)?.with_file_name(""),
            path.with_extension("new"),
        );
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)?;
        // A leftover would keep its own permissions.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        fs::File::open(folder)?.sync_all()
    };
    write().map_err(|error| format!("cannot write {}: {error}", path.display()))
}
