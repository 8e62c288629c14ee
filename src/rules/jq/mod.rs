//! jq expressions over a payload, with `$headers`, `$query`, `$params` and `$type` and nothing else.
//!
//! jaq parses and runs them. Its language differs from jq's, so each program is rewritten to use
//! the operators, paths and functions of this module. Where jq would fail, the program is run again
//! as plain jaq, which accepts more.

mod arithmetic;
mod budget;
mod compiler;
mod expression;
mod matcher;
mod native;
mod output;
mod paths;
mod regex;
mod rewrite;
mod strings;
mod subject;
mod syntax;
mod value;
mod warnings;

pub use budget::renew as renew_budget;
pub use expression::Expression;
pub use output::{MAX_OUTPUT, to_json};
pub use subject::{Input, Subject};
pub use value::read;
