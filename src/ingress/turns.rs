//! Runs heavy work off the runtime, and bounds how much of it runs at once.
//!
//! No route can take all the turns, so its slow rules delay no other. Large bodies have turns of
//! their own, so a small event never waits behind a queue of them, and those without rules never
//! wait for those with.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::reply::Refusal;

/// Each is a thread of the blocking pool.
const MIN_SMALL_TURNS: usize = 32;

#[derive(Clone, Copy)]
pub struct Weight {
    pub is_large: bool,
    /// A schema or a rule, whose cost the body's size does not bound.
    pub has_rules: bool,
}

#[derive(Clone)]
pub struct Turns {
    small: Arc<Semaphore>,
    large: Arc<Semaphore>,
    large_with_rules: Arc<Semaphore>,
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from)
}

/// Each may hold several copies of a large body.
fn large_turns_per_share() -> usize {
    cores().min(4)
}

impl Turns {
    fn new(small: usize, large: usize) -> Self {
        Self {
            small: Arc::new(Semaphore::new(small)),
            large: Arc::new(Semaphore::new(large)),
            large_with_rules: Arc::new(Semaphore::new(large)),
        }
    }

    pub fn of_process() -> Self {
        Self::new(
            (4 * cores()).max(MIN_SMALL_TURNS),
            large_turns_per_share() + 1,
        )
    }

    /// The share of one route, or of the operators' replays.
    pub fn share() -> Self {
        Self::new(cores(), large_turns_per_share())
    }

    pub async fn compute<T: Send + 'static>(
        &self,
        share: &Self,
        weight: Weight,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let (own, common) = match (weight.is_large, weight.has_rules) {
            (false, false) => return Ok(work()),
            (false, true) => (&share.small, &self.small),
            (true, false) => (&share.large, &self.large),
            (true, true) => (&share.large_with_rules, &self.large_with_rules),
        };
        let own = own.clone().acquire_owned().await;
        let common = common.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || {
            // The turns last as long as the work, even if the caller stops waiting.
            let _turns = (own, common);
            work()
        });
        done.await
            .map_err(|_| Refusal::unavailable("examining the request failed"))
    }
}
