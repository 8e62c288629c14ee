//! Works out what takes the place of each delivery that is moved to another upstream.
//!
//! The new upstream gets the same parts and no others. If that cannot be arranged for a delivery,
//! it stays where it is.
//!
//! - An *offer* is what one entry for the new upstream makes of the event, by part.
//! - An *outsider* is a stand-in entry for a new upstream that the route does not name.
//! - A delivery is *carried* if no offer has its part, so that its old body goes unchanged.
//! - A *twin* is a delivery that an earlier move carried to the new upstream, with the same part,
//!   entry and body. It is used in place of a new one.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use bytes::Bytes;

use super::{
    case::{Case, Prepared, carrier},
    error::{Error, Result},
    state::Operations,
};
use crate::{
    event::{
        DeadCause, Delivery, DeliveryState, DeliveryStatus, Entry, EntryIdentity, Event, Plan,
    },
    journal::{Handover, Move, Plans},
    route::Resolution,
    rules::{self, Filters, SPLIT_FAILED, Subject, Target},
};

#[derive(Clone)]
pub struct MoveRequest {
    pub from: Arc<str>,
    pub to: Arc<str>,
    pub status: DeliveryStatus,
}

impl MoveRequest {
    fn takes(&self, delivery: &Delivery) -> bool {
        delivery.upstream == self.from && delivery.status() == self.status
    }

    fn has_carried(&self, delivery: &Delivery) -> bool {
        delivery.upstream == self.to && delivery.is_carried
    }
}

/// What one entry for the new upstream makes of the event, by part.
struct Offer<'a> {
    target: &'a Target,
    wanted: BTreeMap<u32, Plan>,
    /// With its filters skipped.
    possible: BTreeMap<u32, Plan>,
}

struct Mover<'a> {
    case: &'a Case,
    asked: &'a MoveRequest,
    is_outside_route: bool,
    offers: Vec<Offer<'a>>,
    /// What earlier moves have carried to the new upstream, by part.
    carried: HashMap<u32, Vec<&'a Delivery>>,
    /// The rewritten bodies of those, and of the deliveries to be moved, by number.
    bodies: HashMap<u32, Bytes>,
    /// The entries of the old upstream's deliveries, by part.
    old_entries: HashMap<u32, Vec<&'a EntryIdentity>>,
    /// The new upstream's order keys for the items of an old entry, by the index of that entry.
    keyed_items: HashMap<usize, BTreeMap<u32, Plan>>,
}

impl Operations {
    pub(super) async fn prepare_move(
        &self,
        event: &Event,
        asked: &MoveRequest,
    ) -> Result<Prepared<Move>> {
        self.require_upstream(&asked.to)?;
        let case = self.case_of(event).await?;
        let rewritten: Vec<_> = (case.deliveries.iter())
            .filter(|delivery| asked.takes(delivery) || asked.has_carried(delivery))
            .filter(|delivery| delivery.is_rewritten())
            .map(|delivery| delivery.number)
            .collect();
        let bodies = self.journal.rewritten_bodies(event.id, &rewritten).await?;
        let asked = asked.clone();
        self.compute(move || decide(&case, &asked, bodies)).await?
    }
}

