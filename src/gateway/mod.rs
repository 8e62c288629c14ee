//! Wires the parts together, and takes them through start, reload and drain.
//!
//! If any background task ends, the process does. A gateway that accepted and did not deliver
//! would look healthy, while one that exits is restarted and carries on from its journal.

mod acme;
mod address_lists;
mod listeners;
mod reload;
mod responder;
mod settings;
mod upkeep;
mod watch;

use std::{collections::HashMap, path::Path, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::{
        mpsc,
        watch::{Receiver, Sender},
    },
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;

use self::{
    listeners::{ListenerSettings, Role},
    reload::Reloader,
};
use crate::{
    admin::{
        Admin, ReloadRequest,
        consumer::{ConsumerApi, Door},
    },
    config::{Config, Purpose},
    delivery::Dispatcher,
    event::{EventId, Timestamp},
    ingress::Ingress,
    journal::Upgrade,
    log::Log,
    net::Listener,
    operations::{self, Operations},
    route::EntryHistories,
    tenant::Tenants,
    trace::{self, TRACER},
};

const ADMIN_CONNECTIONS: usize = 128;
/// A collector that is down delays a stop by no more than this.
const TIME_FOR_LAST_SPANS: Duration = Duration::from_secs(2);

/// Taken over before anything slow, since a SIGHUP would otherwise end the process.
pub struct Signals {
    hang_up: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn take() -> Result<Self, String> {
        let take = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
        Ok(Self {
            hang_up: take(SignalKind::hangup())?,
            terminate: take(SignalKind::terminate())?,
            interrupt: take(SignalKind::interrupt())?,
        })
    }
}

async fn stop_signal(terminate: &mut Signal, interrupt: &mut Signal) {
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
}

#[derive(Default)]
struct Tasks {
    running: JoinSet<()>,
    names: HashMap<tokio::task::Id, &'static str>,
}

impl Tasks {
    fn spawn(&mut self, name: &'static str, task: impl Future<Output = ()> + Send + 'static) {
        self.names.insert(self.running.spawn(task).id(), name);
    }

    async fn first_to_end(&mut self) -> Option<&'static str> {
        let id = self
            .running
            .join_next_with_id()
            .await?
            .map_or_else(|error| error.id(), |(id, ())| id);
        self.names.get(&id).copied()
    }
}

