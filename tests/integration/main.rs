//! Tests of the real binary over real sockets.
//!
//! Those that need PostgreSQL or other programs are marked `ignore`, so that `cargo test` passes
//! with Rust alone. `scripts/test` installs what they need and runs them too.

#[macro_use]
mod support;

mod durability;
mod layout;
