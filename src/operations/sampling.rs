//! Fills the history of activity from the metrics, so that it costs a request nothing.

use std::{sync::Arc, time::Duration};

use super::{
    activity::{ActivityRange, ActivityView, Counts, Subject},
    error::{Error, Result},
    state::Operations,
};
use crate::metrics::METRICS;

const SAMPLE_EVERY: Duration = Duration::from_secs(5);

impl Operations {
    pub fn activity(&self, subject: Subject, range: ActivityRange) -> Result<ActivityView> {
        if self.sample(subject.clone()) {
            return Ok(self.activity.view(&subject, range, self.started_at));
        }
        Err(Error::NotFound(match subject {
            Subject::Route(_) => "the config has no such route".into(),
            Subject::Upstream(_) => "the config has no such upstream".into(),
        }))
    }

    fn sample(&self, subject: Subject) -> bool {
        self.activity
            .record(subject, |subject| self.totals_of(subject))
    }

    /// `None` if it is not in the config.
    fn totals_of(&self, subject: &Subject) -> Option<Counts> {
        match subject {
            Subject::Route(name) => {
                let gate = self.ingress.gate(name)?;
                let (taken, refused) = gate.counters.taken_and_refused();
                Some(Counts::new(
                    taken + refused,
                    refused,
                    &gate.acknowledgement_seconds,
                ))
            }
            Subject::Upstream(name) => {
                self.settings().upstreams.get(name)?;
                let attempts = |outcome| {
                    METRICS
                        .attempts
                        .with_label_values(&[&**name, outcome])
                        .get()
                };
                let failed = attempts("retry") + attempts("dead");
                let durations = METRICS.attempt_seconds.with_label_values(&[&**name]);
                Some(Counts::new(
                    attempts("delivered") + failed,
                    failed,
                    &durations,
                ))
            }
        }
    }
}

/// It never returns.
pub async fn run(operations: Arc<Operations>) {
    loop {
        tokio::time::sleep(SAMPLE_EVERY).await;
        let settings = operations.settings();
        let routes = settings.routes.keys().cloned().map(Subject::Route);
        let upstreams = settings.upstreams.keys().cloned().map(Subject::Upstream);
        for subject in routes.chain(upstreams) {
            operations.sample(subject);
            tokio::task::coop::consume_budget().await;
        }
    }
}
