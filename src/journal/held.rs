//! Releases held deliveries.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::{Filter, Journal, Result, ledger::Op};
use crate::event::{Delivery, DeliveryState, Status};

impl Journal {
    /// Lets those of a route's held deliveries go that `may_go` agrees to, and counts them.
    pub async fn release(
        &self,
        route: &Arc<str>,
        may_go: impl Fn(&Delivery) -> bool,
    ) -> Result<usize> {
        let filter = Filter {
            route: Some(route.clone()),
            status: Some(Status::Pending),
            held: true,
            ..Filter::default()
        };
        let mut released = 0;
        let mut cursor = None;
        loop {
            let page = self.step(&filter, cursor).await?;
            let mut writes = Vec::new();
            for whole in self.with_deliveries(&page.events).await? {
                let numbers: Vec<_> = (whole.deliveries.iter())
                    .filter(|delivery| matches!(delivery.state, DeliveryState::Held(_)))
                    .filter(|delivery| may_go(delivery))
                    .map(|delivery| delivery.number)
                    .collect();
                if !numbers.is_empty() {
                    released += numbers.len();
                    let event = whole.event.id;
                    writes.push(self.store.write(Op::Release { event, numbers }));
                }
            }
            try_join_all(writes).await?;
            cursor = page.next;
            if cursor.is_none() {
                return Ok(released);
            }
        }
    }
}
