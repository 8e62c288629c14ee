//! The store's interface on PostgreSQL.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering},
};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::task::JoinSet;

use super::{
    Database, Upgrade, claims,
    connect::Connector,
    counts,
    database::CONNECT_TIMEOUT,
    notifications, plain,
    pool::{Pool, Purpose},
    rows::{delivery_id_of, marker_of},
    shared::{CHANNEL, Shared, within},
    upgrade, writer,
};
use crate::{
    event::{DeliveryId, Event, EventId, EventsByStatus, Marker, Timestamp},
    journal::{
        Claim, Error, Expect, Filter, Lender, Order, Outcome, Page, Periods, Pick, Result, Tallies,
        WholeEvent,
        context::Context,
        format,
        inbox::{self, Outbox},
        ledger::Op,
        part::Part,
        store::{Batch, PAUSED, Store, TenantChanges, document_range},
    },
};

const WORK_CONNECTIONS: usize = 6;
const READ_CONNECTIONS: usize = 4;

const MARKERS_PER_SWEEP: i64 = 1000;

const IS_WRITABLE: &str = "SELECT current_setting('transaction_read_only') = 'off'";
const HAS_NO_FSYNC: &str = "SELECT true WHERE current_setting('fsync') = 'off'";
const DISK_SIZE: &str = "
    SELECT sum(pg_total_relation_size(name::regclass))::bigint FROM unnest(ARRAY[
        'postern_events', 'postern_deliveries', 'postern_parts', 'postern_pending', 'postern_markers'
    ]) name";
/// A transaction has this lock from before it reads the last sequence.
const READ_OPEN_WRITES: &str = "
    SELECT virtualtransaction FROM pg_locks
    WHERE relation = 'postern_events'::regclass AND mode = 'RowExclusiveLock'
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
const READ_MARKERS: &str =
    "SELECT key, event, expires FROM postern_markers WHERE key > $1 ORDER BY key LIMIT 2000";
const READ_LINES: &str = "
    SELECT event, number, line, position FROM postern_pending
    WHERE line IS NOT NULL AND (line, position) > ($1, $2) ORDER BY line, position LIMIT 2000";
const SWEEP: &str = "
    DELETE FROM postern_markers WHERE key = ANY(ARRAY(
        SELECT key FROM postern_markers WHERE expires < $1
        ORDER BY expires LIMIT $2 FOR UPDATE SKIP LOCKED
    )) RETURNING true";
const READ_DOCUMENTS: &str = "
    SELECT key, record FROM postern_documents WHERE key >= $1 AND key < $2
    ORDER BY key DESC LIMIT $3";
const READ_FIRST_TURN: &str = "
    SELECT turn FROM postern_pending
    WHERE upstream = $1 AND NOT bulk AND turn > 0 AND available_at IS NULL AND NOT blocked AND NOT held
    ORDER BY turn LIMIT 1";
const READ_TENANT_CHANGES: &str = "
    SELECT last, c.key, (SELECT record FROM postern_documents d WHERE d.key = c.key)
    FROM postern_tenant_change_count LEFT JOIN postern_tenant_changes c ON c.number > $1";
const PUT_DOCUMENT: &str = "
    INSERT INTO postern_documents VALUES ($1, $2)
    ON CONFLICT (key) DO UPDATE SET record = $2 RETURNING true";
const ADD_DOCUMENT: &str =
    "INSERT INTO postern_documents VALUES ($1, $2) ON CONFLICT (key) DO NOTHING RETURNING true";
const REPLACE_DOCUMENT: &str =
    "UPDATE postern_documents SET record = $2 WHERE key = $1 AND record = $3 RETURNING true";
const REMOVE_DOCUMENT: &str = "DELETE FROM postern_documents WHERE key = $1 RETURNING true";

pub struct PostgresStore {
    shared: Arc<Shared>,
    outbox: Outbox<Op, Outcome>,
    /// Large batches have a writer of their own, like another node's, so no other event waits.
    batch_outbox: Outbox<Op, Outcome>,
    plain_outbox: Outbox<Op, Outcome>,
    /// Dropping the store stops them.
    tasks: tokio::sync::Mutex<JoinSet<()>>,
}

impl PostgresStore {
    pub async fn open(
        database: &Database,
        context: Arc<Context>,
        upgrade: Upgrade,
    ) -> Result<Self, String> {
        let opened = Self::connect(database, context, upgrade).await;
        opened.map_err(|error| match error {
            Error::Unavailable(why) => format!("cannot open the PostgreSQL journal: {why}"),
            other => other.to_string(),
        })
    }

