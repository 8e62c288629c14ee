//! What `postern providers` prints, and `docs/providers.md` is made from.

use std::{fmt::Write, time::Duration};

use serde::Serialize;

use super::{
    catalog,
    scheme::{Algorithm, Basis, Scheme},
    source::Template,
};
use crate::units::{format_duration, format_size};

#[derive(Serialize)]
pub struct Summary {
    pub name: &'static str,
    pub title: String,
    /// The route keys that can give its key: any of `secret`, `public_key`, `jwks_url` and `options`.
    pub keys: Vec<&'static str>,
    pub required_options: Vec<String>,
    pub tolerance_seconds: Option<u64>,
    pub refreshed: bool,
    pub basis: Option<Basis>,
}

const INTRODUCTION: &str = "\
# Providers

<!-- Made from providers/*.toml by `postern providers --markdown`. -->

Set a route's `provider` to one of these names; `postern providers --search TEXT` finds one.
[Schemes](schemes.md) tells how to describe a provider of your own.

**No preset has been checked against live traffic.** Each passes its vectors in `tests/vectors/`, and *Rests on* says
where its description comes from: the vendor's SDK, its sending code, its documentation, or a third party's account,
which deserves the least trust. IDs and types are less certain than signatures; a request that lacks them still passes.

A request is a [duplicate](routing.md#duplicates) if its route has seen its *Identity* before.

*Refreshed* presets are signed again for each attempt, so the upstream's own check of the time passes on a late replay.
";

fn presets() -> impl Iterator<Item = (&'static str, std::sync::Arc<Scheme>)> {
    catalog::preset_names()
        .into_iter()
        .filter_map(|name| Some((name, catalog::preset(name)?)))
}

pub fn summaries() -> Vec<Summary> {
    presets()
        .map(|(name, scheme)| summary(name, &scheme))
        .collect()
}

impl Summary {
    pub fn tolerance(&self) -> Option<String> {
        self.tolerance_seconds
            .map(Duration::from_secs)
            .map(format_duration)
    }

    /// Letter case, spaces and punctuation do not count.
    pub fn is_found_by(&self, text: &str) -> bool {
        let letters = |text: &str| {
            String::from_iter(text.to_lowercase().chars().filter(|c| c.is_alphanumeric()))
        };
        [self.name, &self.title]
            .iter()
            .any(|own| letters(own).contains(&letters(text)))
    }
}

fn summary(name: &'static str, scheme: &Scheme) -> Summary {
    let has_jwt = scheme
        .checks
        .iter()
        .any(|check| check.algorithm == Algorithm::Jwt);
    let keys = [
        ("secret", scheme.takes_secret()),
        ("public_key", scheme.takes_public_key()),
        (
            "jwks_url",
            scheme.takes_jwks() && has_jwt && scheme.key_api.is_none() && scheme.payload.is_none()
                || scheme.jwks_url.is_some(),
        ),
        ("options", scheme.key_api.is_some()),
    ];
    let defaults = scheme.default_options();
    let tolerance = scheme.tolerance.filter(|_| scheme.limits_age());
    let renews = |check: &super::scheme::Check| {
        check.is_refreshable() && (check.time.is_some() || !check.jwt.required.is_empty())
    };
    Summary {
        name,
        title: scheme.title.clone(),
        keys: keys
            .into_iter()
            .filter_map(|(key, taken)| taken.then_some(key))
            .collect(),
        required_options: scheme
            .options
            .iter()
            .filter(|(_, option)| option.is_required_with(&defaults))
            .map(|(name, _)| name.clone())
            .collect(),
        tolerance_seconds: tolerance.map(|tolerance| tolerance.as_secs()),
        refreshed: scheme.checks.iter().any(renews),
        basis: scheme.basis,
    }
}

pub fn markdown() -> String {
    let mut page = INTRODUCTION.to_owned();
    page += "\n| Name | Provider | Key | Refreshed | Rests on |\n|---|---|---|---|---|\n";
    for summary in summaries() {
        let Summary {
            name, title, keys, ..
        } = &summary;
        let keys = Vec::from_iter(keys.iter().map(|key| format!("`{key}`"))).join(", ");
        let refreshed = if summary.refreshed { "yes" } else { "" };
        let basis = summary.basis.map_or("", Basis::in_words);
        let _ = writeln!(
            page,
            "| [`{name}`](#{name}) | {title} | {keys} | {refreshed} | {basis} |"
        );
    }
    for (name, scheme) in presets() {
        let _ = write!(page, "\n## {name}\n\n{}. {}", scheme.title, scheme.notes);
        page.truncate(page.trim_end().len());
        page.push_str("\n\n");
        for (label, text) in facts(name, &scheme)
            .into_iter()
            .filter(|(_, text)| !text.is_empty())
        {
            let _ = writeln!(page, "- **{label}:** {text}");
        }
    }
    page
}

fn facts(name: &'static str, scheme: &Scheme) -> Vec<(&'static str, String)> {
    let summary = summary(name, scheme);
    let quoted = |items: Vec<&str>| {
        items
            .iter()
            .map(|item| format!("`{item}`"))
            .collect::<Vec<_>>()
            .join(" or ")
    };
    let written = |templates: &[Template]| {
        quoted(
            templates
                .iter()
                .map(|template| template.written.as_str())
                .collect(),
        )
    };
    let options = scheme.options.iter().map(|(name, option)| {
        format!(
            "`{name}`{}: {}",
            if option.required { " (required)" } else { "" },
            option.about.trim_end_matches('.')
        )
    });
    let id = match (scheme.id.is_empty(), scheme.id_signed) {
        (true, _) => "none".to_owned(),
        (false, signed) => format!(
            "{}, {}",
            written(&scheme.id),
            if signed { "signed" } else { "not signed" }
        ),
    };
    let basis = scheme.basis.map_or("", Basis::in_words);
    let mut traits = vec![format!("bodies up to {}", format_size(scheme.max_body))];
    traits.extend(
        summary
            .tolerance()
            .map(|tolerance| format!("tolerance {tolerance}")),
    );
    if summary.refreshed {
        traits.push("refreshed".to_owned());
    }
    if !scheme.handshakes.is_empty() {
        traits.push("handshake answered".to_owned());
    }
    traits.extend(
        scheme
            .reply
            .as_ref()
            .map(|reply| format!("acknowledged with its own {} reply", reply.status)),
    );
    let respond = scheme.respond.as_ref().map(|respond| {
        let needed = Some(&respond.needed_for).filter(|words| !words.is_empty());
        let facts = [
            needed.map(|words| format!("needed for {words}")),
            respond
                .deadline
                .map(|limit| format!("the provider waits {}", format_duration(limit))),
        ];
        Vec::from_iter(facts.into_iter().flatten()).join("; ")
    });
    vec![
        ("Key", quoted(summary.keys)),
        ("Options", options.collect::<Vec<_>>().join("; ")),
        ("Not covered", scheme.not_covered.clone()),
        (
            "`check` warns",
            Vec::from_iter(
                scheme
                    .cautions
                    .iter()
                    .map(|caution| format!("{}; {}.", caution.risk, caution.remedy)),
            )
            .join(" "),
        ),
        ("ID", id),
        ("Identity", identity(scheme)),
        ("Type", written(&scheme.kind)),
        ("Defaults", traits.join("; ")),
        ("[`respond`](respond.md)", respond.unwrap_or_default()),
        (
            "[Addresses](configuration.md#address-lists)",
            quoted(Vec::from_iter(
                scheme.addresses.iter().map(|list| &*list.url),
            )),
        ),
        (
            "Rests on",
            if basis.is_empty() {
                String::new()
            } else {
                format!("{basis} ({})", scheme.source)
            },
        ),
    ]
}

impl Basis {
    fn in_words(self) -> &'static str {
        match self {
            Self::Sdk => "the vendor's SDK",
            Self::Source => "the vendor's sending code",
            Self::Docs => "the vendor's documentation",
            Self::Secondary => "a secondary source",
        }
    }
}

fn identity(scheme: &Scheme) -> String {
    if scheme.id.is_empty() {
        return match scheme.single_use {
            Some(_) => "none, but a request that repeats a signature is a duplicate".into(),
            None => "none, so duplicates are forwarded".into(),
        };
    }
    let mut parts = vec!["the ID".to_owned()];
    parts.extend(
        scheme
            .id_scope
            .iter()
            .map(|source| format!("`{}`", source.written())),
    );
    if scheme.id_content {
        let changing = scheme.retry_changes.iter();
        let changing: Vec<_> = changing
            .map(|field| format!("`{}`", field.written))
            .collect();
        parts.push(match changing.is_empty() {
            true => "the payload".into(),
            false => format!("the payload without {}", changing.join(", ")),
        });
    }
    match parts.as_slice() {
        [only] => format!("{only} alone"),
        _ => parts.join(" + "),
    }
}
