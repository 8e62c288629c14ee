//! `[providers.NAME]`, and the keys by which a route binds a scheme.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use secrecy::ExposeSecret;

use super::{
    hint::{suggest, suggest_provider},
    reader::{Node, Section},
};
use crate::provider::{self, Credentials, Provider, Scheme, keys};

/// By name in lower case. `None` is one whose mistakes have been reported.
pub type Schemes = BTreeMap<String, Option<Arc<Scheme>>>;

pub fn read_schemes(root: &Section<'_>) -> Schemes {
    root.named("providers")
        .into_iter()
        .map(|(name, node)| (provider::normal_name(&name), read_scheme(&node)))
        .collect()
}

fn read_scheme(node: &Node<'_>) -> Option<Arc<Scheme>> {
    let entries = node.entries();
    let at = |key: &str| {
        entries
            .iter()
            .find(|(name, _)| *name == key)
            .map(|(_, node)| node)
    };
    let mut table = match at("extends") {
        Some(base) => {
            let name = provider::normal_name(base.text()?);
            provider::preset_table(&name)
                .or_else(|| base.error("there is no such preset", suggest_provider(&name, &[])))?
        }
        None => toml::Table::new(),
    };
    for (key, value) in entries.iter().filter(|(key, _)| *key != "extends") {
        table.insert((*key).to_owned(), value.to_value()?);
    }
    match Scheme::from_table(table) {
        Ok(scheme) if scheme.checks.is_empty() && at("extends").is_none() => node.error(
            "this provider has no `check`, so it would verify nothing",
            "add one, or use extends = \"none\" to mean that",
        ),
        Ok(scheme) => {
            if let Some(url) = at("jwks_url") {
                // Only for the mistakes that it reports.
                read_jwks_url(url);
            }
            if let Some(check) = at("check") {
                for (weakness, remedy) in scheme.weaknesses() {
                    check.warn(weakness, remedy);
                }
            }
            Some(Arc::new(scheme))
        }
        Err((key, why)) => {
            // serde quotes the word that it does not know, and then those that it does.
            let mut quoted = why.split('`').skip(1).step_by(2);
            let likely = quoted
                .next()
                .filter(|_| why.starts_with("unknown"))
                .and_then(|word| crate::text::closest(word, quoted.chain(["extends"])));
            let help = likely.map_or("docs/schemes.md describes the language".into(), |word| {
                format!("did you mean `{word}`?")
            });
            at(&key).unwrap_or(node).error(&why, help)
        }
    }
}

/// The provider's name, and its scheme bound to the route's keys.
pub fn read(
    route: &Section<'_>,
    schemes: &Schemes,
    has_tenants: bool,
) -> Option<(String, Provider)> {
    let node = route.require(
        "provider",
        "name a preset such as \"github\", or write \"none\" to verify nothing",
    )?;
    let name = provider::normal_name(node.text()?);
    let scheme = match schemes.get(&name) {
        Some(own) => own.clone()?,
        None => provider::preset(&name).or_else(|| {
            let defined = Vec::from_iter(schemes.keys().map(String::as_str));
            node.error(
                format!("there is no provider `{}`", crate::text::clip(&name, 24)),
                suggest_provider(&name, &defined),
            )
        })?,
    };
    let options = read_options(route, &name, &scheme, has_tenants);
    check_key_kinds(route, &name, &scheme, &options, has_tenants);
    for caution in &scheme.cautions {
        let is_removed = caution
            .unless
            .as_ref()
            .is_some_and(|option| options.contains_key(option));
        if !is_removed {
            node.warn(&caution.risk, &caution.remedy);
        }
    }

    let public_key = |node: &Node<'_>| {
        let found = node.check(keys::parse(node.secret()?.expose_secret()))?;
        if found.iter().any(|key| scheme.takes(key)) || !scheme.takes_public_key() {
            return Some(found);
        }
        node.error(
            format!("this is not the kind of key that {name} signs with"),
            "copy the verification key from the provider",
        )
    };
    let tolerance = match route.get("tolerance") {
        None => scheme.tolerance,
        Some(node) if !scheme.signs_time() => node.error(
            format!("{name} signs no time, so there is no age to check"),
            "leave it out",
        ),
        Some(node) if node.is_off() => {
            node.warn(
                "a captured request stays valid for ever",
                "only duplicate detection stops it from being sent again",
            );
            Some(std::time::Duration::MAX)
        }
        Some(node) => node.duration(),
    };
    let credentials = Credentials {
        secrets: route.list("secret", Node::key),
        public_keys: route.list("public_key", public_key).concat(),
        jwks_url: route
            .read("jwks_url", read_jwks_url)
            .or_else(|| scheme.jwks_url.clone()),
        options,
        barred: has_tenants.then_some("the route has no such tenant"),
        tolerance,
    };
    match Provider::new(scheme, credentials) {
        Ok(provider) => {
            // A tenant's own options may choose another check.
            if let Some(node) = route.get("tolerance")
                && provider.scheme.signs_time()
                && !provider.limits_age()
                && (!has_tenants || !provider.scheme.limits_age())
            {
                node.warn(
                    "this sets no limit on a request's age",
                    format!("as this route uses {name}, no signed time has to be recent"),
                );
            }
            Some((name, provider))
        }
        Err(why) => route
            .get("secret")?
            .error(why, "copy it whole from the provider"),
    }
}

