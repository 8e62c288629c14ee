//! Reading events, deliveries and their records.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use bytes::Bytes;
use tokio_postgres::Row;

use super::{
    rows::{delivery_of, event_of, id_bytes, id_of, status_code, status_of, tag_text},
    salvage::salvage,
    shared::{QUERY_DEADLINE, Shared, within},
};
use crate::{
    event::{Event, EventId, EventsByStatus, Status},
    journal::{Filter, Order, Page, Periods, Result, WholeEvent, filter::USUAL_LEAD, part::Part},
};

const MAX_ROWS_PER_SCAN: usize = 20_000;
const ROWS_PER_STEP: usize = 2000;

const READ_EVENT: &str = "SELECT id, state, sequence FROM postern_events WHERE id = $1";
const READ_WITH_DELIVERIES: &str = "
    SELECT id, state, sequence,
        ARRAY(SELECT state FROM postern_deliveries WHERE event = id ORDER BY number) AS deliveries,
        ARRAY(SELECT number FROM postern_pending
            WHERE event = id AND lease IS NOT NULL AND available_at > postern_now()) AS leased
    FROM postern_events WHERE id = ANY($1)";
const READ_LAST_AHEAD: &str = "
    WITH ahead AS MATERIALIZED (SELECT sequence FROM postern_events WHERE is_ahead AND received_at < $1)
    SELECT sequence FROM ahead ORDER BY sequence DESC LIMIT 1";
const READ_PARTS: &str = "
    SELECT p.event, p.code, data FROM unnest($1::bytea[], $2::bigint[]) w(event, code)
    JOIN postern_parts p ON p.event = ANY(ARRAY[w.event]) AND p.code = w.code";
const READ_ATTEMPTS: &str = "
    SELECT p.code, p.data FROM unnest($2::bigint[]) w(first), LATERAL (
        SELECT code, data FROM postern_parts WHERE event = $1 AND code >= first AND code < first + $3
        OFFSET 0
    ) p";
const READ_TRAFFIC: &str = "
    SELECT (received_at - $2) / $3 AS period, status_code, count(*) FROM postern_events
    WHERE status_code = ANY($4) AND sequence >= $1 AND received_at >= $2 GROUP BY 1, 2";

impl Shared {
    pub async fn event(&self, id: EventId) -> Result<Option<Event>> {
        match self.query(READ_EVENT, &[&id_bytes(id)]).await?.first() {
            Some(row) => self.event_or_salvage(row).await,
            None => Ok(None),
        }
    }

    async fn event_or_salvage(&self, row: &Row) -> Result<Option<Event>> {
        match event_of(row)? {
            Some(event) => Ok(Some(event)),
            None => Ok(self.salvage(row).await?.map(|whole| whole.event)),
        }
    }

    async fn salvage(&self, row: &Row) -> Result<Option<WholeEvent>> {
        within(QUERY_DEADLINE, salvage(self, id_of(row, "id"))).await
    }

