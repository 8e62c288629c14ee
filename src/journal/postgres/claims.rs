//! Claims work with leases on the database's clock, and renews them.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::try_join;
use parking_lot::Mutex;
use tokio_postgres::{Row, types::ToSql};

use super::{
    pool::Transaction,
    rows::{delivery_of, event_of, id_of},
    salvage::salvage,
    shared::{Shared, within},
};
use crate::{
    event::{Delivery, Event, Priority, Timestamp},
    journal::{
        Claim, Job, Pick, Result,
        claim::{Content, Expiry, Holder, Lease},
        format,
        keyring::{Keyring, Place},
        part::Part,
        store::PAUSED,
    },
};

/// A dead node's work is due again after at most this long.
const LEASE: Duration = Duration::from_secs(20);
const LEASE_MILLIS: i64 = LEASE.as_millis() as i64;
/// A node stops trusting its lease this much before the database does.
const MARGIN: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_secs(5);
/// In case a notification was missed, or there are none, as behind a pooler.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// What is due but was skipped is being claimed by another node.
const MIN_WAIT: Duration = Duration::from_millis(5);
const CLAIM_DEADLINE: Duration = Duration::from_secs(10);

/// Leases the rows of `picked`, and reads what their attempts need. A claim lost in a crash costs a
/// duplicate at most, so it is not synced.
macro_rules! claim_of {
    ($picked:literal) => {
        concat!($picked, ", claimed AS (
            UPDATE postern_pending q SET lease = $4, available_at = postern_now() + $5,
                lent_at = $7, is_void = false
            FROM picked WHERE q.event = ANY(ARRAY[picked.event]) AND q.number = picked.number
            RETURNING q.event, q.number
        )
        SELECT c.event, e.state, e.sequence, d.state AS delivery,
            (SELECT data FROM postern_parts WHERE event = c.event
                AND code = CASE WHEN d.is_rewritten THEN 1 WHEN e.has_small_body THEN 0 END) AS request,
            CASE WHEN d.is_rewritten THEN (SELECT data FROM postern_parts WHERE event = c.event
                AND code = (1::bigint << 40) + (c.number::bigint << 8) AND length(data) <= 16384) END AS body,
            set_config('synchronous_commit', 'off', true)
        FROM claimed c
        JOIN postern_events e ON e.id = ANY(ARRAY[c.event])
        JOIN postern_deliveries d ON d.event = ANY(ARRAY[c.event]) AND d.number = c.number")
    };
}

