//! `init`: a production config whose secrets all come from the environment.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
    fs::OpenOptions,
    io::Write as _,
};

use serde_json::json;

use super::{
    arguments::{Global, Init},
    failure::Result,
    output,
    providers::no_such_preset,
};
use crate::{
    net::Endpoint,
    provider::{self, Scheme},
};

const CERTIFICATE_FILES: [&str; 2] = ["tls/fullchain.pem", "tls/key.pem"];

fn preset_named(name: &str) -> Result<String> {
    let name = provider::normal_name(name);
    match provider::preset_text(&name) {
        Some(_) => Ok(name),
        None => Err(no_such_preset(&name).into()),
    }
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

pub fn run(global: &Global, options: &Init) -> Result {
    let file = &global.config;
    let names = options
        .providers
        .iter()
        .map(|name| preset_named(name))
        .collect::<Result<BTreeSet<_>>>()?;
    Endpoint::parse(&options.upstream).map_err(|why| format!("--upstream: {why}"))?;
    if options
        .domain
        .as_deref()
        .is_some_and(|domain| rustls::pki_types::DnsName::try_from(domain).is_err())
    {
        return Err("--domain takes a name such as hooks.example.com".into());
    }
    let mut variables = vec!["POSTERN_ADMIN_TOKEN".to_owned()];
    let mut text = server(options.domain.as_deref());
    text += "\n[admin]\nlisten = \"127.0.0.1:8081\"\ntoken = { env = \"POSTERN_ADMIN_TOKEN\" } # make one with: openssl rand -hex 24\n";
    text += "\n[journal]\npath = \"data\"\nretention = \"7d\"\nmax_size = \"20GiB\"\n\n[log]\nformat = \"json\"\n";
    let schemes: Vec<_> = (names.iter())
        .filter_map(|name| Some((name, provider::preset(name)?)))
        .collect();
    // An upstream has one `signed_url`, so receivers that check the public URL need another.
    let checks_public_url = |scheme: &Scheme| scheme.signs_url() && !scheme.receivers_rebuild_url;
    let rebuilding = match schemes.iter().any(|(_, scheme)| checks_public_url(scheme)) {
        true => "app-own-url",
        false => "app",
    };
    let mut upstreams = BTreeMap::new();
    for (name, scheme) in &schemes {
        let upstream = if scheme.receivers_rebuild_url {
            rebuilding
        } else {
            "app"
        };
        *upstreams.entry(upstream).or_insert(false) |= scheme.receivers_rebuild_url;
        text += &route(name, scheme, upstream, &mut variables);
    }
    let url = quoted(&options.upstream);
    for (name, rebuilds_url) in upstreams {
        text += &upstream(name, &url, rebuilds_url);
    }

    let written = OpenOptions::new()
        .write(true)
        .truncate(true)
        .create(true)
        .create_new(!options.force)
        .open(file)
        .and_then(|mut file| file.write_all(text.as_bytes()));
    written.map_err(|error| match error.kind() {
        std::io::ErrorKind::AlreadyExists => {
            format!(
                "{} exists; pass --force to replace it, or --config with another name",
                file.display()
            )
        }
        _ => format!("cannot write {}: {error}", file.display()),
    })?;
    // Scripts rely on the URL being written as given, so it is not moved to a variable.
    if options.upstream.contains(['@', '?']) {
        output::note(&format!(
            "warning: {} holds the upstream's password or query. If that is a secret, write `url = {{ env = \"UPSTREAM_URL\" }}` instead.",
            file.display()
        ));
    }
    let files = match options.domain {
        Some(_) => &CERTIFICATE_FILES[..],
        None => &[],
    };
    if global.json {
        let written =
            json!({ "config": file.to_string_lossy(), "variables": variables, "files": files });
        return output::print_json(&written);
    }
    let mut steps = format!(
        "Wrote {}. Set these variables:\n  {}\n",
        file.display(),
        variables.join("\n  ")
    );
    if let [chain, key] = files {
        steps += &format!(
            "Put the certificate in {chain} and its key in {key}, beside the config.\n\
             Or have Let's Encrypt issue one: in [server.tls], replace `cert` and `key` by the `acme` line.\n"
        );
    }
    output::print(&(steps + "Then run `postern check`."))
}

fn server(domain: Option<&str>) -> String {
    let [chain, key] = CERTIFICATE_FILES;
    match domain {
        Some(domain) => format!(
            "[server]
listen = \"0.0.0.0:443\"
public_url = \"https://{domain}\"

[server.tls]
cert = \"{chain}\"
key = \"{key}\"
# Or, in place of those two, have Let's Encrypt issue one once you have read its terms:
# acme = {{ domains = [\"{domain}\"], accept_terms = true }}
"
        ),
        None => "[server]
listen = \"127.0.0.1:8080\" # behind a proxy on this machine that ends TLS
trusted_proxies = [\"127.0.0.1\", \"::1\"]
# public_url = \"https://hooks.example.com\"
"
        .into(),
    }
}

fn upstream(name: &str, url: &str, rebuilds_url: bool) -> String {
    let mut text = format!(
        "\n[upstreams.{name}]\nurl = {url}\nretry = {{ initial = \"5s\", max_delay = \"1h\", give_up_after = \"3d\" }}\n"
    );
    if rebuilds_url {
        text += "# Signatures are made again for the URL above, which the service works out from its request.\n\
                 # If it is given the public URL instead, write \"public\".\n\
                 signed_url = \"upstream\"\n";
    }
    text
}

fn route(name: &str, scheme: &Scheme, upstream: &str, variables: &mut Vec<String>) -> String {
    let mut variable = |suffix: &str| {
        variables.push(
            format!("{name}_{suffix}")
                .to_ascii_uppercase()
                .replace('-', "_"),
        );
        format!("{{ env = \"{}\" }}", variables[variables.len() - 1])
    };
    let mut text = format!("\n# {}. {}", scheme.title, scheme.notes)
        .trim_end()
        .to_owned();
    let _ = writeln!(text, "\n[routes.{name}]\nprovider = \"{name}\"");
    let fetches_keys =
        scheme.jwks_url.is_some() || scheme.names_its_key() || scheme.key_api.is_some();
    if scheme.takes_secret() && !scheme.adopts_key() {
        let _ = writeln!(text, "secret = {}", variable("webhook_secret"));
    } else if scheme.takes_public_key() && !fetches_keys {
        let _ = writeln!(text, "public_key = {}", variable("public_key"));
    }
    let defaults = scheme.default_options();
    let for_key_api = Vec::from_iter(scheme.key_api.iter().flat_map(|api| api.options()));
    for (option, spec) in &scheme.options {
        let signs_in = spec.default.is_none() && for_key_api.contains(&option);
        if signs_in || spec.is_required_with(&defaults) {
            let _ = writeln!(text, "options.{option} = {}", variable(option));
        }
    }
    match scheme.respond.as_ref().filter(|respond| respond.is_usual()) {
        Some(respond) => {
            text + &format!(
                "# For {}, add an entry with respond = true and a `when` that picks them.\n\
             to = [{{ upstream = \"{upstream}\", respond = false }}]\n",
                respond.needed_for
            )
        }
        None => text + &format!("to = [\"{upstream}\"]\n"),
    }
}
