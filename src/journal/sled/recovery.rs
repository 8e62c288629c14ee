//! Brings an opened journal to a known state, and rebuilds it after damage.

use serde::{Deserialize, Serialize};

use super::{
    disk::{Disk, Writes},
    keys,
    pages::{self, Directory, PAGE_SIZE, Summary},
};
use crate::{
    event::{Disposition, Event, EventId, Status},
    journal::{
        Error, Result, Tallies,
        ledger::{Part, Slot},
        record,
    },
};

/// Rewritten with every commit.
#[derive(Default, Serialize, Deserialize)]
pub struct Meta {
    pub commits: u64,
    /// The last position given to a delivery in line.
    pub position: u64,
    /// From this event on, pending deliveries may lack their queue keys.
    pub floor: Option<EventId>,
    /// Set for as long as a rebuild is under way, so that a crash starts it again.
    pub rebuilding: bool,
    pub tallies: Tallies,
}

impl Meta {
    pub fn write(&self, writes: &mut Writes) {
        writes.put_chunked(keys::META, &record::encode(self));
    }
}

/// Applies writes in bounded batches. For work that can simply be done again after a crash.
struct Trickle<'d> {
    disk: &'d Disk,
    writes: Writes,
}

impl Trickle<'_> {
    fn writes(&mut self) -> Result<&mut Writes> {
        if self.writes.0.len() >= 1024 {
            self.finish()?;
        }
        Ok(&mut self.writes)
    }

    fn finish(&mut self) -> Result<()> {
        self.disk.apply(std::mem::take(&mut self.writes))
    }

    fn enqueue(&mut self, event: &Event, with_lines: bool) -> Result<()> {
        for (index, delivery) in (0..).zip(&event.deliveries) {
            let Some(slot) = Slot::of(delivery) else { continue };
            let key = keys::queued(&delivery.upstream, slot, event.id, index);
            match slot.place {
                None => self.writes()?.put(key, &[]),
                Some(place) if with_lines => self.writes()?.put(keys::in_line(&delivery.upstream, place), &key),
                Some(_) => {}
            }
        }
        Ok(())
    }
}

/// `recorded_commits` is how many commits are known to have been acknowledged.
pub fn recover(disk: &Disk, recorded_commits: u64, rebuild_anyway: bool) -> Result<(Meta, Directory)> {
    let mut trickle = Trickle { disk, writes: Writes::default() };
    let mut meta = match disk.get_chunked(keys::META)?.map(|stored| record::decode(&stored)) {
        None => Meta::default(),
        Some(Err(Error::Damaged(_))) => Meta { commits: recorded_commits, rebuilding: true, ..Meta::default() },
        Some(meta) => meta?,
    };
    if meta.commits < recorded_commits {
        return Err(Error::Damaged(format!(
            "{recorded_commits} groups of writes were acknowledged, and only the first {} can be read. \
             To go on with those, remove the file `commits` from the folder",
            meta.commits
        )));
    }
    if meta.commits == 0 {
        keys::spacers().for_each(|key| trickle.writes.put(key, &[]));
    }

    let directory = read_directory(disk).and_then(|directory| {
        let counted = |status| directory.values().map(|summary| summary.count(status)).sum::<u64>();
        match Status::ALL.into_iter().all(|status| counted(status) == meta.tallies.events(status)) {
            true => Ok(directory),
            false => Err(record::damaged("the pages of events do not add up to the recorded totals")),
        }
    });
    let requeued = directory.and_then(|directory| {
        let first = meta.floor.map(|floor| pages::covering(&directory, floor).unwrap_or(floor));
        let suspect = first.into_iter().flat_map(|first| directory.range(first..));
        for (key, _) in suspect.filter(|(_, summary)| summary.count(Status::Pending) > 0) {
            pages::read(disk, *key)?.iter().try_for_each(|event| trickle.enqueue(event, false))?;
        }
        Ok(directory)
    });
    trickle.finish()?;
    let directory = match requeued {
        Ok(directory) if !meta.rebuilding && !rebuild_anyway => directory,
        // What sled itself cannot read, it cannot overwrite either. The rest must still flow.
        Ok(directory) if !meta.rebuilding && !is_readable(disk) => directory,
        Ok(_) | Err(Error::Damaged(_)) => rebuild(disk, &mut meta)?,
        Err(error) => return Err(error),
    };
    meta.floor = None;
    Ok((meta, directory))
}

