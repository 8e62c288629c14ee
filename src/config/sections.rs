//! `[admin]`, `[journal]`, `[log]` and `[alerts]`.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use secrecy::ExposeSecret;
use tracing::Level;

use super::{
    Tls, outgoing,
    reader::{Node, Section},
    tokens,
};
use crate::{
    journal::{Database, EncryptionKey, Journal, Keyring, Limits, Upgrade},
    net::{Dialer, Pool},
    operations::{AlertFormat, Alerts},
    token::{Access, ListenToken, Token},
};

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

pub struct Admin {
    pub listen: SocketAddr,
    /// If none opens the API, one is generated and kept in `token_file`.
    pub tokens: Vec<Token>,
    pub listen_tokens: Vec<ListenToken>,
    pub token_file: PathBuf,
    pub tls: Option<Tls>,
}

impl Admin {
    pub(super) fn read(root: &Section<'_>, journal: &JournalSettings) -> Self {
        let section = root.section("admin", &["listen", "token", "tokens", "tls"]);
        let (tokens, listen_tokens) = tokens::read(root, &section);
        let admin = Self {
            listen: section
                .read("listen", Node::listen_address)
                .unwrap_or(([127, 0, 0, 1], 8081).into()),
            tokens,
            listen_tokens,
            token_file: journal.folder.join("admin.token"),
            tls: section.read("tls", |node| Tls::read(node, &["cert", "key"])),
        };
        if !admin.listen.ip().is_loopback() && admin.tls.is_none() {
            section.warn(
                "listen",
                "the admin token crosses the network unencrypted",
                "add [admin.tls], or listen on 127.0.0.1",
            );
        }
        if admin.generates_token() && matches!(journal.location, Location::Postgres(_)) {
            section.warn(
                "token",
                "each node will generate an admin token of its own",
                "set `admin.token`, so that one token works on all",
            );
        }
        admin
    }

    pub fn generates_token(&self) -> bool {
        self.tokens
            .iter()
            .all(|token| token.access == Access::Metrics)
    }

    /// The token that the gateway made for itself at an earlier start.
    pub fn generated_token(&self) -> Result<Token, String> {
        match crate::text::read_file(&self.token_file)?.trim() {
            "" => Err(format!(
                "{} is empty; remove it, and a new token is made",
                self.token_file.display()
            )),
            text => Ok(Token::unnamed(text.into())),
        }
    }
}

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

/// What a journal is opened for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Reading,
    Writing,
}

impl JournalSettings {
    pub async fn open(&self, upgrade: Upgrade, purpose: Purpose) -> Result<Journal, String> {
        let journal = match &self.location {
            Location::Sled(folder) => Journal::open_embedded(folder, self.limits.clone()).await?,
            Location::Postgres(database) => {
                Journal::open_postgres(database, self.limits.clone(), upgrade).await?
            }
        };
        let keyring = self.keyring.clone();
        let has_keys = match purpose {
            Purpose::Reading => journal.read_with_keys(keyring).await,
            Purpose::Writing => journal.use_keys(keyring).await,
        };
        if let Err(why) = has_keys {
            journal.close().await;
            return Err(format!("cannot open the journal: {why}"));
        }
        Ok(journal)
    }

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

pub struct Log {
    pub json: bool,
    pub level: Level,
}

impl Log {
    pub(super) fn read(root: &Section<'_>) -> Self {
        let section = root.section("log", &["format", "level"]);
        let levels = [
            ("error", Level::ERROR),
            ("warn", Level::WARN),
            ("info", Level::INFO),
            ("debug", Level::DEBUG),
        ];
        Self {
            json: section
                .read("format", |node| {
                    node.choice(&[("text", false), ("json", true)])
                })
                .unwrap_or(false),
            level: section
                .read("level", |node| node.choice(&levels))
                .unwrap_or(Level::INFO),
        }
    }
}

pub fn read_alerts(root: &Section<'_>) -> Option<Alerts> {
    let section = root.get("alerts")?.section(&[
        "url",
        "format",
        "headers",
        "ca_file",
        "proxy",
        "interval",
        "bad_signatures",
    ]);
    let formats = [("json", AlertFormat::Json), ("slack", AlertFormat::Slack)];
    let format = section
        .read("format", |node| node.choice(&formats))
        .unwrap_or(AlertFormat::Json);
    let headers = section.read("headers", Node::headers).unwrap_or_default();
    let interval = section
        .read("interval", Node::duration)
        .unwrap_or(Duration::from_secs(30));
    let bad_signatures = section
        .read("bad_signatures", |node| node.number(1..=u32::MAX))
        .unwrap_or(10)
        .into();
    let (dialer, endpoint) = (
        Dialer {
            way: outgoing::read_proxy(&section),
            trust: section.trust(),
        },
        section
            .require(
                "url",
                "add the webhook's URL: url = { env = \"ALERT_URL\" }",
            )?
            .endpoint()?,
    );
    Some(Alerts {
        pool: Pool::new(endpoint, dialer),
        format,
        headers,
        interval,
        bad_signatures,
    })
}
