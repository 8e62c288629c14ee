//! Damage that sled's own checksums cannot see, made by writing to the tree behind the journal's back.

use std::{path::Path, sync::Arc, time::Duration};

use super::{disk, keys};
use crate::{
    event::{Event, EventId, Plan, Request, Status, Timestamp},
    journal::{Admission, Error, Filter, Journal, Limits, NewEvent, Order, ledger::Part},
};

const COUNT: usize = 100;

/// sled's threads let go of its file a moment after it is dropped.
async fn eventually<T, E: std::fmt::Debug>(mut open: impl AsyncFnMut() -> Result<T, E>) -> T {
    for _ in 0..3000 {
        if let Ok(opened) = open().await {
            return opened;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    open().await.unwrap()
}

fn limits() -> Limits {
    Limits { retention: Duration::MAX, dead_retention: Duration::MAX, max_size: u64::MAX, min_free: 0 }
}

/// Stores pending events, then lets `damage` at the closed journal.
async fn damaged(folder: &Path, damage: impl FnOnce(&sled::Db, &[EventId])) -> (Journal, Vec<EventId>) {
    let (journal, mut ids) = (Journal::open_sled(folder, limits()).await.unwrap(), Vec::new());
    for number in 0..COUNT {
        let (id, request) = (EventId::generate(), Request::for_tests(number.to_string().as_bytes()));
        let event = Event::arrived(id, "route".into(), &request, Timestamp::now());
        let plans = vec![Plan { upstream: "app".into(), ..Plan::default() }];
        journal.append(NewEvent::accepted(event, Arc::new(request), Admission::default(), plans.into())).await.unwrap();
        ids.push(id);
    }
    journal.close().await;
    let (disk, durability, commits) = eventually(async || disk::open(folder, false)).await;
    damage(&disk.tree, &ids);
    durability.sync(&disk, commits).unwrap();
    drop(disk);
    (eventually(async || Journal::open_sled(folder, limits()).await).await, ids)
}

fn flip_a_bit(tree: &sled::Db, prefix: &[u8]) {
    let (key, value) = tree.scan_prefix(prefix).next().unwrap().unwrap();
    let mut value = value.to_vec();
    value[10] ^= 1;
    tree.insert(key, value).unwrap();
}

async fn claim_all(journal: &Journal) -> Vec<EventId> {
    journal.claim(&"app".into(), 2 * COUNT, false).await.unwrap().jobs.iter().map(|job| job.id).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_request_is_an_error_for_that_event_alone() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, ids) = damaged(folder.path(), |tree, ids| flip_a_bit(tree, &keys::part(ids[7], Part::Request))).await;
    assert!(matches!(journal.request(ids[7]).await, Err(Error::Damaged(_))));
    assert_eq!(journal.request(ids[8]).await.unwrap().body, "8");
    assert_eq!(claim_all(&journal).await, ids);
    journal.close().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn events_in_a_damaged_page_are_salvaged_as_dead_and_the_rest_flow() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, ids) = damaged(folder.path(), |tree, _| flip_a_bit(tree, &[keys::PAGES])).await;
    let dead = Filter { status: Some(Status::Dead), ..Filter::default() };
    let salvaged = eventually(async || {
        journal.event(ids[0]).await?;
        let page = journal.list(&dead, None, Order::OldestFirst, None, COUNT).await?;
        if page.events.is_empty() { Err(Error::Full) } else { Ok(page.events) }
    });
    let salvaged: Vec<_> = salvaged.await.iter().map(|event| event.id).collect();
    assert_eq!([&salvaged[..], &claim_all(&journal).await].concat(), ids);
    assert_eq!(salvaged.len(), super::pages::PAGE_SIZE);
    assert_eq!(journal.request(ids[0]).await.unwrap().body, "0");
    assert_eq!(journal.tallies().await.unwrap().events(Status::Pending) as usize, COUNT - salvaged.len());
    journal.close().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn damaged_indexes_are_rebuilt_with_nothing_lost() {
    for prefix in [keys::META, &[keys::SUMMARIES]] {
        let folder = tempfile::tempdir().unwrap();
        let (journal, ids) = damaged(folder.path(), |tree, _| flip_a_bit(tree, prefix)).await;
        assert_eq!(claim_all(&journal).await, ids);
        assert_eq!(journal.tallies().await.unwrap().events(Status::Pending), COUNT as u64);
        journal.close().await;
    }
}