fn read_jwks_url(node: &Node<'_>) -> Option<String> {
    let endpoint = node.endpoint()?;
    if !endpoint.is_https && !endpoint.is_loopback() {
        return node.error(
            "whoever can alter plain HTTP could supply their own keys",
            "use an https:// URL",
        );
    }
    node.secret_url().map(|url| url.expose_secret().to_owned())
}

fn check_key_kinds(
    route: &Section<'_>,
    name: &str,
    scheme: &Scheme,
    options: &BTreeMap<String, String>,
    has_tenants: bool,
) {
    let kinds = [
        ("secret", scheme.takes_secret()),
        ("public_key", scheme.takes_public_key()),
        ("jwks_url", scheme.takes_jwks()),
    ];
    let taken: Vec<_> = kinds
        .iter()
        .filter(|(_, taken)| *taken)
        .map(|(key, _)| format!("`{key}`"))
        .collect();
    let wanted = if taken.is_empty() {
        "it takes no key".to_owned()
    } else {
        format!("it takes {}", taken.join(" or "))
    };
    let is_given = |key| route.get(key).is_some_and(|node| !node.items().is_empty());
    for (key, _) in kinds
        .iter()
        .filter(|(key, taken)| !taken && route.get(key).is_some())
    {
        route.report(
            key,
            format!("the provider {name} would not use this"),
            &wanted,
        );
    }
    if is_given("public_key") && is_given("jwks_url") {
        route.report(
            "jwks_url",
            "`public_key` pins the keys, so this would not be used",
            "keep one of the two",
        );
    }
    let of_api = scheme.key_api.iter().flat_map(|api| api.options());
    let lacking = BTreeSet::from_iter(
        of_api
            .filter(|option| !options.contains_key(*option))
            .map(|option| format!("`{option}`")),
    );
    let finds_own = scheme.jwks_url.is_some()
        || scheme.names_its_key()
        || scheme.key_api.is_some() && lacking.is_empty();
    if scheme.checks.is_empty()
        || has_tenants
        || finds_own
        || kinds.iter().any(|(key, _)| is_given(key))
    {
        return;
    }
    if !lacking.is_empty() {
        route.report(
            "options",
            "the route has no key to verify with",
            format!(
                "give the options {} to fetch keys from {name}, or pin one with `public_key`",
                Vec::from_iter(lacking).join(" and ")
            ),
        );
    } else if scheme.adopts_key() {
        route.warn(
            "secret",
            "the first handshake to arrive sets this route's key",
            "register the webhook now; `postern key ROUTE` then shows the key",
        );
    } else {
        route.report(
            "secret",
            "the route has no key to verify with",
            format!("{wanted}, such as {{ env = \"NAME\" }} or {{ file = \"path\" }}"),
        );
    }
}

fn read_options(
    route: &Section<'_>,
    name: &str,
    scheme: &Scheme,
    has_tenants: bool,
) -> BTreeMap<String, String> {
    let given = route
        .get("options")
        .map(|node| node.entries())
        .unwrap_or_default();
    let mut options = scheme.default_options();
    for (key, node) in &given {
        let Some(spec) = scheme.options.get(*key) else {
            node.report(
                format!("the provider {name} has no such option"),
                suggest(key, scheme.options.keys().map(String::as_str)),
            );
            continue;
        };
        let Some(value) = node.secret() else { continue };
        let value = value.expose_secret();
        if spec.secret || node.value.is_table() {
            node.context.secrets.borrow_mut().add(value);
        }
        let listed = spec
            .values
            .iter()
            .find(|allowed| allowed.eq_ignore_ascii_case(value));
        if listed.is_none() && !spec.values.is_empty() {
            node.report(
                "this is not one of the choices",
                suggest(value, spec.values.iter().map(String::as_str)),
            );
        } else if spec
            .pattern
            .as_ref()
            .is_some_and(|pattern| !pattern.matches(value.as_bytes()))
        {
            node.report(
                "this is not in the form that the provider uses",
                &spec.about,
            );
        }
        options.insert(
            (*key).to_owned(),
            listed.map_or(value, String::as_str).to_owned(),
        );
    }
    for (key, spec) in scheme
        .options
        .iter()
        .filter(|(key, _)| !given.iter().any(|(name, _)| name == key))
    {
        if spec.is_required_with(&options) && !has_tenants {
            route.report(
                "options",
                format!("the provider {name} needs the option `{key}`"),
                format!("add options = {{ {key} = \"…\" }}. {}", spec.about),
            );
        }
    }
    options
}
