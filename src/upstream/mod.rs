//! Where deliveries go, as the config has it.

// A build without some broker's feature never reads that broker's settings.
#[cfg_attr(not(feature = "full"), allow(dead_code))]
pub mod broker;
mod settings;
mod topic;

pub use settings::{
    Backoff, Breaker, Destination, ProviderSignature, Pull, Retry, SignedUrl, Upstream, Upstreams,
};
pub use topic::{Topic, TopicValues};
