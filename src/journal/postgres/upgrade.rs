//! Brings the schema up to date, and converts the events of format 1.
//!
//! Nodes that start together take turns, and none serves before the last event is converted. Each
//! batch is one transaction, so an upgrade that was interrupted goes on from where it was.

use std::time::Duration;

use tokio_postgres::{Row, error::SqlState};

use super::{
    changes::{Changes, Placed},
    pool::{Pool, Transaction},
    rows::{id_bytes, id_of},
    salvage::{identity_of, request_or_forget, salvaged},
    shared::{CHANNEL, Shared},
    statement::{Statement, pipeline},
};
use crate::{
    event::{DeliveryState, Due, Event, EventId},
    journal::{
        Error, HAS_FORMAT_1, Keyring, Result, WholeEvent,
        error::unless_damaged,
        format::{self, record, v1},
        progress::UpgradeProgress,
    },
};

/// In order. A released migration is never edited.
const MIGRATIONS: [&str; 2] = [include_str!("001.sql"), include_str!("002.sql")];
/// "postern" in ASCII.
const MIGRATION_LOCK: i64 = 0x0070_6f73_7465_726e;
/// Running nodes of an earlier release may be in the way of the locks that a migration takes.
const MAX_TRIES: u32 = 30;
const BETWEEN_TRIES: Duration = Duration::from_millis(200);

const BE_PATIENT: &str = "
    SET LOCAL lock_timeout = 0; SET LOCAL statement_timeout = 0;
    SET LOCAL idle_in_transaction_session_timeout = '60s'";
const CREATE_MIGRATIONS: &str = "
    CREATE TABLE postern_migrations (
        version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now()
    )";
/// Every node has one connection that only listens.
const HAS_RUNNING_NODES: &str = "
    SELECT EXISTS (SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND query = 'LISTEN ' || $1)";
/// At most 2,000 events, and no more once they come to 1 MiB.
const READ_BATCH: &str = "
    SELECT id, state FROM (
        SELECT id, state, sum(length(state)) OVER (ORDER BY id) - length(state) AS before
        FROM (SELECT id, state FROM postern_old_events WHERE id > $1 ORDER BY id LIMIT 2000) next
    ) sized WHERE before < 1048576 ORDER BY id";
/// A delivery that a node of format 1 has in flight keeps its lease until that runs out.
const COPY_QUEUE: &str = "
    INSERT INTO postern_pending
    SELECT q.event, q.delivery, q.upstream, q.bulk, coalesce(q.position, 0),
        least(q.available_at, postern_now()),
        CASE WHEN w.is_timed OR q.lease IS NOT NULL THEN q.available_at END,
        q.lease, q.line, q.blocked, w.held
    FROM unnest($1::bytea[], $2::integer[], $3::boolean[], $4::boolean[])
        w(event, delivery, is_timed, held)
    JOIN postern_old_queue q USING (event, delivery)";
/// For lines whose head was lost with a damaged event.
const FINISH: &str = "
    UPDATE postern_pending q SET blocked = false
    FROM (
        SELECT DISTINCT ON (line) event, number FROM postern_pending
        WHERE line IS NOT NULL ORDER BY line, position
    ) head
    WHERE (q.event, q.number) = (head.event, head.number) AND q.blocked;
    DROP TABLE postern_old_events, postern_old_queue, postern_upgrade";
const ANALYZE: &str = "ANALYZE postern_events, postern_deliveries, postern_pending";

/// An upgrade makes the nodes of the release before answer 503.
#[derive(Clone, Copy, PartialEq)]
pub enum Upgrade {
    /// For a node that is starting, and will take their place.
    Always,
    /// For a command that will not.
    UnlessInUse,
}

pub async fn migrate(shared: &Shared, upgrade: Upgrade) -> Result<()> {
    let mut tries = 1;
    while let Err(failure) = migrate_schema(&shared.reads, upgrade).await {
        match failure {
            Failure::Blocked(_) if tries < MAX_TRIES => tries += 1,
            Failure::Blocked(error) | Failure::Other(error) => return Err(error),
        }
        tokio::time::sleep(BETWEEN_TRIES).await;
    }
    convert_events(&shared.reads)
        .await
        .map_err(|error| match error {
            Error::Unavailable(why) => Error::Unavailable(format!(
                "the upgrade stopped ({why}). Nothing is lost, and the next start goes on with it"
            )),
            other => other,
        })
}

enum Failure {
    Blocked(Error),
    Other(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let blocked = [
            SqlState::LOCK_NOT_AVAILABLE,
            SqlState::T_R_DEADLOCK_DETECTED,
        ];
        match error.code() {
            Some(code) if blocked.contains(code) => Self::Blocked(error.into()),
            _ => Self::Other(error.into()),
        }
    }
}

async fn take_turn(pool: &Pool) -> Result<Transaction> {
    let transaction = pool.transaction().await?;
    transaction.batch_execute(BE_PATIENT).await?;
    let lock = "SELECT pg_advisory_xact_lock($1)";
    transaction.query(lock, &[&MIGRATION_LOCK]).await?;
    Ok(transaction)
}

async fn has_table(transaction: &Transaction, name: &str) -> Result<bool> {
    // Not `to_regclass`, whose cache may not yet know what the node before this one has done.
    let sql = "SELECT EXISTS (SELECT FROM pg_tables WHERE tablename = $1 AND schemaname = ANY(current_schemas(false)))";
    Ok(transaction.query_one(sql, &[&name]).await?.get(0))
}

