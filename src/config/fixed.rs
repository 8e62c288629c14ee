//! The settings whose change takes effect only at the next start.

use std::net::SocketAddr;

use tracing::Level;

use super::{
    admin::Admin,
    journal::{JournalSettings, Location},
    log::Log,
    server::Server,
};

/// It is kept in place of the first config, which would keep that one's connections open.
pub struct Fixed {
    listen: SocketAddr,
    max_connections: usize,
    max_buffered: u64,
    admin_listen: SocketAddr,
    journal: Location,
    log_json: bool,
    log_level: Level,
}

impl Fixed {
    pub(super) fn new(
        server: &Server,
        admin: &Admin,
        journal: &JournalSettings,
        log: &Log,
    ) -> Self {
        Self {
            listen: server.listen,
            max_connections: server.max_connections,
            max_buffered: server.max_buffered,
            admin_listen: admin.listen,
            journal: journal.location.clone(),
            log_json: log.json,
            log_level: log.level,
        }
    }

    /// The keys that differ from those of the running gateway.
    pub fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let uses_url = [self, running]
            .iter()
            .any(|fixed| matches!(fixed.journal, Location::Postgres(_)));
        let journal_key = if uses_url {
            "journal.url"
        } else {
            "journal.path"
        };
        let changes = [
            ("server.listen", self.listen != running.listen),
            (
                "server.max_connections",
                self.max_connections != running.max_connections,
            ),
            (
                "server.max_buffered",
                self.max_buffered != running.max_buffered,
            ),
            ("admin.listen", self.admin_listen != running.admin_listen),
            (journal_key, self.journal != running.journal),
            ("log.format", self.log_json != running.log_json),
            ("log.level", self.log_level != running.log_level),
        ];
        changes
            .into_iter()
            .filter_map(|(key, changed)| changed.then_some(key))
            .collect()
    }
}
