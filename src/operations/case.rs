//! A stored event with today's config: all that a replay or a move needs, so that it can be worked
//! out off the runtime.

use std::sync::Arc;

use super::{
    error::{Error, Result},
    settings::Settings,
    state::Operations,
};
use crate::{
    event::{Delivery, Event, MAX_BODY, Plan, Request},
    provider::Provider,
    route::{EntryHistories, Examination, Route},
    rules::{self, Filters, Subject, Target},
};

pub struct Case {
    pub settings: Arc<Settings>,
    pub entries: Arc<EntryHistories>,
    /// With its provider; absent if the route is gone.
    pub route: Option<(Arc<Route>, Arc<Provider>)>,
    pub event: Event,
    pub deliveries: Vec<Delivery>,
    pub request: Request,
}

/// A write that is ready, and why it leaves out some of what was asked for.
pub struct Prepared<W> {
    pub write: W,
    pub shortfall: Option<Error>,
}

impl Operations {
    pub(super) async fn case_of(&self, event: &Event) -> Result<Case> {
        let whole = self.journal.whole_event(event.id).await?;
        let whole = whole.ok_or_else(|| Error::NotFound("it has been removed".into()))?;
        let mut request = self.request_with_body(&whole.event).await?;
        let mut route = None;
        if let Some(gate) = self.ingress.gate(&event.route) {
            request.captures = gate.route.captures_today(&request);
            let tenant = request.captures.tenant.as_deref();
            let provider = gate.provider(&self.journal, &self.tenants, tenant).await?;
            route = Some((gate.route.clone(), provider));
        }
        Ok(Case {
            settings: self.settings(),
            entries: self.entries.clone(),
            route,
            request,
            event: whole.event,
            deliveries: whole.deliveries,
        })
    }
}

impl Case {
    pub fn route_targets(&self) -> &[Target] {
        self.route.as_ref().map_or(&[], |(route, _)| &route.targets)
    }

    pub fn targets_for(&self, upstream: &str) -> Vec<&Target> {
        let targets = self.route_targets().iter();
        targets
            .filter(|target| *target.upstream == *upstream)
            .collect()
    }

    /// The entry for an upstream that is in the config, but not in the route.
    pub fn outsider(&self, upstream: &Arc<str>) -> Option<Target> {
        let order_by = self.settings.upstreams.get(upstream)?.order_by.clone();
        let is_named = !self.targets_for(upstream).is_empty();
        (!is_named).then(|| Target::outside_route(upstream.clone(), order_by))
    }

    pub fn plans(&self, targets: &[&Target], filters: Filters) -> Result<Vec<Plan>> {
        let targets = targets.iter().copied();
        if let Some((route, provider)) = &self.route {
            let examination = Examination::of_stored(route, provider, &self.request)
                .map_err(|why| Error::Conflict(why.to_string()))?;
            return Ok(examination.plans(&examination.identify(), targets, filters));
        }
        let payload = self.request.decoded_body(MAX_BODY).unwrap_or_default();
        let subject = Subject::new(&self.request, &payload);
        let kind = self.event.kind.as_deref();
        Ok(targets
            .flat_map(|target| {
                rules::plan(target, &subject, kind, &rules::Batch::default(), filters)
            })
            .collect())
    }
}

/// The first of an upstream's entries under which a body can go as it is. One with a `transform`
/// may be there to keep something from that upstream.
pub fn carrier<'t>(targets: &[&'t Target]) -> Option<&'t Target> {
    targets
        .iter()
        .copied()
        .find(|target| target.transform.is_none())
}
