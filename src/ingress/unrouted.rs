//! The paths that requests have asked for and no route has.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::{event::Timestamp, secret, text};

/// Anyone can make up paths, so only the latest are remembered.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_PATH: usize = 200;

pub struct UnroutedPaths(Mutex<LruCache<String, (u64, Timestamp)>>);

pub struct UnroutedPath {
    pub path: String,
    pub count: u64,
    pub last_seen_at: Timestamp,
}

impl Default for UnroutedPaths {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED)))
    }
}

impl UnroutedPaths {
    pub fn note(&self, path: &str) {
        let path = text::clip(&secret::mask(path), MAX_PATH);
        let mut paths = self.0.lock();
        let (count, last_seen_at) = paths.get_or_insert_mut(path, Default::default);
        *count += 1;
        *last_seen_at = Timestamp::now();
    }

    /// The most frequent first: a provider with a wrong URL repeats itself, and a scanner does not.
    pub fn all(&self) -> Vec<UnroutedPath> {
        let paths = self.0.lock();
        let mut all =
            Vec::from_iter(
                paths
                    .iter()
                    .map(|(path, &(count, last_seen_at))| UnroutedPath {
                        path: path.clone(),
                        count,
                        last_seen_at,
                    }),
            );
        drop(paths);
        all.sort_by_key(|unrouted| std::cmp::Reverse(unrouted.count));
        all
    }
}
