//! Postern, an inbound webhook gateway: it verifies, stores, acknowledges and forwards.
//!
//! The product is the `postern` binary, and this library is its inside. Each module imports only
//! from those below it:
//!
//! | Module | Its job |
//! |---|---|
//! | `cli` | Subcommands |
//! | `gateway` | Wires the parts together; start, reload, drain |
//! | `admin`, `config` | Admin API, metrics endpoint, dashboard; reading `gateway.toml` |
//! | `operations` | Replay, jobs, cancel, erase, pause, audit, health, alerts |
//! | `ingress`, `delivery` | From socket to journal; from journal to upstream |
//! | `tenant` | Each tenant's secrets, and its turn at an upstream |
//! | `route`, `upstream` | Checked settings, and the decision from a request to its deliveries |
//! | `journal` | Storage, embedded or on PostgreSQL |
//! | `provider`, `rules`, `trace` | Signatures and handshakes; schemas, filters and transforms; OpenTelemetry |
//! | `net` | Listeners, TLS and the HTTP client |
//! | `event`, `json`, `log`, `metrics`, `secret`, `text`, `token`, `units`, `wording` | Shared types and small tools |

mod admin;
mod cli;
mod config;
mod delivery;
mod event;
mod gateway;
mod ingress;
#[cfg(feature = "internals")]
pub mod internals;
mod journal;
mod json;
mod log;
mod metrics;
mod net;
mod operations;
mod provider;
mod route;
mod rules;
mod secret;
mod tenant;
mod text;
mod token;
mod trace;
mod units;
mod upstream;
mod wording;

pub use cli::run;
