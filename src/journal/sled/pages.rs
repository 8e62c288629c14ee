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
    log::Location,
};
use crate::{
    event::{Event, EventId, Status},
    journal::{
        Filter, Result,
        filter::{Tag, for_each_tag},
        record,
    },
};

pub const PAGE_SIZE: usize = 32;
/// Room for events that are stored slightly out of order.
const SPLIT_ABOVE: usize = 48;
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// What the log holds for each event and delivery besides its records, roughly.
const STATE_SIZE: u64 = 100;

/// An event, and where its records are in the log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stored {
    pub event: Event,
    /// By [`Part::code`](crate::journal::ledger::Part::code), in order.
    pub parts: Vec<(i64, Location)>,
}

impl Stored {
    pub fn location(&self, code: i64) -> Option<Location> {
        self.parts.binary_search_by_key(&code, |(code, _)| *code).ok().map(|index| self.parts[index].1)
    }

    pub fn place(&mut self, code: i64, location: Location) {
        match self.parts.binary_search_by_key(&code, |(code, _)| *code) {
            Ok(index) => self.parts[index].1 = location,
            Err(index) => self.parts.insert(index, (code, location)),
        }
    }
}

/// Every page's summary, in memory: about 5 bytes an event.
#[derive(Default)]
pub struct Directory {
    /// By the page's key, which is no greater than any ID in it.
    pub summaries: BTreeMap<EventId, Summary>,
    /// Live bytes by segment of the log.
    usage: BTreeMap<u32, u64>,
}

impl Directory {
    pub fn read(disk: &Disk) -> Result<Self> {
        let mut directory = Self::default();
        for stored in disk.tree.scan_prefix([keys::SUMMARIES]) {
            let (key, summary) = stored?;
            directory.set(keys::event_of(&key).unwrap_or_default(), Some(record::decode(&summary)?));
        }
        Ok(directory)
    }

    pub fn set(&mut self, key: EventId, summary: Option<Summary>) {
        for (segment, bytes) in summary.iter().flat_map(|summary| &summary.usage) {
            *self.usage.entry(*segment).or_default() += bytes;
        }
        let old = match summary {
            Some(summary) => self.summaries.insert(key, summary),
            None => self.summaries.remove(&key),
        };
        for (segment, bytes) in old.into_iter().flat_map(|old| old.usage) {
            match self.usage(segment).saturating_sub(bytes) {
                0 => self.usage.remove(&segment),
                left => self.usage.insert(segment, left),
            };
        }
    }

    pub fn covering(&self, id: EventId) -> Option<EventId> {
        self.summaries.range(..=id).next_back().map(|(key, _)| *key)
    }

    pub fn usage(&self, segment: u32) -> u64 {
        self.usage.get(&segment).copied().unwrap_or(0)
    }

    pub fn live_segments(&self) -> impl Iterator<Item = u32> {
        self.usage.keys().copied()
    }
}

/// Enough to pass over a page without reading it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub statuses: [u16; 6],
    pub last: EventId,
    /// A Bloom filter of the events' tags.
    tags: [[u8; 32]; 2],
    /// The bytes that it keeps live in each segment of the log.
    usage: Vec<(u32, u64)>,
}

fn bits(tag: Tag<'_>) -> [usize; 3] {
    let mut hasher = crc32fast::Hasher::new_with_initial(tag.kind.into());
    hasher.update(tag.name.as_bytes());
    hasher.update(tag.status.unwrap_or_default().as_bytes());
    let hash = hasher.finalize() as usize;
    [hash % 512, (hash >> 9) % 512, (hash >> 18) % 512]
}

impl Summary {
    pub fn of(events: &[Stored]) -> Self {
        let mut summary =
            Self { last: events.last().map(|stored| stored.event.id).unwrap_or_default(), ..Self::default() };
        let mut previous: Option<&Event> = None;
        for Stored { event, parts } in events {
            for (code, location) in parts {
                let state = if *code == 0 { STATE_SIZE * (1 + event.deliveries.len() as u64) } else { 1 };
                match summary.usage.iter_mut().find(|(segment, _)| *segment == location.segment) {
                    Some((_, bytes)) => *bytes += u64::from(location.length) + state,
                    None => summary.usage.push((location.segment, u64::from(location.length) + state)),
                }
            }
            summary.statuses[event.status() as usize] += 1;
            if !previous.replace(event).is_some_and(|previous| has_same_tags(previous, event)) {
                for_each_tag(event, |tag| {
                    bits(tag).into_iter().for_each(|bit| summary.tags.as_flattened_mut()[bit / 8] |= 1 << (bit % 8))
                });
            }
        }
        summary
    }

    pub fn uses(&self, segment: u32) -> bool {
        self.usage.iter().any(|(used, _)| *used == segment)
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

pub fn read(disk: &Disk, key: EventId) -> Result<Vec<Stored>> {
    record::decode(
        &disk
            .get_chunked(&keys::of_event(keys::PAGES, key))?
            .ok_or_else(|| record::damaged("a page of events is missing"))?,
    )
}

fn write(writes: &mut Writes, key: EventId, events: &[Stored]) -> Summary {
    let summary = Summary::of(events);
    writes.put_chunked(&keys::of_event(keys::PAGES, key), &record::encode(&events));
    writes.put(keys::of_event(keys::SUMMARIES, key), &record::encode(&summary));
    summary
}

pub fn find(events: &[Stored], id: EventId) -> Option<&Stored> {
    events.binary_search_by_key(&id, |stored| stored.event.id).ok().map(|index| &events[index])
}

/// The writer's view: recently used pages, and those changed since the last commit.
pub struct Pages {
    clean: LruCache<EventId, Vec<Stored>>,
    dirty: BTreeMap<EventId, Vec<Stored>>,
}

impl Pages {
    pub fn new() -> Self {
        Self { clean: LruCache::new(CACHED_PAGES), dirty: BTreeMap::new() }
    }

    pub fn get(&mut self, disk: &Disk, directory: &Directory, id: EventId) -> Result<Option<Stored>> {
        let Some(key) = directory.covering(id).filter(|key| directory.summaries[key].last >= id) else {
            return Ok(None);
        };
        Ok(find(self.clean.try_get_or_insert(key, || read(disk, key))?, id).cloned())
    }

    /// Stores `event`, or with `None` removes it.
    pub fn set(&mut self, disk: &Disk, directory: &Directory, id: EventId, event: Option<Stored>) -> Result<()> {
        let newly_made = self.dirty.range(..=id).next_back().map(|(key, _)| *key);
        let key = directory.covering(id).max(newly_made).unwrap_or(EventId::MIN);
        if !self.dirty.contains_key(&key) {
            let events = match self.clean.pop(&key) {
                Some(events) => events,
                None if directory.summaries.contains_key(&key) => read(disk, key)?,
                None => Vec::new(),
            };
            self.dirty.insert(key, events);
        }
        let events = self.dirty.entry(key).or_default();
        match (events.binary_search_by_key(&id, |stored| stored.event.id), event) {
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
                self.dirty.insert(rest[0].event.id, rest);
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
