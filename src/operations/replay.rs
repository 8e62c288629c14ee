//! Works out what replaying one event means under today's config.
//!
//! - An *outsider* is a stand-in entry for an upstream that is in the config, but not in the route.
//! - A *carried* delivery got its body from a move, not from its entry's rules. A replay sends that
//!   body again unchanged.
//! - A *stranded* delivery is pending, but no entry of today's config matches it, so it cannot go
//!   as it is.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    case::{Case, Prepared, carrier},
    error::{Error, Result},
    recheck::{Original, Recheck, Refusal},
    state::Operations,
};
use crate::{
    event::{Delivery, DeliveryStatus, Disposition, Entry, Event, Plan, Trigger},
    journal::{self, Admission, Plans, Replay, Stranded},
    provider::KeyLookup,
    route::Resolution,
    rules::{Filters, Target},
};

#[derive(Clone, Default)]
pub struct ReplayRequest {
    /// Send it to this upstream, whatever the route's filters say.
    pub to: Option<Arc<str>>,
    /// Keep to the deliveries to this upstream, and to those in this status.
    pub upstream: Option<Arc<str>>,
    pub only: Option<DeliveryStatus>,
    /// Refuse `to` if the route once sent the event there, and has dropped it since.
    pub unless_dropped: bool,
    pub force: bool,
}

/// Decides who gets an event again.
struct Choice<'a> {
    case: &'a Case,
    asked: &'a ReplayRequest,
}

impl Operations {
    /// A conflict says why the event cannot be replayed.
    pub(super) async fn prepare_replay(
        &self,
        event: &Event,
        asked: &ReplayRequest,
    ) -> Result<Prepared<Replay>> {
        let case = Arc::new(self.case_of(event).await?);
        let is_accepted = case.event.disposition == Disposition::Accepted;
        if case.route.is_none() && !(is_accepted && asked.to.is_some()) {
            let advice = if is_accepted {
                ", or name an upstream to send it to"
            } else {
                ""
            };
            return Err(Error::Conflict(format!(
                "its route `{}` is not in the config; put it back{advice}",
                event.route
            )));
        }
        let admission = match is_accepted {
            true => None,
            false => self.recheck(&case, asked.force).await?,
        };
        let asked = asked.clone();
        self.compute(move || {
            Choice {
                case: &case,
                asked: &asked,
            }
            .decide(admission)
        })
        .await?
    }

    /// `None` if its route is gone.
    async fn recheck(&self, case: &Arc<Case>, force: bool) -> Result<Option<Admission>> {
        let Some((route, provider)) = case.route.clone() else {
            return Ok(None);
        };
        let original = Arc::new(self.original_of(&case.event).await?);
        let (case, keys) = (case.clone(), route.keys.clone());
        let admit = move |fetched: Option<&dyn KeyLookup>| {
            let recheck = Recheck {
                case: &case,
                route: &route,
                provider: &provider,
                keys: fetched.unwrap_or(&*route.keys),
                original: Option::as_ref(&original),
                force,
            };
            recheck.admit()
        };
        let first = admit.clone();
        let mut admitted = self.compute(move || first(None)).await?;
        if let Err(Refusal::NeedsKeys(need)) = &admitted {
            let fetched = keys.fetch(need).await.map_err(Error::KeyFetch)?;
            admitted = self.compute(move || admit(Some(&fetched))).await?;
        }
        match admitted {
            Ok(admission) => Ok(Some(admission)),
            Err(Refusal::Fails(why)) => Err(Error::Conflict(why)),
            Err(Refusal::NeedsKeys(_)) => Err(Error::Conflict(
                "the request needs keys from more than one place".into(),
            )),
        }
    }