fn decide(case: &Case, asked: &MoveRequest, bodies: HashMap<u32, Bytes>) -> Result<Prepared<Move>> {
    let outsider = case.outsider(&asked.to);
    let mut targets = case.targets_for(&asked.to);
    targets.extend(&outsider);
    let offers = targets.iter().map(|target| Offer::new(case, target));
    let mut carried = HashMap::<_, Vec<_>>::new();
    for delivery in case
        .deliveries
        .iter()
        .filter(|known| asked.has_carried(known))
    {
        carried.entry(delivery.part).or_default().push(delivery);
    }
    let mut old_entries = HashMap::<_, Vec<_>>::new();
    for delivery in &case.deliveries {
        if delivery.upstream == asked.from && !delivery.is_carried {
            let entries = old_entries.entry(delivery.part).or_default();
            entries.extend(&delivery.entry.identity);
        }
    }
    let mut mover = Mover {
        case,
        asked,
        carried,
        old_entries,
        keyed_items: keyed_items(case, asked)?,
        is_outside_route: outsider.is_some(),
        offers: offers.collect::<Result<_>>()?,
        bodies,
    };
    let mut plans = Vec::new();
    let mut handovers = Vec::new();
    let mut shortfall = None;
    for delivery in case.deliveries.iter().filter(|known| asked.takes(known)) {
        match mover.successors(delivery) {
            Ok(successors) => {
                let start = plans.len();
                let twin = mover.take_twin(&successors);
                if twin.is_none() {
                    plans.extend(successors);
                }
                handovers.push(Handover {
                    number: delivery.number,
                    plans: start..plans.len(),
                    twin,
                });
            }
            Err(why) => shortfall = Some(why),
        }
    }
    let route = &case.event.route;
    let write = Move {
        status: asked.status,
        handovers,
        entries: case.entries.pair(route, &case.deliveries, &targets, &plans),
        plans: Plans::new(plans, route, &case.request),
        routeless: case.route.is_none(),
    };
    Ok(Prepared { write, shortfall })
}

/// Only for old entries whose `transform` may have left out the field that the key is made of.
fn keyed_items(case: &Case, asked: &MoveRequest) -> Result<HashMap<usize, BTreeMap<u32, Plan>>> {
    let mut keyed = HashMap::new();
    let new = case.settings.upstreams.get(&asked.to);
    let Some(order_by) = new.and_then(|new| new.order_by.as_ref()) else {
        return Ok(keyed);
    };
    for (index, old) in case.route_targets().iter().enumerate() {
        if old.upstream == asked.from && old.split.is_some() && old.transform.is_some() {
            let items = Target {
                split: old.split.clone(),
                ..Target::outside_route(asked.to.clone(), Some(order_by.clone()))
            };
            keyed.insert(index, plans_by_part(case, &items, Filters::Skip)?);
        }
    }
    Ok(keyed)
}

fn plans_by_part(case: &Case, target: &Target, filters: Filters) -> Result<BTreeMap<u32, Plan>> {
    let plans = case.plans(&[target], filters)?;
    Ok(plans.into_iter().map(|plan| (plan.part, plan)).collect())
}

fn is_counterpart(old: &EntryIdentity, new: &EntryIdentity) -> bool {
    match (&old.name, &new.name) {
        (Some(old), Some(new)) => old == new,
        _ => (old.rules, old.headers) == (new.rules, new.headers),
    }
}

impl<'a> Offer<'a> {
    fn new(case: &Case, target: &'a Target) -> Result<Self> {
        Ok(Self {
            target,
            wanted: plans_by_part(case, target, Filters::Apply)?,
            possible: plans_by_part(case, target, Filters::Skip)?,
        })
    }
}

