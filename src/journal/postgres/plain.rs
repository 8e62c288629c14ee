//! Commits a group of plain events and results in one round trip.
//!
//! It reads nothing first. It assumes that no event is a duplicate, and that nothing has touched a
//! delivery since its claim. One statement checks both and writes only if they hold.

use std::{collections::BTreeSet, sync::atomic::Ordering};

use super::{
    changes::{Changes, delay_of, delivery_columns, event_columns},
    counts,
    pool::Transaction,
    rows::{id_bytes, lock_of},
    shared::Shared,
    statement::{LOCK, Statement, commit_at_once},
};
use crate::{
    event::{Delivery, Event, EventId},
    journal::{
        Comparison, Next, Outcome, Result, Settlement, WholeEvent,
        claim::INLINE_BODY,
        filter::USUAL_LEAD,
        format,
        ledger::{Ledger, Loaded, Op},
    },
};

const WRITE: &str = include_str!("plain.sql");

/// A result, and the event and delivery that its claim read.
type Seen<'a> = (&'a Settlement, &'a Event, &'a Delivery);

pub fn takes(op: &Op) -> bool {
    match op {
        Op::Append(new, Comparison::Ask | Comparison::Skip) => new.is_plain(),
        _ => seen(op).is_some(),
    }
}

fn seen(op: &Op) -> Option<Seen<'_>> {
    match op {
        Op::Settle(result) if result.next == Next::Delivered && !result.is_in_line => {
            let (event, delivery) = result.seen.as_deref()?;
            Some((result, event, delivery))
        }
        _ => None,
    }
}

/// `None` if an assumption is wrong. Nothing has been written then.
pub async fn commit(
    shared: &Shared,
    transaction: Transaction,
    ops: &[&Op],
) -> Result<Option<Vec<Outcome>>> {
    let results: Vec<_> = ops.iter().filter_map(|op| seen(op)).collect();
    let whole = |(_, event, delivery): &Seen<'_>| WholeEvent {
        event: (*event).clone(),
        deliveries: vec![(*delivery).clone()],
    };
    let mut ledger = Ledger::new(Loaded {
        events: results.iter().map(whole).collect(),
        leases: (results
            .iter()
            .map(|(result, ..)| (result.delivery, result.token)))
        .collect(),
        ..shared.nothing_loaded()
    });
    let outcomes: Vec<_> = ops.iter().map(|op| ledger.apply(op)).collect();
    // A pooler may not keep statements that are sent together on one connection.
    if transaction.is_pooled()
        || outcomes
            .iter()
            .any(|outcome| !matches!(outcome, Outcome::Done(_)))
    {
        transaction.release();
        return Ok(None);
    }
    let effects = shared.finish(ledger).await?;
    let changes = Changes::of(&effects);
    let contested: BTreeSet<_> = ops.iter().flat_map(|op| op.contested_markers()).collect();
    let contested = Vec::from_iter(contested);
    let statements = [
        Statement::over(LOCK, &contested)
            .column(|key| lock_of(key))
            .done(),
        assumptions(&results, ops).and(rows(&changes)),
    ];
    let [_, gate] = commit_at_once(transaction, statements).await?;
    if !gate.first().is_some_and(|row| row.get("is_open")) {
        return Ok(None);
    }
    shared
        .bytes
        .fetch_add(changes.tallies.signed_bytes(), Ordering::Relaxed);
    shared.announce_work(changes.upstreams.iter().copied());
    Ok(Some(outcomes))
}

fn assumptions(results: &[Seen<'_>], ops: &[&Op]) -> Statement<'static> {
    let unchanged = Statement::over(WRITE, results)
        .column(|(_, event, _)| id_bytes(event.id))
        .column(|(result, ..)| result.token)
        .column(|(_, event, _)| Vec::from(format::encode_event(event)))
        .column(|(.., delivery)| Vec::from(format::encode_delivery(delivery)));
    let keys: Vec<_> = ops.iter().flat_map(|op| op.marker_keys()).collect();
    unchanged.done().and(
        Statement::over(WRITE, &keys)
            .column(|key| key.to_vec())
            .done(),
    )
}

/// In the order of the statement's parameters.
fn rows<'a>(changes: &'a Changes<'a>) -> Statement<'a> {
    let new_events = event_columns(WRITE, &changes.new_events)
        .column(|event| &*event.route)
        .column(|event| event.received_at.millis())
        .column(|event| id_bytes(EventId::first_at(event.received_at + USUAL_LEAD)))
        .column(|event| event.body_size <= INLINE_BODY);
    let enqueued = Statement::over(WRITE, &changes.entering)
        .column(|(event, _)| id_bytes(*event))
        .column(|(_, delivery)| delivery.number as i32)
        .column(|(_, delivery)| &*delivery.upstream);
    let delays = Statement::over(WRITE, &changes.entering)
        .column(|(_, delivery)| delay_of(delivery))
        .column(|(_, delivery)| delivery.turn as i64);
    (event_columns(WRITE, &changes.changed_events).done())
        .and(delivery_columns(WRITE, &changes.changed_deliveries).done())
        .and(new_events.done())
        .and(changes.add_deliveries())
        .and(enqueued.done())
        .and(changes.put_parts())
        .and(changes.put_markers())
        .and(counts::add(&changes.tallies))
        .and(delays.done())
}