    async fn connect(database: &Database, context: Arc<Context>, upgrade: Upgrade) -> Result<Self> {
        let connector = Arc::new(Connector::new(database.clone(), context.clone()));
        let shared = Arc::new(Shared {
            context,
            work: Pool::new(connector.clone(), Purpose::Work, WORK_CONNECTIONS)?,
            reads: Pool::new(connector.clone(), Purpose::Reads, READ_CONNECTIONS)?,
            connector,
            bytes: Default::default(),
            leases: Default::default(),
            is_failing: Default::default(),
            unannounced: Default::default(),
            has_news: Default::default(),
        });
        upgrade::migrate(&shared, upgrade).await?;
        let start_writer = || {
            let (outbox, inbox) = inbox::channel();
            tokio::spawn(writer::run(shared.clone(), inbox));
            outbox
        };
        let (plain_outbox, inbox) = inbox::channel();
        tokio::spawn(writer::run_plain(shared.clone(), inbox));
        let mut tasks = JoinSet::new();
        tasks.spawn(notifications::announce(shared.clone()));
        tasks.spawn(claims::renew_leases(shared.clone()));
        tasks.spawn(notifications::listen(shared.clone()));
        let store = Self {
            outbox: start_writer(),
            batch_outbox: start_writer(),
            plain_outbox,
            shared,
            tasks: tasks.into(),
        };
        store.tallies().await?;
        if store.shared.query(HAS_NO_FSYNC, &[]).await?.len() == 1 {
            tracing::warn!(
                "the database has `fsync` off, so a power cut can lose acknowledged events"
            );
        }
        Ok(store)
    }
}

#[async_trait]
impl Store for PostgresStore {
    fn is_shared(&self) -> bool {
        true
    }

    async fn ready(&self) -> Result<()> {
        let connector = &self.shared.connector;
        let generation = *connector.generation.borrow();
        let mut statements = within(CONNECT_TIMEOUT, self.shared.work.connection()).await?;
        let is_writable = async {
            statements.begin_if_pooled().await?;
            let row = statements.query_one(IS_WRITABLE, &[]).await?;
            statements.commit().await?;
            Ok(row.get::<_, bool>(0))
        };
        if !self
            .shared
            .answer_or_reconnect(CONNECT_TIMEOUT, is_writable)
            .await?
        {
            // After a failover, new connections may reach the new primary.
            connector.renew_connections(generation);
            return Err(Error::Unavailable("the database is read-only".into()));
        }
        if self.shared.is_failing.load(Ordering::Relaxed) {
            let probe = Some(format::encode_document(&()));
            self.put_document("probe", probe, Expect::Anything).await?;
            self.put_document("probe", None, Expect::Anything).await?;
            self.shared.note_success();
        }
        Ok(())
    }

    async fn failed(&self) {
        tokio::select! {
            () = self.outbox.stopped() => {}
            () = self.batch_outbox.stopped() => {}
            () = self.plain_outbox.stopped() => {}
            _ = async { self.tasks.lock().await.join_next().await } => {}
        }
    }

    async fn close(&self) {
        tokio::join!(
            self.outbox.close(),
            self.batch_outbox.close(),
            self.plain_outbox.close()
        );
    }

    async fn write(&self, op: Op) -> Result<Outcome> {
        match &op {
            Op::Append(new, _) if new.is_large_batch() => self.batch_outbox.send(op).await,
            _ if plain::takes(&op) => self.plain_outbox.send(op).await,
            _ => self.outbox.send(op).await,
        }
    }

    async fn claim(&self, upstream: &Arc<str>, limit: usize, pick: Pick) -> Result<Claim> {
        claims::claim(&self.shared, upstream, limit, pick, None).await
    }

    async fn first_turn(&self, upstream: &Arc<str>) -> Result<u64> {
        let rows = self.shared.query(READ_FIRST_TURN, &[&&**upstream]).await?;
        Ok(rows.first().map_or(0, |row| row.get::<_, i64>(0) as u64))
    }

    fn loans(&self) -> &dyn Lender {
        &*self.shared
    }

    async fn open_writes(&self) -> Result<Vec<String>> {
        let rows = self.shared.query(READ_OPEN_WRITES, &[]).await?;
        Ok(rows.iter().map(|row| row.get(0)).collect())
    }

    async fn event(&self, id: EventId) -> Result<Option<Event>> {
        self.shared.event(id).await
    }

    async fn with_deliveries(&self, ids: &[EventId]) -> Result<Vec<WholeEvent>> {
        self.shared.with_deliveries(ids).await
    }

    async fn scan(
        &self,
        filter: &Filter,
        range: Range<EventId>,
        order: Order,
        limit: usize,
    ) -> Result<Page> {
        self.shared.scan(filter, range, order, limit).await
    }

