//! From a request that has been read to its place in the journal.

use std::{sync::Arc, time::Duration};

use secrecy::ExposeSecret;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use super::{
    arrival_span::ArrivalSpan,
    decision::{Arrival, Decision, Declined, is_large, refuse_encoding},
    gate::Gate,
    reply::{self, Outcome, Refusal, Response},
    respond::{Awaiting, Responder},
    turns::Turns,
};
use crate::{
    event::{EventId, Request, Status, Timestamp},
    journal::{self, Comparison, Journal, Likeness, NewEvent, SingleUse},
    net::ReplyBudget,
    provider::{Answer, HandshakeReply},
    route::Examination,
    tenant::Tenants,
};

/// Each holds the body of an original, which may be far larger than its duplicate.
const COMPARISONS_AT_ONCE: usize = 4;
/// Memory for stored replies on their way to the senders of duplicates.
const REPEATED_REPLY_BYTES: usize = 32 << 20;
/// Extra time after `respond.within` for a slow journal. No reply can be a 2xx until the event is stored.
const LAST_CHANCE_TO_STORE: Duration = Duration::from_millis(300);

/// A request that has been read, and has its ID.
pub struct Entrance {
    pub id: EventId,
    at: Timestamp,
    /// When its head came.
    started: Instant,
    under_way: journal::Arrival,
}

enum Stored {
    New { has_deliveries: bool },
    Duplicate { of: EventId, is_alike: bool },
}

impl Stored {
    fn outcome(&self) -> Outcome {
        match self {
            Self::New {
                has_deliveries: true,
            } => Outcome::Accepted,
            Self::New {
                has_deliveries: false,
            } => Outcome::Ignored,
            Self::Duplicate { .. } => Outcome::Duplicate,
        }
    }
}

pub struct Intake {
    journal: Arc<Journal>,
    tenants: Arc<Tenants>,
    responder: Arc<dyn Responder>,
    pub turns: Turns,
    comparisons: Semaphore,
    repeated_replies: ReplyBudget,
}

impl Intake {
    pub fn new(
        journal: Arc<Journal>,
        tenants: Arc<Tenants>,
        responder: Arc<dyn Responder>,
    ) -> Self {
        Self {
            journal,
            tenants,
            responder,
            turns: Turns::of_process(),
            comparisons: Semaphore::new(COMPARISONS_AT_ONCE),
            repeated_replies: ReplyBudget::new(REPEATED_REPLY_BYTES),
        }
    }

    pub fn enter(&self, started: Instant) -> Entrance {
        let under_way = self.journal.begin_arrival();
        let at = Timestamp::now();
        Entrance {
            id: EventId::generate(),
            at,
            started,
            under_way,
        }
    }

    pub async fn take(
        &self,
        gate: &Arc<Gate>,
        request: Request,
        entrance: Entrance,
    ) -> Result<(Outcome, Response), Refusal> {
        let span = ArrivalSpan::begin(entrance.id, &request, entrance.started);
        let result = self.admit(gate, request, entrance).await;
        if let Some(span) = span {
            span.end(&gate.route.name, &result);
        }
        result
    }

