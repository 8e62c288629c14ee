//! Stores requests that failed verification, within their route's allowance.

use super::{
    Error, Filter, Journal, NewEvent, Outcome, Result,
    ledger::{Comparison, Op},
};
use crate::event::{Event, Status};

/// A route's allowance for requests that failed verification.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cap {
    pub max_count: u64,
    pub max_size: u64,
}

impl Journal {
    /// Stores a request that failed verification, pushing out its route's oldest to stay within
    /// `cap`. Call it for one request of a route at a time.
    pub async fn append_unverified(&self, event: NewEvent, cap: Cap) -> Result<Outcome> {
        if cap.max_count == 0 || event.size() > cap.max_size {
            return Err(Error::Full);
        }
        let route = &event.event.route;
        let counts = self.tallies().await?.route(route);
        let mut count = counts.unverified() + 1;
        let mut size = counts.unverified_bytes() + event.size();
        let is_over = |count, size| count > cap.max_count || size > cap.max_size;
        if is_over(count, size) {
            let filter = Filter {
                route: Some(route.clone()),
                status: Some(Status::Rejected),
                unverified: Some(true),
                ..Filter::default()
            };
            let takes = |oldest: &Event| {
                let was_over = is_over(count, size);
                count = count.saturating_sub(1);
                size = size.saturating_sub(oldest.stored_size());
                was_over
            };
            self.remove_oldest(&filter, takes).await?;
        }
        self.store
            .write(Op::Append(event.into(), Comparison::Skip))
            .await
    }
}
