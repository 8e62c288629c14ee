//! The embedded journal's async face: writes go to its thread, and reads to the blocking pool.

use std::{
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, oneshot},
};

use super::{
    folder,
    index::{QueueKey, QueueName, Timing},
    probe,
    queues::Taken,
    refill::refill,
    shared::Shared,
    supervisor::Supervisor,
    transient,
    writer::Write,
};
use crate::{
    event::{DeliveryId, Event, EventId, EventsByStatus, Marker, Priority, Timestamp},
    journal::{
        Claim, Error, Expect, Filter, Job, Lender, LoanId, MAX_DOCUMENT, Order, Outcome,
        Outstanding, Page, Periods, Pick, Result, Tallies, WholeEvent,
        claim::Holder,
        context::Context,
        inbox::{self, Inbox, Outbox},
        ledger::Op,
        part::Part,
        store::{Batch, Store, TRANSIENT, TenantChanges, document_range},
    },
};

/// Each thread of the blocking pool keeps memory of its own, so a backlog must not start dozens.
const RECORD_READS_AT_ONCE: usize = 4;

pub struct EmbeddedStore {
    shared: Arc<Shared>,
    record_reads: Semaphore,
    outbox: Outbox<Write, Outcome>,
}

impl EmbeddedStore {
    pub async fn open(folder: PathBuf, context: Arc<Context>) -> Result<Self, String> {
        let shared = Arc::new(Shared::new(folder, context));
        let (outbox, inbox) = inbox::channel();
        let (report, opened) = oneshot::channel();
        let (for_writer, runtime) = (shared.clone(), Handle::current());
        std::thread::Builder::new()
            .name("journal".into())
            .spawn(move || run_writer(for_writer, inbox, &runtime, report))
            .map_err(|error| error.to_string())?;
        let panicked = Error::Damaged("sled cannot read its files".into());
        opened
            .await
            .map_err(|_| refusal(&shared.folder, &panicked))??;
        Ok(Self {
            shared,
            record_reads: Semaphore::new(RECORD_READS_AT_ONCE),
            outbox,
        })
    }

    /// With a `term`, the leases are loans.
    async fn claim_in_turn(
        &self,
        name: &Arc<str>,
        limit: usize,
        first: Priority,
        term: Option<Duration>,
    ) -> Result<Claim> {
        loop {
            let taken = self.shared.queues.with(name, |upstream| {
                let mut taken = upstream.take(name, limit, first);
                if let (Taken::Claim(claim), Some(term)) = (&mut taken, term) {
                    for job in &mut claim.jobs {
                        job.lease.holder = Holder::Consumer(Timestamp::now());
                        upstream.loans.add(job, term);
                    }
                }
                taken
            });
            match taken {
                Taken::Claim(claim) => return Ok(claim),
                Taken::NeedsRefill(queue) => {
                    self.blocking(move |shared| refill(shared, &queue)).await?;
                }
            }
        }
    }

    async fn probe(
        &self,
        upstream: &Arc<str>,
        priority: Priority,
        timing: Timing,
    ) -> Result<Claim> {
        let queue = QueueName {
            upstream: upstream.clone(),
            priority,
            timing,
        };
        self.blocking(move |shared| probe::claim(shared, &queue))
            .await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.shared.clone();
        tokio::task::spawn_blocking(move || read(&shared)).await?
    }
}

/// The inbox is dropped last, so whoever waits for the writer to stop finds the folder unlocked.
fn run_writer(
    shared: Arc<Shared>,
    mut inbox: Inbox<Write, Outcome>,
    runtime: &Handle,
    report: oneshot::Sender<Result<(), String>>,
) {
    let opened = folder::lock(&shared.folder).and_then(|lock| {
        let own = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build();
        let own = own.map_err(|error| error.to_string())?;
        let supervisor = Supervisor::start(shared.clone());
        let supervisor = supervisor.map_err(|error| refusal(&shared.folder, &error))?;
        Ok((lock, supervisor, own))
    });
    match opened {
        Ok((_lock, supervisor, own)) => {
            let _ = report.send(Ok(()));
            supervisor.run(&mut inbox, &own, runtime);
        }
        Err(why) => {
            let _ = report.send(Err(why));
        }
    }
}

