//! Applies a group of writes in order.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use hashbrown::HashMap;

use super::{
    Admission, Comparison, Draft, ImportedEvent, Likeness, NewEvent, Op, Outcome, Replay,
    draft::Moment, markers::Markers, moves, records, replay, settle,
};
use crate::{
    event::{
        BodyKept, DeadCause, Delivery, DeliveryId, DeliveryState, DeliveryTotals, Disposition, Due,
        Event, EventId, Marker, MarkerKey, Status, Timestamp,
    },
    journal::{Next, Settlement, WholeEvent, claim::Holder, context::Context, part::Part},
};

/// What a store has loaded for a group.
#[derive(Default)]
pub struct Loaded {
    /// Bytes left under `max_size`.
    pub room: u64,
    /// The last position given to a delivery.
    pub last_position: u64,
    pub markers: Vec<Marker>,
    pub events: Vec<WholeEvent>,
    /// The tokens of the leases on the deliveries that results have come for.
    pub leases: HashMap<DeliveryId, i64>,
    /// Those of them that are still running, in a store where an extension can overtake a lapse.
    pub unexpired: HashSet<DeliveryId>,
}

pub struct Ledger {
    moment: Moment,
    room: u64,
    /// Boxed, because a draft is large and leaves the map while it is changed.
    drafts: HashMap<EventId, Box<Draft>>,
    markers: Markers,
    leases: HashMap<DeliveryId, i64>,
    unexpired: HashSet<DeliveryId>,
    effects: Effects,
}

/// The difference that a group of writes makes.
#[derive(Default)]
pub struct Effects {
    /// By ID.
    #[expect(clippy::vec_box, reason = "they are boxed already, and large to move")]
    pub drafts: Vec<Box<Draft>>,
    /// In order: a later write to a marker replaces an earlier one.
    pub markers: Vec<(MarkerKey, Option<Marker>)>,
    /// By upstream. A delivery that is still waiting may now be claimed again.
    pub ended_leases: Vec<(Arc<str>, DeliveryId)>,
}

impl Ledger {
    pub fn new(loaded: Loaded) -> Self {
        let events = loaded.events.into_iter();
        Self {
            moment: Moment {
                now: Timestamp::now(),
                last_position: loaded.last_position,
            },
            room: loaded.room,
            markers: Markers::new(loaded.markers),
            drafts: events
                .map(|stored| (stored.event.id, Box::new(Draft::of_stored(stored))))
                .collect(),
            leases: loaded.leases,
            unexpired: loaded.unexpired,
            effects: Effects::default(),
        }
    }

    pub fn apply(&mut self, op: &Op) -> Outcome {
        match op {
            Op::Append(new, comparison) => self.append(new, *comparison),
            Op::Spend(signature) => {
                self.markers.spend_on_refused(*signature);
                Outcome::Done(1)
            }
            Op::Settle(settlement) => self.settle(settlement),
            Op::Replay(event, replay) => {
                self.with_event(event.id, |ledger, draft| ledger.replay(draft, replay))
            }
            Op::Move(event, moving) => self.with_event(event.id, |ledger, draft| {
                Outcome::Done(moves::apply(draft, moving, &mut ledger.moment))
            }),
            Op::Hasten(event, by) => self.with_event(event.id, |ledger, draft| {
                Outcome::Done(draft.hasten(*by, ledger.moment.now))
            }),
            Op::Cancel { event, upstream } => self.with_event(event.id, |ledger, draft| {
                ledger.cancel(draft, upstream.as_ref())
            }),
            Op::Release { event, numbers } => {
                self.with_event(*event, |ledger, draft| ledger.release(draft, numbers))
            }
            Op::Erase(event) => self.with_event(event.id, |ledger, draft| {
                draft.is_erased = true;
                ledger.remove(draft)
            }),
            Op::Bookmark(event, name) => self.with_event(*event, |_, draft| {
                draft.event.bookmark = name.clone();
                draft.is_amended = true;
                Outcome::Done(1)
            }),
            Op::Expire {
                event,
                unchanged_since,
            } => self.with_event(event.id, |ledger, draft| {
                ledger.expire(draft, *unchanged_since)
            }),
            Op::Rewrite(event, rewrite) => {
                self.with_event(event.id, |_, draft| records::rewrite(draft, rewrite))
            }
            Op::DropBody(event, head) => {
                self.with_event(event.id, |_, draft| records::drop_body(draft, head))
            }
            Op::Import(imported) => self.import(imported),
            Op::ImportAttempts { event, records } => {
                self.with_event(*event, |_, draft| import_attempts(draft, records))
            }
            Op::ImportMarkers(markers) => {
                for marker in markers {
                    self.markers.add(*marker);
                }
                Outcome::Done(markers.len())
            }
            Op::Requeue(delivery) => self.with_event(delivery.event, |ledger, draft| {
                ledger.requeue(draft, delivery.number)
            }),
        }
    }

