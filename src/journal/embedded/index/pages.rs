//! Events, some 32 to a value, with every page's summary in memory.
//!
//! sled's cost is per key. Neighbouring events change at about the same time, so keeping them
//! together makes a checkpoint write two keys for 32 events instead of two for each.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::Arc,
};

use super::{
    disk::{Disk, Writes},
    keys,
    row::EventRow,
    summary::{Summary, TagBits},
};
use crate::{
    event::EventId,
    journal::{
        Filter, Result,
        error::damaged,
        filter::Tag,
        format::{record, v2::embedded as stored},
    },
};

const PAGE_SIZE: usize = 32;
/// Room for events that are stored slightly out of order.
const SPLIT_ABOVE: usize = 48;
const MAX_TYPES: usize = 2000;
const NEWEST_PAGES: usize = 4;

#[derive(Default)]
pub struct Pages {
    /// By the page's key, which is no greater than any ID in it.
    pub summaries: BTreeMap<EventId, Summary>,
    /// Live bytes by segment of the log.
    usage: BTreeMap<u32, u64>,
    /// Pages that have changed since the last checkpoint. An empty one is to be removed.
    unwritten: BTreeMap<EventId, Vec<EventRow>>,
    /// Those whose summaries are out of date.
    touched: BTreeSet<EventId>,
    /// Every event type seen, until there are too many. It turns a wildcard into tags to look for.
    types: BTreeSet<Arc<str>>,
    has_new_types: bool,
}

/// Where an event's row is in its page, or would go.
pub fn find(rows: &[EventRow], id: EventId) -> Result<usize, usize> {
    rows.binary_search_by_key(&id, |row| row.event.id)
}

impl Pages {
    pub fn load(disk: &Disk) -> Result<Self> {
        let mut pages = Self::default();
        if let Some(types) = disk.get_chunked(keys::TYPES)? {
            pages.types = record::decode(&types)?;
        }
        for pair in disk.tree.scan_prefix([keys::SUMMARIES]) {
            let (key, summary) = pair?;
            let summary: stored::Summary = record::decode(&summary)?;
            let key = keys::event_of(&key).unwrap_or_default();
            pages.set_summary(key, Some(summary.into()));
        }
        Ok(pages)
    }

    pub fn unwritten(&self) -> usize {
        self.unwritten.len()
    }

    /// The key of the page that has the event, or would take it.
    pub fn covering(&self, id: EventId) -> Option<EventId> {
        Some(*self.summary_covering(id)?.0)
    }

    pub fn summary_covering(&self, id: EventId) -> Option<(&EventId, &Summary)> {
        // Most events that are wanted have just arrived.
        let mut newest = self.summaries.iter().rev().take(NEWEST_PAGES);
        (newest.find(|(key, _)| **key <= id)).or_else(|| self.summaries.range(..=id).next_back())
    }

    pub fn last_id(&self) -> Option<EventId> {
        let (_, summary) = self.summaries.last_key_value()?;
        Some(summary.last)
    }

    pub fn usage(&self, segment: u32) -> u64 {
        self.usage.get(&segment).copied().unwrap_or(0)
    }

    pub fn live_segments(&self) -> impl Iterator<Item = u32> {
        self.usage.keys().copied()
    }

