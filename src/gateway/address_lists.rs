//! Keeps published address lists fresh, and the last good one of each beside the journal.

use std::{path::PathBuf, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::{sync::watch, task::JoinSet};

use crate::{
    config::Config,
    event::Timestamp,
    net::{Dialer, Networks, Pool, USER_AGENT},
    route::{AddressList, Freshness, published_ranges},
    secret, text,
    units::format_size,
};

const TIMEOUT: Duration = Duration::from_secs(30);
/// AWS's list has several megabytes.
const MAX_SIZE: usize = 16 << 20;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
struct Kept {
    fetched_at: Timestamp,
    ranges: Vec<String>,
}

fn file_of(list: &AddressList, config: &Config) -> PathBuf {
    config
        .journal
        .folder
        .join("addresses")
        .join(format!("{}.json", list.id))
}

/// Call it before the config is put in force. It blocks.
pub fn restore(config: &Config) {
    for list in &config.address_lists {
        // Without it, the list's routes answer 503 until the first fetch.
        let Some(kept) = std::fs::read(file_of(list, config))
            .ok()
            .and_then(|json| serde_json::from_slice::<Kept>(&json).ok())
        else {
            continue;
        };
        if let Ok(ranges) = published_ranges(&kept.ranges.join("\n"), None) {
            list.networks.store(Some(Arc::new(Networks::new(ranges))));
            list.freshness.lock().fetched_at = Some(kept.fetched_at);
        }
    }
}

/// Every list is fetched at the start and after each reload. Returns only if a task panics.
pub async fn run(mut current: watch::Receiver<Arc<Config>>) {
    loop {
        let config = current.borrow_and_update().clone();
        let mut tasks = JoinSet::new();
        for list in &config.address_lists {
            let dialer = Dialer {
                transport: config.server.outgoing_transport.clone(),
                trust: list.trust.clone(),
            };
            tasks.spawn(keep_fresh(list.clone(), dialer, file_of(list, &config)));
        }
        drop(config);
        tokio::select! {
            Ok(()) = current.changed() => {}
            _ = tasks.join_next(), if !tasks.is_empty() => return,
            else => return,
        }
    }
}

async fn keep_fresh(list: Arc<AddressList>, dialer: Dialer, file: PathBuf) {
    let mut retry = FIRST_RETRY;
    loop {
        let wait = match refresh(&list, &dialer, &file).await {
            Ok(()) => {
                retry = FIRST_RETRY;
                list.refresh
            }
            Err(why) => {
                report(&list, &why);
                let wait = retry.min(list.refresh);
                retry = (retry * 2).min(LONGEST_RETRY);
                wait
            }
        };
        tokio::time::sleep(wait).await;
    }
}

fn report(list: &AddressList, why: &str) {
    let error = text::clip(&text::printable(&secret::mask(why)), 300);
    if list.freshness.lock().error.replace(error.clone()).as_ref() == Some(&error) {
        return;
    }
    let from = list.endpoint.origin();
    match list.networks.load().is_some() {
        true => tracing::warn!(
            from,
            error,
            "cannot refresh a list of addresses; the last good one stays"
        ),
        false => tracing::error!(
            from,
            error,
            "cannot fetch a list of addresses; requests that depend on it get 503"
        ),
    }
}

async fn refresh(
    list: &Arc<AddressList>,
    dialer: &Dialer,
    file: &std::path::Path,
) -> Result<(), String> {
    let pool = Pool::new(list.endpoint.clone(), dialer.clone());
    let mut request = pool.endpoint.request(http::Method::GET, None)?;
    // GitHub refuses a request without one.
    request
        .headers_mut()
        .insert(http::header::USER_AGENT, USER_AGENT);
    let reply = pool.fetch(request, TIMEOUT, MAX_SIZE).await?;
    if reply.status != http::StatusCode::OK {
        return Err(format!("the server answered {}", reply.status.as_u16()));
    }
    if !reply.complete {
        return Err(format!(
            "the reply is cut short, too slow, or over {}",
            format_size(MAX_SIZE as u64)
        ));
    }
    let (list, file) = (list.clone(), file.to_owned());
    let adopt = move || {
        // A range that is cut short, as from /16 to /1, would let others in.
        let body = reply
            .into_whole(MAX_SIZE)
            .ok_or("the reply cannot be decompressed, or is then too large")?;
        let text = text::decode(&body).map_err(|_| "the reply is not text")?;
        let networks = Networks::new(published_ranges(&text, list.select.as_ref())?);
        let kept = Kept {
            fetched_at: Timestamp::now(),
            ranges: networks.fixed().iter().map(ToString::to_string).collect(),
        };
        let json = serde_json::to_string(&kept).expect("a list always serialises");
        if let Err(error) = secret::write_private(&file, &json) {
            tracing::warn!(
                error,
                "a list of addresses is in force, but will not outlast a restart"
            );
        }
        list.networks.store(Some(Arc::new(networks)));
        *list.freshness.lock() = Freshness {
            fetched_at: Some(kept.fetched_at),
            error: None,
        };
        Ok(())
    };
    tokio::task::spawn_blocking(adopt)
        .await
        .map_err(|_| "reading the list was broken off")?
}
