//! `providers`: the presets, as a table, one description or the manual's page.

use super::{
    failure::Result,
    output::{self, Table, print},
};
use crate::{config::suggest_provider, provider};

pub fn no_such_preset(name: &str) -> String {
    let hint = suggest_provider(name, &[]);
    format!("there is no provider `{name}`; {hint}")
}

pub fn print_page() -> Result {
    output::write(provider::reference::markdown().as_bytes())
}

pub fn run(name: Option<&str>, search: Option<&str>, json: bool) -> Result {
    if let Some(text) = name.and_then(|name| provider::preset_text(&provider::normal_name(name))) {
        return match json {
            true => output::print_json(
                &toml::from_str::<toml::Table>(text).map_err(|error| error.to_string())?,
            ),
            false => output::write(text.as_bytes()),
        };
    }
    let wanted = name.or(search).unwrap_or_default();
    let mut summaries = provider::reference::summaries();
    summaries.retain(|summary| summary.is_found_by(wanted));
    if summaries.is_empty() {
        return Err(no_such_preset(&provider::normal_name(wanted)).into());
    }
    if json {
        return output::print_json(&summaries);
    }
    let mut table = Table::new(["NAME", "PROVIDER", "KEY", "TOLERANCE", "REQUIRED OPTIONS"]);
    for summary in summaries {
        let tolerance = summary.tolerance();
        table.row([
            summary.name.into(),
            summary.title,
            summary.keys.join(", "),
            tolerance.unwrap_or_default(),
            summary.required_options.join(", "),
        ]);
    }
    print(&table.to_string())
}
