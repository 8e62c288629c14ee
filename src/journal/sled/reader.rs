//! Reads, which run on the blocking pool and hold the writer up for one page at most.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;

use super::{
    Opened, Shared, keys, markers,
    pages::{self, Summary},
};
use crate::{
    event::{Event, EventId, Timestamp},
    journal::{
        Claim, Error, Filter, Job, Marker, Order, Page, Result,
        ledger::Part,
        record,
        store::{INLINE_BODY, end_of_prefix},
    },
};

/// About 30,000 events: some tens of milliseconds.
const MAX_PAGES_PER_SCAN: usize = 1000;

impl Shared {
    pub(super) fn read<T>(&self, read: impl FnOnce(&Opened) -> Result<T>) -> Result<T> {
        read(self.opened.read().as_ref().ok_or_else(|| self.outage())?)
    }

    /// A damaged page reads as empty, and has the writer rebuild.
    fn page(&self, opened: &Opened, key: EventId) -> Result<Vec<Event>> {
        pages::read(&opened.disk, key).or_else(|error| {
            let Error::Damaged(_) = error else { return Err(error) };
            self.found_damage.store(true, Ordering::Relaxed);
            Ok(Vec::new())
        })
    }

    pub(super) fn event(&self, id: EventId) -> Result<Option<Event>> {
        self.read(|opened| match pages::covering(&opened.directory, id) {
            Some(key) => Ok(self.page(opened, key)?.into_iter().find(|event| event.id == id)),
            None => Ok(None),
        })
    }

    pub(super) fn scan(&self, filter: &Filter, mut ids: Range<EventId>, order: Order, limit: usize) -> Result<Page> {
        let (sieve, mut found) = (Summary::sieve(filter), Vec::new());
        for _ in 0..MAX_PAGES_PER_SCAN {
            let step = self.read(|opened| {
                let first = pages::covering(&opened.directory, ids.start).unwrap_or(ids.start);
                let candidates = opened.directory.range(first..ids.end.max(first));
                let mut candidates = candidates.filter(|(_, summary)| summary.last >= ids.start && sieve(summary));
                let next = if order == Order::OldestFirst { candidates.next() } else { candidates.next_back() };
                next.map(|(key, summary)| Ok((*key, summary.last, self.page(opened, *key)?))).transpose()
            })?;
            let Some((key, last, mut events)) = step else { return Ok(Page { events: found, next: None }) };
            events.retain(|event| ids.contains(&event.id) && filter.matches(event));
            match order {
                Order::OldestFirst => ids.start = last.successor(),
                Order::NewestFirst => {
                    ids.end = key;
                    events.reverse();
                }
            }
            found.extend(events);
            // One more than was asked for shows that there is a next page.
            if found.len() > limit {
                found.truncate(limit);
                return Ok(Page { next: found.last().map(|event| event.id), events: found });
            }
            if ids.is_empty() {
                return Ok(Page { events: found, next: None });
            }
        }
        let next = if order == Order::OldestFirst { ids.start.predecessor() } else { ids.end };
        Ok(Page { events: found, next: Some(next) })
    }

    pub(super) fn traffic(&self, start: Timestamp, period: Duration, count: usize) -> Result<Vec<[u64; 6]>> {
        let mut periods = vec![[0; 6]; count];
        let period_of = |id: EventId| {
            (id.time() >= start).then(|| (id.time().since(start).as_millis() / period.as_millis().max(1)) as usize)
        };
        // Only a page that straddles two periods has to be read.
        let straddling = self.read(|opened| {
            let first = pages::covering(&opened.directory, EventId::first_at(start)).unwrap_or_default();
            let mut straddling = Vec::new();
            for (key, summary) in opened.directory.range(first..) {
                if period_of(*key) != period_of(summary.last) {
                    straddling.push(*key);
                } else if let Some(counts) = period_of(*key).and_then(|index| periods.get_mut(index)) {
                    counts.iter_mut().zip(summary.statuses).for_each(|(total, more)| *total += u64::from(more));
                }
            }
            Ok(straddling)
        })?;
        for key in straddling {
            let events =
                self.read(
                    |opened| if opened.directory.contains_key(&key) { self.page(opened, key) } else { Ok(Vec::new()) },
                )?;
            for event in events {
                if let Some(counts) = period_of(event.id).and_then(|index| periods.get_mut(index)) {
                    counts[event.status() as usize] += 1;
                }
            }
        }
        Ok(periods)
    }

    /// A part that cannot be read has been reported, and counts as missing.
    pub(super) fn part(&self, id: EventId, part: Part) -> Result<Option<Bytes>> {
        match self.read(|opened| opened.disk.get_chunked(&keys::part(id, part))) {
            Err(Error::Damaged(_)) => Ok(None),
            other => other,
        }
    }

