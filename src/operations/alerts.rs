//! Tells a webhook when something needs a person, and when it no longer does.
//!
//! Everything that changed since the last look goes in one message. A message that cannot be
//! sent is not queued: the next look finds the same difference and tries again.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use http::{HeaderValue, Method, header};
use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use super::{
    health::UpstreamHealth,
    settings::{AlertFormat, Alerts, Settings},
    silence::Silences,
    state::Operations,
};
use crate::{
    event::Timestamp,
    ingress::Outcome,
    journal,
    metrics::METRICS,
    units::{format_duration, format_size},
};

const BURST_WINDOW: Duration = Duration::from_secs(60);
/// The alert on dead deliveries repeats when their number grows, at most once in so many intervals.
const REPEAT_AFTER_INTERVALS: u32 = 30;
const MAX_LINES: usize = 40;
const STALE_LIST: Duration = Duration::from_secs(86_400);

/// The kind of alert, and the route or upstream that it is about.
type Key = (&'static str, String);

#[derive(Clone, Serialize)]
struct Alert {
    alert: &'static str,
    subject: String,
    message: String,
    #[serde(skip)]
    count: u64,
}

#[derive(Default)]
struct Watch {
    /// What the webhook has been told, and when.
    told: BTreeMap<Key, (Alert, Instant)>,
    /// Each route's count of failed verifications at the looks of the last minute.
    unverified: BTreeMap<Arc<str>, VecDeque<(Instant, u64)>>,
    silences: Silences,
}

pub async fn run(operations: Arc<Operations>) {
    let (mut watch, mut changes) = (Watch::default(), operations.settings.clone());
    loop {
        let settings = changes.borrow_and_update().clone();
        let mut pause = Duration::from_secs(3600);
        if let Some(alerts) = &settings.alerts {
            watch.look(&operations, &settings, alerts).await;
            pause = alerts.interval;
        }
        drop(settings);
        tokio::select! {
            () = tokio::time::sleep(pause) => {}
            Ok(()) = changes.changed() => {}
        }
    }
}

impl Watch {
    async fn look(&mut self, operations: &Operations, settings: &Settings, alerts: &Alerts) {
        let mut found = BTreeMap::new();
        let mut raise = |alert, subject: &str, count, message| {
            found.insert(
                (alert, subject.to_owned()),
                Alert {
                    alert,
                    subject: subject.into(),
                    message,
                    count,
                },
            );
        };
        if let Some(why) = operations
            .why_not_ready()
            .await
            .filter(|_| !operations.stopping.is_cancelled())
        {
            raise(
                "not_ready",
                "journal",
                0,
                format!("New events are being refused: {why}."),
            );
        }
        for route in settings.routes.keys() {
            let count = self.recent_unverified(route);
            if count >= alerts.bad_signatures {
                raise(
                    "bad_signatures",
                    route,
                    0,
                    format!(
                        "{count} requests to route {route} have just failed verification. \
                         Is its secret right?"
                    ),
                );
            }
        }
        for list in operations.survey_address_lists() {
            let is_stale = list
                .fetched_at
                .is_none_or(|at| Timestamp::now().since(at) > STALE_LIST);
            if let Some(why) = list.error.filter(|_| is_stale) {
                raise(
                    "address_list",
                    &list.url,
                    0,
                    format!(
                        "The list of addresses at {} cannot be fetched: {why}.",
                        list.url
                    ),
                );
            }
        }
        // What cannot be read now is neither raised nor called resolved.
        let is_complete =
            from_journal(operations, settings, alerts, &mut self.silences, &mut raise)
                .await
                .is_ok();

        let is_news = |key: &Key, alert: &Alert| {
            self.told.get(key).is_none_or(|(told, at)| {
                alert.count > told.count && at.elapsed() > alerts.interval * REPEAT_AFTER_INTERVALS
            })
        };
        let firing: Vec<_> = found
            .iter()
            .filter(|(key, alert)| is_news(key, alert))
            .map(|(_, alert)| alert.clone())
            .collect();
        let resolved: Vec<_> = self
            .told
            .iter()
            .filter(|(key, _)| is_complete && !found.contains_key(*key))
            .map(|(_, (alert, _))| alert.clone())
            .collect();
        if firing.is_empty() && resolved.is_empty() {
            return;
        }
        if let Err(error) = send(alerts, &firing, &resolved).await {
            tracing::warn!(error, "cannot send an alert; trying again at the next look");
            return;
        }
        for alert in resolved {
            self.told.remove(&(alert.alert, alert.subject));
        }
        self.told.extend(firing.into_iter().map(|alert| {
            (
                (alert.alert, alert.subject.clone()),
                (alert, Instant::now()),
            )
        }));
    }

    fn recent_unverified(&mut self, route: &Arc<str>) -> u64 {
        let total = METRICS
            .requests
            .with_label_values(&[route, Outcome::Unverified.name()])
            .get();
        let history = self.unverified.entry(route.clone()).or_default();
        history.push_back((Instant::now(), total));
        while history.len() > 2 && history[1].0.elapsed() >= BURST_WINDOW {
            history.pop_front();
        }
        total - history[0].1
    }
}

async fn from_journal(
    operations: &Operations,
    settings: &Settings,
    alerts: &Alerts,
    silences: &mut Silences,
    raise: &mut impl FnMut(&'static str, &str, u64, String),
) -> journal::Result<()> {
    let (tallies, now) = (operations.journal.tallies().await?, Timestamp::now());
    for upstream in operations.survey_upstreams(&tallies).await? {
        let (name, dead) = (&upstream.name, upstream.dead);
        if dead > 0 {
            raise(
                "dead_events",
                name,
                dead,
                format!(
                    "Upstream {name} has {dead} dead deliveries. Replay them with: \
                     postern replay --upstream {name} --status dead"
                ),
            );
        }
        let failing_for = upstream
            .failing_since
            .map(|since| now.since(since))
            .unwrap_or_default();
        if let Some(since) = upstream.unattended_since.filter(|_| !upstream.paused) {
            let (silence, backlog) = (format_duration(now.since(since)), upstream.backlog);
            raise(
                "no_consumer",
                name,
                0,
                format!(
                    "No consumer has pulled from upstream {name} for {silence}, and its backlog is {backlog}."
                ),
            );
        } else if upstream.health == UpstreamHealth::Down && failing_for >= alerts.interval {
            let cause = upstream.last_error.unwrap_or_default();
            raise(
                "upstream_down",
                name,
                0,
                format!(
                    "Upstream {name} is down, with {} deliveries waiting: {cause}",
                    upstream.backlog
                ),
            );
        }
    }
    silences.forget_unwatched(settings);
    for route in operations.survey_routes(&tallies).await? {
        let configured = settings.routes.get(&*route.name);
        if let Some(limit) = configured.and_then(|route| route.quiet_after)
            && silences
                .measure(operations, &route.name, route.last_event_at)
                .await?
                > limit
        {
            raise(
                "route_quiet",
                &route.name,
                0,
                format!(
                    "Route {} has had no verified event for over {}.",
                    route.name,
                    format_duration(limit)
                ),
            );
        }
    }
    // Delivered events make way by themselves, so only what may not be removed is a danger.
    let (kept, max_size) = (
        tallies.undelivered_bytes(),
        operations.journal.limits().max_size,
    );
    if kept > max_size / 5 * 4 {
        raise(
            "journal_nearly_full",
            "journal",
            0,
            format!(
                "Undelivered events take {} of the journal's {}.",
                format_size(kept),
                format_size(max_size)
            ),
        );
    }
    Ok(())
}

async fn send(alerts: &Alerts, firing: &[Alert], resolved: &[Alert]) -> Result<(), String> {
    let node = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned();
    let body = match alerts.format {
        AlertFormat::Json => {
            json!({
                "source": "postern",
                "node": node,
                "at": Timestamp::now(),
                "firing": firing,
                "resolved": resolved,
            })
        }
        AlertFormat::Slack => {
            let raised = firing
                .iter()
                .map(|alert| format!(":rotating_light: {}", alert.message));
            let ended = resolved.iter().map(|alert| {
                format!(
                    ":white_check_mark: Resolved: {} ({})",
                    alert.alert.replace('_', " "),
                    alert.subject
                )
            });
            let mut lines: Vec<_> = [format!("Postern on {node}")]
                .into_iter()
                .chain(raised)
                .chain(ended)
                .collect();
            if lines.len() > MAX_LINES {
                let more = lines.drain(MAX_LINES..).count();
                lines.push(format!("…and {more} more"));
            }
            let text = lines
                .join("\n")
                .replace('&', "&amp;")
                .replace('<', "&lt;")
                .replace('>', "&gt;");
            json!({ "text": text })
        }
    };
    let mut request = alerts.pool.endpoint.request(Method::POST, None)?;
    request.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/json"),
    );
    request.headers_mut().extend(alerts.headers.iter().cloned());
    *request.body_mut() = body.to_string().into();
    let status = alerts
        .pool
        .fetch(request, Duration::from_secs(10), 4096)
        .await?
        .status;
    if status.is_success() {
        Ok(())
    } else {
        Err(format!("the alert webhook answered {status}"))
    }
}