    async fn original_of(&self, event: &Event) -> Result<Option<Original>> {
        let Disposition::DuplicateOf(id) = event.disposition else {
            return Ok(None);
        };
        let Some(event) = self.journal.event(id).await? else {
            return Ok(None);
        };
        match self.journal.request(id).await {
            Ok(request) if event.has_lost_body(&request) => Ok(None),
            Ok(request) => Ok(Some(Original { event, request })),
            Err(journal::Error::Damaged(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Choice<'_> {
    /// `admission` is for an event that this replay accepts.
    fn decide(&self, admission: Option<Admission>) -> Result<Prepared<Replay>> {
        let Case {
            event,
            deliveries,
            entries,
            request,
            route,
            ..
        } = self.case;
        let outsiders = self.targets_outside_route();
        if self.asked.unless_dropped {
            self.refuse_dropped(&outsiders)?;
        }
        let targets = self.chosen_targets(&outsiders);
        let mut plans = self.case.plans(&targets, Filters::Apply)?;
        self.add_unfiltered(&mut plans, &targets)?;
        if plans.is_empty() && self.asked.to.is_some() {
            plans = self
                .case
                .plans(&targets[..targets.len().min(1)], Filters::Skip)?;
        }
        let entries = entries.pair(&event.route, deliveries, &targets, &plans);

        // An event that is accepted now gets a dead delivery for a rule that fails, as on arrival.
        let is_new = admission.is_some();
        let failed: Vec<_> = plans
            .extract_if(.., |plan| plan.failure.is_some() && !is_new)
            .collect();
        let shortfall = failed
            .iter()
            .find_map(|plan| Some(Error::rule_fails(&plan.upstream, plan.failure.as_ref()?)));
        let carried = self.carried();
        let stranded = self.stranded(&failed, &carried);
        if plans.is_empty() && carried.is_empty() && stranded.is_empty() && !is_new {
            return Err(shortfall.unwrap_or_else(|| {
                Error::Conflict(
                    "no upstream wants it under today's rules; name one to send it anyway".into(),
                )
            }));
        }
        let write = Replay {
            admission,
            entries,
            stranded,
            carried,
            plans: Plans::new(plans, &event.route, request),
            only: self.only(),
            routeless: route.is_none(),
            ..Replay::default()
        };
        Ok(Prepared { write, shortfall })
    }

    /// The entry that the route has dropped may have kept something from its upstream.
    fn refuse_dropped(&self, outsiders: &[Target]) -> Result<()> {
        for outsider in outsiders {
            let deliveries = self.case.deliveries.iter();
            let known = Vec::from_iter(deliveries.filter(|it| it.upstream == outsider.upstream));
            let was_asked_for = |delivery: &&Delivery| {
                delivery.is_carried || self.was_sent_by_name(delivery, outsider)
            };
            if !known.is_empty() && !known.iter().any(was_asked_for) {
                return Err(Error::Conflict(format!(
                    "its route no longer names `{}`; to send the whole request there, name it with `to`",
                    outsider.upstream
                )));
            }
        }
        Ok(())
    }

    /// A delivery that its own entry, with the same rules, does not want was made by a move or a
    /// replay to that upstream. One that is picked out goes again in the same way.
    fn add_unfiltered(&self, plans: &mut Vec<Plan>, targets: &[&Target]) -> Result<()> {
        if !self.picks_deliveries() {
            return Ok(());
        }
        for target in targets {
            let is_its_own = |delivery: &&Delivery| {
                let rules = delivery
                    .entry
                    .identity
                    .as_ref()
                    .map(|identity| identity.rules);
                let resolves_to = |index| std::ptr::eq(&self.case.route_targets()[index], *target);
                !delivery.is_carried
                    && rules == Some(target.identity.rules)
                    && matches!(self.resolve(delivery), Resolution::Target(index) if resolves_to(index))
            };
            let own = self.chosen_deliveries().filter(is_its_own);
            let mut parts: BTreeSet<_> = own.map(|delivery| delivery.part).collect();
            let is_for_target = |plan: &&Plan| {
                plan.upstream == target.upstream && plan.entry.position == target.position
            };
            for plan in plans.iter().filter(is_for_target) {
                parts.remove(&plan.part);
            }
            if !parts.is_empty() {
                let unfiltered = self.case.plans(&[target], Filters::Skip)?.into_iter();
                plans.extend(unfiltered.filter(|plan| parts.contains(&plan.part)));
                plans.sort_by_key(|plan| (plan.entry.position, plan.part));
            }
        }
        Ok(())
    }

    /// A replay to a named upstream is about that one's deliveries, whatever their status.
    fn only(&self) -> Option<DeliveryStatus> {
        self.asked.only.filter(|_| self.asked.to.is_none())
    }

    /// Whether the operator has picked deliveries out, rather than the event as a whole.
    fn picks_deliveries(&self) -> bool {
        self.asked.upstream.is_some() || self.asked.only.is_some() || self.asked.to.is_some()
    }

    /// The deliveries that the replay is about.
    fn chosen_deliveries(&self) -> impl Iterator<Item = &Delivery> {
        self.case.deliveries.iter().filter(|delivery| {
            let status = delivery.status();
            status != DeliveryStatus::Moved
                && self.only().is_none_or(|only| only == status)
                && self.is_chosen(&delivery.upstream)
        })
    }

    fn resolve(&self, delivery: &Delivery) -> Resolution {
        match &self.case.route {
            Some((route, _)) => self.case.entries.resolve(route, delivery),
            None => Resolution::Plain,
        }
    }

    /// The carried deliveries to send again, each with the entry that it goes under today.
    fn carried(&self) -> Vec<(u32, Entry)> {
        let entry_for = |delivery: &Delivery| match self.resolve(delivery) {
            Resolution::Target(index) => Some(self.case.route_targets()[index].entry()),
            Resolution::Plain => Some(delivery.entry.clone()),
            Resolution::Hold => {
                let outsider = self.case.outsider(&delivery.upstream);
                let targets = self.case.targets_for(&delivery.upstream);
                outsider.as_ref().or(carrier(&targets)).map(Target::entry)
            }
        };
        self.chosen_deliveries()
            .filter(|delivery| delivery.is_carried && self.picks_deliveries())
            .filter(|delivery| {
                self.case
                    .settings
                    .upstreams
                    .contains_key(&delivery.upstream)
            })
            .filter_map(|delivery| Some((delivery.number, entry_for(delivery)?)))
            .collect()
    }

    /// Those that cannot go as they are. They stay if a rule for their upstream has failed.
    fn stranded(&self, failed: &[Plan], carried: &[(u32, Entry)]) -> Vec<Stranded> {
        let failing: BTreeSet<_> = failed.iter().map(|plan| &plan.upstream).collect();
        let carried: BTreeSet<_> = carried.iter().map(|(number, _)| *number).collect();
        self.chosen_deliveries()
            .filter(|delivery| delivery.is_pending() && !failing.contains(&delivery.upstream))
            .filter(|delivery| !carried.contains(&delivery.number))
            .filter(|delivery| self.resolve(delivery) == Resolution::Hold)
            .map(|delivery| Stranded {
                number: delivery.number,
                alike: self.entries_that_cut_like(delivery),
            })
            .collect()
    }

    fn entries_that_cut_like(&self, delivery: &Delivery) -> Vec<u16> {
        let Case { entries, event, .. } = self.case;
        let outsider = self.case.outsider(&delivery.upstream);
        let targets = self
            .case
            .targets_for(&delivery.upstream)
            .into_iter()
            .chain(&outsider);
        let alike = targets.filter(|target| {
            !delivery.is_carried && entries.cuts_alike(&event.route, delivery, target)
        });
        alike.map(|target| target.position).collect()
    }

    /// Whether an operator, and not the route, chose its upstream.
    fn was_sent_by_name(&self, delivery: &Delivery, outsider: &Target) -> bool {
        if let Some(identity) = &delivery.entry.identity {
            return *identity == outsider.identity && !delivery.is_carried;
        }
        // Format 1 did not record that. If the route had no entry for it, a move or a first attempt shows it.
        if self
            .case
            .entries
            .knows_entry(&self.case.event.route, delivery)
        {
            return false;
        }
        let first_attempt = delivery.first_attempt.as_ref();
        let has_moved = self.case.event.deliveries.all().moved > 0;
        !delivery.is_rewritten()
            && delivery.status() != DeliveryStatus::Moved
            && (has_moved || first_attempt.is_some_and(|first| first.trigger == Trigger::Replay))
    }

    /// Whether the replay is about this upstream.
    fn is_chosen(&self, name: &Arc<str>) -> bool {
        let ReplayRequest {
            to, upstream, only, ..
        } = self.asked;
        match (to.as_ref().or(upstream.as_ref()), only) {
            (Some(chosen), _) => chosen == name,
            (None, Some(status)) if !self.case.deliveries.is_empty() => {
                self.case
                    .event
                    .deliveries
                    .upstream(name)
                    .deliveries(*status)
                    > 0
            }
            (None, _) => true,
        }
    }

    /// An upstream that the route does not name gets the event only on an operator's word: that of
    /// this replay, or of an earlier one whose delivery this one picks out.
    fn targets_outside_route(&self) -> Vec<Target> {
        let to = &self.asked.to;
        let known = self.case.event.deliveries.by_upstream.iter();
        let names: BTreeSet<_> = known.map(|(name, _)| name).chain(to).collect();
        let chosen = names.into_iter().filter(|name| self.is_chosen(name));
        let is_asked_for = |target: &Target| {
            let was_sent_there = |delivery: &Delivery| {
                delivery.upstream == target.upstream && self.was_sent_by_name(delivery, target)
            };
            // What a move has carried there may leave something out, so it goes instead.
            let is_carried_there =
                |delivery: &Delivery| delivery.upstream == target.upstream && delivery.is_carried;
            let is_named = to.is_some() && !self.chosen_deliveries().any(is_carried_there);
            is_named || (self.picks_deliveries() && self.case.deliveries.iter().any(was_sent_there))
        };
        chosen
            .filter_map(|name| self.case.outsider(name))
            .filter(is_asked_for)
            .collect()
    }

    fn chosen_targets<'t>(&'t self, outsiders: &'t [Target]) -> Vec<&'t Target> {
        let named = self.case.route_targets().iter();
        let chosen = named.filter(|target| self.is_chosen(&target.upstream));
        let all = chosen.chain(outsiders);
        all.filter(|target| !self.picks_only_carried(&target.upstream))
            .collect()
    }

    /// Then that upstream gets just those again, and not the rest of the event.
    fn picks_only_carried(&self, upstream: &Arc<str>) -> bool {
        let mut picked = self
            .chosen_deliveries()
            .filter(|known| known.upstream == *upstream)
            .peekable();
        self.picks_deliveries() && picked.peek().is_some() && picked.all(|known| known.is_carried)
    }
}
