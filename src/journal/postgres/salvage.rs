//! Gives a damaged event or delivery a new state, as dead, so that it is shown, can be replayed,
//! and holds up no line. The rows' other columns say enough to keep the counts right.

use bytes::Bytes;
use tokio_postgres::Row;

use super::{
    changes::Changes,
    pool::Transaction,
    rows::{self, delivery_id_of, delivery_of, event_of, id_bytes, id_of, status_of, tag_text},
    shared::Shared,
};
use crate::{
    event::{
        DeadCause, Delivery, DeliveryState, DeliveryTotals, Disposition, Due, Event, EventId,
        HoldCause, Marker, Plan, Request, Status, Timestamp,
    },
    journal::{
        Result, WholeEvent,
        error::unless_damaged,
        filter::Tag,
        format,
        keyring::{Keyring, Place},
        part::Part,
    },
};

const LOST: &str =
    "its state was lost to damage in the journal; it may or may not have been delivered";

const READ_EVENT: &str = "
    SELECT id, state, sequence, route, status_code, tags, received_at, own_size
    FROM postern_events WHERE id = $1 FOR UPDATE";
const READ_DELIVERIES: &str = "
    SELECT event, number, d.upstream, d.part, d.state_code, d.state, q.line
    FROM postern_deliveries d LEFT JOIN postern_pending q USING (event, number)
    WHERE event = $1 ORDER BY number";
const READ_REQUEST: &str = "SELECT data FROM postern_parts WHERE event = $1 AND code = 0";
/// A single-use signature stays spent. Its marker is the one that lasts 365 days.
macro_rules! identity_of_event {
    () => {
        "postern_markers WHERE event = $1 AND (expires - $2) / 3600000 NOT BETWEEN 8759 AND 8760"
    };
}
const READ_IDENTITY: &str = concat!("SELECT key, event, expires FROM ", identity_of_event!());
const FORGET_IDENTITY: &str = concat!("DELETE FROM ", identity_of_event!());

/// `None` if the event has gone.
pub async fn salvage(shared: &Shared, id: EventId) -> Result<Option<WholeEvent>> {
    let transaction = shared.reads.transaction().await?;
    let key = id_bytes(id);
    let Some(row) = transaction.query(READ_EVENT, &[&key]).await?.pop() else {
        transaction.commit().await?;
        return Ok(None);
    };
    let stored = event_of(&row)?;
    let delivery_rows = transaction.query(READ_DELIVERIES, &[&key]).await?;

    let mut changes = Changes::default();
    let mut before = Vec::new();
    let mut deliveries = Vec::new();
    let mut set_aside = Vec::new();
    for row in &delivery_rows {
        let readable = delivery_of(row.get("state"))?;
        let is_sound = readable.is_some() && stored.is_some();
        let was_readable = readable.is_some();
        let mut delivery = readable.unwrap_or_else(|| delivery_from_columns(row));
        before.push(delivery.clone());
        if !is_sound && delivery.is_pending() {
            changes.leaving.push(delivery_id_of(row));
            changes.lines.extend(row.get::<_, Option<i64>>("line"));
            delivery.state = dead();
            set_aside.push(deliveries.len());
        } else if !was_readable {
            set_aside.push(deliveries.len());
        }
        deliveries.push(delivery);
    }

    let mut event = match &stored {
        // Another node has mended it meanwhile.
        Some(event) if set_aside.is_empty() => {
            transaction.commit().await?;
            let event = event.clone();
            return Ok(Some(WholeEvent { event, deliveries }));
        }
        Some(event) => event.clone(),
        None => rebuild(&transaction, &row, &shared.context.keyring.load_full()).await?,
    };
    event.deliveries = DeliveryTotals::of(&deliveries);
    event.changed_at = Timestamp::now();
    let counted = stored.unwrap_or_else(|| event_from_columns(&row, &before));
    changes.tallies.count_out(&counted);
    changes.tallies.count_in(&event);
    changes.changed_events.push(&event);
    for place in set_aside {
        changes.changed_deliveries.push((id, &deliveries[place]));
    }
    changes.store(&transaction).await?;
    transaction.commit().await?;
    tracing::error!(event = %id, "an event's state is damaged; it is set aside as dead");
    shared.context.ring_all();
    Ok(Some(WholeEvent { event, deliveries }))
}

