//! Commits each group of writes as one transaction.
//!
//! Locks are always taken in the same order, each kind sorted: markers, events, then lines. Two
//! nodes therefore see each other's markers and lines whole, and do not deadlock. An event's lock
//! covers its deliveries.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::task::JoinSet;
use tokio_postgres::Row;

use super::{
    changes::Changes,
    plain,
    pool::Transaction,
    rows::{
        delivery_id_of, delivery_of, event_of, id_bytes, id_of, lock_of, marker_of, state_codes,
    },
    shared::{Shared, within},
    statement::{LOCK, Statement, pipeline},
};
use crate::{
    event::{DeliveryId, EventId, Marker, Sequence},
    journal::{
        Outcome, Result, WholeEvent,
        inbox::{Inbox, PendingWrite},
        ledger::{Effects, Ledger, Loaded, Op, Wanted},
    },
    metrics::METRICS,
};

/// Each write may take an advisory lock, and the server has room for some thousands in all.
const MAX_GROUP: usize = 256;
const DEADLINE: Duration = Duration::from_secs(12);
const PLAIN_GROUPS_AT_ONCE: usize = 2;
/// So that one stall does not space the groups out for long.
const LONGEST_USUAL_TIME: Duration = Duration::from_millis(200);
/// Where there is one duplicate there are often more, so this many groups read first.
const READING_GROUPS_AFTER_MISS: u32 = 3;

const READ_MARKERS: &str = "SELECT key, event, expires FROM postern_markers WHERE key = ANY($1)";
/// It is the lock that the insert would take. Taken this early, it shows who may have read the last sequence.
const BEGIN_APPENDING: &str = "LOCK TABLE postern_events IN ROW EXCLUSIVE MODE";
const READ_LAST_SEQUENCE: &str =
    "SELECT sequence FROM postern_events ORDER BY sequence DESC LIMIT 1";
const READ_EVENTS: &str =
    "SELECT state, sequence FROM postern_events WHERE id = ANY($1) ORDER BY id FOR UPDATE";
const READ_NUMBERED: &str = "
    SELECT d.event, d.state FROM unnest($1::bytea[], $2::integer[]) w(event, number)
    JOIN postern_deliveries d ON d.event = ANY(ARRAY[w.event]) AND d.number = w.number";
const READ_IN_STATE: &str = "
    SELECT d.event, d.state FROM unnest($1::bytea[], $2::smallint[]) w(event, state_code)
    JOIN postern_deliveries d ON d.event = ANY(ARRAY[w.event]) AND d.state_code = w.state_code";
const READ_LEASES: &str = "
    SELECT q.event, q.number, q.lease, (q.available_at > postern_now()) IS TRUE AS is_unexpired
    FROM unnest($1::bytea[], $2::integer[]) w(event, number)
    JOIN postern_pending q ON q.event = ANY(ARRAY[w.event]) AND q.number = w.number FOR UPDATE OF q";

/// For writes of any kind, one group at a time.
pub async fn run(shared: Arc<Shared>, mut inbox: Inbox<Op, Outcome>) {
    while let Some(group) = inbox.next_group(MAX_GROUP, DEADLINE).await {
        serve(&shared, group, false).await;
    }
}

/// For plain writes. Their groups overlap as those of several nodes do, evenly spaced so that each is full.
pub async fn run_plain(shared: Arc<Shared>, mut inbox: Inbox<Op, Outcome>) {
    let mut under_way = JoinSet::<Served>::new();
    let (mut usual_time, mut groups_to_read_first) = (Duration::ZERO, 0_u32);

    while let Some(group) = inbox.next_group(MAX_GROUP, DEADLINE).await {
        let (shared, tries_plain) = (shared.clone(), groups_to_read_first == 0);
        groups_to_read_first = groups_to_read_first.saturating_sub(1);
        under_way.spawn(async move { serve(&shared, group, tries_plain).await });
        let next_start = tokio::time::Instant::now() + usual_time / PLAIN_GROUPS_AT_ONCE as u32;
        while !under_way.is_empty() {
            let served = tokio::select! {
                biased;
                served = under_way.join_next() => served,
                () = tokio::time::sleep_until(next_start), if under_way.len() < PLAIN_GROUPS_AT_ONCE => break,
            };
            // After a panic, the gateway stops.
            let Some(Ok(served)) = served else { return };
            usual_time = (7 * usual_time + served.took.min(LONGEST_USUAL_TIME)) / 8;
            if served.plain_failed {
                groups_to_read_first = READING_GROUPS_AFTER_MISS;
            }
        }
    }
    under_way.join_all().await;
}

