//! Turns `gateway.toml` into checked, ready-to-use routes and upstreams.
//!
//! Loading reads secrets, certificates and schemas too, and binds nothing, so `postern check`
//! finds whatever start-up would. It blocks: call it off the runtime.

mod addresses;
mod admin;
mod alerts;
mod broker;
mod broker_url;
mod files;
mod fixed;
mod hint;
mod journal;
mod log;
mod open_journal;
mod outgoing;
mod paths;
mod problem;
mod reader;
mod respond;
mod route;
mod route_provider;
mod route_schemas;
mod server;
mod signed_url;
mod targets;
mod tokens;
mod tracing;
mod upstream;
mod values;

use std::{path::Path, sync::Arc};

pub use admin::Admin;
pub use files::Files;
pub use fixed::Fixed;
pub use hint::{suggest, suggest_provider};
pub use journal::{JournalSettings, Location};
pub use log::Log;
pub use open_journal::Purpose;
pub use problem::Problems;
use secrecy::{ExposeSecret, SecretString};
pub use server::{Acme, Server, Tls};

use self::reader::{Context, Section};
use crate::{
    operations::Alerts,
    route::{AddressList, Route, Routes},
    rules::SchemaLoader,
    secret::Secrets,
    token::CONSUMER_API,
    trace,
    upstream::Upstreams,
};

const SECTIONS: &[&str] = &[
    "server",
    "admin",
    "journal",
    "log",
    "alerts",
    "tracing",
    "providers",
    "routes",
    "upstreams",
];

pub struct Config {
    pub server: Server,
    pub admin: Admin,
    pub journal: JournalSettings,
    pub log: Log,
    pub alerts: Option<Arc<Alerts>>,
    pub tracing: Option<Arc<trace::Settings>>,
    pub routes: Routes,
    pub upstreams: Upstreams,
    /// Those that are fetched.
    pub address_lists: Vec<Arc<AddressList>>,
    /// Risky set-ups that are allowed.
    pub warnings: Problems,
    /// Every file that it was made from.
    pub files: Files,
    pub secrets: Secrets,
}

impl Config {
    pub fn load(file: &Path) -> Result<Self, Problems> {
        let mut own = Files::default();
        own.note(file.to_owned());
        let mut config = Self::parse(file, &reader::read_text(file)?)?;
        config.files.merge(own);
        Ok(config)
    }

    /// Relative paths in `text` start at `file`'s folder.
    pub fn parse(file: &Path, text: &str) -> Result<Self, Problems> {
        let (config, warnings, files) = reader::read(file, text, SECTIONS, Self::read)?;
        Ok(Self {
            warnings,
            files,
            ..config
        })
    }

    fn read(root: &Section<'_>, context: &Context<'_>) -> Self {
        let server = Server::read(root);
        let journal = JournalSettings::read(root);
        let admin = Admin::read(root, &journal);
        if admin.listen == server.listen && admin.listen.port() != 0 {
            root.report(
                "admin",
                "the admin API needs a listener of its own",
                "give `admin.listen` another port than `server.listen`",
            );
        }
        let declared = root.named("upstreams");
        let upstreams = declared
            .iter()
            .filter_map(|(name, node)| Some((name.clone(), Arc::new(upstream::read(name, node)?))))
            .collect();
        let (schemes, schemas) = (route_provider::read_schemes(root), SchemaLoader::default());
        let names = declared.iter().map(|(name, _)| name.clone()).collect();
        let dependencies = route::Dependencies {
            server: &server,
            schemes: &schemes,
            schemas: &schemas,
            has_encryption_key: journal::mentions_encryption_key(root),
            upstreams: Some(targets::KnownUpstreams {
                declared: &names,
                usable: &upstreams,
            }),
        };
        let routes = route::read_all(root, &dependencies);
        for path in schemas.finish() {
            context.note_file(path);
        }
        for (name, node) in &declared {
            let is_used =
                |route: &Arc<Route>| route.targets.iter().any(|target| target.upstream == *name);
            if !context.has_errors() && !routes.values().any(is_used) {
                node.warn(
                    "no route sends to this upstream",
                    "add it to a route's `to`, unless it is only for replays",
                );
            }
        }
        let alerts = alerts::read(root).map(Arc::new);
        let tracing = tracing::read(root).map(Arc::new);
        let mut secrets = context.secrets.take();
        for name in routes.keys().chain(upstreams.keys()) {
            secrets.note_name(name);
        }
        let config = Self {
            log: Log::read(root),
            address_lists: context.address_lists.take(),
            alerts,
            tracing,
            secrets,
            server,
            admin,
            journal,
            routes,
            upstreams,
            warnings: Problems::default(),
            files: Files::default(),
        };
        config.check_consumer_api(root);
        config
    }

