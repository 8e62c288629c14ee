//! Schemas, filters and transforms: compiled once at load, and pure from then on.

mod batch;
mod jq;
pub mod path;
mod pattern;
mod schema;
mod target;

pub use batch::Batch;
pub use jq::{Expression, Subject};
pub use path::PathPattern;
pub use pattern::TypePattern;
pub use schema::{Reference as SchemaReference, Schema, SchemaLoader};
pub use target::{Filters, Respond, SPLIT_FAILED, Target, plan};