    pub fn read(&self, disk: &Disk, key: EventId) -> Result<Cow<'_, [EventRow]>> {
        match self.unwritten.get(&key) {
            Some(rows) => Ok(Cow::Borrowed(rows)),
            None => read_stored(disk, key).map(Cow::Owned),
        }
    }

    /// The rows of the page for an event. Follow changes to them with [`Self::summarise`].
    pub fn edit(&mut self, disk: &Disk, id: EventId) -> Result<&mut Vec<EventRow>> {
        let covering = self.covering(id);
        let key = covering.unwrap_or(EventId::MIN);
        self.touched.insert(key);
        Ok(match self.unwritten.entry(key) {
            Entry::Occupied(rows) => rows.into_mut(),
            Entry::Vacant(place) if covering.is_some() => place.insert(read_stored(disk, key)?),
            Entry::Vacant(place) => place.insert(Vec::new()),
        })
    }

    pub fn note_type(&mut self, kind: &Arc<str>) {
        if self.types.len() < MAX_TYPES && !self.types.contains(kind) {
            self.types.insert(kind.clone());
            self.has_new_types = true;
        }
    }

    /// Splits the pages that have grown too long, and brings the summaries up to date.
    pub fn summarise(&mut self) {
        while let Some(key) = self.touched.pop_first() {
            let rows = self.unwritten.entry(key).or_default();
            let mut later_pages = Vec::new();
            if rows.len() > SPLIT_ABOVE {
                // From the end, so that no row is moved twice.
                while rows.len() > PAGE_SIZE {
                    later_pages.push(rows.split_off((rows.len() - 1) / PAGE_SIZE * PAGE_SIZE));
                }
                rows.shrink_to_fit();
            }
            let summary = Summary::of(rows);
            self.set_summary(key, summary);
            for rows in later_pages {
                let key = rows[0].event.id;
                self.set_summary(key, Summary::of(&rows));
                self.unwritten.insert(key, rows);
            }
        }
    }

    fn set_summary(&mut self, key: EventId, summary: Option<Summary>) {
        for (segment, bytes) in summary.iter().flat_map(|summary| &summary.usage.0) {
            *self.usage.entry(*segment).or_default() += bytes;
        }
        let old = match summary {
            Some(summary) => self.summaries.insert(key, summary),
            None => self.summaries.remove(&key),
        };
        for (segment, bytes) in old.into_iter().flat_map(|old| old.usage.0) {
            match self.usage(segment).saturating_sub(bytes) {
                0 => self.usage.remove(&segment),
                left => self.usage.insert(segment, left),
            };
        }
    }

    pub fn flush(&mut self, disk: &Disk, writes: &mut Writes) -> Result<()> {
        if std::mem::take(&mut self.has_new_types) {
            writes.put_chunked(keys::TYPES, &record::encode(&self.types));
        }
        for (key, rows) in std::mem::take(&mut self.unwritten) {
            let page_key = keys::of_event(keys::PAGES, key);
            let summary_key = keys::of_event(keys::SUMMARIES, key);
            if let Some(summary) = self.summaries.get(&key) {
                let rows: Vec<stored::EventRow> = rows.iter().map(Into::into).collect();
                writes.put_chunked(&page_key, &record::encode_all(&rows));
                writes.put(
                    summary_key,
                    &record::encode(&stored::Summary::from(summary)),
                );
            } else {
                writes.remove_chunked(disk, &page_key)?;
                writes.remove(summary_key);
            }
        }
        Ok(())
    }

    /// A test that is true of every page with a match, and of few others.
    pub fn sieve(&self, filter: &Filter) -> impl Fn(&Summary) -> bool + use<> {
        let statuses = filter.event_statuses();
        let (since, before) = (filter.since, filter.arrived_before());
        let required: Vec<TagBits> = filter.tags().into_iter().map(Into::into).collect();
        let types = self.types_matching_wildcard(filter);
        move |summary| {
            let has = |bits| summary.may_have(bits);
            statuses.iter().any(|status| summary.statuses[*status] > 0)
                && since.is_none_or(|since| summary.latest_arrival >= since)
                && before.is_none_or(|before| summary.earliest_arrival < before)
                && required.iter().all(has)
                && types.as_ref().is_none_or(|types| types.iter().any(has))
        }
    }

    /// `None` if the filter has no wildcard that the known types can stand for.
    fn types_matching_wildcard(&self, filter: &Filter) -> Option<Vec<TagBits>> {
        let pattern = filter.kind.as_ref()?;
        if !pattern.0.contains('*') || pattern.matches(None) || self.types.len() >= MAX_TYPES {
            return None;
        }
        let matching = self.types.iter().filter(|kind| pattern.matches(Some(kind)));
        Some(matching.map(|kind| Tag::of_type(kind).into()).collect())
    }
}

fn read_stored(disk: &Disk, key: EventId) -> Result<Vec<EventRow>> {
    let page = disk.get_chunked(&keys::of_event(keys::PAGES, key))?;
    let page = page.ok_or_else(|| damaged("a page of events is missing"))?;
    let rows: Vec<stored::EventRow> = record::decode(&page)?;
    Ok(rows.into_iter().map(Into::into).collect())
}
