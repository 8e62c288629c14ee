//! Gives a sender the upstream's own reply, and a duplicate the same again.

use std::{sync::Arc, time::Duration};

use http::HeaderValue;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout_at},
};

use super::{
    gate::Gate,
    reply::{self, Response},
};
use crate::{
    event::{DeliveryState, EventId, Reply},
    journal::{self, Job, Journal},
    metrics::METRICS,
    net::ReplyBudget,
    route::Route,
    rules::Respond,
};

/// How often a duplicate checks on its original's attempt, which may be on another node.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// All that ingress knows of delivery.
pub trait Responder: Send + Sync {
    /// Makes the job's attempt and stores its result. The error says why there is no reply to pass on.
    fn respond(
        &self,
        job: Job,
        route: Arc<Route>,
        deadline: Instant,
        is_paused: bool,
    ) -> oneshot::Receiver<Result<Reply, String>>;
}

/// A stored request whose sender waits for an upstream's reply.
pub struct Awaiting<'a> {
    pub gate: &'a Gate,
    pub id: EventId,
    pub settings: &'a Respond,
    pub deadline: Instant,
}

/// What became of the request that a duplicate repeats.
enum Earlier {
    Answered(Reply),
    Unanswered,
    /// It had no `respond`, or is gone, or has been delivered since its sender was refused.
    Acknowledged,
}

impl Awaiting<'_> {
    /// Without a job, a rule has failed.
    pub async fn first_reply(
        &self,
        responder: &dyn Responder,
        job: Option<Job>,
        is_paused: bool,
    ) -> Response {
        let Some(job) = job else {
            return self.fall_back("a rule of the entry with `respond` failed");
        };
        let mut expected =
            responder.respond(job, self.gate.route.clone(), self.deadline, is_paused);
        let answer = match timeout_at(self.deadline, &mut expected).await {
            Ok(answer) => answer.ok(),
            // From here on the attempt knows that it is late, so its record agrees with what the sender gets.
            Err(_) => {
                expected.close();
                expected.try_recv().ok()
            }
        };
        match answer {
            Some(Ok(reply)) => self.pass_on(reply, "answered"),
            Some(Err(why)) => self.fall_back(&why),
            None => self.fall_back("no reply came in time"),
        }
    }

    /// `None` if the duplicate is to get the ordinary acknowledgement.
    pub async fn repeated_reply(
        &self,
        journal: &Journal,
        budget: &ReplyBudget,
        original: EventId,
    ) -> Option<Response> {
        match timeout_at(self.deadline, earlier(journal, budget, original)).await {
            Ok(Ok(Earlier::Answered(reply))) => Some(self.pass_on(reply, "repeated")),
            Ok(Ok(Earlier::Acknowledged)) => None,
            Ok(Ok(Earlier::Unanswered)) | Err(_) => {
                Some(self.fall_back("it repeats a request that has got no reply"))
            }
            Ok(Err(error)) => Some(self.fall_back(&error.to_string())),
        }
    }

    pub fn fall_back(&self, why: &str) -> Response {
        let route = &self.gate.route;
        if let Some(suppressed) = self.gate.fallback_log.admit() {
            tracing::warn!(route = &*route.name, event = %self.id, reason = why, suppressed, "the sender gets the fallback");
        }
        let reply = self.settings.fallback.clone();
        let reply =
            reply.unwrap_or_else(|| reply::no_reply(self.id, route.provider.scheme.empty_refusals));
        self.pass_on(reply, "fallback")
    }

    fn pass_on(&self, reply: Reply, outcome: &str) -> Response {
        METRICS
            .responses
            .with_label_values(&[&*self.gate.route.name, outcome])
            .inc();
        let mut response = Response::new(reply.body.into());
        *response.status_mut() = reply.status;
        *response.headers_mut() = reply.headers;
        if let Ok(id) = HeaderValue::try_from(self.id.to_string()) {
            response.headers_mut().insert("postern-event-id", id);
        }
        response
    }
}

async fn earlier(journal: &Journal, budget: &ReplyBudget, id: EventId) -> journal::Result<Earlier> {
    let delivery = loop {
        let deliveries = journal.whole_event(id).await?.map(|whole| whole.deliveries);
        let awaited = deliveries
            .into_iter()
            .flatten()
            .find(|known| known.awaited.is_some());
        match awaited {
            None => return Ok(Earlier::Acknowledged),
            Some(delivery) if delivery.is_reserved() => sleep(POLL_INTERVAL).await,
            Some(delivery) => break delivery,
        }
    };
    let memory = budget.reserve(delivery.attempt_records_size as usize).await;
    let reply = journal.reply(id, delivery.number).await?;
    let reply = reply.map(|reply| Reply {
        body: memory.holding(reply.body),
        ..reply
    });
    Ok(match reply {
        Some(reply) if reply.status.is_success() => Earlier::Answered(reply),
        // Another refusal would only make the provider send it yet again.
        _ if delivery.state == DeliveryState::Delivered => Earlier::Acknowledged,
        Some(reply) => Earlier::Answered(reply),
        None => Earlier::Unanswered,
    })
}
