//! Reads bodies within a budget of memory that all connections share.
//!
//! The budget has three parts, so that large uploads wait for each other and never for small
//! ones. A body reserves its whole size only once its first bytes have really come, so
//! declaring a size and sending nothing takes nothing.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout_at},
};

const SMALL: usize = 16 << 10;
const MEDIUM: usize = 1 << 20;

pub struct Budget {
    small: Share,
    medium: Share,
    large: Share,
}

/// Counted in KiB.
struct Share {
    free: Arc<Semaphore>,
    size: usize,
}

pub type Reservation = Option<OwnedSemaphorePermit>;

pub enum Unread {
    TooLarge,
    TooSlow,
    /// The deadline passed while waiting for memory.
    Crowded,
    Broken,
}

impl Share {
    fn new(bytes: u64) -> Self {
        let size = (bytes >> 10) as usize;
        Self { free: Arc::new(Semaphore::new(size)), size }
    }

    /// A body larger than the whole share takes all of it.
    async fn reserve(&self, bytes: usize, deadline: Instant) -> Result<Reservation, Unread> {
        let count = bytes.div_ceil(1024).min(self.size) as u32;
        match self.free.clone().try_acquire_many_owned(count) {
            Ok(permit) => Ok(Some(permit)),
            Err(_) => Ok(timeout_at(deadline, self.free.clone().acquire_many_owned(count))
                .await
                .map_err(|_| Unread::Crowded)?
                .ok()),
        }
    }
}

impl Budget {
    pub fn new(bytes: u64) -> Self {
        Self { small: Share::new(bytes / 4), medium: Share::new(bytes / 4), large: Share::new(bytes / 2) }
    }

    /// Hold the reservation for as long as the body.
    pub async fn read(
        &self,
        mut body: Incoming,
        limit: usize,
        deadline: Instant,
    ) -> Result<(Bytes, Reservation), Unread> {
        let declared = body.size_hint().exact().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        if declared.is_some_and(|size| size > limit) {
            return Err(Unread::TooLarge);
        }
        let (mut buffer, mut reserved, mut reservation) = (BytesMut::new(), 0, None);
        while !body.is_end_stream() {
            let Some(frame) = timeout_at(deadline, body.frame()).await.map_err(|_| Unread::TooSlow)? else { break };
            let Ok(data) = frame.map_err(|_| Unread::Broken)?.into_data() else { continue };
            let length = buffer.len() + data.len();
            if length > limit {
                return Err(Unread::TooLarge);
            }
            if length > reserved {
                let share;
                (share, reserved) = match declared.unwrap_or(length) {
                    whole if length <= SMALL => (&self.small, declared.map_or(SMALL, |_| whole.min(SMALL))),
                    whole if whole <= MEDIUM => (&self.medium, declared.unwrap_or(MEDIUM)),
                    _ => (&self.large, declared.unwrap_or(limit)),
                };
                // The little that has come is not counted while it waits, or waiting would fill the small share.
                drop(reservation.take_if(|_| buffer.len() <= SMALL));
                reservation = share.reserve(reserved, deadline).await?;
                buffer.reserve(declared.map_or(0, |_| reserved - buffer.len()));
            }
            buffer.extend_from_slice(&data);
        }
        Ok((buffer.freeze(), reservation))
    }
}