    async fn admit(
        &self,
        gate: &Arc<Gate>,
        request: Request,
        entrance: Entrance,
    ) -> Result<(Outcome, Response), Refusal> {
        let Entrance {
            id,
            at,
            started,
            under_way,
        } = entrance;
        let provider = gate
            .provider(
                &self.journal,
                &self.tenants,
                request.captures.tenant.as_deref(),
            )
            .await
            .map_err(Refusal::unavailable)?;
        let arrival = Arrival {
            gate: gate.clone(),
            tenants: self.tenants.clone(),
            provider,
            request: Arc::new(request),
            id,
            at,
        };
        let weight = arrival.weight();

        let first = arrival.clone();
        let mut batch_turn = gate.batch_turn().await;
        let mut decision = self
            .turns
            .compute(&gate.turns, weight, move || {
                first.decide(&*first.gate.route.keys)
            })
            .await??;
        if let Decision::NeedsKeys(need) = &decision {
            drop(batch_turn);
            let fetched = Box::pin(gate.route.keys.fetch(need))
                .await
                .map_err(Refusal::unavailable)?;
            batch_turn = gate.batch_turn().await;
            let second = arrival.clone();
            decision = self
                .turns
                .compute(&gate.turns, weight, move || second.decide(&fetched))
                .await??;
        }
        let is_large_batch =
            matches!(&decision, Decision::Accept(event, ..) if event.is_large_batch());
        let batch_turn = batch_turn.filter(|_| is_large_batch);
        match decision {
            Decision::Accept(event, answer, Some(settings)) => {
                let awaiting = Awaiting {
                    gate,
                    id,
                    settings: &settings,
                    deadline: started + settings.within,
                };
                let until_stored = (batch_turn, under_way);
                Box::pin(self.accept_and_respond(&arrival, event, answer, awaiting, until_stored))
                    .await
            }
            Decision::Accept(event, answer, None) => {
                let outcome = self.accept(&arrival, event).await?.outcome();
                // When the processor is the limit, deliveries go first, or intake would outrun them for good.
                tokio::task::yield_now().await;
                Ok((outcome, reply::acknowledgement(id, answer)))
            }
            Decision::Decline(declined) => Box::pin(self.decline(&arrival, *declined)).await,
            Decision::NeedsKeys(_) => Err(Refusal::unavailable(
                "the request needs keys from more than one place",
            )),
        }
    }

    async fn decline(
        &self,
        arrival: &Arrival,
        declined: Declined,
    ) -> Result<(Outcome, Response), Refusal> {
        let (gate, id) = (&arrival.gate, arrival.id);
        match declined {
            Declined::RateLimited(wait, single_use) => {
                self.spend(single_use).await?;
                Err(Refusal::rate_limited(wait).because("the route is over its `rate_limit`"))
            }
            Declined::Invalid {
                event,
                status,
                reason,
                answer,
                single_use,
            } => {
                self.spend(single_use).await?;
                self.journal
                    .append(*event)
                    .await
                    .map_err(Refusal::unavailable)?;
                if gate.route.accept_invalid {
                    return Ok((Outcome::Invalid, reply::acknowledgement(id, answer)));
                }
                // The reason may name a payload's keys, which stay out of the log.
                Err(Refusal::new(Outcome::Invalid, status, reason)
                    .because("the payload fails the route's schema")
                    .stored_as(Some(id)))
            }
            Declined::Unverified(event, reason) => {
                let kept = match event {
                    Some(event) => gate.keep_unverified(&self.journal, *event).await,
                    None => false,
                };
                let refusal = Refusal::unverified(reason).stored_as(kept.then_some(id));
                Err(match arrival.provider.scheme.takes_basic() {
                    true => refusal.asking_for_credentials(),
                    false => refusal,
                })
            }
            Declined::Handshake(handshake) => self.answer_handshake(arrival, *handshake).await,
        }
    }

    async fn accept_and_respond(
        &self,
        arrival: &Arrival,
        event: Arc<NewEvent>,
        answer: Option<Answer>,
        awaiting: Awaiting<'_>,
        until_stored: impl Sized,
    ) -> Result<(Outcome, Response), Refusal> {
        let job = event.awaited_job();
        let is_paused = async {
            match &job {
                Some(job) => self.journal.is_paused(&job.delivery.upstream).await,
                None => Ok(false),
            }
        };
        let store = async { tokio::join!(self.accept(arrival, event), is_paused) };
        let stored = timeout_at(awaiting.deadline + LAST_CHANCE_TO_STORE, store).await;
        drop(until_stored);
        let (stored, is_paused) = stored
            .map_err(|_| Refusal::unavailable("the journal took longer than `respond.within`"))?;
        let stored = stored?;
        let response = match stored {
            Stored::New { .. } => {
                awaiting
                    .first_reply(&*self.responder, job, is_paused.unwrap_or(false))
                    .await
            }
            Stored::Duplicate {
                is_alike: false, ..
            } => awaiting.fall_back("it has the identity of another request"),
            Stored::Duplicate { .. } if job.is_none() => {
                awaiting.first_reply(&*self.responder, None, false).await
            }
            Stored::Duplicate { of, .. } => {
                let repeated = awaiting
                    .repeated_reply(&self.journal, &self.repeated_replies, of)
                    .await;
                repeated.unwrap_or_else(|| reply::acknowledgement(arrival.id, answer))
            }
        };
        Ok((stored.outcome(), response))
    }

