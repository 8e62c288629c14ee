//! Notices that an upstream is down, sends it probes instead of the backlog, and eases it back.

use std::{collections::HashSet, sync::Arc, time::Duration};

use serde::Serialize;
use tokio::time::Instant;

use super::sink::Blame;
use crate::{
    event::{EventId, Timestamp},
    upstream,
};

/// An error within the upstream may be about one payload, so this many count as one outage.
const ERRORS_PER_OUTAGE_FAILURE: usize = 5;
/// While recovering, the concurrency doubles at most this often.
const RAMP_STEP: Duration = Duration::from_millis(200);

/// What a failure is counted for.
#[derive(PartialEq, Eq, Hash)]
enum Subject {
    Event(EventId),
    Tenant(Arc<str>),
}

/// How one attempt went.
pub struct Observation {
    pub event: EventId,
    /// If the failure may be this tenant's alone.
    pub tenant: Option<Arc<str>>,
    /// `None` if it was delivered.
    pub blame: Option<Blame>,
    /// The delivery had failed before, which makes an error of its own no news.
    pub is_retry: bool,
    /// How long the upstream has asked to be left alone.
    pub wait: Duration,
    pub at: Instant,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum BreakerState {
    #[default]
    Closed,
    Open,
    Recovering,
}

#[derive(Clone, Default)]
pub struct Health {
    pub breaker: BreakerState,
    pub in_flight: usize,
    /// No attempt has succeeded since the failure at this time.
    pub failing_since: Option<Timestamp>,
    /// Whether the latest of those failures looked like an outage rather than one bad payload.
    pub is_unreachable: bool,
    pub last_error: Option<String>,
    pub last_delivered_at: Option<Timestamp>,
}

#[derive(Default)]
enum Phase {
    #[default]
    Closed,
    Open {
        next_probe: Instant,
        interval: Duration,
    },
    Recovering {
        limit: usize,
        since: Instant,
    },
}

/// Those that have failed since the last sign of life. Each counts once, however often it is retried.
#[derive(Default)]
struct Failures {
    subjects: HashSet<Subject>,
    score: usize,
    are_enough: bool,
}

impl Failures {
    fn add(&mut self, subject: Subject, weight: usize, settings: upstream::Breaker) {
        if weight > 0 && !self.are_enough && self.subjects.insert(subject) {
            self.score += weight;
        }
        self.are_enough = self.score >= settings.failures * ERRORS_PER_OUTAGE_FAILURE;
    }

    fn clear(&mut self) {
        self.subjects.clear();
        (self.score, self.are_enough) = (0, false);
    }
}

#[derive(Default)]
pub struct Breaker {
    phase: Phase,
    /// Opens the breaker. A tenant counts once, so that a few cannot stop the others' deliveries.
    failures: Failures,
    /// The same failures, with each event counted. See [`Self::is_in_doubt`].
    by_event: Failures,
    /// The end of the wait that the upstream's last reply has asked for. No probe goes before it.
    quiet_until: Option<Instant>,
}

impl Breaker {
    pub fn state(&self) -> BreakerState {
        match self.phase {
            Phase::Closed => BreakerState::Closed,
            Phase::Open { .. } => BreakerState::Open,
            Phase::Recovering { .. } => BreakerState::Recovering,
        }
    }

    /// Enough events have failed to open it, but they are of too few tenants to tell.
    pub fn is_in_doubt(&self) -> bool {
        self.by_event.are_enough
    }

    /// When the next probe is due, if nothing may be sent until then.
    pub fn resting_until(&self, now: Instant) -> Option<Instant> {
        let Phase::Open { next_probe, .. } = self.phase else {
            return None;
        };
        let end = next_probe.max(self.quiet_until.unwrap_or(now));
        (now < end).then_some(end)
    }

    /// How many attempts may be under way.
    pub fn limit(&self, concurrency: usize) -> usize {
        match self.phase {
            Phase::Closed => concurrency,
            Phase::Open { .. } => 1,
            Phase::Recovering { limit, .. } => limit.min(concurrency),
        }
    }

    pub fn record(&mut self, settings: upstream::Breaker, concurrency: usize, seen: Observation) {
        let now = seen.at;
        let weight = match seen.blame {
            None | Some(Blame::Delivery) => return self.recover(concurrency, now),
            Some(Blame::Either) if seen.is_retry => 0,
            Some(Blame::Either) => 1,
            Some(Blame::Upstream) => ERRORS_PER_OUTAGE_FAILURE,
        };
        self.quiet_until = Some(now + seen.wait);
        let open = |interval: Duration| Phase::Open {
            next_probe: now + interval,
            interval,
        };
        match self.phase {
            Phase::Open { next_probe, .. } if now < next_probe => {}
            // One payload's error says little about the next one's chances.
            Phase::Open { interval, .. } if weight < ERRORS_PER_OUTAGE_FAILURE => {
                self.phase = open(interval)
            }
            Phase::Open { interval, .. } => {
                self.phase = open((interval * 2).min(settings.max_probe_interval))
            }
            Phase::Closed | Phase::Recovering { .. } => {
                let subject = seen
                    .tenant
                    .map_or(Subject::Event(seen.event), Subject::Tenant);
                self.failures.add(subject, weight, settings);
                self.by_event
                    .add(Subject::Event(seen.event), weight, settings);
                if self.failures.are_enough {
                    self.phase = open(settings.probe_interval);
                }
            }
        }
    }

    fn recover(&mut self, concurrency: usize, now: Instant) {
        self.failures.clear();
        self.by_event.clear();
        self.quiet_until = None;
        match self.phase {
            Phase::Open { .. } => {
                self.phase = Phase::Recovering {
                    limit: 2,
                    since: now,
                }
            }
            Phase::Recovering { limit, since } if now >= since + RAMP_STEP => {
                self.phase = Phase::Recovering {
                    limit: limit * 2,
                    since: now,
                }
            }
            _ => {}
        }
        if matches!(self.phase, Phase::Recovering { limit, .. } if limit >= concurrency) {
            self.phase = Phase::Closed;
        }
    }

    /// A reload may have mended the upstream's settings, so the next probe need not wait.
    pub fn hasten(&mut self) {
        if let Phase::Open { next_probe, .. } = &mut self.phase {
            *next_probe = Instant::now();
        }
    }

    /// Drops the wait that the upstream asked for, after a resume or a change of its address.
    pub fn forget_wait(&mut self) {
        self.quiet_until = None;
    }

    /// The backlog is gone, so there is nothing left to ease in.
    pub fn caught_up(&mut self) {
        if matches!(self.phase, Phase::Recovering { .. }) && self.failures.score == 0 {
            self.phase = Phase::Closed;
        }
    }
}