/// The part goes under the entries that want it, or else under the first.
fn plans_for(part: u32, offers: &[&Offer<'_>]) -> Vec<Plan> {
    let wanted = offers.iter().filter_map(|offer| offer.wanted.get(&part));
    let mut plans: Vec<_> = wanted.cloned().collect();
    if plans.is_empty() {
        plans.extend(
            offers
                .iter()
                .find_map(|offer| offer.possible.get(&part))
                .cloned(),
        );
    }
    plans
}

impl Mover<'_> {
    fn successors(&self, delivery: &Delivery) -> Result<Vec<Plan>> {
        let split = self.case.entries.split_of(&self.case.event.route, delivery);
        let rule_failure = match &delivery.state {
            DeliveryState::Dead {
                cause: DeadCause::RuleFailed,
                reason,
            } => Some(reason),
            _ => None,
        };
        let is_part = (delivery.is_split || split.is_some())
            && !rule_failure.is_some_and(|reason| reason.starts_with(SPLIT_FAILED));
        // Outside the route no entry says what the upstream may see, so it gets no more than was meant to go.
        let must_carry =
            self.is_outside_route && (delivery.is_rewritten() || rule_failure.is_some());
        let mut plans = match (must_carry, is_part) {
            (true, _) => Vec::new(),
            (false, true) => self.same_part(delivery, split),
            (false, false) => self.whole_payload(delivery),
        };
        if plans.is_empty() && !must_carry && !is_part {
            let to = &self.asked.to;
            return Err(Error::Conflict(format!(
                "the entries for `{to}` find no items in it"
            )));
        }
        if plans.is_empty() {
            plans.push(self.carry(delivery, is_part)?);
        }
        for plan in plans
            .iter_mut()
            .filter(|plan| plan.is_carried || self.is_outside_route)
        {
            plan.dropped_headers = self.dropped_headers(delivery);
        }
        match plans.iter().find_map(|plan| plan.failure.as_ref()) {
            Some(failure) => Err(Error::rule_fails(&self.asked.to, failure)),
            None => Ok(plans),
        }
    }

    /// What the old entry kept from its upstream, if that is known.
    fn dropped_headers(&self, delivery: &Delivery) -> Option<Arc<str>> {
        let mut names = Vec::from_iter(delivery.dropped_headers.as_deref());
        if let Some(index) = self.old_entry(delivery) {
            let dropped = &self.case.route_targets()[index].drop_headers;
            names.extend(dropped.iter().map(|name| name.as_str()));
        }
        let names = BTreeSet::from_iter(names.iter().flat_map(|names| names.split(',')));
        (!names.is_empty()).then(|| Vec::from_iter(names).join(",").into())
    }

    /// An earlier move may have carried the same body there. Each such delivery stands for one.
    fn take_twin(&mut self, plans: &[Plan]) -> Option<u32> {
        let [plan] = plans else {
            return None;
        };
        let earlier = self.carried.get(&plan.part).filter(|_| plan.is_carried)?;
        let is_twin = |known: &&Delivery| {
            self.is_under(known, &plan.entry)
                && self.bodies.get(&known.number) == plan.body.as_ref()
        };
        let place = earlier.iter().position(is_twin)?;
        Some(self.carried.get_mut(&plan.part)?.remove(place).number)
    }

    /// The entry may have other headers by now, or another place in the route.
    fn is_under(&self, delivery: &Delivery, entry: &Entry) -> bool {
        let rules = |entry: &Entry| entry.identity.as_ref().map(|identity| identity.rules);
        let today = self
            .old_entry(delivery)
            .map(|index| self.case.route_targets()[index].entry());
        delivery.entry == *entry
            || today.as_ref() == Some(entry) && rules(&delivery.entry) == rules(entry)
    }

    /// If its own entry has a counterpart, those of the old upstream's other entries are left to them.
    fn offers_for(&self, delivery: &Delivery) -> Vec<&Offer<'_>> {
        let stands_for =
            |old: &EntryIdentity, offer: &Offer<'_>| is_counterpart(old, &offer.target.identity);
        let mut offers = Vec::from_iter(&self.offers);
        if let Some(own) = &delivery.entry.identity
            && let Some(all) = self.old_entries.get(&delivery.part)
            && offers.iter().any(|offer| stands_for(own, offer))
        {
            offers.retain(|offer| {
                stands_for(own, offer) || !all.iter().any(|old| stands_for(old, offer))
            });
        }
        offers
    }

    /// The index of its entry, if that is still in the route.
    fn old_entry(&self, delivery: &Delivery) -> Option<usize> {
        let (route, _) = self.case.route.as_ref()?;
        match self.case.entries.resolve(route, delivery) {
            Resolution::Target(index) => Some(index),
            _ => None,
        }
    }

    fn same_part(&self, delivery: &Delivery, split: Option<u32>) -> Vec<Plan> {
        let body = self.bodies.get(&delivery.number);
        let has_same_body = |offer: &Offer<'_>| {
            let plan = offer.possible.get(&delivery.part);
            body.is_some() && plan.is_some_and(|plan| plan.body.as_ref() == body)
        };
        // A carried delivery does not say which `split` made it, but its body may.
        let alike = self.offers.iter().filter(|offer| has_same_body(offer));
        let splits = Vec::from_iter(
            alike
                .filter_map(|offer| offer.target.digest_of_split())
                .chain(split),
        );
        let cuts_alike = |offer: &&Offer<'_>| {
            offer
                .target
                .digest_of_split()
                .is_some_and(|own| splits.contains(&own))
        };
        plans_for(
            delivery.part,
            &Vec::from_iter(self.offers_for(delivery).into_iter().filter(cuts_alike)),
        )
    }

    fn whole_payload(&self, delivery: &Delivery) -> Vec<Plan> {
        let offers = self.offers_for(delivery);
        let splits = offers.iter().map(|offer| offer.target.digest_of_split());
        // Entries without a `split` take it if there are any; otherwise every item goes.
        let Some(split) = splits
            .clone()
            .find(Option::is_none)
            .or_else(|| splits.clone().next())
        else {
            return Vec::new();
        };
        let alike = offers
            .iter()
            .copied()
            .filter(|offer| offer.target.digest_of_split() == split);
        let alike = Vec::from_iter(alike);
        let parts = alike.iter().take(1).flat_map(|first| first.possible.keys());
        parts.flat_map(|part| plans_for(*part, &alike)).collect()
    }

    /// The body that the delivery has, under an entry that would not have changed it.
    fn carry(&self, delivery: &Delivery, is_part: bool) -> Result<Plan> {
        let to = &self.asked.to;
        let targets = Vec::from_iter(self.offers.iter().map(|offer| offer.target));
        let target = carrier(&targets).ok_or_else(|| {
            Error::Conflict(format!("each entry for `{to}` has a `transform`, and none splits the event as the old entry did"))
        })?;
        let body = self.bodies.get(&delivery.number).ok_or_else(|| {
            Error::Conflict(format!(
                "a delivery has no body to move, and no entry for `{to}` makes one for it"
            ))
        })?;
        Ok(Plan {
            awaited: None,
            turn: 0,
            upstream: to.clone(),
            entry: target.entry(),
            part: delivery.part,
            is_split: is_part,
            item_kind: delivery.item_kind.clone(),
            is_carried: true,
            body: Some(body.clone()),
            order_key: self.order_key(delivery, is_part.then_some(body), target)?,
            dropped_headers: None,
            failure: None,
        })
    }

    /// `item` is the delivery's body, if it is a part.
    fn order_key(
        &self,
        delivery: &Delivery,
        item: Option<&Bytes>,
        target: &Target,
    ) -> Result<Option<u64>> {
        let Some(order_by) = &target.order_by else {
            return Ok(None);
        };
        // A transform may have left out the field that the key is made of.
        let old = self.case.settings.upstreams.get(&self.asked.from);
        let is_alike = old.is_none_or(|old| {
            old.order_by
                .as_ref()
                .is_some_and(|old| old.source == order_by.source)
        });
        if is_alike && delivery.order_key.is_some() {
            return Ok(delivery.order_key);
        }
        let bare = Target::outside_route(target.upstream.clone(), Some(order_by.clone()));
        let old_entry = self.old_entry(delivery).filter(|_| !delivery.is_carried);
        let keyed = old_entry.and_then(|index| self.keyed_items.get(&index)?.get(&delivery.part));
        let mut plans = match (item, keyed) {
            (Some(_), Some(plan)) => vec![plan.clone()],
            (Some(item), None) => {
                let subject = Subject::new(&self.case.request, item);
                rules::plan(
                    &bare,
                    &subject,
                    self.case.event.kind.as_deref(),
                    &rules::Batch::default(),
                    Filters::Skip,
                )
            }
            (None, _) => self.case.plans(&[&bare], Filters::Skip)?,
        };
        let plan = plans.pop().unwrap_or_default();
        match plan.failure {
            Some(failure) => Err(Error::rule_fails(&self.asked.to, &failure)),
            None => Ok(plan.order_key),
        }
    }
}
