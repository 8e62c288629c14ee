//! When to ask the authority for what. It is kept, so that it holds over restarts and on every node.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    event::Timestamp,
    net::{self, KeyPair},
};

const FIRST_RETRY: Duration = Duration::from_secs(5);
/// Let's Encrypt allows five failed validations an hour.
const LONGEST_RETRY: Duration = Duration::from_secs(3600);
/// The longest of Let's Encrypt's limits runs for a week.
pub const MAX_WAIT: Duration = Duration::from_secs(7 * 86_400);
const USUAL_ADVICE_LIFE: Duration = Duration::from_secs(6 * 3600);
const MAX_ADVICE_LIFE: Duration = Duration::from_secs(86_400);
/// After so many questions about one certificate, there is a minute between them.
const QUICK_QUESTIONS: u32 = 30;
/// How long a certificate is kept at least, after none, one or more early renewals. Authorities
/// allow some five certificates a week for one set of domains.
const KEEP_HOURS: [u64; 5] = [0, 1, 24, 7 * 24, 30 * 24];
/// Clocks that are right differ by less.
const CLOCK_SLACK: Duration = Duration::from_secs(600);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Schedule {
    /// From the authority's `Retry-After`.
    not_before: Timestamp,
    /// Our own pause after a failure, which an operator can cut short.
    retry_at: Timestamp,
    failures: u32,
    advice: Option<Advice>,
    issued_at: Timestamp,
    /// Certificates in a row that replaced one which had most of its life left.
    early_renewals: usize,
    written_at: Timestamp,
}

/// What the authority's renewal information (RFC 9773) says of one certificate.
#[derive(Clone, Serialize, Deserialize)]
struct Advice {
    certificate: String,
    window: Option<Window>,
    /// A moment within the window, at random, so that the authority's clients do not all come at once.
    renew_at: Option<Timestamp>,
    ask_again_at: Timestamp,
    questions: u32,
}

pub type Window = (Timestamp, Timestamp);

fn name_of(pair: &KeyPair) -> String {
    use sha2::{Digest, Sha256};
    hex::encode(Sha256::digest(pair.leaf()))
}

fn life_of(pair: &KeyPair) -> Duration {
    net::validity(pair.leaf()).map_or(Duration::ZERO, |(from, until)| until.since(from))
}

impl Schedule {
    /// Drops the times of a schedule written under a clock far ahead of ours: they might never come.
    pub fn read(text: &str) -> Self {
        let kept: Self = serde_json::from_str(text).unwrap_or_default();
        if kept.written_at <= Timestamp::now() + CLOCK_SLACK {
            return kept;
        }
        Self {
            early_renewals: kept.early_renewals,
            ..Self::default()
        }
    }

    pub fn written(mut self) -> String {
        self.written_at = Timestamp::now();
        serde_json::to_string(&self).unwrap_or_default()
    }

    /// Of schedules for other domains, only the authority's own wish holds.
    pub fn after(others: impl Iterator<Item = Self>) -> Option<Self> {
        let not_before = others.map(|other| other.not_before).max()?;
        (not_before > Timestamp::now()).then(|| Self {
            not_before,
            ..Self::default()
        })
    }

    /// The least time between this certificate's arrival and the next order, whatever else says.
    pub fn time_to_keep(&self, pair: &KeyPair) -> Duration {
        let hours = KEEP_HOURS[self.early_renewals.min(KEEP_HOURS.len() - 1)];
        Duration::from_secs(hours * 3600).min(life_of(pair) / 3)
    }

    pub fn kept_until(&self, pair: &KeyPair) -> Timestamp {
        self.issued_at + self.time_to_keep(pair)
    }

    pub fn note_issue(&mut self, replaced: Option<&KeyPair>) {
        let now = Timestamp::now();
        let is_early = replaced.is_some_and(|old| now.since(self.issued_at) < life_of(old) / 2);
        self.early_renewals = if is_early { self.early_renewals + 1 } else { 0 };
        self.issued_at = now;
    }

    pub fn obey(&mut self, asked_to_wait: Option<Duration>) {
        if let Some(wait) = asked_to_wait {
            self.not_before = Timestamp::now() + wait.min(MAX_WAIT);
        }
    }

    fn advice_on(&self, pair: &KeyPair) -> Option<&Advice> {
        (self.advice.as_ref()).filter(|advice| advice.certificate == name_of(pair))
    }

    /// When the authority suggests, or else after two thirds of its life.
    pub fn renewal(&self, pair: &KeyPair) -> Timestamp {
        let Some((from, until)) = net::validity(pair.leaf()) else {
            return Timestamp::default();
        };
        let life = until.since(from);
        match self.advice_on(pair).and_then(|advice| advice.renew_at) {
            // Whatever it suggests, some time is left for failures.
            Some(suggested) => suggested.min(until - life / 10),
            None => until - life / 3,
        }
    }

    pub fn next_advice(&self, pair: &KeyPair) -> Timestamp {
        let due = self.advice_on(pair).map(|advice| advice.ask_again_at);
        due.unwrap_or_default().max(self.not_before)
    }

    pub fn has_window(&self, pair: &KeyPair) -> bool {
        self.advice_on(pair)
            .is_some_and(|advice| advice.window.is_some())
    }

    /// Without a `window`, the last one stands.
    pub fn note_advice(&mut self, pair: &KeyPair, window: Option<Window>, life: Option<Duration>) {
        let earlier = self.advice_on(pair);
        let (earlier_window, earlier_moment) =
            earlier.map_or((None, None), |advice| (advice.window, advice.renew_at));
        let renew_at = match window {
            Some((start, end)) if window != earlier_window => {
                Some(start + end.since(start).mul_f64(fastrand::f64()))
            }
            _ => earlier_moment,
        };
        let questions = earlier.map_or(1, |advice| advice.questions.saturating_add(1));
        let shortest = Duration::from_secs(if questions > QUICK_QUESTIONS { 60 } else { 1 });
        let life = life
            .unwrap_or(USUAL_ADVICE_LIFE)
            .clamp(shortest, MAX_ADVICE_LIFE);
        self.advice = Some(Advice {
            certificate: name_of(pair),
            window: window.or(earlier_window),
            renew_at,
            ask_again_at: Timestamp::now() + life,
            questions,
        });
    }

    pub fn earliest_order(&self, is_prompted: bool) -> Timestamp {
        match is_prompted {
            true => self.not_before,
            false => self.not_before.max(self.retry_at),
        }
    }

    /// Also for a certificate that was due as soon as it came, or one would be ordered after another.
    pub fn note_failure(&mut self, asked_to_wait: Option<Duration>) {
        let now = Timestamp::now();
        let pause = FIRST_RETRY * 6_u32.pow(self.failures.min(4));
        self.retry_at = now + pause.min(LONGEST_RETRY);
        self.failures = self.failures.saturating_add(1);
        self.obey(asked_to_wait);
    }

    pub fn note_success(&mut self) {
        self.failures = 0;
        self.retry_at = Timestamp::default();
    }
}
