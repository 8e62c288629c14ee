//! Reads `[journal]`.

use std::{path::PathBuf, sync::Arc, time::Duration};

use secrecy::ExposeSecret;

use super::reader::{Node, Section};
use crate::journal::{Database, EncryptionKey, Keyring, Limits};

const DAY: Duration = Duration::from_secs(86_400);
const MAX_KEYS: usize = 16;
const JOURNAL_KEYS: &[&str] = &[
    "path",
    "url",
    "ca_file",
    "retention",
    "dead_retention",
    "max_size",
    "min_free",
    "encryption_key",
];

pub struct JournalSettings {
    pub location: Location,
    /// The sled folder; with PostgreSQL, where a generated token and ACME certificates are kept.
    pub folder: PathBuf,
    pub limits: Limits,
    pub keyring: Arc<Keyring>,
}

#[derive(Clone, PartialEq)]
pub enum Location {
    Sled(PathBuf),
    Postgres(Box<Database>),
}

impl JournalSettings {
    pub(super) fn read(root: &Section<'_>) -> Self {
        let section = root.section("journal", JOURNAL_KEYS);
        let mut settings = Self::read_folder_only(root);
        settings.keyring = Arc::new(read_keyring(&section));
        if let Some(url) = section.get("url") {
            if section.get("path").is_some() {
                url.report(
                    "the journal has both a `path` and a `url`",
                    "keep `path` for the embedded journal, or `url` for PostgreSQL",
                );
            }
            if section.get("min_free").is_some() {
                section.warn(
                    "min_free",
                    "this has no effect on a PostgreSQL journal",
                    "watch the database's disk instead",
                );
            }
            let database = url.secret().and_then(|text| {
                url.check(Database::parse(
                    text.expose_secret(),
                    section.trust(),
                    root.context.folder(),
                ))
            });
            if let Some(password) = database.as_ref().and_then(Database::password) {
                root.context.secrets.borrow_mut().add(password);
            }
            if database.as_ref().is_some_and(Database::is_unverified) {
                url.warn(
                    "with `sslmode=no-verify`, anyone on the way can pose as the database",
                    "name its certificate or its authority with `sslrootcert`",
                );
            }
            settings.location = database.map_or(settings.location, |database| {
                Location::Postgres(Box::new(database))
            });
        } else if section.get("ca_file").is_some() {
            section.report(
                "ca_file",
                "this is for a PostgreSQL journal",
                "add `url`, or leave it out",
            );
        }
        settings
    }

    pub(super) fn read_folder_only(root: &Section<'_>) -> Self {
        let section = root.section("journal", JOURNAL_KEYS);
        let folder = section
            .read("path", Node::path)
            .unwrap_or_else(|| root.context.folder().join("data"));
        let retention = section.read("retention", Node::duration).unwrap_or(7 * DAY);
        let limits = Limits {
            retention,
            dead_retention: section
                .read("dead_retention", Node::duration)
                .unwrap_or(retention.max(30 * DAY)),
            max_size: section
                .read("max_size", |node| node.size(1 << 10..=1 << 50))
                .unwrap_or(20 << 30),
            min_free: section
                .read("min_free", |node| node.size(0..=1 << 50))
                .unwrap_or(256 << 20),
        };
        Self {
            location: Location::Sled(folder.clone()),
            folder,
            limits,
            keyring: Arc::default(),
        }
    }
}

fn read_keyring(journal: &Section<'_>) -> Keyring {
    let Some(node) = journal.get("encryption_key") else {
        return Keyring::default();
    };
    if !(1..=MAX_KEYS).contains(&node.items().len()) {
        node.report(
            format!("the list must have from 1 to {MAX_KEYS} keys"),
            "the first encrypts, and any of them decrypts",
        );
    }
    Keyring::new(node.list(|node| node.check(EncryptionKey::parse(node.key()?.expose_secret()))))
}

/// It does not read the key, which a command that needs one route may not have.
pub fn mentions_encryption_key(root: &Section<'_>) -> bool {
    root.section("journal", JOURNAL_KEYS)
        .get("encryption_key")
        .is_some()
}