#[derive(Default)]
struct Served {
    took: Duration,
    plain_failed: bool,
}

/// With `tries_plain`, the group is first tried without reading.
async fn serve(
    shared: &Shared,
    group: Vec<PendingWrite<Op, Outcome>>,
    tries_plain: bool,
) -> Served {
    if group.is_empty() {
        return Served::default();
    }
    let started = Instant::now();
    let ops: Vec<_> = group.iter().map(|pending| &pending.write).collect();
    let first_try = match tries_plain {
        true => commit_plain(shared, &ops).await,
        false => Ok(Ok(None)),
    };
    let plain_failed = tries_plain && !matches!(first_try, Ok(Ok(Some(_))));
    let committed = match first_try {
        Ok(Ok(Some(outcomes))) => Ok(outcomes),
        Ok(Ok(None)) => commit(shared, &ops, true).await,
        // Its connection may have been dead. If it has committed after all, its events' IDs make this fail.
        Ok(Err(_)) => commit(shared, &ops, false).await,
        Err(too_slow) => Err(too_slow),
    };
    let took = started.elapsed();
    match committed {
        Ok(outcomes) => {
            shared.note_success();
            METRICS.sync_seconds.observe(took.as_secs_f64());
            for (pending, outcome) in group.into_iter().zip(outcomes) {
                pending.answer(Ok(outcome));
            }
        }
        Err(error) => {
            shared.note_failure(&error);
            for pending in group {
                pending.answer(Err(error.clone()));
            }
        }
    }
    Served { took, plain_failed }
}

/// The outer error says that time has run out.
async fn commit_plain(shared: &Shared, ops: &[&Op]) -> Result<Result<Option<Vec<Outcome>>>> {
    let transaction = within(DEADLINE, shared.work.connection()).await?;
    let attempt = async { Ok(plain::commit(shared, transaction, ops).await) };
    shared.answer_or_reconnect(DEADLINE, attempt).await
}

/// Tries again once, unless the first try may have committed: a pooled connection may be dead.
async fn commit(shared: &Shared, ops: &[&Op], mut may_retry: bool) -> Result<Vec<Outcome>> {
    loop {
        let mut transaction = within(DEADLINE, shared.work.connection()).await?;
        let mut is_committing = false;
        let attempt = async {
            transaction.begin().await?;
            let (outcomes, effects) = decide(shared, &transaction, ops).await?;
            let changes = Changes::of(&effects);
            changes.store(&transaction).await?;
            is_committing = true;
            let is_pooled = transaction.is_pooled();
            transaction.commit().await?;
            // No notification comes back through a pooler.
            for upstream in changes.upstreams.iter().filter(|_| is_pooled) {
                shared.context.ring(upstream);
            }
            let added = changes.tallies.signed_bytes();
            shared.bytes.fetch_add(added, Ordering::Relaxed);
            Ok(outcomes)
        };
        match shared
            .answer_or_reconnect(DEADLINE, async { Ok(attempt.await) })
            .await?
        {
            Err(_) if may_retry && !is_committing => may_retry = false,
            result => return result,
        }
    }
}

async fn decide(
    shared: &Shared,
    transaction: &Transaction,
    ops: &[&Op],
) -> Result<(Vec<Outcome>, Effects)> {
    let (markers, last_sequence) = load_markers(transaction, ops).await?;
    let mut ledger =
        Ledger::new(load_events(transaction, ops, markers, shared.nothing_loaded()).await?);
    let outcomes = ops.iter().map(|op| ledger.apply(op)).collect();
    let mut effects = shared.finish(ledger).await?;
    assign_sequences(&mut effects, ops, last_sequence);
    Ok((outcomes, effects))
}

/// Each new event comes after all that were acknowledged before it, whichever node's clock made
/// their IDs. One that is imported keeps its place.
fn assign_sequences(effects: &mut Effects, ops: &[&Op], mut last: Sequence) {
    let mut appended = HashSet::new();
    for op in ops {
        if let Op::Append(new, _) = op {
            appended.insert(new.event.id);
        }
    }
    for draft in &mut effects.drafts {
        if appended.contains(&draft.event.id) {
            last = last.next_for(draft.event.id);
            draft.event.sequence = last;
        }
    }
}