    pub fn finish(mut self, context: &Context) -> Effects {
        let keyring = context.keyring.load();
        self.effects.markers = self.markers.changes;
        self.effects.drafts.reserve_exact(self.drafts.len());
        for mut draft in self.drafts.into_values() {
            if draft.is_changed() && (draft.before.is_some() || !draft.is_removed) {
                if draft.event.is_body_due_to_go() {
                    context.note_due_body(draft.event.id);
                }
                records::conceal(&mut draft, &keyring);
                self.effects.drafts.push(draft);
            }
        }
        self.effects
            .drafts
            .sort_unstable_by_key(|draft| draft.event.id);
        self.effects
    }

    /// Whether [`finish`](Self::finish) may encrypt enough to hold up a thread.
    pub fn is_slow_to_finish(&self, context: &Context) -> bool {
        const SLOW_SIZE: u64 = 1 << 20;
        let sizes = self.drafts.values().map(|draft| draft.event.stored_size());
        context.keyring.load().current().is_some() && sizes.sum::<u64>() > SLOW_SIZE
    }

    fn with_event(
        &mut self,
        id: EventId,
        change: impl FnOnce(&mut Self, &mut Draft) -> Outcome,
    ) -> Outcome {
        let Some(mut draft) = self.drafts.remove(&id) else {
            return Outcome::Missing;
        };
        let changed_at = draft.event.changed_at;
        let outcome = if draft.is_removed {
            Outcome::Missing
        } else {
            change(self, &mut draft)
        };
        // After a restart, only this shows that the clock has stepped back under the event's retries.
        if !draft.is_hastened && draft.event.status() == Status::Pending {
            draft.event.changed_at = draft.event.changed_at.max(changed_at);
        }
        self.drafts.insert(id, draft);
        outcome
    }

    fn append(&mut self, new: &NewEvent, comparison: Comparison) -> Outcome {
        if let (Comparison::Ask, Some(admission)) = (comparison, &new.admission)
            && let Some(original) = self.markers.holders(&new.event, admission).original()
        {
            return Outcome::Resembles(original);
        }
        // Unverified requests have a store of their own.
        if new.admission.is_some() || new.event.verified {
            let Some(room) = self.room.checked_sub(new.size()) else {
                return Outcome::Full;
            };
            self.room = room;
        }
        let mut draft = Box::new(Draft::new(new.event.clone()));
        draft.records.insert(Part::Request, new.record.clone());
        let admission = new.admission.as_ref();
        let outcome =
            match admission.and_then(|admission| self.admit(&mut draft, admission, comparison)) {
                Some(of) => Outcome::Duplicate { of },
                None => self.add_deliveries(&mut draft, new),
            };
        self.drafts.insert(draft.event.id, draft);
        outcome
    }

    fn add_deliveries(&mut self, draft: &mut Draft, new: &NewEvent) -> Outcome {
        let plans = &new.plans.items;
        let mut parts = HashSet::new();
        for (number, item) in (0..).zip(plans) {
            let (plan, _) = item;
            let delivery = Delivery {
                repeats_part: plans.len() > 1 && !parts.insert((&plan.upstream, plan.part)),
                ..Delivery::planned(number, plan, self.moment.now)
            };
            draft.add_planned(delivery, item, &mut self.moment);
        }
        draft.put_head(new.plans.head.as_ref());
        Outcome::Done(plans.len())
    }

