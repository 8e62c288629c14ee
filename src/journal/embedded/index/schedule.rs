//! Which deliveries may be claimed, and in what order.
//!
//! Each upstream has four queues: live and bulk, each for deliveries that are due at once, by
//! turn or position, and for retries, by due time. A delivery under `order_by` also stands in the line of
//! its key, and is in a queue only while it is the head of that line.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    disk::Disk,
    keys::{self, Key},
    table::Table,
};
use crate::{
    event::{Delivery, DeliveryId, DeliveryState, Due, EventId, Priority, Timestamp},
    journal::{Result, error::damaged},
};

/// Set in the rank of a delivery that has a turn, so that it sorts after those ranked by position.
const AFTER_POSITIONS: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timing {
    AtOnce,
    Timed,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueueName {
    pub upstream: Arc<str>,
    pub priority: Priority,
    pub timing: Timing,
}

/// A place in one queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueueKey {
    /// A position, a turn, or a due time in milliseconds.
    rank: u64,
    pub id: DeliveryId,
}

/// What a frame has done to the queues, in the end. A key that is in its queue may be claimed.
pub type QueueChanges = BTreeMap<(QueueName, QueueKey), Presence>;

#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Queued,
    Gone,
}

/// Where a pending delivery stands.
#[derive(PartialEq)]
pub struct Standing {
    upstream: Arc<str>,
    line: Option<LinePlace>,
    member: Member,
}

#[derive(Clone, Copy, PartialEq)]
struct LinePlace {
    key: u64,
    position: u64,
}

/// What a line keeps of each delivery, to queue it when it becomes the head.
#[derive(Clone, Copy, PartialEq)]
struct Member {
    /// `None` while it is held.
    queue: Option<(Priority, Timing)>,
    key: QueueKey,
}

pub struct Schedule<'a> {
    pub disk: &'a Disk,
    pub table: &'a mut Table,
    pub changes: &'a mut QueueChanges,
}

impl QueueName {
    fn prefix(&self) -> Key {
        let mut key = Vec::with_capacity(self.upstream.len() + 3 + QueueKey::SIZE);
        key.push(keys::QUEUES);
        key.extend(self.upstream.as_bytes());
        key.extend([0, queue_code(Some((self.priority, self.timing)))]);
        key
    }

    fn key(&self, place: QueueKey) -> Key {
        let mut key = self.prefix();
        place.append_to(&mut key);
        key
    }

    /// The last `limit` keys, last first.
    pub(super) fn read_end(
        &self,
        disk: &Disk,
        table: &Table,
        limit: usize,
    ) -> Result<Vec<QueueKey>> {
        let found = table.last(disk, self.prefix()..keys::end_of(&self.prefix()), limit)?;
        found.iter().map(|(key, _)| QueueKey::ending(key)).collect()
    }

    /// The first `limit` keys at or after `from`.
    pub(super) fn read(
        &self,
        disk: &Disk,
        table: &Table,
        from: QueueKey,
        limit: usize,
    ) -> Result<Vec<QueueKey>> {
        let found = table.first(disk, self.key(from)..keys::end_of(&self.prefix()), limit)?;
        found.iter().map(|(key, _)| QueueKey::ending(key)).collect()
    }
}

const QUEUES: [Option<(Priority, Timing)>; 5] = [
    Some((Priority::Live, Timing::AtOnce)),
    Some((Priority::Live, Timing::Timed)),
    Some((Priority::Bulk, Timing::AtOnce)),
    Some((Priority::Bulk, Timing::Timed)),
    None,
];

fn queue_code(queue: Option<(Priority, Timing)>) -> u8 {
    QUEUES.iter().take_while(|known| **known != queue).count() as u8
}

impl QueueKey {
    pub fn before_turns() -> Self {
        Self {
            rank: AFTER_POSITIONS,
            ..Self::default()
        }
    }

    /// For a key after [`before_turns`](Self::before_turns).
    pub fn turn(&self) -> u64 {
        self.rank & !AFTER_POSITIONS
    }

    const SIZE: usize = 28;

    /// For a key of a [`Timing::Timed`] queue.
    pub fn due(self) -> Timestamp {
        Timestamp::from_millis(self.rank as i64)
    }

    fn append_to(self, bytes: &mut Vec<u8>) {
        bytes.extend(self.rank.to_be_bytes());
        bytes.extend(self.id.event.to_bytes());
        bytes.extend(self.id.number.to_be_bytes());
    }

    /// Reads the one that `bytes` end with.
    pub(super) fn ending(bytes: &[u8]) -> Result<Self> {
        let read = || {
            let (rest, number) = bytes.split_last_chunk()?;
            let (rest, event) = rest.split_last_chunk()?;
            let id = DeliveryId {
                event: EventId::from_bytes(*event),
                number: u32::from_be_bytes(*number),
            };
            let rank = u64::from_be_bytes(*rest.last_chunk()?);
            Some(Self { rank, id })
        };
        read().ok_or_else(|| damaged("a key of a queue is cut short"))
    }
}

impl Member {
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = vec![queue_code(self.queue)];
        self.key.append_to(&mut bytes);
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let queue = bytes.first().and_then(|code| QUEUES.get(*code as usize));
        Ok(Self {
            queue: *queue.ok_or_else(|| damaged("a line names no queue"))?,
            key: QueueKey::ending(bytes)?,
        })
    }
}

