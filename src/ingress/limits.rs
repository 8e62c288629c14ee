//! Rate limits that tell a refused sender how long to wait.

use std::{
    hash::Hash,
    net::{IpAddr, Ipv6Addr},
    num::{NonZeroU32, NonZeroUsize},
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, RateLimiter, clock::Clock};
use lru::LruCache;
use parking_lot::Mutex;

use crate::units::RateLimit;

/// About 15 MB. The one idle longest makes way, and starts with a full allowance if it returns.
const MAX_KEYS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

pub struct Limiter {
    pub limit: RateLimit,
    state: DefaultDirectRateLimiter,
}

fn check(limiter: &DefaultDirectRateLimiter) -> Result<(), Duration> {
    limiter
        .check()
        .map_err(|until| until.wait_time_from(limiter.clock().now()))
}

impl Limiter {
    pub fn new(limit: RateLimit) -> Self {
        Self {
            limit,
            state: RateLimiter::direct(limit.quota()),
        }
    }

    pub fn check(&self) -> Result<(), Duration> {
        check(&self.state)
    }

    /// Takes `count` at once, or the whole burst if that is less.
    pub fn take(&self, count: u32) -> bool {
        let count =
            NonZeroU32::new(count).map_or(NonZeroU32::MIN, |count| count.min(self.limit.burst));
        matches!(self.state.check_n(count), Ok(Ok(())))
    }
}

/// What counts as one client. An IPv6 subscriber has a whole /64.
pub fn network_of(client: IpAddr) -> IpAddr {
    match client {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        IpAddr::V4(_) => client,
    }
}

/// An allowance for each client, or for each tenant.
pub struct KeyedLimiter<K> {
    pub limit: RateLimit,
    allowances: Mutex<LruCache<K, DefaultDirectRateLimiter>>,
}

impl<K: Hash + Eq> KeyedLimiter<K> {
    pub fn new(limit: RateLimit) -> Self {
        Self {
            limit,
            allowances: Mutex::new(LruCache::sparse(MAX_KEYS)),
        }
    }

    pub fn check(&self, key: K) -> Result<(), Duration> {
        check(
            self.allowances
                .lock()
                .get_or_insert(key, || RateLimiter::direct(self.limit.quota())),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_one_time_clients_neither_grow_the_table_nor_free_an_active_one() {
        let limiter = KeyedLimiter::new(RateLimit {
            rate: "1/h".parse().unwrap(),
            burst: 1.try_into().unwrap(),
        });
        let active = IpAddr::from([255, 0, 0, 1]);
        assert!(limiter.check(active).is_ok());
        for number in 0..1_000_000_u32 {
            assert!(limiter.check(number.to_be_bytes().into()).is_ok());
            assert!(number % 10_000 > 0 || limiter.check(active).is_err());
        }
        assert_eq!(limiter.allowances.lock().len(), MAX_KEYS.get());
    }
}
