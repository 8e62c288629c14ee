//! Events' states, some 32 to a value, and a summary of each such page.
//!
//! sled's cost is per key. Neighbouring events change at about the same time, so keeping them
//! together makes a group of writes touch two or three keys instead of two for each event.

use std::{collections::BTreeMap, num::NonZeroUsize};

use lru::LruCache;
use serde::{Deserialize, Serialize};

use super::{
    disk::{Disk, Writes},
    keys,
};
use crate::{
    event::{Event, EventId, Status},
    journal::{
        Error, Filter, Result,
        filter::{Tag, for_each_tag},
        record,
    },
};

pub const PAGE_SIZE: usize = 32;
/// Room for events that are stored slightly out of order.
const SPLIT_ABOVE: usize = 48;
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// Every page's summary by its key, which is no greater than any ID in it. About 4 bytes an event.
pub type Directory = BTreeMap<EventId, Summary>;

/// Enough to pass over a page without reading it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub statuses: [u16; 6],
    pub last: EventId,
    /// A Bloom filter of the events' tags.
    tags: [[u8; 32]; 2],
}

fn bits(tag: Tag<'_>) -> [usize; 3] {
    let mut hasher = crc32fast::Hasher::new_with_initial(tag.kind.into());
    hasher.update(tag.name.as_bytes());
    hasher.update(tag.status.unwrap_or_default().as_bytes());
    let hash = hasher.finalize() as usize;
    [hash % 512, (hash >> 9) % 512, (hash >> 18) % 512]
}

impl Summary {
    pub fn of(events: &[Event]) -> Self {
        let mut summary = Self { last: events.last().map(|event| event.id).unwrap_or_default(), ..Self::default() };
        let mut previous: Option<&Event> = None;
        for event in events {
            summary.statuses[event.status() as usize] += 1;
            if !previous.replace(event).is_some_and(|previous| has_same_tags(previous, event)) {
                for_each_tag(event, |tag| {
                    bits(tag).into_iter().for_each(|bit| summary.tags.as_flattened_mut()[bit / 8] |= 1 << (bit % 8))
                });
            }
        }
        summary
    }

    pub fn count(&self, status: Status) -> u64 {
        self.statuses[status as usize].into()
    }

    /// A test that is true of every page with a match, and of few others.
    pub fn sieve(filter: &Filter) -> impl Fn(&Self) -> bool + use<> {
        let (status, bits): (_, Vec<_>) = (filter.event_status(), filter.tags().into_iter().flat_map(bits).collect());
        move |summary| {
            status.is_none_or(|status| summary.count(status) > 0)
                && bits.iter().all(|bit| summary.tags.as_flattened()[bit / 8] & 1 << (bit % 8) != 0)
        }
    }
}

fn has_same_tags(a: &Event, b: &Event) -> bool {
    (&a.route, &a.kind, a.disposition, a.verified, a.deliveries.len())
        == (&b.route, &b.kind, b.disposition, b.verified, b.deliveries.len())
        && a.deliveries
            .iter()
            .zip(&b.deliveries)
            .all(|(a, b)| (&a.upstream, a.status, a.is_held()) == (&b.upstream, b.status, b.is_held()))
}

pub fn covering(directory: &Directory, id: EventId) -> Option<EventId> {
    directory.range(..=id).next_back().map(|(key, _)| *key)
}

pub fn read(disk: &Disk, key: EventId) -> Result<Vec<Event>> {
    record::decode(
        &disk
            .get_chunked(&keys::of_event(keys::PAGES, key))?
            .ok_or_else(|| record::damaged("a page of events is missing"))?,
    )
}

pub fn write(writes: &mut Writes, key: EventId, events: &[Event]) -> Summary {
    let summary = Summary::of(events);
    writes.put_chunked(&keys::of_event(keys::PAGES, key), &record::encode(&events));
    writes.put(keys::of_event(keys::SUMMARIES, key), &record::encode(&summary));
    summary
}

pub fn find(events: &[Event], id: EventId) -> Option<&Event> {
    events.binary_search_by_key(&id, |event| event.id).ok().map(|index| &events[index])
}

/// The writer's view: recently used pages, and those changed since the last commit.
pub struct Pages {
    clean: LruCache<EventId, Vec<Event>>,
    dirty: BTreeMap<EventId, Vec<Event>>,
}

impl Pages {
    pub fn new() -> Self {
        Self { clean: LruCache::new(CACHED_PAGES), dirty: BTreeMap::new() }
    }

    pub fn get(&mut self, disk: &Disk, directory: &Directory, id: EventId) -> Result<Option<Event>> {
        let Some(key) = covering(directory, id).filter(|key| directory[key].last >= id) else { return Ok(None) };
        Ok(find(self.clean.try_get_or_insert(key, || read(disk, key))?, id).cloned())
    }

    /// Stores `event`, or with `None` removes it.
    pub fn set(&mut self, disk: &Disk, directory: &Directory, id: EventId, event: Option<Event>) -> Result<()> {
        let newly_made = self.dirty.range(..=id).next_back().map(|(key, _)| *key);
        let mut key = covering(directory, id).max(newly_made).unwrap_or(EventId::MIN);
        if !self.dirty.contains_key(&key) {
            let events = match self
                .clean
                .pop(&key)
                .map_or_else(|| if directory.contains_key(&key) { read(disk, key) } else { Ok(Vec::new()) }, Ok)
            {
                // A damaged page must not stop later events from being stored.
                Err(Error::Damaged(_)) if id > directory[&key].last => {
                    key = directory[&key].last.successor();
                    Vec::new()
                }
                other => other?,
            };
            self.dirty.insert(key, events);
        }
        let events = self.dirty.entry(key).or_default();
        match (events.binary_search_by_key(&id, |event| event.id), event) {
            (Ok(index), Some(event)) => events[index] = event,
            (Err(index), Some(event)) => events.insert(index, event),
            (Ok(index), None) => drop(events.remove(index)),
            (Err(_), None) => {}
        }
        Ok(())
    }

    /// Adds the changed pages to `writes`, and returns the changes to the directory.
    pub fn flush(&mut self, disk: &Disk, writes: &mut Writes) -> Result<Vec<(EventId, Option<Summary>)>> {
        let mut changes = Vec::new();
        while let Some((key, mut events)) = self.dirty.pop_first() {
            if events.len() > SPLIT_ABOVE {
                let rest = events.split_off(PAGE_SIZE);
                self.dirty.insert(rest[0].id, rest);
            }
            if events.is_empty() {
                writes.remove_prefix(disk, &keys::of_event(keys::PAGES, key))?;
                writes.remove(keys::of_event(keys::SUMMARIES, key));
                changes.push((key, None));
            } else {
                changes.push((key, Some(write(writes, key, &events))));
                self.clean.put(key, events);
            }
        }
        Ok(changes)
    }
}
