//! `/_postern/v1/listen`.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::StatusCode;
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    caller::Caller,
    requests::{ListenBody, parse_listen},
    wire::{CopiedRoute, Copies, CopyItem, compute, to_json},
};
use crate::{
    admin::problem::{Problem, Result},
    delivery::BATCH_BYTES,
    event::Sequence,
    net::{ReplyBudget, ReplyMemory},
    operations::{Copied, Followed, Interest, Operations, Signing},
    text::clip,
    token::RouteScope,
};

/// Bodies on their way to all listeners.
pub const COPIES_BUDGET: usize = 32 << 20;
const MEMORY_PATIENCE: Duration = Duration::from_secs(4);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Gets copies of verified events after a cursor, and waits for some if there are none. It changes
/// nothing. It takes a token with `access = "listen"` on both listeners, and any admin token on the
/// admin listener.
#[utoipa::path(
    post,
    path = "/_postern/v1/listen",
    operation_id = "listen",
    request_body = Option<ListenBody>,
    responses((status = 200, description = "The copies; none once `wait` has passed", body = Copies))
)]
pub async fn listen(
    operations: &Operations,
    caller: &Caller,
    budget: &ReplyBudget,
    body: Bytes,
) -> Result<Bytes> {
    let request = parse_listen(&body)?;
    let allowed = caller.routes()?;
    let scope = scope_of(operations, &allowed, &request.routes)?;
    let routes = match request.cursor {
        Some(_) => Vec::new(),
        None => describe(operations, &scope, &request.signing),
    };
    let listener = Listener {
        interest: operations.interest(scope, &request.filter)?,
        signing: Arc::new(request.signing),
        operations,
        caller,
        allowed,
        budget,
    };
    let found = match request.event {
        Some(id) => {
            listener
                .copy(&mut operations.find_one(&listener.interest, &id).await?)
                .await?
        }
        None => {
            listener
                .wait(request.cursor, request.max, request.wait)
                .await?
        }
    };
    let Found {
        copies,
        memory,
        cursor,
        removed,
    } = found;
    let size = copies
        .iter()
        .flat_map(|(_, copy)| copy)
        .map(|copy| copy.envelope.size())
        .sum();
    let render = move || {
        to_json(&Copies {
            items: copies.into_iter().map(item).collect(),
            cursor,
            removed_through: removed.map(|last| last.key().time()),
            routes,
        })
    };
    Ok(memory.holding(compute(size, render).await?))
}

struct Listener<'a> {
    operations: &'a Operations,
    caller: &'a Caller,
    allowed: RouteScope,
    interest: Interest,
    signing: Arc<Signing>,
    budget: &'a ReplyBudget,
}

#[derive(Default)]
struct Found {
    copies: Vec<Copied>,
    memory: ReplyMemory,
    cursor: Option<Sequence>,
    /// The last event that was removed before it could be copied.
    removed: Option<Sequence>,
}

impl Listener<'_> {
    async fn wait(&self, cursor: Option<Sequence>, max: usize, wait: Duration) -> Result<Found> {
        let operations = self.operations;
        let deadline = Instant::now() + wait;
        let mut cursor = match cursor {
            Some(cursor) => cursor,
            None => operations.first_cursor(&self.interest).await?,
        };
        loop {
            if operations.stopping.is_cancelled() {
                return Err(Problem::unavailable("the gateway is shutting down"));
            }
            // After a reload, the next call finds out what the token opens now.
            if self.caller.routes()? != self.allowed {
                return Ok(Found {
                    cursor: Some(cursor),
                    ..Found::default()
                });
            }
            let mut followed = operations.follow(&self.interest, cursor, max).await?;
            let mut found = self.copy(&mut followed).await?;
            found.cursor = Some(followed.cursor);
            if followed.cursor > cursor {
                // It is read last, so that it covers whatever has gone meanwhile.
                found.removed = operations
                    .journal
                    .removed_through()
                    .await?
                    .filter(|last| *last > cursor);
            }
            let is_over = Instant::now() >= deadline || self.caller.presence.has_hung_up();
            if !found.copies.is_empty() || found.removed.is_some() || is_over {
                return Ok(found);
            }
            drop(found);
            cursor = followed.cursor;
            if followed.is_caught_up {
                sleep_until(deadline.min(Instant::now() + LOOK_EVERY)).await;
            }
        }
    }

    async fn copy(&self, followed: &mut Followed) -> Result<Found> {
        let Some(largest) = followed.events.iter().map(|event| event.body_size).max() else {
            return Ok(Found::default());
        };
        let memory = self.budget.reserve(largest.max(BATCH_BYTES) as usize);
        let crowded = |_| Problem::unavailable("other listeners are slow to read their copies");
        Ok(Found {
            memory: timeout(MEMORY_PATIENCE, memory).await.map_err(crowded)?,
            copies: self
                .operations
                .copy_all(&self.interest, followed, &self.signing)
                .await?,
            ..Found::default()
        })
    }
}

fn scope_of(operations: &Operations, allowed: &RouteScope, named: &[String]) -> Result<RouteScope> {
    if named.is_empty() {
        return Ok(allowed.clone());
    }
    let settings = operations.settings();
    let mut routes = Vec::new();
    for name in named {
        let shown = clip(name, 64);
        if !allowed.includes(name) {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                format!("this token does not open the route `{shown}`"),
            ));
        }
        let route = settings.routes.get(name.as_str());
        let route = route
            .ok_or_else(|| Problem::bad_request(format!("the config has no route `{shown}`")))?;
        if !routes.contains(&route.name) {
            routes.push(route.name.clone());
        }
    }
    Ok(RouteScope::Only(routes))
}

fn describe(operations: &Operations, scope: &RouteScope, signing: &Signing) -> Vec<CopiedRoute> {
    let settings = operations.settings();
    let mut described = Vec::new();
    for route in settings
        .routes
        .values()
        .filter(|route| scope.includes(&route.name))
    {
        let (secret, problem) = match signing.secret_for(route) {
            Some(Ok(index)) => (Some(index), None),
            Some(Err(why)) => (None, Some(why)),
            None => (None, None),
        };
        described.push(CopiedRoute {
            name: route.name.to_string(),
            secret,
            problem,
        });
    }
    described
}

fn item((event, copy): Copied) -> CopyItem {
    let (request, problem) = match copy {
        Ok(copy) => (Some(copy.envelope.into()), copy.unsigned_because),
        Err(why) => (None, Some(why.into())),
    };
    CopyItem {
        event_id: event.id,
        route: event.route.to_string(),
        kind: event.kind.as_deref().map(Into::into),
        received_at: event.received_at,
        request,
        problem,
    }
}
