//! Verifies, signs and answers handshakes, all from one description of a provider's scheme.
//!
//! Everything here is pure and takes the time as an argument, except [`fetch`], which gets
//! public keys from the network when verification asks for them, and confirms subscriptions.

mod bound;
mod catalog;
mod chain;
mod copy;
mod credential;
mod crypto;
mod encoding;
pub mod fetch;
mod form;
mod handshake;
mod jwt;
mod key_api;
pub mod keys;
mod layout;
mod lint;
mod message;
mod options;
mod queries;
pub mod reference;
mod refresh;
mod retype;
mod scheme;
mod sign;
mod source;
mod spelling;
mod steps;
#[cfg(test)]
mod tests;
mod twilio;
mod verify;

pub use bound::{Credentials, Identity, Provider};
pub use catalog::{preset, preset_names, preset_table, preset_text};
pub use credential::is_sealed;
pub use form::plain_payload;
pub use handshake::{Answer, HandshakeReply, Stage};
pub use message::Message;
pub use scheme::{Reply, Responding, Scheme};
pub use spelling::{located, normal_name};
pub use verify::{Failure, KeyLookup, KeyNeed};
