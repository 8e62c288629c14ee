//! Opens the journal that the config names, with its keys.

use super::journal::{JournalSettings, Location};
use crate::journal::{Journal, Upgrade};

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
}
