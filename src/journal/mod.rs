//! Holds events until delivery settles them, in an embedded store or on PostgreSQL.
//!
//! A write returns only once it is durable. Senders stop retrying when they see a 2xx, so
//! answering any earlier could lose an event. A crash between delivering and recording success
//! repeats that delivery with the same ID.
//!
//! What a write *means* is decided once, in [`ledger`]; a store only keeps the result.

pub mod archive;
mod bodies;
mod claim;
mod clock;
mod context;
mod documents;
mod embedded;
mod encrypting;
mod error;
mod filter;
mod format;
mod handle;
mod held;
mod horizon;
mod inbox;
mod key_use;
mod keyring;
mod ledger;
mod loan;
mod needle;
mod part;
mod postgres;
mod progress;
mod reads;
mod reasons;
mod records;
mod search;
mod store;
mod tally;
mod unverified;
mod upkeep;

pub use claim::{Claim, Job, Next, Payload, Pick, Settlement};
pub use context::{Arrival, Limits};
pub use error::{Error, Result};
pub use filter::{Bookmarked, Filter};
#[cfg(feature = "internals")]
pub use format::decode_any as decode_record;
pub use handle::Journal;
pub use key_use::{KeyUse, UNENCRYPTED};
#[cfg(feature = "internals")]
pub use keyring::check_encryption;
pub use keyring::{EncryptionKey, Keyring};
pub use ledger::{
    Admission, Comparison, Handover, Likeness, Move, NewEvent, Outcome, Plans, Replay, SingleUse,
    Stranded,
};
pub use loan::{Lender, LoanId, Outstanding};
pub use needle::{Needle, TextDigest};
pub use postgres::{Database, Upgrade};
pub use search::{RequestTest, RouteKnowledge, Search, Words, cost_of_reading};
pub use store::{
    ACME, AUDIT, CONSUMERS, ENTRIES, Expect, HAS_FORMAT_1, JOBS, KEYS, MAX_DOCUMENT, Order, Page,
    Periods, SECRET_USES, TENANTS, TRANSIENT, WholeEvent,
};
pub use tally::Tallies;
pub use unverified::Cap;