    /// Accepts the event, or returns the one that it is a duplicate of.
    fn admit(
        &mut self,
        draft: &mut Draft,
        admission: &Admission,
        comparison: Comparison,
    ) -> Option<EventId> {
        draft.is_amended = true;
        let event = &mut draft.event;
        event.verified = admission.verified;
        event.secret = admission.secret;
        event.is_unsigned = admission.is_unsigned;
        event.kind = admission.kind.clone();
        event.provider_id = admission.provider_id.clone();
        event.changed_at = self.moment.now;

        let mut holders = self.markers.holders(event, admission);
        let likeness = match comparison {
            Comparison::Made(with, likeness) if holders.original() == Some(with) => likeness,
            _ => Likeness::default(),
        };
        if holders.of_signature.is_some() {
            // A captured signature may have been put on any body.
            event.verified = false;
        } else {
            let superseded = holders.of_identity.take_if(|_| likeness.is_distinct);
            if let (Some(holder), Some(marker)) = (superseded, admission.identity) {
                self.with_event(holder, |_, draft| give_up_identity(draft, marker.key));
            }
            if let Some(signature) = admission.single_use {
                self.markers.spend_on_accepted(signature);
            }
        }
        let Some(original) = holders.original() else {
            event.disposition = Disposition::Accepted;
            event.reason = admission.forced.clone();
            event.marker = admission.identity;
            if let Some(marker) = admission.identity {
                self.markers.put(marker);
            }
            return None;
        };
        if event.disposition != Disposition::DuplicateOf(original) {
            event.disposition = Disposition::DuplicateOf(original);
            // A duplicate with a reason keeps its body.
            let is_in_doubt = !likeness.is_alike && event.body_kept == BodyKept::UntilDelivered;
            let doubt =
                is_in_doubt.then_some("it was not compared with its original, so its body is kept");
            event.reason = likeness.difference.or(doubt).map(Into::into);
        }
        if event.verified {
            self.with_event(original, |ledger, draft| {
                ledger.revive(draft, &admission.upstreams)
            });
        }
        Some(original)
    }

    /// Nothing of it will arrive, so a resend must not be taken for a duplicate.
    fn forget_identity(&mut self, draft: &mut Draft) {
        let Some(marker) = draft.event.marker.take() else {
            return;
        };
        draft.is_amended = true;
        // One that has expired may belong to a later event by now.
        if marker.expires > self.moment.now {
            self.markers.remove(marker.key);
        }
    }

    /// The provider has sent it again, so deliveries that had given up get another round. One
    /// that a rule failed on has no body to send, and one that was cancelled is not wanted.
    fn revive(&mut self, draft: &mut Draft, upstreams: &[Arc<str>]) -> Outcome {
        let gave_up = draft.numbers(|delivery| {
            matches!(delivery.state, DeliveryState::Dead { cause, .. } if cause == DeadCause::GaveUp) && upstreams.contains(&delivery.upstream) && !delivery.is_now_or_never()
        });
        for number in &gave_up {
            draft.restart(*number, &mut self.moment);
        }
        Outcome::Done(gave_up.len())
    }

    fn settle(&mut self, settlement: &Settlement) -> Outcome {
        let id = settlement.delivery;
        if settlement.is_lapse && self.unexpired.contains(&id) {
            return Outcome::Done(0);
        }
        let is_leased = self.leases.contains_key(&id);
        let has_lease = settlement.holder != Holder::Responder
            && self.leases.get(&id) == Some(&settlement.token);
        if !has_lease && matches!(settlement.holder, Holder::Consumer(_)) {
            // Its attempt has been recorded already, or as one that ran out of time.
            return Outcome::Done(0);
        }
        if has_lease {
            self.leases.remove(&id);
            let ended = (settlement.upstream.clone(), id);
            self.effects.ended_leases.push(ended);
        }
        self.with_event(id.event, |ledger, draft| {
            let Some(delivery) = draft.delivery(id.number) else {
                return Outcome::Missing;
            };
            let stands = delivery.round == settlement.round
                && match settlement.holder {
                    Holder::Lane | Holder::Consumer(_) => has_lease && delivery.is_pending(),
                    // If this result was slow to be stored, a lane may have given the delivery up.
                    Holder::Responder => {
                        settlement.next == Next::Delivered || delivery.is_reserved() && !is_leased
                    }
                };
            if let Some(reply) = &settlement.reply {
                settle::record_reply(draft, id.number, reply);
            }
            if let Some(attempt) = &settlement.attempt {
                settle::record_attempt(draft, id.number, attempt.clone());
            }
            if !stands {
                // Listed as changed, so that the store offers it again if it is waiting.
                draft.change(id.number, |_| {});
                return Outcome::Done(0);
            }
            settle::apply_result(draft, settlement, ledger.moment.now);
            if matches!(settlement.next, Next::Dead { cause, .. } if cause == DeadCause::Damaged) {
                ledger.forget_identity(draft);
            }
            Outcome::Done(1)
        })
    }

    fn replay(&mut self, draft: &mut Draft, replay: &Replay) -> Outcome {
        if draft.event.body_kept == BodyKept::NoLonger {
            return Outcome::Done(0);
        }
        let is_accepted = draft.event.disposition == Disposition::Accepted;
        match &replay.admission {
            Some(admission) if !is_accepted => {
                if let Some(of) = self.admit(draft, admission, Comparison::Skip) {
                    return Outcome::Duplicate { of };
                }
            }
            None if is_accepted => {}
            // Another write has changed the event since the replay read it.
            _ => return Outcome::Done(0),
        }
        Outcome::Done(replay::apply(draft, replay, &mut self.moment))
    }

