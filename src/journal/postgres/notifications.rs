//! Passes word of new work between nodes, with `LISTEN` and `NOTIFY`.

use std::{sync::Arc, time::Duration};

use super::{
    changes::NOTIFY,
    connect::Link,
    shared::{CHANNEL, Shared, within},
};

const LISTEN_AGAIN_AFTER: Duration = Duration::from_millis(500);
const ANNOUNCE_EVERY: Duration = Duration::from_millis(50);
/// By then the other nodes have polled anyway.
const ANNOUNCE_DEADLINE: Duration = Duration::from_secs(2);

/// Tells the other nodes of new work. A transaction that notifies holds a lock on the whole
/// database while it commits, so the groups that are to overlap leave it to this.
pub async fn announce(shared: Arc<Shared>) {
    loop {
        shared.has_news.notified().await;
        let upstreams = Vec::from_iter(std::mem::take(&mut *shared.unannounced.lock()));
        let notify = async {
            let mut statements = shared.work.connection().await?;
            statements.begin_if_pooled().await?;
            statements.query(NOTIFY, &[&upstreams]).await?;
            Ok(statements.commit().await?)
        };
        // They poll too.
        let _ = within(ANNOUNCE_DEADLINE, notify).await;
        tokio::time::sleep(ANNOUNCE_EVERY).await;
    }
}

pub async fn listen(shared: Arc<Shared>) {
    let mut generation = shared.connector.generation.subscribe();
    let mut has_noted_pooler = false;
    loop {
        generation.mark_unchanged();
        match shared.connector.connect().await {
            Ok(link) if link.is_pooled => {
                drop(link);
                if !std::mem::replace(&mut has_noted_pooler, true) {
                    tracing::info!(
                        "the database is behind a pooler, so this node polls for the work of others"
                    );
                }
                let _ = generation.changed().await;
            }
            Ok(link) if !link.is_read_only => tokio::select! {
                () = listen_until_lost(&shared, link) => {}
                _ = generation.changed() => {}
            },
            _ => {}
        }
        tokio::time::sleep(LISTEN_AGAIN_AFTER).await;
    }
}

/// The link's own task rings the doorbells.
async fn listen_until_lost(shared: &Shared, mut link: Link) {
    if link
        .client
        .batch_execute(&format!("LISTEN {CHANNEL}"))
        .await
        .is_ok()
    {
        shared.context.ring_all();
        let _ = (&mut link.task).await;
    }
}