fn read_directory(disk: &Disk) -> Result<Directory> {
    let entry = |stored: sled::Result<(sled::IVec, sled::IVec)>| {
        let (key, summary) = stored?;
        Ok((keys::event_of(&key).unwrap_or_default(), record::decode::<Summary>(&summary)?))
    };
    disk.tree.scan_prefix([keys::SUMMARIES]).map(entry).collect()
}

fn is_readable(disk: &Disk) -> bool {
    disk.keys(&[]).all(|key| key.is_ok())
}

/// Makes everything that is derived from the pages afresh, and gives a state to each request that has none.
fn rebuild(disk: &Disk, meta: &mut Meta) -> Result<Directory> {
    tracing::warn!("rebuilding the journal's indexes after finding damage");
    let mut trickle = Trickle { disk, writes: Writes::default() };
    (meta.rebuilding, meta.tallies) = (true, Tallies::default());
    meta.write(&mut trickle.writes);
    trickle.finish()?;
    for key in [keys::LINES, keys::QUEUE, keys::SUMMARIES].into_iter().flat_map(|prefix| disk.keys(&[prefix])) {
        trickle.writes()?.remove(key?.to_vec());
    }
    trickle.finish()?;

    let mut starts = vec![EventId::MIN];
    for key in disk.keys(&[keys::PAGES]) {
        starts.extend(keys::event_of(&key?).filter(|start| Some(start) != starts.last()));
    }
    let mut directory = Directory::new();
    for (index, &start) in starts.iter().enumerate() {
        let mut events = surviving(disk, start, trickle.writes()?)?;
        salvage(disk, start..starts.get(index + 1).copied().unwrap_or(EventId::MAX), &mut events)?;
        for event in &events {
            meta.tallies.count(event, 1);
            let positions = event.deliveries.iter().filter_map(|delivery| Some(delivery.place?.position));
            meta.position = positions.fold(meta.position, u64::max);
            trickle.enqueue(event, true)?;
        }
        // In one batch, so that a crash cannot leave an event in two pages or in none.
        let writes = trickle.writes()?;
        writes.remove_prefix(disk, &keys::of_event(keys::PAGES, start))?;
        for (number, page) in events.chunks(PAGE_SIZE).enumerate() {
            let key = if number == 0 { start } else { page[0].id };
            directory.insert(key, pages::write(writes, key, page));
        }
    }
    trickle.finish()?;

    let mut line = Vec::new();
    for stored in disk.tree.scan_prefix([keys::LINES]) {
        let (key, queued) = stored?;
        if keys::line_of(&key) != line {
            line = keys::line_of(&key).to_vec();
            trickle.writes()?.put(queued.to_vec(), &[]);
        }
    }
    trickle.finish()?;
    meta.rebuilding = false;
    Ok(directory)
}

/// A page's events, or none if it is damaged, in which case its bytes are set aside.
fn surviving(disk: &Disk, start: EventId, writes: &mut Writes) -> Result<Vec<Event>> {
    let stored = match disk.get_chunked(&keys::of_event(keys::PAGES, start)) {
        Ok(Some(stored)) => stored,
        Ok(None) | Err(Error::Damaged(_)) => return Ok(Vec::new()),
        Err(error) => return Err(error),
    };
    record::decode(&stored).or_else(|error| {
        let Error::Damaged(_) = error else { return Err(error) };
        writes.put_chunked(&keys::of_event(keys::SET_ASIDE, start), &stored);
        Ok(Vec::new())
    })
}

fn salvage(disk: &Disk, ids: std::ops::Range<EventId>, events: &mut Vec<Event>) -> Result<()> {
    let mut last = None;
    for key in disk.tree.range(keys::of_event(keys::PARTS, ids.start)..keys::of_event(keys::PARTS, ids.end)).keys() {
        let Some(id) = keys::event_of(&key?).filter(|id| last.replace(*id) != Some(*id)) else { continue };
        let Err(index) = events.binary_search_by_key(&id, |event| event.id) else { continue };
        let Ok(Some(stored)) = disk.get_chunked(&keys::part(id, Part::Request)) else { continue };
        let Ok((route, request)) = record::decode_request(&stored) else { continue };
        tracing::error!(event = %id, route, "an event's state was lost to damage; it is kept as dead and can be replayed");
        let event = Event {
            disposition: Disposition::Salvaged,
            reason: Some("its state was lost to damage in the journal; it may or may not have been delivered".into()),
            stored_size: stored.len() as u64,
            changed_at: crate::event::Timestamp::now(),
            ..Event::arrived(id, route.into(), &request, id.time())
        };
        events.insert(index, event);
    }
    Ok(())
}