    fn cancel(&mut self, draft: &mut Draft, upstream: Option<&Arc<str>>) -> Outcome {
        let chosen = draft.numbers(|delivery| {
            delivery.is_pending() && upstream.is_none_or(|name| *name == delivery.upstream)
        });
        let cancelled = DeliveryState::cancelled();
        for number in &chosen {
            draft.close(*number, cancelled.clone(), self.moment.now);
        }
        Outcome::Done(chosen.len())
    }

    fn release(&mut self, draft: &mut Draft, numbers: &[u32]) -> Outcome {
        let mut released = 0;
        for number in numbers {
            let state = draft.delivery(*number).map(|delivery| &delivery.state);
            if let Some(DeliveryState::Held(_)) = state {
                draft.change(*number, |held| {
                    held.state = DeliveryState::Waiting(Due::Now);
                });
                draft.event.changed_at = self.moment.now;
                released += 1;
            }
        }
        Outcome::Done(released)
    }

    fn expire(&mut self, draft: &mut Draft, unchanged_since: Timestamp) -> Outcome {
        // A delivery that this group has ended is still in its queue, and was not loaded for this.
        let is_idle = !draft.is_changed() && draft.event.status() != Status::Pending;
        if !is_idle || draft.event.bookmark.is_some() || draft.event.changed_at > unchanged_since {
            return Outcome::Done(0);
        }
        self.remove(draft)
    }

    fn remove(&mut self, draft: &mut Draft) -> Outcome {
        if draft.event.status() != Status::Delivered {
            self.forget_identity(draft);
        }
        draft.is_removed = true;
        Outcome::Done(1)
    }

    fn import(&mut self, imported: &ImportedEvent) -> Outcome {
        if self.drafts.contains_key(&imported.event.id) {
            return Outcome::Done(0);
        }
        let mut draft = Draft::new(Event {
            deliveries: DeliveryTotals::default(),
            ..imported.event.clone()
        });
        if let Some(marker) = imported.event.marker {
            self.markers.add(marker);
            // Another event may have had its identity here first.
            draft.event.marker = Some(marker).filter(|marker| self.markers.is_held_by(*marker));
        }
        for delivery in &imported.deliveries {
            draft.add(Delivery {
                position: self.moment.next_position(),
                ..delivery.clone()
            });
        }
        // The clock that it was exported under may have been ahead of this one.
        let ahead = imported.event.changed_at.since(self.moment.now);
        if !ahead.is_zero() {
            draft.hasten(ahead, self.moment.now);
        }
        draft.records.extend(imported.records.iter().cloned());
        self.drafts.insert(draft.event.id, Box::new(draft));
        Outcome::Done(1)
    }

    fn requeue(&mut self, draft: &mut Draft, number: u32) -> Outcome {
        let delivery = draft.delivery(number);
        if !delivery.is_some_and(|delivery| delivery.is_pending() && delivery.order_key.is_some()) {
            return Outcome::Done(0);
        }
        let position = self.moment.next_position();
        draft.change(number, |delivery| delivery.position = position);
        Outcome::Done(1)
    }
}

/// Another event holds the marker from now on, so that this one's end must not remove it.
fn give_up_identity(draft: &mut Draft, key: MarkerKey) -> Outcome {
    let given_up = draft.event.marker.take_if(|marker| marker.key == key);
    draft.is_amended |= given_up.is_some();
    Outcome::Done(usize::from(given_up.is_some()))
}

fn import_attempts(draft: &mut Draft, records: &[(Part, Bytes)]) -> Outcome {
    for (part, record) in records {
        // The journal's own state of a delivery says which attempts it has had.
        let has_had = |delivery: &Delivery, slot| match slot {
            _ if *part == Part::reply(delivery.number) => {
                delivery.awaited.is_some() && delivery.attempts > 0
            }
            0 => delivery.attempts > 0 && delivery.first_attempt.is_none(),
            _ => delivery.attempts > u32::from(slot),
        };
        if let Part::Attempt { delivery, slot } = *part
            && draft
                .delivery(delivery)
                .is_some_and(|known| has_had(known, slot))
        {
            // A store keeps a delivery's records with the delivery.
            draft.change(delivery, |_| {});
            draft.records.insert(*part, record.clone());
        }
    }
    Outcome::Done(records.len())
}