fn refusal(folder: &Path, error: &Error) -> String {
    let (cause, advice) = match error {
        Error::Damaged(why) => (
            format!("it is damaged: {why}"),
            "Copy the folder somewhere safe first. To start afresh, move it away, and \
             `postern import` your latest export",
        ),
        Error::Unavailable(why) => (
            why.clone(),
            "Check that the disk has 64 MiB free and that the folder is writable, then start again",
        ),
        Error::Full => (error.to_string(), "Raise `max_size`"),
    };
    let folder = folder.display();
    format!("cannot open the journal in {folder}: {cause}.\nIt has not been replaced. {advice}.")
}

#[async_trait]
impl Lender for EmbeddedStore {
    async fn lend(
        &self,
        upstream: &Arc<str>,
        limit: usize,
        first: Priority,
        term: Duration,
    ) -> Result<Claim> {
        self.claim_in_turn(upstream, limit, first, Some(term)).await
    }

    async fn running(&self, upstream: &str, loans: &[LoanId]) -> Result<Vec<Job>> {
        Ok(self.shared.queues.with(upstream, |to| {
            loans
                .iter()
                .filter_map(|id| to.loans.running(*id))
                .collect()
        }))
    }

    async fn lapsed(&self, upstream: &str) -> Result<Vec<Job>> {
        Ok(self.shared.queues.with(upstream, |to| to.loans.lapsed()))
    }

    async fn extend(&self, upstream: &str, terms: &[(LoanId, Duration)]) -> Result<Vec<LoanId>> {
        let mut extended = Vec::new();
        self.shared.queues.with(upstream, |to| {
            for &(id, term) in terms {
                if to.loans.extend(id, term) {
                    extended.push(id);
                }
            }
        });
        Ok(extended)
    }

    async fn outstanding(&self, upstream: &str) -> Result<Outstanding> {
        Ok(self
            .shared
            .queues
            .with(upstream, |to| to.loans.outstanding()))
    }
}

#[async_trait]
impl Store for EmbeddedStore {
    fn is_shared(&self) -> bool {
        false
    }

    async fn ready(&self) -> Result<()> {
        if self.shared.trouble.lock().is_none() {
            return Ok(());
        }
        Err(self.shared.outage())
    }

    async fn failed(&self) {
        self.outbox.stopped().await;
    }

    async fn close(&self) {
        self.outbox.close().await;
    }

    async fn write(&self, op: Op) -> Result<Outcome> {
        self.outbox.send(Write::Op(op)).await
    }

    async fn claim(&self, upstream: &Arc<str>, limit: usize, pick: Pick) -> Result<Claim> {
        let first = match pick {
            Pick::InTurn(first) => first,
            Pick::DueRetry(priority) => return self.probe(upstream, priority, Timing::Timed).await,
            Pick::Newest(priority) => return self.probe(upstream, priority, Timing::AtOnce).await,
        };
        self.claim_in_turn(upstream, limit, first, None).await
    }

    async fn first_turn(&self, upstream: &Arc<str>) -> Result<u64> {
        let queue = QueueName {
            upstream: upstream.clone(),
            priority: Priority::Live,
            timing: Timing::AtOnce,
        };
        self.blocking(move |shared| {
            shared.read_index(|opened| {
                let first = opened.index.queue(&queue, QueueKey::before_turns(), 1)?;
                Ok(first.first().map_or(0, QueueKey::turn))
            })
        })
        .await
    }

    fn loans(&self) -> &dyn Lender {
        self
    }

    async fn open_writes(&self) -> Result<Vec<String>> {
        // The writer takes writes in order, so none is left that came before this empty one.
        self.write(Op::ImportMarkers(Vec::new())).await?;
        Ok(Vec::new())
    }

    async fn event(&self, id: EventId) -> Result<Option<Event>> {
        self.blocking(move |shared| shared.event(id)).await
    }

    async fn with_deliveries(&self, ids: &[EventId]) -> Result<Vec<WholeEvent>> {
        let ids = ids.to_vec();
        self.blocking(move |shared| shared.with_deliveries(&ids))
            .await
    }

    async fn scan(
        &self,
        filter: &Filter,
        range: Range<EventId>,
        order: Order,
        limit: usize,
    ) -> Result<Page> {
        let filter = filter.clone();
        self.blocking(move |shared| shared.scan(&filter, range, order, limit))
            .await
    }

