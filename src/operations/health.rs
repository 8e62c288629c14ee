//! The state of each route and upstream, for the API, the metrics and the alerts alike.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use serde::Serialize;
use utoipa::ToSchema;

use super::{
    consumers::Attendance,
    secrets::SecretView,
    shown_settings::{RouteSettings, UpstreamSettings},
    state::Operations,
};
use crate::{
    delivery::{BreakerState, Consumer},
    event::{DeliveryStatus, EventId, Status, Timestamp},
    journal::{Filter, Order, Result, Tallies},
    net, secret,
};

/// Stored events by status.
#[derive(Serialize, ToSchema)]
pub struct EventCounts {
    pub pending: u64,
    pub delivered: u64,
    pub dead: u64,
    pub rejected: u64,
    pub duplicate: u64,
    pub ignored: u64,
}

impl EventCounts {
    pub fn new(count: impl Fn(Status) -> u64) -> Self {
        let [pending, delivered, dead, rejected, duplicate, ignored] = Status::ALL.map(count);
        Self {
            pending,
            delivered,
            dead,
            rejected,
            duplicate,
            ignored,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct RouteView {
    pub name: String,
    /// False for a route that has left the config but still has events.
    pub configured: bool,
    pub config: Option<RouteSettings>,
    pub events: EventCounts,
    /// Rejected events that failed verification rather than their schema.
    pub unverified: u64,
    /// Deliveries that wait for the route, or for their entry of its `to`, to return to the config.
    pub held: u64,
    /// Requests that this node turned away unstored since it started, by outcome, such as `too_large`.
    pub turned_away: BTreeMap<String, u64>,
    /// The latest event that passed verification.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_event_at: Option<Timestamp>,
    /// Those in the config. Another node's use of one may show a minute late.
    pub secrets: Vec<SecretView>,
    /// How many it has; null unless it has `tenants = true`.
    pub tenants: Option<usize>,
    /// The latest within a day.
    pub last_rejection: Option<Rejection>,
}

#[derive(Serialize, ToSchema)]
pub struct Rejection {
    #[schema(value_type = String)]
    id: EventId,
    #[schema(value_type = String, format = DateTime)]
    received_at: Timestamp,
    reason: Option<String>,
    /// If so, it failed its schema and not its signature.
    verified: bool,
    tenant: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct UpstreamView {
    pub name: String,
    /// False for an upstream that has left the config but still has a backlog or dead deliveries.
    pub configured: bool,
    pub config: Option<UpstreamSettings>,
    pub health: UpstreamHealth,
    pub paused: bool,
    /// Pending deliveries.
    pub backlog: u64,
    pub dead: u64,
    pub delivered: u64,
    /// When the oldest event in the backlog was queued.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub oldest_pending_at: Option<Timestamp>,
    /// Those that have pulled from it in the last five minutes, on any node.
    pub consumers: Vec<Consumer>,
    /// For a `pull:` upstream that nobody has pulled for too long.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub unattended_since: Option<Timestamp>,
    /// This and the rest are as the node that answers sees them.
    pub breaker: BreakerState,
    /// For a `pull:` upstream, the deliveries that consumers hold, from any node.
    pub in_flight: usize,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub failing_since: Option<Timestamp>,
    pub last_error: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_delivered_at: Option<Timestamp>,
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum UpstreamHealth {
    Ok,
    /// Its latest attempt failed.
    Failing,
    /// Its breaker is open, its latest attempt found it unreachable, or nobody pulls from it.
    Down,
    Paused,
    Removed,
}

#[derive(Serialize, ToSchema)]
pub struct CertificateView {
    /// `server` or `admin`.
    pub listener: &'static str,
    pub name: String,
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Timestamp,
}

impl Operations {
    pub async fn why_not_ready(&self) -> Option<String> {
        match self.stopping.is_cancelled() {
            true => Some("the gateway is shutting down".into()),
            false => self
                .journal
                .ready()
                .await
                .err()
                .map(|error| error.to_string()),
        }
    }

    pub async fn survey_routes(&self, tallies: &Tallies) -> Result<Vec<RouteView>> {
        let (settings, mut views) = (self.settings(), Vec::new());
        let secret_uses = self.stored_secret_uses().await?;
        for name in settings
            .routes
            .keys()
            .chain(tallies.routes.keys())
            .collect::<BTreeSet<_>>()
        {
            let (counts, route) = (tallies.route(name), settings.routes.get(name));
            let filter = Filter {
                route: Some(name.clone()),
                unverified: Some(false),
                ..Filter::default()
            };
            let has_verified = Status::ALL
                .into_iter()
                .map(|status| counts.events(status))
                .sum::<u64>()
                > counts.unverified();
            let last = if has_verified {
                self.journal.first(&filter, Order::NewestFirst).await?
            } else {
                None
            };
            views.push(RouteView {
                name: name.to_string(),
                configured: route.is_some(),
                config: route.map(|route| RouteSettings::new(route, &self.origin)),
                events: EventCounts::new(|status| counts.events(status)),
                unverified: counts.unverified(),
                held: counts.held(),
                last_rejection: None,
                turned_away: self
                    .ingress
                    .gate(name)
                    .map(|gate| gate.counters.turned_away())
                    .unwrap_or_default(),
                last_event_at: last.map(|event| event.received_at),
                secrets: self
                    .ingress
                    .gate(name)
                    .map(|gate| secret_uses.along_with(&gate))
                    .unwrap_or_default(),
                tenants: route
                    .filter(|route| route.has_tenants)
                    .map(|_| self.tenants.count(Some(name))),
            });
        }
        Ok(views)
    }

    /// Separate from `survey_routes`, since alerts and metrics have no use for them.
    pub async fn add_last_rejections(&self, routes: &mut [RouteView]) -> Result<()> {
        for route in routes.iter_mut().filter(|route| route.events.rejected > 0) {
            let filter = Filter {
                route: Some(route.name.as_str().into()),
                status: Some(Status::Rejected),
                since: Some(Timestamp::now() - Duration::from_secs(86_400)),
                ..Filter::default()
            };
            let last = self.journal.first(&filter, Order::NewestFirst).await?;
            route.last_rejection = last.map(|event| Rejection {
                id: event.id,
                received_at: event.received_at,
                reason: event
                    .reason
                    .map(|reason| secret::mask(&reason).into_owned()),
                verified: event.verified,
                tenant: event.tenant.as_deref().map(Into::into),
                kind: event.kind.as_deref().map(Into::into),
            });
        }
        Ok(())
    }

    async fn oldest_pending_at(&self, upstream: &Arc<str>) -> Result<Option<Timestamp>> {
        let filter = Filter {
            upstream: Some(upstream.clone()),
            status: Some(Status::Pending),
            ..Filter::default()
        };
        let oldest = self.journal.first(&filter, Order::OldestFirst).await?;
        let oldest = self.journal.with_deliveries(oldest.as_slice()).await?;
        let deliveries = oldest.iter().flat_map(|whole| &whole.deliveries);
        let waiting = deliveries.filter(|known| known.is_pending() && known.upstream == *upstream);
        Ok(waiting.map(|delivery| delivery.queued_at).min())
    }

    pub async fn survey_upstreams(&self, tallies: &Tallies) -> Result<Vec<UpstreamView>> {
        let (settings, paused, mut views) =
            (self.settings(), self.journal.paused().await?, Vec::new());
        let has_leftovers = |name: &&Arc<str>| {
            [DeliveryStatus::Pending, DeliveryStatus::Dead]
                .into_iter()
                .any(|status| tallies.upstream(name).deliveries(status) > 0)
        };
        for name in settings
            .upstreams
            .keys()
            .chain(tallies.upstreams.keys().filter(has_leftovers))
            .collect::<BTreeSet<_>>()
        {
            let (counts, upstream, health) = (
                tallies.upstream(name),
                settings.upstreams.get(name),
                self.dispatcher.health(name),
            );
            let (backlog, paused) = (
                counts.deliveries(DeliveryStatus::Pending),
                paused.iter().any(|paused| **paused == **name),
            );
            let oldest_pending_at = match backlog {
                0 => None,
                _ => self.oldest_pending_at(name).await?,
            };
            let attendance = match upstream.and_then(|upstream| upstream.destination.pull()) {
                Some(pull) => self.attendance(name, pull).await?,
                None => Attendance::default(),
            };
            let is_unattended = attendance.unattended_since.is_some();
            views.push(UpstreamView {
                name: name.to_string(),
                configured: upstream.is_some(),
                config: upstream.map(|upstream| UpstreamSettings::new(upstream)),
                health: match health.failing_since {
                    _ if upstream.is_none() => UpstreamHealth::Removed,
                    _ if paused => UpstreamHealth::Paused,
                    _ if is_unattended => UpstreamHealth::Down,
                    None => UpstreamHealth::Ok,
                    // Another node may have delivered what failed here.
                    Some(_) if backlog == 0 && counts.deliveries(DeliveryStatus::Dead) == 0 => {
                        UpstreamHealth::Ok
                    }
                    Some(_) if health.breaker == BreakerState::Open || health.is_unreachable => {
                        UpstreamHealth::Down
                    }
                    Some(_) => UpstreamHealth::Failing,
                },
                paused,
                backlog,
                dead: counts.deliveries(DeliveryStatus::Dead),
                delivered: counts.deliveries(DeliveryStatus::Delivered),
                oldest_pending_at,
                breaker: health.breaker,
                in_flight: health.in_flight + attendance.lent,
                consumers: attendance.consumers,
                unattended_since: attendance.unattended_since,
                failing_since: health.failing_since,
                last_error: if is_unattended {
                    Some("no consumer is pulling from it".into())
                } else {
                    health.last_error
                },
                last_delivered_at: health.last_delivered_at,
            });
        }
        Ok(views)
    }

    pub fn survey_certificates(&self) -> Vec<CertificateView> {
        let pairs = ["server", "admin"]
            .into_iter()
            .zip(&self.certificates)
            .flat_map(|(listener, store)| {
                store.all().into_iter().map(move |pair| (listener, pair))
            });
        let view = |(listener, pair): (_, net::KeyPair)| {
            Some(CertificateView {
                listener,
                name: pair.names().into_iter().next().unwrap_or_default(),
                expires_at: net::validity(pair.leaf())?.1,
            })
        };
        pairs.filter_map(view).collect()
    }
}