/// Each priority has two queues: by turn and position for what is due at once, and by time for retries and
/// lapsed leases. The clock decides only how they share a claim. The second priority is only read,
/// and so only locked, if the first falls short.
const CLAIM_IN_TURN: &str = claim_of!("
    WITH first_at_once AS (
        SELECT event, number, position, queued_at FROM postern_pending
        WHERE upstream = $1 AND bulk = $2 AND available_at IS NULL AND NOT blocked AND NOT held
        ORDER BY turn, position, event, number LIMIT $3 FOR UPDATE SKIP LOCKED
    ), first_timed AS (
        SELECT event, number, position, available_at FROM postern_pending
        WHERE upstream = $1 AND bulk = $2 AND available_at <= postern_now() AND NOT blocked AND NOT held
            AND (lent_at IS NULL OR $7::bigint IS NULL)
        ORDER BY available_at LIMIT $3 FOR UPDATE SKIP LOCKED
    ), second_at_once AS (
        SELECT event, number, position, queued_at FROM postern_pending
        WHERE upstream = $1 AND bulk = (NOT $2) AND available_at IS NULL AND NOT blocked AND NOT held
        ORDER BY turn, position, event, number LIMIT $3 FOR UPDATE SKIP LOCKED
    ), second_timed AS (
        SELECT event, number, position, available_at FROM postern_pending
        WHERE upstream = $1 AND bulk = (NOT $2) AND available_at <= postern_now() AND NOT blocked AND NOT held
            AND (lent_at IS NULL OR $7::bigint IS NULL)
        ORDER BY available_at LIMIT $3 FOR UPDATE SKIP LOCKED
    ), first AS (
        SELECT event, number, position, min(queued_at) OVER () AS since FROM first_at_once
        UNION ALL SELECT * FROM first_timed ORDER BY since, position, event, number
    ), second AS (
        SELECT event, number, position, min(queued_at) OVER () AS since FROM second_at_once
        UNION ALL SELECT * FROM second_timed ORDER BY since, position, event, number
    ), picked AS MATERIALIZED (
        SELECT * FROM (SELECT * FROM first UNION ALL SELECT * FROM second) due
        WHERE NOT EXISTS (SELECT FROM postern_documents WHERE key = $6) LIMIT $3
    )");
const CLAIM_DUE_RETRY: &str = claim_of!("
    WITH picked AS MATERIALIZED (
        SELECT event, number FROM postern_pending
        WHERE upstream = $1 AND bulk = $2 AND available_at <= postern_now() AND NOT blocked AND NOT held
            AND NOT EXISTS (SELECT FROM postern_documents WHERE key = $6)
        ORDER BY available_at LIMIT $3 FOR UPDATE SKIP LOCKED
    )");
const CLAIM_NEWEST: &str = claim_of!(
    "
    WITH picked AS MATERIALIZED (
        SELECT event, number FROM postern_pending
        WHERE upstream = $1 AND bulk = $2 AND available_at IS NULL AND NOT blocked AND NOT held
            AND NOT EXISTS (SELECT FROM postern_documents WHERE key = $6)
        ORDER BY turn DESC, position DESC, event DESC, number DESC LIMIT $3 FOR UPDATE SKIP LOCKED
    )"
);
/// Milliseconds until the next delivery is due.
const NEXT_DUE: &str = "
    SELECT min(least(
        (SELECT 0 FROM postern_pending
            WHERE upstream = $1 AND bulk = w.bulk AND available_at IS NULL AND NOT blocked AND NOT held
            ORDER BY turn, position LIMIT 1),
        (SELECT min(available_at) FROM postern_pending
            WHERE upstream = $1 AND bulk = w.bulk AND available_at IS NOT NULL AND NOT blocked AND NOT held
        ) - postern_now()
    )) FROM (VALUES (false), (true)) w(bulk)
    WHERE NOT EXISTS (SELECT FROM postern_documents WHERE key = $2)";
const RENEW: &str = "
    UPDATE postern_pending q SET available_at = postern_now() + $2
    FROM (
        SELECT event, number FROM postern_pending
        WHERE lease = ANY($1) AND available_at > postern_now() FOR UPDATE SKIP LOCKED
    ) leased
    WHERE q.event = ANY(ARRAY[leased.event]) AND q.number = leased.number RETURNING q.lease";

/// With a `term`, the leases are loans, which this node does not renew.
pub async fn claim(
    shared: &Shared,
    upstream: &str,
    limit: usize,
    pick: Pick,
    term: Option<Duration>,
) -> Result<Claim> {
    let statements = shared.work.connection().await?;
    let mut lease = Lease {
        token: fastrand::i64(..),
        ..Lease::default()
    };
    match term {
        Some(_) => lease.holder = Holder::Consumer(Timestamp::now()),
        None => {
            lease.expiry = Some(Arc::new(Expiry(Mutex::new(
                Instant::now() + LEASE - MARGIN,
            ))))
        }
    }
    let leasing = lease_rows(
        statements,
        upstream,
        limit,
        pick,
        &lease,
        term.unwrap_or(LEASE),
    );
    let (rows, next_due) = shared.answer_or_reconnect(CLAIM_DEADLINE, leasing).await?;

    let mut jobs = Vec::new();
    let mut damaged = BTreeSet::new();
    for row in &rows {
        let (Some(event), Some(delivery)) = (event_of(row)?, delivery_of(row.get("delivery"))?)
        else {
            damaged.insert(id_of(row, "event"));
            continue;
        };
        let content = content_of(row, &delivery, &shared.context.keyring.load());
        jobs.extend(leased_job(event, delivery, content, lease.clone()));
    }
    for id in damaged {
        within(CLAIM_DEADLINE, salvage(shared, id)).await?;
    }
    if let Some(expiry) = lease.expiry.filter(|_| !jobs.is_empty()) {
        shared
            .leases
            .lock()
            .push((lease.token, Arc::downgrade(&expiry)));
    }
    let wait = match next_due {
        _ if rows.len() == limit => Duration::ZERO,
        Some(wait) => wait.clamp(MIN_WAIT, MAX_WAIT),
        None => MAX_WAIT,
    };
    let wait = Some(wait);
    Ok(Claim { jobs, wait })
}

/// `event` and `delivery` are as they are stored.
pub fn leased_job(event: Event, delivery: Delivery, content: Content, lease: Lease) -> Option<Job> {
    let is_alone = event.delivery_count() == 1 && delivery.attempts == 0;
    let as_stored = is_alone.then(|| delivery.clone());
    let mut job = Job::new(&event, delivery, content)?;
    let seen = as_stored.map(|delivery| Arc::new((event, delivery)));
    job.lease = Lease { seen, ..lease };
    Some(job)
}

async fn lease_rows(
    mut statements: Transaction,
    upstream: &str,
    limit: usize,
    pick: Pick,
    lease: &Lease,
    term: Duration,
) -> Result<(Vec<Row>, Option<Duration>)> {
    let (sql, first) = match pick {
        Pick::InTurn(first) => (CLAIM_IN_TURN, first),
        Pick::DueRetry(priority) => (CLAIM_DUE_RETRY, priority),
        Pick::Newest(priority) => (CLAIM_NEWEST, priority),
    };
    statements.begin_if_pooled().await?;
    statements.prepare(sql).await?;
    statements.prepare(NEXT_DUE).await?;
    let (is_bulk, limit) = (first == Priority::Bulk, limit as i64);
    let paused = format!("{PAUSED}{upstream}");
    let term = term.as_millis() as i64;
    let lent_at = match lease.holder {
        Holder::Consumer(since) => Some(since.millis()),
        Holder::Lane | Holder::Responder => None,
    };
    let parameters: [&(dyn ToSql + Sync); 7] = [
        &upstream,
        &is_bulk,
        &limit,
        &lease.token,
        &term,
        &paused,
        &lent_at,
    ];
    let (rows, next_due) = try_join(
        statements.query(sql, &parameters),
        statements.query(NEXT_DUE, &[&upstream, &paused]),
    )
    .await?;
    statements.commit().await?;
    let millis = next_due
        .first()
        .and_then(|row| row.get::<_, Option<i64>>(0));
    let wait = millis.map(|millis| Duration::from_millis(millis.max(0).unsigned_abs()));
    Ok((rows, wait))
}

/// What is missing or damaged here is read again, and dealt with, at the attempt.
fn content_of(row: &Row, delivery: &Delivery, keyring: &Keyring) -> Content {
    let request: Option<&[u8]> = row.get("request");
    let body: Option<&[u8]> = row.get("body");
    match (request, body) {
        (Some(head), Some(body)) => Content::Records {
            head: Bytes::copy_from_slice(head),
            body: Bytes::copy_from_slice(body),
        },
        (Some(stored), None) if !delivery.is_rewritten() => match keyring
            .decrypt(
                Bytes::copy_from_slice(stored),
                Place::Part(id_of(row, "event"), Part::Request),
            )
            .and_then(|plain| format::decode_request(&plain))
        {
            Ok((_, request)) => Content::Request(Arc::new(request)),
            Err(_) => Content::Unread,
        },
        _ => Content::Unread,
    }
}

pub async fn renew_leases(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(RENEW_EVERY).await;
        // A failure shows in readiness, and the leases simply run out.
        let _ = within(RENEW_EVERY, renew(&shared)).await;
    }
}

async fn renew(shared: &Shared) -> Result<()> {
    let mut alive = Vec::new();
    shared.leases.lock().retain(|(token, expiry)| {
        let Some(expiry) = expiry.upgrade() else {
            return false;
        };
        alive.push((*token, expiry));
        true
    });
    if alive.is_empty() {
        return Ok(());
    }
    let tokens: Vec<i64> = alive.iter().map(|(token, _)| *token).collect();
    let started = Instant::now();
    let mut statements = shared.work.connection().await?;
    statements.begin_if_pooled().await?;
    let rows = statements.query(RENEW, &[&tokens, &LEASE_MILLIS]).await?;
    statements.commit().await?;
    let renewed: HashSet<i64> = rows.iter().map(|row| row.get("lease")).collect();
    for (token, expiry) in alive {
        if renewed.contains(&token) {
            *expiry.0.lock() = started + LEASE - MARGIN;
        }
    }
    Ok(())
}
