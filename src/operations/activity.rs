//! The last day's rate, errors and latency of each route and upstream, as this node has seen them.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;
use prometheus::{Histogram, core::Metric};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{event::Timestamp, metrics::FAST};

/// One for each bound of the histograms, and one for what is beyond the last.
const BUCKETS: usize = FAST.len() + 1;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Subject {
    Route(Arc<str>),
    Upstream(Arc<str>),
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
pub enum ActivityRange {
    #[default]
    #[serde(rename = "1h")]
    Hour,
    #[serde(rename = "24h")]
    Day,
}

#[derive(Serialize, ToSchema)]
pub struct ActivityView {
    period_seconds: i64,
    /// When this node started. It knows nothing of earlier times, or of other nodes.
    #[schema(value_type = String, format = DateTime)]
    counted_since: Timestamp,
    /// Oldest first. The last is still under way.
    items: Vec<ActivityPeriod>,
}

#[derive(Serialize, ToSchema)]
pub struct ActivityPeriod {
    #[schema(value_type = String, format = DateTime)]
    start: Timestamp,
    /// A route's requests, or an upstream's attempts.
    count: u64,
    /// Those of them that were refused, or that failed.
    errors: u64,
    /// Of the time to acknowledge, or of an attempt's duration. Both are estimated from a histogram.
    p50_ms: Option<f64>,
    p95_ms: Option<f64>,
}

#[derive(Default)]
pub struct Activity(Mutex<HashMap<Subject, History>>);

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Counts {
    count: u64,
    errors: u64,
    by_duration: [u64; BUCKETS],
}

#[derive(Default)]
struct History {
    /// Since the process started, as last sampled.
    totals: Counts,
    /// For each range, the periods in which anything happened, by number.
    periods: [VecDeque<(i64, Counts)>; 2],
}

impl ActivityRange {
    /// The seconds of one period, and how many there are.
    fn shape(self) -> (i64, i64) {
        match self {
            Self::Hour => (60, 60),
            Self::Day => (900, 96),
        }
    }
}

impl Counts {
    pub(super) fn new(count: u64, errors: u64, durations: &Histogram) -> Self {
        let metric = durations.metric();
        let histogram = metric.get_histogram();
        let bounded = histogram
            .get_bucket()
            .iter()
            .map(|bucket| bucket.cumulative_count());
        let (mut by_duration, mut below) = ([0; BUCKETS], 0);
        for (bucket, up_to) in by_duration
            .iter_mut()
            .zip(bounded.chain([histogram.get_sample_count()]))
        {
            *bucket = up_to.saturating_sub(below);
            below = up_to;
        }
        Self {
            count,
            errors,
            by_duration,
        }
    }

    fn combined(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            count: operation(self.count, other.count),
            errors: operation(self.errors, other.errors),
            by_duration: std::array::from_fn(|at| {
                operation(self.by_duration[at], other.by_duration[at])
            }),
        }
    }

    /// It takes the durations within a bucket to be spread evenly, as Prometheus does.
    fn quantile_ms(&self, share: f64) -> Option<f64> {
        let mut rank = self.by_duration.iter().sum::<u64>() as f64 * share;
        let mut lower = 0.0;
        for (at, count) in self
            .by_duration
            .map(|count| count as f64)
            .into_iter()
            .enumerate()
        {
            let upper = FAST.get(at).copied().unwrap_or(lower);
            if count > 0.0 && rank <= count {
                let seconds = lower + (upper - lower) * rank / count;
                return Some((seconds * 1e5).round() / 100.0);
            }
            rank -= count;
            lower = upper;
        }
        None
    }
}

impl History {
    fn record(&mut self, totals: Counts, now: Timestamp) {
        let news = totals.combined(self.totals, u64::saturating_sub);
        self.totals = totals;
        for range in [ActivityRange::Hour, ActivityRange::Day] {
            let (seconds, kept) = range.shape();
            let (periods, current) = (&mut self.periods[range as usize], now.seconds() / seconds);
            // Periods after the current one are left by a clock that has stepped back.
            periods.retain(|(number, _)| (current - kept + 1..=current).contains(number));
            match periods.back_mut() {
                Some((number, counts)) if *number == current => {
                    *counts = counts.combined(news, u64::saturating_add);
                }
                _ if news == Counts::default() => {}
                _ => periods.push_back((current, news)),
            }
        }
    }

    fn view(&self, range: ActivityRange, now: Timestamp) -> Vec<ActivityPeriod> {
        let (seconds, kept) = range.shape();
        let current = now.seconds() / seconds;
        let known = HashMap::<_, _>::from_iter(self.periods[range as usize].iter().copied());
        let period = |number| {
            let counts: Counts = known.get(&number).copied().unwrap_or_default();
            ActivityPeriod {
                start: Timestamp::from_seconds(number * seconds),
                count: counts.count,
                errors: counts.errors,
                p50_ms: counts.quantile_ms(0.5),
                p95_ms: counts.quantile_ms(0.95),
            }
        };
        (current - kept + 1..=current).map(period).collect()
    }
}

impl Activity {
    /// `totals` gives the counts since the process started. It is asked under the lock, so that they only rise.
    pub(super) fn record(
        &self,
        subject: Subject,
        totals: impl FnOnce(&Subject) -> Option<Counts>,
    ) -> bool {
        let mut histories = self.0.lock();
        let Some(totals) = totals(&subject) else {
            return false;
        };
        histories
            .entry(subject)
            .or_default()
            .record(totals, Timestamp::now());
        true
    }

    pub(super) fn view(
        &self,
        subject: &Subject,
        range: ActivityRange,
        counted_since: Timestamp,
    ) -> ActivityView {
        let histories = self.0.lock();
        ActivityView {
            period_seconds: range.shape().0,
            counted_since,
            items: histories
                .get(subject)
                .map(|history| history.view(range, Timestamp::now()))
                .unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_has_what_happened_in_it_until_it_leaves_the_range() {
        let at = |minute: i64| Timestamp::from_seconds(90_000 + minute * 60);
        let totals = |count| Counts {
            count,
            ..Counts::default()
        };
        let counts = |history: &History, range, minute| {
            Vec::from_iter(
                history
                    .view(range, at(minute))
                    .iter()
                    .map(|period| period.count),
            )
        };
        let mut history = History::default();
        for (minute, total) in [(0, 2), (0, 5), (1, 5), (2, 6)] {
            history.record(totals(total), at(minute));
        }
        assert_eq!(counts(&history, ActivityRange::Hour, 2)[56..], [0, 5, 0, 1]);
        history.record(totals(6), at(61));
        assert_eq!(counts(&history, ActivityRange::Hour, 61)[..2], [1, 0]);
        assert_eq!(
            counts(&history, ActivityRange::Day, 61)[91..],
            [6, 0, 0, 0, 0]
        );
    }
}
