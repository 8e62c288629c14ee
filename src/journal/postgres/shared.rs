//! What a node's writer, claims and reads share.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_postgres::Row;

use super::{
    connect::Connector,
    pool::{Arguments, Pool, too_slow},
};
use crate::journal::{
    Error, Result,
    claim::Expiry,
    context::Context,
    ledger::{Effects, Ledger, Loaded},
};

pub const CHANNEL: &str = "postern_work";
pub const QUERY_DEADLINE: Duration = Duration::from_secs(30);

pub struct Shared {
    pub context: Arc<Context>,
    pub connector: Arc<Connector>,
    /// For the writer, claims and renewals; and for listings, which must not starve those.
    pub work: Pool,
    pub reads: Pool,
    /// Live bytes as last read, plus this node's writes since.
    pub bytes: AtomicI64,
    /// This node's leases, by token.
    pub leases: Mutex<Vec<(i64, Weak<Expiry>)>>,
    pub is_failing: AtomicBool,
    /// Upstreams with new work that other nodes have yet to be told of.
    pub unannounced: Mutex<BTreeSet<String>>,
    pub has_news: Notify,
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let timed = tokio::time::timeout(limit, work).await;
    timed.map_err(|_| too_slow())?
}

impl Shared {
    /// For work on a connection that is already there. A server that has gone silent may have a
    /// successor, so all connections are then made again.
    pub async fn answer_or_reconnect<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let generation = *self.connector.generation.borrow();
        tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
            self.connector.renew_connections(generation);
            Err(too_slow())
        })
    }

    pub async fn finish(&self, ledger: Ledger) -> Result<Effects> {
        if !ledger.is_slow_to_finish(&self.context) {
            return Ok(ledger.finish(&self.context));
        }
        let context = self.context.clone();
        Ok(tokio::task::spawn_blocking(move || ledger.finish(&context)).await?)
    }

    /// What the ledger needs for any group.
    pub fn nothing_loaded(&self) -> Loaded {
        let stored = self.bytes.load(Ordering::Relaxed).max(0).unsigned_abs();
        Loaded {
            room: self.context.limits.load().max_size.saturating_sub(stored),
            // The database's sequence decides the order. Positions in records need only rise within a
            // group, and differ from earlier ones.
            last_position: fastrand::u64(..1 << 48),
            ..Loaded::default()
        }
    }

    pub fn announce_work<'a>(&self, upstreams: impl Iterator<Item = &'a str>) {
        for upstream in upstreams {
            self.context.ring(upstream);
            self.unannounced.lock().insert(upstream.into());
            self.has_news.notify_one();
        }
    }

    pub fn note_failure(&self, error: &Error) {
        if !self.is_failing.swap(true, Ordering::Relaxed) {
            tracing::error!(
                %error,
                "a write to the database failed; nothing is acknowledged until one succeeds"
            );
        }
    }

    pub fn note_success(&self) {
        if self.is_failing.swap(false, Ordering::Relaxed) {
            tracing::info!("the database takes writes again");
        }
    }

    /// For a read, or a write that a crash may undo.
    pub async fn query(&self, sql: &str, arguments: Arguments<'_>) -> Result<Vec<Row>> {
        self.query_on(&self.reads, sql, arguments).await
    }

    /// For one that deliveries wait for, so that no listing holds it up.
    pub async fn query_for_work(&self, sql: &str, arguments: Arguments<'_>) -> Result<Vec<Row>> {
        self.query_on(&self.work, sql, arguments).await
    }

    async fn query_on(&self, pool: &Pool, sql: &str, arguments: Arguments<'_>) -> Result<Vec<Row>> {
        let mut statements = pool.connection().await?;
        let query = async {
            statements.begin_if_pooled().await?;
            let rows = statements.query(sql, arguments).await?;
            statements.commit().await?;
            Ok(rows)
        };
        self.answer_or_reconnect(QUERY_DEADLINE, query).await
    }

    pub async fn write(&self, sql: &str, arguments: Arguments<'_>) -> Result<Vec<Row>> {
        let mut transaction = self.reads.connection().await?;
        let write = async {
            transaction.begin().await?;
            let rows = transaction.query(sql, arguments).await?;
            transaction.commit().await?;
            Ok(rows)
        };
        self.answer_or_reconnect(QUERY_DEADLINE, write).await
    }
}