impl Standing {
    /// `None` unless the delivery is pending.
    pub fn of(event: EventId, delivery: &Delivery) -> Option<Self> {
        let (timing, rank) = match delivery.state {
            DeliveryState::Waiting(due) | DeliveryState::Leased(due) => match due {
                Due::Now if delivery.turn > 0 => {
                    (Some(Timing::AtOnce), AFTER_POSITIONS | delivery.turn)
                }
                Due::Now => (Some(Timing::AtOnce), delivery.position),
                Due::At(time) => (Some(Timing::Timed), time.millis().unsigned_abs()),
            },
            DeliveryState::Held(_) => (None, delivery.position),
            _ => return None,
        };
        let id = DeliveryId {
            event,
            number: delivery.number,
        };
        Some(Self {
            upstream: delivery.upstream.clone(),
            line: delivery.order_key.map(|key| LinePlace {
                key,
                position: delivery.position,
            }),
            member: Member {
                queue: timing.map(|timing| (delivery.priority, timing)),
                key: QueueKey { rank, id },
            },
        })
    }

    fn line_key(&self, prefix: u8, place: LinePlace) -> Key {
        let upstream = self.upstream.as_bytes();
        [&[prefix], upstream, &[0], &place.key.to_be_bytes()].concat()
    }

    fn member_key(&self, place: LinePlace) -> Key {
        let mut key = self.line_key(keys::LINES, place);
        key.extend(place.position.to_be_bytes());
        key
    }
}

impl Schedule<'_> {
    /// A delivery that stays where it was is noted as changed all the same, since whoever has it
    /// at hand has an old state of it.
    pub fn change(&mut self, from: Option<Standing>, to: Option<Standing>) -> Result<()> {
        match (from, to) {
            (Some(from), Some(to)) if from.line == to.line => self.stay(&from, &to),
            (from, to) => {
                if let Some(from) = from {
                    self.leave(&from)?;
                }
                if let Some(to) = to {
                    self.enter(&to)?;
                }
                Ok(())
            }
        }
    }

    fn stay(&mut self, from: &Standing, to: &Standing) -> Result<()> {
        if let Some(place) = to.line {
            self.table.put(to.member_key(place), &to.member.to_bytes());
            if self.head(to, place)? != Some(place.position) {
                return Ok(());
            }
        }
        self.dequeue(&from.upstream, from.member);
        self.enqueue(&to.upstream, to.member);
        Ok(())
    }

    fn enter(&mut self, standing: &Standing) -> Result<()> {
        let Some(place) = standing.line else {
            self.enqueue(&standing.upstream, standing.member);
            return Ok(());
        };
        let member = standing.member.to_bytes();
        self.table.add(standing.member_key(place), &member);
        let head_key = standing.line_key(keys::HEADS, place);
        match self.head(standing, place)? {
            Some(head) if head < place.position => return Ok(()),
            // Only recovery meets a line's deliveries out of order.
            Some(position) => {
                let displaced = standing.member_key(LinePlace { position, ..place });
                if let Some(member) = self.table.get(self.disk, &displaced)? {
                    self.dequeue(&standing.upstream, Member::from_bytes(&member)?);
                }
                self.table.put(head_key, &place.position.to_be_bytes());
            }
            None => self.table.add(head_key, &place.position.to_be_bytes()),
        }
        self.enqueue(&standing.upstream, standing.member);
        Ok(())
    }

    fn leave(&mut self, standing: &Standing) -> Result<()> {
        let Some(place) = standing.line else {
            self.dequeue(&standing.upstream, standing.member);
            return Ok(());
        };
        self.table.remove(standing.member_key(place));
        if self.head(standing, place)? == Some(place.position) {
            self.dequeue(&standing.upstream, standing.member);
            self.advance(standing, place)?;
        }
        Ok(())
    }

    /// Makes the delivery after `place` the head of its line.
    fn advance(&mut self, standing: &Standing, place: LinePlace) -> Result<()> {
        let head_key = standing.line_key(keys::HEADS, place);
        let end = keys::end_of(&standing.line_key(keys::LINES, place));
        let behind = standing.member_key(place)..end;
        match self.table.first(self.disk, behind, 1)?.pop() {
            Some((key, member)) => {
                self.table
                    .put(head_key, &key[key.len().saturating_sub(8)..]);
                self.enqueue(&standing.upstream, Member::from_bytes(&member)?);
            }
            None => self.table.remove(head_key),
        }
        Ok(())
    }

    fn head(&self, standing: &Standing, place: LinePlace) -> Result<Option<u64>> {
        let key = standing.line_key(keys::HEADS, place);
        let stored = self.table.get(self.disk, &key)?;
        Ok(stored.and_then(|bytes| bytes.first_chunk().copied().map(u64::from_be_bytes)))
    }

    fn enqueue(&mut self, upstream: &Arc<str>, member: Member) {
        if let Some(queue) = member.queue_name(upstream) {
            self.table.add(queue.key(member.key), &[]);
            self.changes.insert((queue, member.key), Presence::Queued);
        }
    }

    fn dequeue(&mut self, upstream: &Arc<str>, member: Member) {
        if let Some(queue) = member.queue_name(upstream) {
            self.table.remove(queue.key(member.key));
            self.changes.insert((queue, member.key), Presence::Gone);
        }
    }
}

impl Member {
    fn queue_name(self, upstream: &Arc<str>) -> Option<QueueName> {
        let (priority, timing) = self.queue?;
        Some(QueueName {
            upstream: upstream.clone(),
            priority,
            timing,
        })
    }
}