    pub fn fixed(&self) -> Fixed {
        Fixed::new(&self.server, &self.admin, &self.journal, &self.log)
    }

    /// Those that open a part of the consumer API on the public listener.
    fn consumer_tokens(&self) -> impl Iterator<Item = &SecretString> {
        let pulled = self
            .upstreams
            .values()
            .filter_map(|upstream| upstream.destination.pull());
        let listening = self
            .admin
            .listen_tokens
            .iter()
            .flat_map(|token| &token.secrets);
        pulled.flat_map(|pull| &pull.tokens).chain(listening)
    }

    fn check_consumer_api(&self, root: &Section<'_>) {
        if self.consumer_tokens().next().is_none() {
            return;
        }
        for route in self
            .routes
            .values()
            .filter(|route| route.path.as_str().starts_with(CONSUMER_API))
        {
            root.report(
                "routes",
                format!("the path of `{}` belongs to the consumer API", route.name),
                "give the route another `path`",
            );
        }
        for admin in &self.admin.tokens {
            if self
                .consumer_tokens()
                .any(|token| token.expose_secret() == admin.secret.expose_secret())
            {
                root.warn("admin", format!("the admin token `{}` is also a consumer's, so that consumer can use the admin API", admin.name), "give each a token of its own");
            }
        }
    }
}

/// Only what is needed to reach the admin API, so an operator's shell needs no route's secret.
pub fn load_admin(file: &Path) -> Result<Admin, Problems> {
    let read = |root: &Section<'_>, _: &Context<'_>| {
        Admin::read(root, &JournalSettings::read_folder_only(root))
    };
    Ok(reader::read(file, &reader::read_text(file)?, SECTIONS, read)?.0)
}

/// The token of a `pull:` upstream.
pub fn load_pull_token(file: &Path, name: &str) -> Result<SecretString, Problems> {
    let read = |root: &Section<'_>, _: &Context<'_>| {
        let declared = root.named("upstreams");
        let Some((_, node)) = declared.iter().find(|(declared, _)| **declared == *name) else {
            let help = hint::suggest(name, declared.iter().map(|(name, _)| &**name));
            root.report("upstreams", format!("there is no upstream `{name}`"), help);
            return None;
        };
        upstream::read_pull_token(node)
    };
    let (token, ..) = reader::read(file, &reader::read_text(file)?, SECTIONS, read)?;
    token.ok_or_else(Problems::default)
}

pub fn load_journal(file: &Path) -> Result<JournalSettings, Problems> {
    Ok(
        reader::read(file, &reader::read_text(file)?, SECTIONS, |root, _| {
            JournalSettings::read(root)
        })?
        .0,
    )
}

/// One route without its `to`, the listener in front of it, and the warnings about those.
pub fn load_route(file: &Path, name: &str) -> Result<(Server, Route, Problems), Problems> {
    let read = |root: &Section<'_>, _: &Context<'_>| {
        let (server, schemes, schemas) = (
            Server::read(root),
            route_provider::read_schemes(root),
            SchemaLoader::default(),
        );
        let dependencies = route::Dependencies {
            server: &server,
            schemes: &schemes,
            schemas: &schemas,
            has_encryption_key: journal::mentions_encryption_key(root),
            upstreams: None,
        };
        let declared = root.named("routes");
        let Some((name, node)) = declared.iter().find(|(declared, _)| **declared == *name) else {
            root.report(
                "routes",
                format!("there is no route `{name}`"),
                hint::suggest(name, declared.iter().map(|(name, _)| &**name)),
            );
            return None;
        };
        let route = route::read(name, node, &dependencies)?;
        Some((server, route))
    };
    let (found, warnings, _) = reader::read(file, &reader::read_text(file)?, SECTIONS, read)?;
    found
        .map(|(server, route)| (server, route, warnings))
        .ok_or_else(Problems::default)
}
