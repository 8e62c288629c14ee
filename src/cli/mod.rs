//! Subcommands. Data goes to standard output, and everything else to standard error.

mod archive;
mod arguments;
mod audit;
mod bookmarks;
mod captured;
mod check;
mod client;
mod encrypt;
mod erase;
mod events;
mod failure;
mod init;
mod jobs;
mod key;
mod listen;
mod output;
mod ownership;
mod pause;
mod providers;
mod recover;
mod reload;
mod send;
mod status;
mod tail;
mod tenants;
mod verify;

use std::{path::Path, process::ExitCode, time::Duration};

use clap::{CommandFactory, Parser};

use self::{
    arguments::{Arguments, Command, Global},
    client::Client,
    failure::Result,
};
use crate::{config::Config, gateway, log::Log};

/// Schemas and rules recurse as deeply as a payload is nested. Only the part in use is ever resident.
const STACK_SIZE: usize = 16 << 20;

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let Arguments { global, command } = Arguments::parse();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_SIZE)
        .max_blocking_threads(64)
        .build();
    let result = runtime
        .map_err(|error| format!("cannot start: {error}").into())
        .and_then(|runtime| {
            let result = runtime.block_on(dispatch(&global, command.unwrap_or(Command::Serve)));
            runtime.shutdown_timeout(Duration::from_millis(500));
            result
        });
    let Err(failure) = result else {
        return ExitCode::SUCCESS;
    };
    if !failure.message.is_empty() {
        output::note(&failure.message);
    }
    ExitCode::from(failure.code)
}

async fn dispatch(global: &Global, command: Command) -> Result {
    let client = || Client::new(global);
    match command {
        Command::Serve => serve(&global.config).await,
        Command::Check(options) => check::run(global, &options),
        Command::Init(options) => init::run(global, &options),
        Command::Send(options) => send::run(global, &options).await,
        Command::Verify(options) => verify::run(global, &options).await,
        Command::Providers { markdown: true, .. } => providers::print_page(),
        Command::Providers { name, search, .. } => {
            providers::run(name.as_deref(), search.as_deref(), global.json)
        }
        Command::Events(options) => events::run(&client()?, &options).await,
        Command::Tail { filter } => tail::run(&client()?, &filter).await,
        Command::Listen(options) => listen::run(global, &options).await,
        Command::Replay(options) => recover::replay(&client()?, &options).await,
        Command::Cancel(selection) => recover::cancel(&client()?, &selection).await,
        Command::Erase(selection) => erase::run(&client()?, &selection).await,
        Command::Encrypt { rate, detach } => {
            encrypt::run(&client()?, rate.as_deref(), detach).await
        }
        Command::Tenants(command) => tenants::run(&client()?, &command).await,
        Command::Bookmarks { command } => bookmarks::run(&client()?, command.as_ref()).await,
        Command::Jobs { id, cancel } => jobs::run(&client()?, id.as_deref(), cancel).await,
        Command::Pause { upstream } => pause::set_paused(&client()?, &upstream, "pause").await,
        Command::Resume { upstream } => pause::set_paused(&client()?, &upstream, "resume").await,
        Command::Status => status::run(&client()?).await,
        Command::Reload => reload::run(&client()?).await,
        Command::Audit { limit } => audit::run(&client()?, limit).await,
        Command::Key {
            route,
            tenant,
            forget,
        } => key::run(&client()?, &route, tenant.as_deref(), forget).await,
        Command::Export {
            file,
            format,
            plain,
        } => archive::export(global, file.as_deref(), format, plain).await,
        Command::Import { file } => archive::import(global, file.as_deref()).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "postern", &mut script);
            output::write(&script)
        }
    }
}

async fn serve(file: &Path) -> Result {
    let signals = gateway::Signals::take()?;
    let config = Config::load(file)?;
    let log = Log::start(config.log.json, config.log.level);
    let served = gateway::serve(file, config, signals, &log).await;
    log.flush();
    Ok(served?)
}
