//! The journal as the rest of the gateway sees it: opening it, and writing to it.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering},
};

use bytes::Bytes;
use tokio::sync::Notify;

use super::{
    Claim, Comparison, Database, Error, Limits, Move, NewEvent, Outcome, Pick, Replay, Result,
    Settlement, SingleUse, Upgrade,
    context::{Context, Horizon},
    embedded::{self, EmbeddedStore},
    ledger::{Op, Subject},
    loan::Lender,
    postgres::PostgresStore,
    store::Store,
};
use crate::event::{Event, EventId, Sequence};

pub struct Journal {
    pub(super) store: Box<dyn Store>,
    pub(super) context: Arc<Context>,
    /// One eviction at a time.
    pub(super) evicting: tokio::sync::Mutex<()>,
    pub(super) horizon: tokio::sync::Mutex<Horizon>,
    /// How far removals are known to be noted, and that note's stored form.
    pub(super) noted_removal: tokio::sync::Mutex<Option<(Sequence, Bytes)>>,
}

impl Journal {
    pub async fn open_embedded(folder: &Path, limits: Limits) -> Result<Self, String> {
        let context = Context::new(limits);
        let store = EmbeddedStore::open(folder.to_owned(), context.clone()).await?;
        Ok(Self::new(Box::new(store), context))
    }

    pub async fn open_postgres(
        database: &Database,
        limits: Limits,
        upgrade: Upgrade,
    ) -> Result<Self, String> {
        let context = Context::new(limits);
        let store = PostgresStore::open(database, context.clone(), upgrade).await?;
        Ok(Self::new(Box::new(store), context))
    }

    fn new(store: Box<dyn Store>, context: Arc<Context>) -> Self {
        Self {
            store,
            context,
            evicting: Default::default(),
            horizon: Default::default(),
            noted_removal: Default::default(),
        }
    }

    /// Whether a running process has the embedded journal in `folder` open.
    pub fn is_embedded_in_use(folder: &Path) -> bool {
        embedded::is_locked(folder)
    }

    pub fn limits(&self) -> Arc<Limits> {
        self.context.limits.load_full()
    }

    pub fn set_limits(&self, limits: Limits) {
        self.context.limits.store(Arc::new(limits));
    }

    /// Whether other nodes may be using it too.
    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// Whether a new event could be stored now.
    pub async fn ready(&self) -> Result<()> {
        self.store.ready().await?;
        if self.context.is_full() {
            return Err(Error::Full);
        }
        Ok(())
    }

    /// Resolves if the writer has stopped for good.
    pub async fn failed(&self) {
        self.store.failed().await;
    }

    /// Finishes the writes already submitted. Later ones fail.
    pub async fn close(&self) {
        self.store.close().await;
    }

    /// Stores an event, its duplicate markers and its deliveries as one write.
    pub async fn append(&self, event: NewEvent) -> Result<Outcome> {
        self.append_compared(Arc::new(event), Comparison::Skip)
            .await
    }

    pub async fn append_compared(
        &self,
        event: Arc<NewEvent>,
        comparison: Comparison,
    ) -> Result<Outcome> {
        let outcome = self
            .store
            .write(Op::Append(event.clone(), comparison))
            .await?;
        if outcome != Outcome::Full {
            return Ok(outcome);
        }
        let size = event.size();
        Box::pin(self.evict(size)).await?;
        let outcome = self.store.write(Op::Append(event, comparison)).await?;
        if outcome == Outcome::Full {
            self.context.refused_size.store(size, Ordering::Relaxed);
            return Err(Error::Full);
        }
        Ok(outcome)
    }

    /// Keeps the signature of a request that is refused from vouching for any other payload.
    pub async fn spend(&self, single_use: SingleUse) -> Result<()> {
        self.store.write(Op::Spend(single_use)).await?;
        Ok(())
    }

    /// Leases up to `limit` deliveries that are due.
    /// Only one claim for each upstream may be under way in a process.
    pub async fn claim(&self, upstream: &Arc<str>, limit: usize, pick: Pick) -> Result<Claim> {
        self.store.claim(upstream, limit, pick).await
    }

    pub async fn first_turn(&self, upstream: &Arc<str>) -> Result<u64> {
        self.store.first_turn(upstream).await
    }

    pub fn loans(&self) -> &dyn Lender {
        self.store.loans()
    }

    /// Notified when an upstream may have new work.
    pub fn doorbell(&self, upstream: &str) -> Arc<Notify> {
        self.context.doorbell(upstream)
    }

    /// Ends a lease. Its attempt is recorded even if a replay, cancel or takeover has voided it.
    pub async fn settle(&self, settlement: Settlement) -> Result<Outcome> {
        self.store.write(Op::Settle(settlement)).await
    }

    pub async fn replay(&self, event: &Event, replay: Replay) -> Result<Outcome> {
        let op = Op::Replay(Subject::of(event), Box::new(replay));
        self.store.write(op).await
    }

    pub async fn hand_over(&self, event: &Event, moving: Move) -> Result<Outcome> {
        self.store
            .write(Op::Move(Subject::of(event), Box::new(moving)))
            .await
    }

    /// Makes an event's pending deliveries, or those for one upstream, dead.
    pub async fn cancel(&self, event: &Event, upstream: Option<Arc<str>>) -> Result<Outcome> {
        let event = Subject::of(event);
        self.store.write(Op::Cancel { event, upstream }).await
    }

    pub async fn bookmark(&self, event: EventId, name: Option<Arc<str>>) -> Result<Outcome> {
        self.store.write(Op::Bookmark(event, name)).await
    }

    pub async fn erase(&self, event: &Event) -> Result<Outcome> {
        self.store.write(Op::Erase(Subject::of(event))).await
    }
}