fn dead() -> DeliveryState {
    DeliveryState::Dead {
        cause: DeadCause::Damaged,
        reason: LOST.into(),
    }
}

/// What is known of an event that has lost its state, from its request if that can be read.
pub fn salvaged(blank: Event, request: Option<&Request>) -> Event {
    let known = match request {
        Some(request) => Event::arrived(blank.id, blank.route, request, blank.received_at),
        None => Event::blank(blank.id, blank.route, blank.received_at),
    };
    Event {
        sequence: blank.sequence,
        marker: blank.marker,
        own_size: blank.own_size,
        disposition: Disposition::Salvaged,
        reason: Some(LOST.into()),
        changed_at: Timestamp::now(),
        ..known
    }
}

/// The route's name and the request, unless that is damaged too. Then nothing of the event can
/// arrive, so a resend must not be taken for its duplicate.
pub async fn request_or_forget(
    transaction: &Transaction,
    id: EventId,
    received_at: Timestamp,
    keyring: &Keyring,
) -> Result<Option<(String, Request)>> {
    let key = id_bytes(id);
    let row = transaction.query(READ_REQUEST, &[&key]).await?.pop();
    let stored = row.as_ref().map_or(&[][..], |row| row.get("data"));
    let plain = keyring.decrypt(
        Bytes::copy_from_slice(stored),
        Place::Part(id, Part::Request),
    );
    let request = unless_damaged(plain.and_then(|plain| format::decode_request(&plain)))?;
    if request.is_none() {
        transaction
            .query(FORGET_IDENTITY, &[&key, &received_at.millis()])
            .await?;
    }
    Ok(request)
}

async fn rebuild(transaction: &Transaction, row: &Row, keyring: &Keyring) -> Result<Event> {
    let mut blank = event_from_columns(row, &[]);
    let request = request_or_forget(transaction, blank.id, blank.received_at, keyring).await?;
    blank.marker = identity_of(transaction, blank.id, blank.received_at).await?;
    Ok(salvaged(
        blank,
        request.as_ref().map(|(_, request)| request),
    ))
}

/// For an event that has lost its state, so that its identity still goes when it does.
pub async fn identity_of(
    transaction: &Transaction,
    id: EventId,
    received_at: Timestamp,
) -> Result<Option<Marker>> {
    let rows = transaction
        .query(READ_IDENTITY, &[&id_bytes(id), &received_at.millis()])
        .await?;
    Ok(rows.first().and_then(rows::marker_of))
}

/// An event that counts in the tallies as the damaged one did.
fn event_from_columns(row: &Row, deliveries: &[Delivery]) -> Event {
    let id = id_of(row, "id");
    let route: &str = row.get("route");
    let received_at = Timestamp::from_millis(row.get("received_at"));
    let tags: Vec<String> = row.get("tags");
    let totals = DeliveryTotals::of(deliveries);
    let mut event = Event {
        sequence: id_of(row, "sequence").into(),
        own_size: row.get::<_, i64>("own_size").unsigned_abs(),
        verified: !tags.contains(&tag_text(Tag::unverified(route))),
        disposition: Disposition::Accepted,
        deliveries: totals,
        ..Event::blank(id, route.into(), received_at)
    };
    match status_of(row.get("status_code")) {
        Some(Status::Rejected) => event.disposition = Disposition::Rejected,
        Some(Status::Duplicate) => event.disposition = Disposition::DuplicateOf(id),
        Some(Status::Dead) => event.disposition = Disposition::Salvaged,
        _ => {}
    }
    event
}

/// Its entry is lost, so it is as one from format 1.
fn delivery_from_columns(row: &Row) -> Delivery {
    let plan = Plan {
        upstream: row.get::<_, &str>("upstream").into(),
        part: row.get::<_, i32>("part") as u32,
        ..Plan::default()
    };
    let state = match row.get("state_code") {
        rows::WAITING => DeliveryState::Waiting(Due::Now),
        rows::HELD => DeliveryState::Held(HoldCause::RouteGone),
        rows::DELIVERED => DeliveryState::Delivered,
        rows::MOVED => DeliveryState::Moved,
        _ => dead(),
    };
    Delivery {
        state,
        ..Delivery::planned(delivery_id_of(row).number, &plan, Timestamp::now())
    }
}