    async fn parts(&self, wanted: &[(EventId, Part)]) -> Result<Vec<Option<Bytes>>> {
        let wanted = wanted.to_vec();
        let _turn = self.record_reads.acquire().await;
        self.blocking(move |shared| shared.parts(&wanted)).await
    }

    async fn attempts(&self, id: EventId, deliveries: &[u32]) -> Result<Vec<(Part, Bytes)>> {
        let deliveries = deliveries.to_vec();
        self.blocking(move |shared| shared.attempts(id, &deliveries))
            .await
    }

    async fn tallies(&self) -> Result<Tallies> {
        Ok(self.shared.tallies.lock().clone())
    }

    async fn traffic(&self, periods: Periods) -> Result<Vec<EventsByStatus>> {
        self.blocking(move |shared| shared.traffic(periods)).await
    }

    async fn disk_size(&self) -> Result<u64> {
        self.blocking(|shared| {
            shared.read(|opened| {
                let log: u64 = opened.segments.values().map(|segment| segment.size).sum();
                let zeros = shared.written_in_advance.load(Ordering::Relaxed);
                Ok(log + zeros + opened.index.disk.size()?)
            })
        })
        .await
    }

    async fn markers(&self, cursor: Vec<u8>) -> Result<Batch<Marker>> {
        if cursor.is_empty() {
            // The latest are only in memory until a checkpoint.
            self.sweep().await?;
        }
        self.blocking(move |shared| shared.read_index(|opened| opened.index.markers_from(&cursor)))
            .await
    }

    async fn lines(&self, cursor: Vec<u8>) -> Result<Batch<DeliveryId>> {
        self.blocking(move |shared| shared.read_index(|opened| opened.index.lines_from(&cursor)))
            .await
    }

    async fn sweep(&self) -> Result<bool> {
        Ok(self.outbox.send(Write::Sweep).await? == Outcome::Done(1))
    }

    async fn begin_file(&self) -> Result<u32> {
        let last = self
            .blocking(|shared| shared.read(|opened| Ok(opened.segments.keys().last().copied())))
            .await?;
        let next = last.map_or(0, |last| last + 1);
        self.shared.write_from.fetch_max(next, Ordering::Relaxed);
        self.sweep().await?;
        Ok(next)
    }

    async fn delete_files_before(&self, file: u32) -> Result<bool> {
        self.shared.write_from.fetch_max(file, Ordering::Relaxed);
        self.shared.keep_from.fetch_max(file, Ordering::Relaxed);
        let has_more = self.sweep().await?;
        let first = self
            .blocking(|shared| shared.read(|opened| Ok(opened.segments.keys().next().copied())))
            .await?;
        match first.is_none_or(|first| first >= file) {
            false if !has_more => Err(Error::Unavailable(
                "an old log file cannot be emptied now".into(),
            )),
            are_gone => Ok(are_gone),
        }
    }

    async fn documents(
        &self,
        prefix: &str,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<(String, Bytes)>> {
        let range = document_range(prefix, before);
        if prefix.starts_with(TRANSIENT) {
            return self
                .blocking(move |shared| Ok(transient::list(&shared.folder, &range, limit)?))
                .await;
        }
        self.blocking(move |shared| {
            shared.read_index(|opened| opened.index.documents(range, limit))
        })
        .await
    }

    async fn put_document(&self, key: &str, value: Option<Bytes>, expect: Expect) -> Result<bool> {
        // It is stored as one value, which must stay as small as a chunk.
        if value
            .as_ref()
            .is_some_and(|value| value.len() > MAX_DOCUMENT)
        {
            return Err(Error::Unavailable(
                "the document is too large to store".into(),
            ));
        }
        let key = key.to_owned();
        if key.starts_with(TRANSIENT) {
            return self
                .blocking(move |shared| Ok(transient::put(&shared.folder, &key, value, &expect)?))
                .await;
        }
        let outcome = self.outbox.send(Write::Document { key, value, expect });
        Ok(outcome.await? == Outcome::Done(1))
    }

    async fn tenant_changes(&self, after: Option<u64>) -> Result<TenantChanges<Bytes>> {
        // There is no other node.
        Ok(TenantChanges {
            last: 0,
            changed: after.map(|_| Vec::new()),
        })
    }
}