async fn migrate_schema(pool: &Pool, upgrade: Upgrade) -> Result<(), Failure> {
    let refusal = |why: String| Err(Failure::Other(Error::Unavailable(why)));
    let transaction = take_turn(pool).await?;
    if !has_table(&transaction, "postern_migrations").await? {
        transaction.batch_execute(CREATE_MIGRATIONS).await?;
    }
    let latest = "SELECT coalesce(max(version), 0) FROM postern_migrations";
    let found: i32 = transaction.query_one(latest, &[]).await?.get(0);
    let known = MIGRATIONS.len() as i32;
    if found > known {
        return refusal(format!(
            "its schema has version {found}, which is newer than the {known} that this Postern \
             knows; upgrade Postern"
        ));
    }
    if (1..known).contains(&found) && upgrade == Upgrade::UnlessInUse {
        let running = transaction
            .query_one(HAS_RUNNING_NODES, &[&CHANNEL])
            .await?;
        if running.get(0) {
            return refusal(format!(
                "nodes of an earlier release are using it, and upgrading its schema from version \
                 {found} would stop them. Use their release for this command, or upgrade them first"
            ));
        }
    }
    // Everyone queues behind a lock that is being waited for, so it is better to try again.
    transaction
        .batch_execute("SET LOCAL lock_timeout = '2s'")
        .await?;
    for (version, migration) in (1..=known).zip(MIGRATIONS) {
        if version > found {
            transaction.batch_execute(migration).await?;
            let note = "INSERT INTO postern_migrations (version) VALUES ($1)";
            transaction.query(note, &[&version]).await?;
        }
    }
    Ok(transaction.commit().await?)
}

async fn convert_events(pool: &Pool) -> Result<()> {
    let mut progress = None;
    loop {
        let transaction = take_turn(pool).await?;
        if !has_table(&transaction, "postern_upgrade").await? {
            transaction.commit().await?;
            break;
        }
        let place = "SELECT last, done FROM postern_upgrade";
        let place = transaction.query_one(place, &[]).await?;
        let done = place.get::<_, i64>("done").unsigned_abs();
        let last: &[u8] = place.get("last");
        let rows = transaction.query(READ_BATCH, &[&last]).await?;
        if rows.is_empty() {
            finish(&transaction, done).await?;
        } else {
            if progress.is_none() {
                let count = "SELECT count(*) FROM postern_old_events";
                let total: i64 = transaction.query_one(count, &[]).await?.get(0);
                progress = Some(UpgradeProgress::start(done, total.unsigned_abs()));
            }
            convert_batch(&transaction, &rows).await?;
        }
        transaction.commit().await?;
        if let Some(progress) = &mut progress {
            progress.reach(done + rows.len() as u64);
        }
    }
    if let Some(progress) = progress {
        progress.finish();
    }
    Ok(())
}

async fn finish(transaction: &Transaction, converted: u64) -> Result<()> {
    transaction.batch_execute(FINISH).await?;
    if converted > 0 {
        transaction.batch_execute(ANALYZE).await?;
        let note = "INSERT INTO postern_documents VALUES ($1, $2) ON CONFLICT DO NOTHING";
        let record = format::encode_document(&true);
        transaction
            .query(note, &[&HAS_FORMAT_1, &&record[..]])
            .await?;
    }
    Ok(())
}

async fn convert_batch(transaction: &Transaction, rows: &[Row]) -> Result<()> {
    let mut events = Vec::new();
    for row in rows {
        events.extend(convert(transaction, row).await?);
    }
    let mut changes = Changes::default();
    for WholeEvent { event, deliveries } in &events {
        changes.tallies.count_in(event);
        changes.new_events.push(event);
        let placed = deliveries.iter().map(|delivery| (event.id, delivery));
        changes.new_deliveries.extend(placed);
    }
    changes.store(transaction).await?;

    let mut pending = changes.new_deliveries;
    pending.retain(|(_, delivery)| delivery.is_pending());
    pipeline(transaction, [copy_queue(&pending)]).await?;

    let last = rows.last().map(|row| id_bytes(id_of(row, "id")));
    let advance = "UPDATE postern_upgrade SET last = $1, done = done + $2";
    transaction
        .query(advance, &[&last, &(rows.len() as i64)])
        .await?;
    Ok(())
}

fn copy_queue(pending: &[Placed<'_>]) -> Statement<'static> {
    Statement::over(COPY_QUEUE, pending)
        .column(|(event, _)| id_bytes(*event))
        .column(|(_, delivery)| delivery.number as i32)
        .column(|(_, delivery)| matches!(delivery.state, DeliveryState::Waiting(Due::At(_))))
        .column(|(_, delivery)| matches!(delivery.state, DeliveryState::Held(_)))
        .done()
}

async fn convert(transaction: &Transaction, row: &Row) -> Result<Option<WholeEvent>> {
    if let Some(stored) = unless_damaged(record::decode::<v1::Event>(row.get("state")))? {
        let (event, deliveries) = stored.upgrade();
        return Ok(Some(WholeEvent { event, deliveries }));
    }
    let id: EventId = id_of(row, "id");
    let Some((route, request)) =
        request_or_forget(transaction, id, id.time(), &Keyring::default()).await?
    else {
        tracing::error!(event = %id, "an event's state and request are damaged; it is left out");
        let remove = "DELETE FROM postern_parts WHERE event = $1";
        transaction.query(remove, &[&id_bytes(id)]).await?;
        return Ok(None);
    };
    tracing::error!(event = %id, "an event's state is damaged; it is set aside as dead");
    let blank = Event {
        own_size: request.body.len() as u64,
        marker: identity_of(transaction, id, id.time()).await?,
        ..Event::blank(id, route.into(), id.time())
    };
    Ok(Some(WholeEvent {
        event: salvaged(blank, Some(&request)),
        deliveries: Vec::new(),
    }))
}