    pub(super) fn attempts(&self, id: EventId) -> Result<Vec<(u32, Bytes)>> {
        self.read(|opened| {
            let range = keys::part(id, Part::FIRST_ATTEMPT)..keys::of_event(keys::PARTS, id.successor());
            // An attempt always fits in one chunk.
            let attempt = |(key, chunk): (sled::IVec, sled::IVec)| {
                Some((Part::delivery_of(keys::part_code(&key)?), Bytes::copy_from_slice(chunk.get(2..)?)))
            };
            Ok(opened.disk.tree.range(range).map_while(|stored| stored.ok()).filter_map(attempt).collect())
        })
    }

    pub(super) fn markers(&self, cursor: &[u8]) -> Result<(Vec<Marker>, Option<Vec<u8>>)> {
        self.read(|opened| {
            let (mut found, mut next) = (Vec::new(), None);
            for stored in opened.disk.tree.range([&[keys::MARKERS], cursor].concat()..vec![keys::MARKERS + 1]).take(32)
            {
                let (key, block) = stored?;
                found.extend(markers::decode_block(&block)?);
                next = Some([&key[1..], &[0]].concat());
            }
            Ok((found, next))
        })
    }

    pub(super) fn documents(&self, prefix: &str, before: Option<&str>, limit: usize) -> Result<Vec<(String, Bytes)>> {
        let end = end_of_prefix(prefix);
        let range = keys::document(prefix)..keys::document(before.map_or(&end, |before| before.clamp(prefix, &end)));
        let document = |stored: sled::Result<(sled::IVec, sled::IVec)>| {
            let (key, value) = stored?;
            Ok((String::from_utf8_lossy(&key[1..]).into_owned(), Bytes::from_owner(value)))
        };
        self.read(|opened| opened.disk.tree.range(range).rev().take(limit).map(document).collect())
    }

    /// Claims from the queue on disk. Live deliveries due after `live_until` are left.
    pub(super) fn claim(&self, upstream: &str, limit: usize, bulk_first: bool, live_until: Timestamp) -> Result<Claim> {
        let (mut jobs, now) = (Vec::new(), Timestamp::now());
        for bulk in [bulk_first, !bulk_first] {
            let until = if bulk { now } else { live_until.min(now) };
            if jobs.len() < limit && self.queues.with(upstream, |queue| queue.next_due[usize::from(bulk)] <= until) {
                match self.read(|opened| self.claim_class(opened, upstream, bulk, until, limit, &mut jobs)) {
                    Err(error) if jobs.is_empty() => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(Claim { jobs, wait: self.queues.with(upstream, |queue| queue.wait(now)) })
    }

    fn claim_class(
        &self,
        opened: &Opened,
        upstream: &str,
        bulk: bool,
        until: Timestamp,
        limit: usize,
        jobs: &mut Vec<Job>,
    ) -> Result<()> {
        let class = usize::from(bulk);
        self.queues.with(upstream, |queue| queue.written_due[class] = Timestamp::NEVER);
        let (mut next_due, mut page) = (Timestamp::NEVER, (None, Vec::new()));
        for key in opened.disk.keys(&keys::queue(upstream, bulk)) {
            let key = key?;
            let Some(keys::Queued { due, id, index, .. }) = keys::parse_queued(&key) else { continue };
            if self
                .queues
                .with(upstream, |queue| queue.claimed.contains(&(id, index)) || queue.embargoed.contains(&(id, index)))
            {
                continue;
            }
            if due > until || jobs.len() == limit {
                next_due = due;
                break;
            }
            let covering = pages::covering(&opened.directory, id);
            if page.0 != covering {
                page = (covering, covering.map_or(Ok(Vec::new()), |key| self.page(opened, key))?);
            }
            let job = pages::find(&page.1, id).and_then(|event| {
                let stored =
                    (event.body_size <= INLINE_BODY).then(|| opened.disk.get_chunked(&keys::part(id, Part::Request)));
                let request = stored.and_then(|stored| record::decode_request(&stored.ok()??).ok());
                Job::new(event, index, request.map(|(_, request)| Arc::new(request)))
            });
            match job {
                Some(job) => {
                    self.queues.with(upstream, |queue| queue.claimed.insert((id, index)));
                    jobs.push(job);
                }
                None => self.found_damage.store(true, Ordering::Relaxed),
            }
        }
        self.queues.with(upstream, |queue| queue.next_due[class] = next_due.min(queue.written_due[class]));
        Ok(())
    }
}
