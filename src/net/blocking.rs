//! For a future that blocks while it is polled, as a library's does that reads files.

use std::{future::poll_fn, pin::pin};

/// The runtime's other tasks move to another thread during each poll.
pub async fn allowing_blocking<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    poll_fn(|context| tokio::task::block_in_place(|| future.as_mut().poll(context))).await
}
