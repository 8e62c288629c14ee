//! What to say about a word that is not among the choices.

use crate::{provider, text};

const MAX_LISTED: usize = 32;

pub fn suggest<'a>(word: &str, candidates: impl Iterator<Item = &'a str> + Clone) -> String {
    let listed: Vec<_> = candidates.clone().collect();
    match text::closest(word, candidates) {
        Some(likely) => format!("did you mean `{likely}`?"),
        None if listed.is_empty() => "none is defined yet".into(),
        None if listed.len() > MAX_LISTED => {
            format!("the choices include: {}", listed[..MAX_LISTED].join(", "))
        }
        None => format!("the choices are: {}", listed.join(", ")),
    }
}

/// `own` are the providers that the config defines, beside the presets.
pub fn suggest_provider(word: &str, own: &[&str]) -> String {
    let mut known = own.to_vec();
    for preset in provider::preset_names() {
        known.push(preset);
    }
    match text::closest(word, known) {
        Some(likely) => format!("did you mean `{likely}`?"),
        None => "`postern providers` lists the choices".into(),
    }
}
