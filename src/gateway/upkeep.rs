//! Periodic work: retention, releasing held deliveries, and keeping in step with other nodes.

use std::{sync::Arc, time::Duration};

use crate::{
    journal::Journal,
    log::Throttle,
    operations::{self, Operations, StillHeld, StoredUses},
};

const EVERY: Duration = Duration::from_secs(1);
const LOOK_AT_TENANTS_EVERY: Duration = Duration::from_millis(250);
/// For what other nodes have learnt, and for a reload that could not reach the journal.
const ROUNDS_BETWEEN_SHARING: u64 = 15;
const ROUNDS_BETWEEN_AUDIT_AND_JOB_TIDYING: u64 = 300;
/// A start or a reload must not wait long for a journal that is away.
const SHARING_PATIENCE: Duration = Duration::from_secs(3);

pub async fn run(operations: Arc<Operations>) {
    let complaints = Throttle::default();
    let (mut still_held, mut secret_uses) = (StillHeld::default(), StoredUses::default());
    for round in 0_u64.. {
        if let Err(error) = one_round(&operations, round, &mut still_held, &mut secret_uses).await
            && let Some(suppressed) = complaints.admit()
        {
            tracing::warn!(%error, suppressed, "clean-up is held up");
        }
        tokio::time::sleep(EVERY).await;
    }
}

/// A chore that fails does not keep the others from running.
async fn one_round(
    operations: &Operations,
    round: u64,
    still_held: &mut StillHeld,
    secret_uses: &mut StoredUses,
) -> Result<(), operations::Error> {
    let mut results = vec![
        operations.release_held(still_held).await,
        operations.journal.tidy().await.map_err(Into::into),
        operations
            .share_secret_uses(secret_uses)
            .await
            .map_err(Into::into),
    ];
    if round.is_multiple_of(ROUNDS_BETWEEN_AUDIT_AND_JOB_TIDYING) {
        results.push(operations.tidy_audit().await);
        results.push(operations.hide_search_texts_of_jobs().await);
        results.push(operations.forget_leftover_conditions().await);
    }
    if round.is_multiple_of(ROUNDS_BETWEEN_SHARING) {
        results.push(operations.share_entries().await);
    }
    results.into_iter().collect()
}

/// So that no request has to wait for the tenants to be read. It never returns.
pub async fn follow_tenants(operations: Arc<Operations>) {
    loop {
        if operations
            .settings()
            .routes
            .values()
            .any(|route| route.has_tenants)
        {
            // If it fails, each request tries for itself, and says why it cannot.
            let _ = operations.tenants.catch_up().await;
        }
        tokio::time::sleep(LOOK_AT_TENANTS_EVERY).await;
    }
}

/// It never returns.
pub async fn announce_key(journal: Arc<Journal>) {
    let complaints = Throttle::default();
    loop {
        tokio::time::sleep(EVERY).await;
        // A journal that is away has been reported elsewhere.
        if let Ok(Some(why)) = journal.announce_key().await
            && let Some(suppressed) = complaints.admit()
        {
            tracing::error!(
                why,
                suppressed,
                "this node cannot read what another node stores in the journal"
            );
        }
    }
}

/// If it fails, a later round makes up for that.
pub async fn try_to_share_entries(operations: &Operations) {
    if let Ok(Err(error)) = tokio::time::timeout(SHARING_PATIENCE, operations.share_entries()).await
    {
        tracing::warn!(%error, "cannot note the routes' entries in the journal yet");
    }
}