pub async fn serve(file: &Path, config: Config, signals: Signals, log: &Log) -> Result<(), String> {
    let Signals {
        mut hang_up,
        mut terminate,
        mut interrupt,
    } = signals;
    let config = Arc::new(config);
    reload::mask_secrets(&config, &[])?;
    reload::log_warnings(&config);
    TRACER.configure(config.tracing.clone());
    let max_connections = connection_limit(&config);
    // An upgrade may take long, and is safe to interrupt.
    let journal = tokio::select! {
        opened = config.journal.open(Upgrade::Always, Purpose::Writing) => Arc::new(opened?),
        () = stop_signal(&mut terminate, &mut interrupt) => return Ok(()),
    };
    address_lists::restore(&config);
    let bind = |key, address| {
        Listener::bind(address)
            .map_err(|error| format!("cannot listen on {address} (`{key}`): {error}"))
    };
    let (public, private) = (
        bind("server.listen", config.server.listen)?,
        bind("admin.listen", config.admin.listen)?,
    );

    let (publish, current) = tokio::sync::watch::channel(config.clone());
    let delivery_settings = Sender::new(settings::for_delivery(&config));
    let operations_settings = Sender::new(settings::for_operations(&config));
    let (reloads, mut reload_requests) = mpsc::channel(8);
    let stop = CancellationToken::new();
    let public_settings = ListenerSettings::new(Role::Public, &config);
    let admin_settings = ListenerSettings::new(Role::Admin, &config);
    let entries = Arc::new(EntryHistories::default());
    let tenants = Tenants::new(journal.clone());
    tenants
        .prepare(&config.routes)
        .await
        .map_err(|error| format!("cannot read the tenants: {error}"))?;
    let dispatcher = Dispatcher::new(
        journal.clone(),
        entries.clone(),
        tenants.clone(),
        delivery_settings.subscribe(),
    );
    let operations = Arc::new(Operations {
        settings: operations_settings.subscribe(),
        journal: journal.clone(),
        ingress: Ingress::new(
            settings::for_ingress(&config),
            journal.clone(),
            tenants.clone(),
            dispatcher.clone(),
        ),
        dispatcher: dispatcher.clone(),
        entries,
        tenants,
        origin: origin_of(&public, config.server.tls.is_some()),
        certificates: [
            public_settings.certificates.clone(),
            admin_settings.certificates.clone(),
        ],
        stopping: stop.clone(),
        started_at: Timestamp::now(),
        node: EventId::generate(),
        job_added: Default::default(),
        activity: Default::default(),
    });
    operations.note_entries(&config.routes);
    upkeep::try_to_share_entries(&operations).await;
    let tokens = reload::admin_tokens(&config)?;
    reload::mask_secrets(&config, &tokens)?;
    let consumer_settings = Sender::new(settings::for_consumers(&config, &tokens));
    let consumers = |door, connections| {
        ConsumerApi::new(
            operations.clone(),
            consumer_settings.subscribe(),
            door,
            connections,
        )
    };
    let admin = Arc::new(Admin {
        operations: operations.clone(),
        journal: journal.clone(),
        tokens: ArcSwap::from_pointee(tokens),
        reloads: reloads.clone(),
    });
    announce(&config, file, [&public, &private], log);

    // The first set is given time to finish; the second is simply dropped.
    let (mut draining, mut background) = (Tasks::default(), Tasks::default());
    draining.spawn(
        "the public listener",
        public.serve(
            public_settings.edge.clone(),
            max_connections,
            consumers(Door::Public, max_connections)
                .in_front_of(operations.ingress.clone().service()),
            stop.clone(),
        ),
    );
    draining.spawn("delivery", operations.dispatcher.clone().run(stop.clone()));
    // Health checks and metrics are still answered while the gateway drains.
    let never_cancelled = CancellationToken::new();
    background.spawn(
        "the admin listener",
        private.serve(
            admin_settings.edge.clone(),
            ADMIN_CONNECTIONS,
            consumers(Door::Admin, ADMIN_CONNECTIONS).in_front_of(admin.clone().service()),
            never_cancelled,
        ),
    );
    spawn_background(
        &mut background,
        &operations,
        &current,
        &public_settings,
        reloads,
    );

    let (mut exporting, stop_exporting) = (Tasks::default(), CancellationToken::new());
    exporting.spawn(
        "exporting spans",
        trace::export(operations.node, stop_exporting.clone()),
    );

    let reloader = Reloader {
        file: file.to_owned(),
        started_with: config.fixed(),
        publish,
        delivery_settings,
        operations_settings,
        consumer_settings,
        operations: operations.clone(),
        admin,
        listeners: [public_settings, admin_settings],
    };
    drop(config);
    let failed = loop {
        tokio::select! {
            () = stop_signal(&mut terminate, &mut interrupt) => break None,
            Some(name) = draining.first_to_end() => break Some(name),
            Some(name) = background.first_to_end() => break Some(name),
            Some(name) = exporting.first_to_end() => break Some(name),
            () = journal.failed() => break Some("the journal's writer"),
            _ = hang_up.recv() => {
                // The log has the result, and nobody else is waiting for it.
                let _ = reloader.reload().await;
            }
            Some(answer) = reload_requests.recv() => {
                let result = reloader.reload().await;
                let _ = answer.send(result.map_err(|problems| problems.texts()));
            }
        }
    };

    drop(reload_requests);
    tracing::info!("shutting down: finishing the requests and attempts under way");
    stop.cancel();
    let patience = if failed.is_some() {
        Duration::from_secs(1)
    } else {
        current.borrow().server.drain_timeout
    };
    let told_again = stop_signal(&mut terminate, &mut interrupt);
    drain(&mut draining, &dispatcher, patience, told_again).await;
    drop((draining, background));
    stop_exporting.cancel();
    close_journal(&operations).await;
    let _ = tokio::time::timeout(TIME_FOR_LAST_SPANS, exporting.first_to_end()).await;
    failed.map_or(Ok(()), |name| {
        Err(format!(
            "{name} stopped unexpectedly, so the gateway has stopped too; \
             nothing acknowledged is lost"
        ))
    })
}