    async fn accept(&self, arrival: &Arrival, event: Arc<NewEvent>) -> Result<Stored, Refusal> {
        let mut alike = None;
        let append = self.journal.append_compared(event.clone(), Comparison::Ask);
        let mut stored = append.await.map_err(Refusal::unavailable)?;
        if let journal::Outcome::Resembles(original) = stored {
            let likeness = Box::pin(self.compare(arrival, original)).await?;
            alike = likeness.difference.is_none().then_some(original);
            let append = self
                .journal
                .append_compared(event, Comparison::Made(original, likeness));
            stored = Box::pin(append).await.map_err(Refusal::unavailable)?;
            if let (journal::Outcome::Duplicate { of }, Some(reason)) =
                (stored, likeness.difference)
            {
                arrival.report_differing_duplicate(of, reason);
            }
        }
        let stored = match stored {
            journal::Outcome::Duplicate { of } => Stored::Duplicate {
                of,
                is_alike: alike == Some(of),
            },
            other => Stored::New {
                has_deliveries: other != journal::Outcome::Done(0),
            },
        };
        tracing::debug!(
            route = &*arrival.gate.route.name,
            event = %arrival.id,
            outcome = stored.outcome().name(),
            "stored an event"
        );
        Ok(stored)
    }

    async fn compare(&self, arrival: &Arrival, original: EventId) -> Result<Likeness, Refusal> {
        let _turn = self.comparisons.acquire().await;
        let event = self.journal.event(original).await;
        // Its marker is all that is left of one that was delivered.
        let Some(event) = event.map_err(Refusal::unavailable)? else {
            return Ok(Likeness::default());
        };
        let stored = match self.journal.request(original).await {
            Ok(stored) => stored,
            Err(journal::Error::Damaged(_)) if event.status() == Status::Delivered => {
                return Ok(Likeness::default());
            }
            // It can never be delivered, so this one takes its place.
            Err(journal::Error::Damaged(_)) => return Ok(Likeness::DISTINCT),
            Err(error) => return Err(Refusal::unavailable(error)),
        };
        let mut weight = arrival.weight();
        weight.is_large |= is_large(&stored);
        let ours = arrival.clone();
        let compare = move || {
            let examination = Examination::new(&ours.gate.route, &ours.provider, &ours.request);
            let examination = examination.map_err(refuse_encoding)?;
            Ok(match event.has_lost_body(&stored) {
                true => examination.compare_without_body(&event, &stored),
                false => examination.compare(original, &stored),
            })
        };
        self.turns
            .compute(&arrival.gate.turns, weight, compare)
            .await?
    }

    async fn spend(&self, single_use: Option<SingleUse>) -> Result<(), Refusal> {
        let Some(signature) = single_use else {
            return Ok(());
        };
        self.journal
            .spend(signature)
            .await
            .map_err(Refusal::unavailable)
    }

    async fn answer_handshake(
        &self,
        arrival: &Arrival,
        handshake: HandshakeReply,
    ) -> Result<(Outcome, Response), Refusal> {
        let (gate, tenant) = (&arrival.gate, arrival.request.captures.tenant.as_deref());
        let route = &*gate.route.name;
        if let Some(key) = &handshake.adopt_key {
            let adopted = match tenant {
                Some(tenant) => {
                    self.tenants
                        .adopt_key(route, tenant, key.expose_secret().to_owned())
                        .await
                }
                None => gate.adopt(&self.journal, key).await,
            };
            if !adopted.map_err(Refusal::unavailable)? {
                return Err(Refusal::unverified(
                    "the handshake offers a key, but the route already has one".into(),
                ));
            }
            tracing::warn!(
                route,
                tenant,
                "a handshake has set this route's key; `postern key {route}` shows it"
            );
        }
        if let Some(url) = &handshake.visit {
            gate.route.keys.visit(url).await.map_err(|why| {
                Refusal::unavailable(format!("cannot confirm the subscription: {why}"))
            })?;
        }
        if let Some(suppressed) = gate.counters.may_log(Outcome::Handshake) {
            tracing::info!(route, suppressed, "answered a handshake");
        }
        Ok((Outcome::Handshake, reply::from_answer(handshake.answer)))
    }
}
