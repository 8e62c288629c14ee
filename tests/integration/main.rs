//! Tests of the real binary over real sockets.
//!
//! Those that need PostgreSQL or other programs are marked `ignore`, so that `cargo test` passes
//! with Rust alone. `scripts/test` installs what they need and runs them too.

#[macro_use]
mod support;

mod address_lists;
mod addresses;
mod admin;
mod alerts;
mod archive;
mod astray;
mod batches;
mod bookmarks;
mod bulk;
mod busy_log;
mod cli;
mod clock;
mod config;
mod consumer_api;
mod copies;
mod corners;
mod dedupe;
mod delivery;
mod durability;
mod encryption;
mod entries;
mod erasing;
mod fairness;
mod flow;
mod formats;
mod handshakes;
mod hard_inputs;
mod identities;
mod inbound;
mod journal;
mod key_apis;
mod key_fetching;
mod layout;
mod leases;
mod lifecycle;
mod limits;
mod moves;
mod nodes;
mod openapi_schemas;
mod operator;
mod own_schemes;
mod paths;
mod plain_errors;
mod presets;
mod privacy;
mod pull;
mod receivers;
mod recovery;
mod refreshing;
mod respond;
mod retries;
mod rotation;
mod rules;
mod scheduler;
mod schemas;
mod senders;
mod signed_texts;
mod signing;
mod statuses;
mod steps;
mod tenant_turns;
mod tenants;
mod tls;
mod verification;