    pub async fn with_deliveries(&self, ids: &[EventId]) -> Result<Vec<WholeEvent>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let keys: Vec<_> = ids.iter().copied().map(id_bytes).collect();
        let mut found = HashMap::new();
        for row in self.query(READ_WITH_DELIVERIES, &[&keys]).await? {
            let whole = match whole_event_of(&row)? {
                None => self.salvage(&row).await?,
                sound => sound,
            };
            found.insert(id_of(&row, "id"), whole);
        }
        Ok(ids.iter().filter_map(|id| found.remove(id)?).collect())
    }

    pub async fn scan(
        &self,
        filter: &Filter,
        mut range: Range<EventId>,
        order: Order,
        limit: usize,
    ) -> Result<Page> {
        range.end = range.end.min(self.end_of_sequences(filter).await?);
        let mut page = Page::default();
        let mut step = limit + 1;
        let mut read = 0;
        while read < MAX_ROWS_PER_SCAN {
            let rows = self.candidates(filter, &range, order, step).await?;
            for row in &rows {
                let event = self.event_or_salvage(row).await?;
                page.events
                    .extend(event.filter(|event| filter.matches(event)));
            }
            if page.events.len() > limit {
                page.truncate(limit);
                break;
            }
            let last = rows.get(step - 1).map(|row| id_of(row, "sequence"));
            page.next = last.map(Into::into);
            match (last, order) {
                (None, _) => break,
                (Some(last), Order::OldestFirst) => range.start = last.successor(),
                (Some(last), Order::NewestFirst) => range.end = last,
            }
            read += step;
            step = ROWS_PER_STEP;
        }
        Ok(page)
    }

    async fn end_of_sequences(&self, filter: &Filter) -> Result<EventId> {
        let usual = filter.end_of_sequences(USUAL_LEAD);
        let Some(before) = filter.arrived_before() else {
            return Ok(usual);
        };
        let ahead = self.query(READ_LAST_AHEAD, &[&before.millis()]).await?;
        let last = ahead.first().map(|row| id_of(row, "sequence"));
        Ok(last.map_or(usual, |last| usual.max(last.successor())))
    }

    /// The database narrows by status and tags; the filter has the last word.
    async fn candidates(
        &self,
        filter: &Filter,
        range: &Range<EventId>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let direction = match order {
            Order::OldestFirst => "ASC",
            Order::NewestFirst => "DESC",
        };
        let sql = format!(
            "SELECT id, state, sequence FROM postern_events
             WHERE sequence >= $1 AND sequence < $2 AND ($3::smallint IS NULL OR status_code = $3)
                AND (cardinality($4::text[]) = 0 OR tags @> $4)
                AND (cardinality($6::smallint[]) = 0 OR status_code = ANY($6))
             ORDER BY sequence {direction} LIMIT $5"
        );
        let (start, end) = (id_bytes(range.start), id_bytes(range.end));
        let status = filter.event_status().map(status_code);
        let tags: Vec<_> = filter.tags().into_iter().map(tag_text).collect();
        let mut any_of = Vec::from_iter(filter.event_statuses().into_iter().map(status_code));
        if status.is_some() || any_of.len() == Status::ALL.len() {
            any_of.clear();
        }
        self.query(
            &sql,
            &[&start, &end, &status, &tags, &(limit as i64), &any_of],
        )
        .await
    }

    pub async fn parts(&self, wanted: &[(EventId, Part)]) -> Result<Vec<Option<Bytes>>> {
        let ids: Vec<_> = wanted.iter().map(|(id, _)| id_bytes(*id)).collect();
        let codes: Vec<_> = wanted.iter().map(|(_, part)| part.code()).collect();
        let mut found = BTreeMap::new();
        for row in self.query(READ_PARTS, &[&ids, &codes]).await? {
            let key = (id_of(&row, "event"), row.get::<_, i64>("code"));
            found.insert(key, Bytes::copy_from_slice(row.get("data")));
        }
        let records = wanted
            .iter()
            .map(|(id, part)| found.remove(&(*id, part.code())));
        Ok(records.collect())
    }

    pub async fn attempts(&self, id: EventId, deliveries: &[u32]) -> Result<Vec<(Part, Bytes)>> {
        let first_code = |delivery: &u32| Part::attempt(*delivery, 1).code();
        let first_codes: Vec<_> = deliveries.iter().map(first_code).collect();
        let rows = self
            .query(
                READ_ATTEMPTS,
                &[&id_bytes(id), &first_codes, &i64::from(Part::ATTEMPT_SLOTS)],
            )
            .await?;
        let attempt = |row: &Row| {
            let part = Part::from_code(row.get("code"))?;
            Some((part, Bytes::copy_from_slice(row.get("data"))))
        };
        Ok(rows.iter().filter_map(attempt).collect())
    }

    pub async fn traffic(&self, periods: Periods) -> Result<Vec<EventsByStatus>> {
        let first = id_bytes(EventId::first_at(periods.start));
        let start = periods.start.millis();
        let length = periods.length.as_millis().max(1) as i64;
        let codes = Status::ALL.map(status_code);
        let mut counts = vec![EventsByStatus::default(); periods.count];
        for row in self
            .query(READ_TRAFFIC, &[&first, &start, &length, &&codes[..]])
            .await?
        {
            let period = counts.get_mut(row.get::<_, i64>("period") as usize);
            if let (Some(period), Some(status)) = (period, status_of(row.get("status_code"))) {
                period[status] = row.get("count");
            }
        }
        Ok(counts)
    }
}

/// `None` if any part of it is damaged.
fn whole_event_of(row: &Row) -> Result<Option<WholeEvent>> {
    let Some(event) = event_of(row)? else {
        return Ok(None);
    };
    let leased: Vec<i32> = row.get("leased");
    let mut deliveries = Vec::new();
    for stored in row.get::<_, Vec<&[u8]>>("deliveries") {
        let Some(mut delivery) = delivery_of(stored)? else {
            return Ok(None);
        };
        if leased.contains(&(delivery.number as i32)) {
            delivery.state.mark_leased();
        }
        deliveries.push(delivery);
    }
    Ok(Some(WholeEvent { event, deliveries }))
}
