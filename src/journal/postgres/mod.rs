//! The journal that several nodes share. PostgreSQL does all the coordination.

mod changes;
mod claims;
mod connect;
mod counts;
mod database;
mod loans;
mod notifications;
mod plain;
mod pool;
mod pooler;
mod reads;
mod rows;
mod salvage;
mod shared;
mod statement;
mod store;
mod upgrade;
mod url;
mod writer;

pub use database::Database;
pub use store::PostgresStore;
pub use upgrade::Upgrade;