async fn load_markers(transaction: &Transaction, ops: &[&Op]) -> Result<(Vec<Marker>, Sequence)> {
    let contested: BTreeSet<_> = ops.iter().flat_map(|op| op.contested_markers()).collect();
    let contested = Vec::from_iter(contested);
    let keys: Vec<_> = ops.iter().flat_map(|op| op.marker_keys()).collect();
    let appends = ops.iter().any(|op| matches!(op, Op::Append(..)));
    let statements = [
        Statement::over(LOCK, &contested)
            .column(|key| lock_of(key))
            .done(),
        Statement::over(READ_MARKERS, &keys)
            .column(|key| key.to_vec())
            .done(),
        Statement::plain(BEGIN_APPENDING).only_if(appends),
        Statement::plain(READ_LAST_SEQUENCE).only_if(appends),
    ];
    let [_, markers, _, last] = pipeline(transaction, statements).await?;
    let last = last
        .first()
        .map_or(EventId::MIN, |row| id_of(row, "sequence"));
    Ok((markers.iter().filter_map(marker_of).collect(), last.into()))
}

async fn load_events(
    transaction: &Transaction,
    ops: &[&Op],
    markers: Vec<Marker>,
    rest: Loaded,
) -> Result<Loaded> {
    let wanted = Wanted::by(ops.iter().copied(), &markers);
    let ids: Vec<_> = wanted.keys().copied().collect();
    let mut numbered = Vec::new();
    let mut in_state = Vec::new();
    for (&event, wanted) in &wanted {
        numbered.extend(
            wanted
                .numbers
                .iter()
                .map(|&number| DeliveryId { event, number }),
        );
        for status in &wanted.statuses {
            in_state.extend(state_codes(*status).iter().map(|code| (event, *code)));
        }
    }
    let mut settled = Vec::new();
    for op in ops {
        if let Op::Settle(result) = op {
            settled.push(result.delivery);
        }
    }
    let by_delivery = |sql, ids: &[DeliveryId]| {
        Statement::over(sql, ids)
            .column(|id| id_bytes(id.event))
            .column(|id| id.number as i32)
            .done()
    };
    let statements = [
        Statement::over(READ_EVENTS, &ids)
            .column(|id| id_bytes(*id))
            .done(),
        by_delivery(READ_NUMBERED, &numbered),
        Statement::over(READ_IN_STATE, &in_state)
            .column(|(id, _)| id_bytes(*id))
            .column(|(_, code)| *code)
            .done(),
        by_delivery(READ_LEASES, &settled),
        // An erase holds the event's lock but not the marker's, and may have removed it meanwhile.
        Statement::over(READ_MARKERS, &markers)
            .column(|marker| marker.key.to_vec())
            .done(),
    ];
    let [events, numbered, in_state, leases, markers] = pipeline(transaction, statements).await?;
    let lease_of = |row: &Row| Some((delivery_id_of(row), row.get::<_, Option<i64>>("lease")?));
    Ok(Loaded {
        markers: markers.iter().filter_map(marker_of).collect(),
        events: assemble(&events, numbered.iter().chain(&in_state))?,
        leases: leases.iter().filter_map(lease_of).collect(),
        unexpired: leases
            .iter()
            .filter(|row| row.get("is_unexpired"))
            .map(delivery_id_of)
            .collect(),
        ..rest
    })
}

/// An event with a damaged row is left out. The next claim or read of it mends it.
fn assemble<'a>(
    events: &[Row],
    deliveries: impl Iterator<Item = &'a Row>,
) -> Result<Vec<WholeEvent>> {
    let mut found = BTreeMap::new();
    for row in events {
        if let Some(event) = event_of(row)? {
            let deliveries = Vec::new();
            found.insert(event.id, WholeEvent { event, deliveries });
        }
    }
    for row in deliveries {
        let id = id_of(row, "event");
        match (delivery_of(row.get("state"))?, found.get_mut(&id)) {
            (Some(delivery), Some(whole)) => whole.deliveries.push(delivery),
            _ => {
                found.remove(&id);
            }
        }
    }
    Ok(found.into_values().collect())
}
