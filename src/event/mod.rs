//! The types that every other module shares: a request, the event it becomes, and its deliveries.
//!
//! These are working types. `journal::format` has the stored ones, and converts.

mod captures;
mod counts;
mod delivery;
mod entry;
mod id;
mod reply;
mod request;
mod secret_id;
mod state;
mod status;
mod time;

pub use captures::{Captures, MAX_TENANT_NAME, is_tenant_name};
pub use counts::{DeliveryCounts, DeliveryTotals, EventsByStatus};
pub use delivery::{
    Attempt, Awaited, Body, DeadCause, Delivery, DeliveryId, DeliveryState, Due, HoldCause, Plan,
    Priority, Trigger,
};
pub use entry::{Entry, EntryIdentity};
pub use id::{EventId, Sequence};
pub use reply::{MAX_REPLY, Reply};
pub use request::{
    MAX_BODY, Request, Undecodable, is_hop_by_hop, is_named_by_connection, is_sensitive,
};
pub use secret_id::SecretId;
pub use state::{BodyKept, Disposition, Event, Marker, MarkerKey, is_bookmark_name};
pub use status::{DeliveryStatus, Status};
pub use time::Timestamp;