/// Starts the periodic work, none of which needs time to finish at a stop.
fn spawn_background(
    background: &mut Tasks,
    operations: &Arc<Operations>,
    current: &Receiver<Arc<Config>>,
    public_settings: &ListenerSettings,
    reloads: mpsc::Sender<ReloadRequest>,
) {
    let journal = &operations.journal;
    background.spawn("bulk jobs", operations::run_jobs(operations.clone()));
    background.spawn("alerts", operations::alerts::run(operations.clone()));
    background.spawn(
        "sampling activity",
        operations::sample_activity(operations.clone()),
    );
    background.spawn("upkeep", upkeep::run(operations.clone()));
    if journal.is_shared() {
        background.spawn("announcing the key", upkeep::announce_key(journal.clone()));
        background.spawn(
            "noting consumers",
            operations::share_consumers(operations.clone()),
        );
    }
    background.spawn("address lists", address_lists::run(current.clone()));
    background.spawn(
        "following tenants",
        upkeep::follow_tenants(operations.clone()),
    );
    let with_bodies = journal.clone();
    background.spawn("removing delivered bodies", async move {
        with_bodies.drop_delivered_bodies().await
    });
    let clocked = journal.clone();
    background.spawn(
        "watching the clock",
        async move { clocked.follow_clock().await },
    );
    background.spawn(
        "file watching",
        watch::run(current.clone(), operations.certificates.clone(), reloads),
    );
    background.spawn(
        "certificate renewal",
        acme::run(
            current.clone(),
            journal.clone(),
            public_settings.certificates.clone(),
        ),
    );
}

/// Waits for the requests and attempts under way, unless time runs out or a second signal comes.
async fn drain(
    draining: &mut Tasks,
    dispatcher: &Dispatcher,
    patience: Duration,
    told_again: impl Future<Output = ()>,
) {
    let drained = async {
        while draining.running.join_next().await.is_some() {}
        dispatcher.finish_responding().await;
    };
    tokio::select! {
        () = drained => {}
        () = tokio::time::sleep(patience) => tracing::warn!(
            "time ran out while draining; unfinished attempts are made again at the next start"
        ),
        () = told_again => {
            tracing::warn!("told again to stop; not waiting any longer");
        }
    }
}

/// Each step has a deadline, so that a journal that is away cannot hold up the stop.
async fn close_journal(operations: &Operations) {
    // While the gateway runs, a secret's use is stored only once a minute.
    let mut nothing_stored = operations::StoredUses::default();
    let last_uses = operations.share_secret_uses(&mut nothing_stored);
    let _ = tokio::time::timeout(Duration::from_millis(500), last_uses).await;
    let _ = tokio::time::timeout(Duration::from_secs(4), operations.journal.close()).await;
}

/// Raises the limit on open files as far as allowed, and leaves some for deliveries and the journal.
fn connection_limit(config: &Config) -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum.or(limit.current),
            ..limit
        },
    );
    let files = getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |files| files as usize);
    let reserved = 64
        + config
            .upstreams
            .values()
            .filter(|upstream| upstream.destination.pull().is_none())
            .map(|upstream| upstream.concurrency)
            .sum::<usize>();
    let affordable = files.saturating_sub(reserved).max(files / 2);
    if affordable < config.server.max_connections {
        tracing::warn!(
            open_files = files,
            connections = affordable,
            "the limit on open files allows fewer connections than `max_connections`"
        );
    }
    affordable.min(config.server.max_connections)
}

fn origin_of(listener: &Listener, is_tls: bool) -> String {
    format!(
        "{}://{}",
        if is_tls { "https" } else { "http" },
        listener.address
    )
}

fn announce(config: &Config, file: &Path, [public, private]: [&Listener; 2], log: &Log) {
    let (hooks, admin) = (
        origin_of(public, config.server.tls.is_some()),
        origin_of(private, config.admin.tls.is_some()),
    );
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %hooks, %admin, "listening");
    if config.log.json {
        return;
    }
    let mut lines = vec![String::new()];
    lines.extend(
        config
            .routes
            .values()
            .take(12)
            .map(|route| format!("  {:<14} {hooks}{}", route.name, route.path)),
    );
    let token = if config.admin.generates_token() {
        format!(" (the token is in {})", config.admin.token_file.display())
    } else {
        String::new()
    };
    lines.push(format!("  {:<14} {admin}/{token}", "dashboard"));
    let signable = config
        .routes
        .values()
        .filter(|route| !route.provider.credentials.secrets.is_empty());
    if let Some(route) = signable.min_by_key(|route| route.provider_name != "github") {
        let flag = if file == Path::new("gateway.toml") {
            String::new()
        } else {
            format!(" --config {}", file.display())
        };
        lines.push(format!(
            "\nTry it from another terminal: postern send {}{flag}",
            route.name
        ));
        if std::env::var_os("CARGO_MANIFEST_DIR").is_some() {
            lines.push(format!(
                "In this checkout, that is:    cargo run --release -- send {}{flag}",
                route.name
            ));
        }
    }
    log.say(&(lines.join("\n") + "\n"));
}
