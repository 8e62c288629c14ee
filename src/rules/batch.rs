//! The types of the items in a provider's batch, and which of them a result of `split` has.

use std::collections::HashMap;

use jaq_json::Val;

use super::jq::read;

/// Empty unless the provider sends batches.
#[derive(Default)]
pub struct Batch<'a> {
    /// Each item's JSON text, and its type.
    pub items: Vec<(Option<&'a str>, Option<String>)>,
}

/// What is known of the type of one result of `split`.
#[derive(Clone, Copy)]
pub(super) enum ItemType<'a> {
    Known(Option<&'a str>),
    Unknown,
}

impl Batch<'_> {
    pub(super) fn types(&self) -> impl Iterator<Item = Option<&str>> {
        self.items.iter().map(|(_, kind)| kind.as_deref())
    }

    /// A result that is one of the items has its type, wherever `split` has put it. One that has been
    /// changed is taken for the item in its place, if there are as many results as items.
    pub(super) fn types_of(&self, results: &[Val]) -> Vec<ItemType<'_>> {
        let first = self.types().next();
        if let Some(only) = first.filter(|first| self.types().all(|kind| kind == *first)) {
            return vec![ItemType::Known(only); results.len()];
        }
        let by_value: HashMap<Val, Option<&str>> = (self.items.iter())
            .filter_map(|(json, kind)| {
                Some((read(json.as_ref()?.as_bytes()).ok()?, kind.as_deref()))
            })
            .collect();
        let is_one_to_one = results.len() == self.items.len();
        let type_of = |(place, result): (usize, &Val)| match by_value.get(result) {
            Some(kind) => ItemType::Known(*kind),
            None if is_one_to_one => ItemType::Known(self.items[place].1.as_deref()),
            None => ItemType::Unknown,
        };
        results.iter().enumerate().map(type_of).collect()
    }
}
