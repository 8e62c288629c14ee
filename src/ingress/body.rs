//! Reads bodies within a budget of memory that all connections share.
//!
//! The budget has three shares. A body's first bytes come from the small one. Up to 1 MiB it grows
//! in the medium one, only as fast as it really arrives. Anything else waits its turn for its
//! whole size in the large one, so that those who hold memory can always finish. While anyone is
//! waiting, a sender that dawdles loses its place.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout_at},
};

const SMALL: usize = 16 << 10;
const MEDIUM: usize = 1 << 20;
/// While others wait for memory, a body must keep up this many bytes a second after its grace.
const MIN_PACE: f64 = 128.0 * 1024.0;
const GRACE: Duration = Duration::from_secs(2);
const PACE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub struct Budget {
    small: Share,
    medium: Share,
    large: Share,
    waiting: AtomicUsize,
}

/// Counted in KiB.
struct Share {
    free: Arc<Semaphore>,
    size: usize,
}

pub struct Reservation {
    permit: Option<OwnedSemaphorePermit>,
    bytes: usize,
    since: Instant,
}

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
        Self {
            free: Arc::new(Semaphore::new(size)),
            size,
        }
    }

    /// A body larger than the whole share takes all of it.
    fn permits(&self, bytes: usize) -> u32 {
        bytes.div_ceil(1024).min(self.size) as u32
    }

    fn try_reserve(&self, bytes: usize, since: Instant) -> Option<Reservation> {
        let permit = self
            .free
            .clone()
            .try_acquire_many_owned(self.permits(bytes))
            .ok()?;
        Some(Reservation {
            permit: Some(permit),
            bytes,
            since,
        })
    }
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Budget {
    pub fn new(bytes: u64) -> Self {
        Self {
            small: Share::new(bytes / 4),
            medium: Share::new(bytes / 4),
            large: Share::new(bytes / 2),
            waiting: 0.into(),
        }
    }

    /// Hold the reservation for as long as the body.
    pub async fn read(
        &self,
        mut body: Incoming,
        limit: usize,
        timeout: Duration,
    ) -> Result<(Bytes, Reservation), Unread> {
        let declared = body
            .size_hint()
            .exact()
            .map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        if declared.is_some_and(|size| size > limit) {
            return Err(Unread::TooLarge);
        }
        let (started, most) = (Instant::now(), declared.unwrap_or(limit));
        let (mut buffer, mut held) = (
            BytesMut::new(),
            Reservation {
                permit: None,
                bytes: 0,
                since: started,
            },
        );
        while !body.is_end_stream() {
            let Some(frame) = self
                .next_frame(&mut body, &held, buffer.len(), started + timeout)
                .await?
            else {
                break;
            };
            let Ok(data) = frame.into_data() else {
                continue;
            };
            let length = buffer.len() + data.len();
            if length > limit {
                return Err(Unread::TooLarge);
            }
            if length > held.bytes {
                let may_be_medium = declared.unwrap_or(length) <= MEDIUM;
                let grown = || self.medium.try_reserve((2 * length).min(most), held.since);
                held = if length <= SMALL {
                    self.reserve(&self.small, most.min(SMALL), started + timeout)
                        .await?
                } else if let Some(grown) = may_be_medium.then(grown).flatten() {
                    grown
                } else {
                    // Give the small reservation back first, or waiting bodies would fill the small share.
                    if held.bytes <= SMALL {
                        held.permit = None;
                    }
                    self.reserve(&self.large, most, started + timeout).await?
                };
                // Most bodies come in one piece, which need not be copied.
                if declared == Some(data.len()) {
                    return Ok((data, held));
                }
                buffer.reserve(declared.map_or(0, |_| held.bytes - buffer.len()));
            }
            buffer.extend_from_slice(&data);
        }
        Ok((buffer.freeze(), held))
    }

    async fn next_frame(
        &self,
        body: &mut Incoming,
        held: &Reservation,
        received: usize,
        deadline: Instant,
    ) -> Result<Option<Frame<Bytes>>, Unread> {
        let allowed = held.since + GRACE + Duration::from_secs_f64(received as f64 / MIN_PACE);
        loop {
            let now = Instant::now();
            let is_in_the_way =
                held.bytes > 0 && now > allowed && self.waiting.load(Ordering::Relaxed) > 0;
            let wait_until = if is_in_the_way {
                now
            } else {
                deadline.min(now + PACE_CHECK_INTERVAL)
            };
            match timeout_at(wait_until, body.frame()).await {
                Ok(frame) => return frame.transpose().map_err(|_| Unread::Broken),
                Err(_) if is_in_the_way || Instant::now() >= deadline => {
                    return Err(Unread::TooSlow);
                }
                Err(_) => {}
            }
        }
    }

    async fn reserve(
        &self,
        share: &Share,
        bytes: usize,
        deadline: Instant,
    ) -> Result<Reservation, Unread> {
        if let Some(reservation) = share.try_reserve(bytes, Instant::now()) {
            return Ok(reservation);
        }
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let _waiting = Waiting(&self.waiting);
        let permit = timeout_at(
            deadline,
            share.free.clone().acquire_many_owned(share.permits(bytes)),
        )
        .await;
        Ok(Reservation {
            permit: permit.map_err(|_| Unread::Crowded)?.ok(),
            bytes,
            since: Instant::now(),
        })
    }
}
