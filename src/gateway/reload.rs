//! Puts a new config in force, or keeps the old one and says why.

use std::{path::PathBuf, sync::Arc};

use secrecy::ExposeSecret;
use tokio::sync::watch;

use super::{address_lists, listeners::ListenerSettings, settings, upkeep};
use crate::{
    admin::{Admin, Reloaded, consumer},
    config::{Config, Fixed, Problems},
    delivery,
    metrics::METRICS,
    operations::{self, Operations},
    secret,
    token::Token,
    trace::TRACER,
};

/// The config's tokens. If none opens the API, also the one kept beside the journal, which is made on first need.
pub fn admin_tokens(config: &Config) -> Result<Vec<Token>, String> {
    let mut tokens = config.admin.tokens.clone();
    if !config.admin.generates_token() {
        return Ok(tokens);
    }
    if !config.admin.token_file.exists() {
        secret::write_private(
            &config.admin.token_file,
            &format!("{}\n", secret::generate()?),
        )?;
    }
    tokens.push(config.admin.generated_token()?);
    Ok(tokens)
}

/// `tokens` may have one that is not in the config.
pub fn mask_secrets(config: &Config, tokens: &[Token]) -> Result<(), String> {
    let mut secrets = config.secrets.clone();
    for token in tokens {
        secrets.add(token.secret.expose_secret());
    }
    secret::keep_masked(&secrets)
}

pub fn log_warnings(config: &Config) {
    for warning in &config.warnings.0 {
        tracing::warn!(
            key = warning.key,
            line = warning.line,
            help = warning.help,
            "{}",
            warning.message
        );
    }
}

pub struct Reloader {
    pub file: PathBuf,
    pub started_with: Fixed,
    pub publish: watch::Sender<Arc<Config>>,
    pub delivery_settings: watch::Sender<Arc<delivery::Settings>>,
    pub operations_settings: watch::Sender<Arc<operations::Settings>>,
    pub consumer_settings: watch::Sender<Arc<consumer::Settings>>,
    pub operations: Arc<Operations>,
    pub admin: Arc<Admin>,
    pub listeners: [ListenerSettings; 2],
}

impl Reloader {
    /// Keys that have not changed need no journal, which may be away.
    async fn use_keys(&self, config: &Config) -> Result<(), Problems> {
        let (journal, keyring) = (&self.operations.journal, &config.journal.keyring);
        if journal.keyring().ids().eq(keyring.ids()) {
            return Ok(());
        }
        let used = journal.use_keys(keyring.clone()).await;
        used.map_err(|why| {
            Problems::about(
                &self.file,
                format!("the journal cannot take these keys: {why}"),
                "",
            )
        })
    }

    pub async fn reload(&self) -> Result<Reloaded, Problems> {
        let file = self.file.clone();
        let load = move || {
            let config = Config::load(&file)?;
            let tokens = admin_tokens(&config)
                .map_err(|why| Problems::about(&file, why, "set `admin.token`"))?;
            mask_secrets(&config, &tokens).map_err(|why| Problems::about(&file, why, ""))?;
            address_lists::restore(&config);
            Ok((Arc::new(config), tokens))
        };
        let loaded = tokio::task::spawn_blocking(load)
            .await
            .unwrap_or_else(|_| Err(Problems::about(&self.file, "reading it failed".into(), "")));
        let loaded = match loaded {
            Ok((config, tokens)) => self.use_keys(&config).await.map(|()| (config, tokens)),
            refused => refused,
        };
        METRICS
            .reloads
            .with_label_values(&[if loaded.is_ok() { "applied" } else { "refused" }])
            .inc();
        let (config, tokens) = loaded.inspect_err(|problems: &Problems| {
            for problem in problems.0.iter().filter(|problem| problem.is_error) {
                tracing::error!(
                    key = problem.key,
                    line = problem.line,
                    help = problem.help,
                    "{}",
                    problem.message
                );
            }
            tracing::error!("the config was refused; the old one stays in force");
        })?;

        for (name, former) in &self.publish.borrow().routes {
            if let Some(route) = config.routes.get(name) {
                route.keys.remember_urls_of(&former.keys);
            }
        }
        self.operations.note_entries(&config.routes);
        TRACER.configure(config.tracing.clone());
        // Lanes first: they must know a route before its first event can reach them.
        self.delivery_settings
            .send_replace(settings::for_delivery(&config));
        self.operations_settings
            .send_replace(settings::for_operations(&config));
        self.publish.send_replace(config.clone());
        self.operations
            .ingress
            .reload(settings::for_ingress(&config));
        self.operations
            .journal
            .set_limits(config.journal.limits.clone());
        self.consumer_settings
            .send_replace(settings::for_consumers(&config, &tokens));
        self.admin.tokens.store(Arc::new(tokens));
        for listener in &self.listeners {
            listener.reload(&config);
        }

        upkeep::try_to_share_entries(&self.operations).await;

        log_warnings(&config);
        let needs_restart: Vec<_> = config
            .fixed()
            .needs_restart(&self.started_with)
            .into_iter()
            .map(str::to_owned)
            .collect();
        if !needs_restart.is_empty() {
            tracing::warn!(
                keys = needs_restart.join(", "),
                "these changes need a restart"
            );
        }
        tracing::info!(
            routes = config.routes.len(),
            upstreams = config.upstreams.len(),
            "reloaded the config"
        );
        Ok(Reloaded {
            needs_restart,
            warnings: config.warnings.texts(),
        })
    }
}