    async fn parts(&self, wanted: &[(EventId, Part)]) -> Result<Vec<Option<Bytes>>> {
        self.shared.parts(wanted).await
    }

    async fn attempts(&self, id: EventId, deliveries: &[u32]) -> Result<Vec<(Part, Bytes)>> {
        self.shared.attempts(id, deliveries).await
    }

    async fn tallies(&self) -> Result<Tallies> {
        let tallies = counts::from_rows(&self.shared.query(counts::READ, &[]).await?);
        let bytes = tallies.signed_bytes();
        self.shared.bytes.store(bytes, Ordering::Relaxed);
        Ok(tallies)
    }

    async fn traffic(&self, periods: Periods) -> Result<Vec<EventsByStatus>> {
        self.shared.traffic(periods).await
    }

    async fn disk_size(&self) -> Result<u64> {
        let rows = self.shared.query(DISK_SIZE, &[]).await?;
        let size = rows.first().map_or(0, |row| row.get::<_, i64>(0));
        Ok(size.unsigned_abs())
    }

    async fn markers(&self, cursor: Vec<u8>) -> Result<Batch<Marker>> {
        let rows = self.shared.query(READ_MARKERS, &[&cursor]).await?;
        Ok(Batch {
            items: rows.iter().filter_map(marker_of).collect(),
            next: rows.last().map(|row| row.get("key")),
        })
    }

    async fn lines(&self, cursor: Vec<u8>) -> Result<Batch<DeliveryId>> {
        let number = |half: Option<&[u8; 8]>| half.copied().map_or(i64::MIN, i64::from_be_bytes);
        let (line, position) = (number(cursor.first_chunk()), number(cursor.last_chunk()));
        let rows = self.shared.query(READ_LINES, &[&line, &position]).await?;
        let next = rows.last().map(|row| {
            let halves = ["line", "position"].map(|name| row.get::<_, i64>(name).to_be_bytes());
            halves.concat()
        });
        let items = rows.iter().map(delivery_id_of).collect();
        Ok(Batch { items, next })
    }

    async fn sweep(&self) -> Result<bool> {
        let now = Timestamp::now().millis();
        let removed = self
            .shared
            .query(SWEEP, &[&now, &MARKERS_PER_SWEEP])
            .await?;
        Ok(removed.len() as i64 == MARKERS_PER_SWEEP)
    }

    async fn documents(
        &self,
        prefix: &str,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<(String, Bytes)>> {
        let (Range { start, end }, limit) = (document_range(prefix, before), limit as i64);
        let rows = self
            .shared
            .query(READ_DOCUMENTS, &[&start, &end, &limit])
            .await?;
        let documents =
            (rows.iter()).map(|row| (row.get("key"), Bytes::copy_from_slice(row.get("record"))));
        Ok(documents.collect())
    }

    async fn put_document(&self, key: &str, value: Option<Bytes>, expect: Expect) -> Result<bool> {
        let shared = &self.shared;
        let changed = match (value.as_deref(), expect) {
            (None, _) => shared.write(REMOVE_DOCUMENT, &[&key]).await?,
            (Some(new), Expect::Anything) => shared.write(PUT_DOCUMENT, &[&key, &new]).await?,
            (Some(new), Expect::Nothing) => shared.write(ADD_DOCUMENT, &[&key, &new]).await?,
            (Some(new), Expect::Exactly(old)) => {
                shared
                    .write(REPLACE_DOCUMENT, &[&key, &new, &&old[..]])
                    .await?
            }
        };
        if let Some(upstream) = key.strip_prefix(PAUSED) {
            shared.context.ring(upstream);
            shared
                .query("SELECT pg_notify($1, $2)", &[&CHANNEL, &upstream])
                .await?;
        }
        Ok(!changed.is_empty())
    }

    async fn tenant_changes(&self, after: Option<u64>) -> Result<TenantChanges<Bytes>> {
        let from = after.map_or(i64::MAX, |after| after as i64);
        let rows = self.shared.query(READ_TENANT_CHANGES, &[&from]).await?;
        let last = rows.first().map_or(0, |row| row.get::<_, i64>(0) as u64);
        let change = |row: &tokio_postgres::Row| {
            let record = row.get::<_, Option<&[u8]>>(2).map(Bytes::copy_from_slice);
            Some((row.get::<_, Option<String>>(1)?, record))
        };
        let changed = Vec::from_iter(rows.iter().filter_map(change));
        let is_whole = after.is_some_and(|after| after + changed.len() as u64 == last);
        Ok(TenantChanges {
            last,
            changed: is_whole.then_some(changed),
        })
    }
}
