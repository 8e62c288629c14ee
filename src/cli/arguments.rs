//! The command line's grammar and help.

use std::{path::PathBuf, sync::OnceLock, time::Duration};

use clap::{Args, Parser, Subcommand};

use crate::event::Timestamp;

const STATUSES: [&str; 6] = [
    "pending",
    "delivered",
    "dead",
    "rejected",
    "duplicate",
    "ignored",
];

/// An inbound webhook gateway: verifies, stores, acknowledges, forwards and replays.
#[derive(Parser)]
#[command(
    name = "postern",
    version,
    after_help = "Examples:
  postern init stripe github        write a config
  postern                           serve ./gateway.toml
  postern events --status dead      see what went wrong
  postern replay --status dead      put it right"
)]
pub struct Arguments {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// The config file, which also says where the admin API and its token are
    #[arg(
        long,
        short,
        global = true,
        env = "POSTERN_CONFIG",
        default_value = "gateway.toml",
        value_name = "FILE"
    )]
    pub config: PathBuf,
    /// Reach the admin API here instead; POSTERN_ADMIN_TOKEN then holds the token
    #[arg(
        long,
        global = true,
        env = "POSTERN_ADMIN_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    pub admin_url: Option<String>,
    /// Print JSON instead of tables
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the gateway (the default)
    #[command(after_help = "Example:\n  postern serve --config /etc/postern/gateway.toml")]
    Serve,
    /// Report every mistake in the config, or try a payload against a route's rules
    #[command(
        after_help = "Examples:\n  postern check\n  postern check --route github --payload push.json --type push"
    )]
    Check(Check),
    /// Write a production config for the given providers
    #[command(
        after_help = "Example:\n  postern init stripe github --domain hooks.example.com --upstream http://127.0.0.1:3000/webhooks"
    )]
    Init(Init),
    /// Sign a sample event and post it to a route
    #[command(
        after_help = "Examples:\n  postern send github\n  postern send stripe --payload invoice.json\n  postern send stripe --print > request.txt"
    )]
    Send(Send),
    /// Judge one raw HTTP request: exit 0 if valid, 1 if invalid, 2 if it or the config is unusable
    #[command(after_help = "Example:\n  postern verify --route stripe --at 1790028621 request.txt")]
    Verify(Verify),
    /// List the provider presets
    #[command(
        after_help = "Examples:\n  postern providers\n  postern providers --search apple\n  postern providers stripe"
    )]
    Providers {
        /// Print this preset's description, to start one of your own from; part of a name is searched for
        name: Option<String>,
        /// List only those whose name or provider has this text
        #[arg(long, value_name = "TEXT", conflicts_with_all = ["name", "markdown"])]
        search: Option<String>,
        /// Print the reference page
        #[arg(long, conflicts_with = "name")]
        markdown: bool,
    },
    /// List events, or show one
    #[command(
        after_help = "Examples:\n  postern events --status rejected --since 2h\n  postern events -q cus_123\n  postern events ID --body > body.json"
    )]
    Events(Events),
    /// Print events as they arrive, and again when they fail or settle; --since takes in earlier ones, such as those that give up now
    #[command(after_help = "Example:\n  postern tail --route stripe --status rejected")]
    Tail {
        #[command(flatten)]
        filter: Filter,
    },
    /// Forward copies of live events to a service under development, or be a `pull:` upstream's consumer
    #[command(after_help = "Examples:
  postern listen stripe --url https://hooks.example.com --forward-to localhost:3000/webhooks
  postern listen --event ID --forward-to localhost:3000/webhooks
  postern listen --upstream worker --url https://hooks.example.com --forward-to localhost:3000/webhooks

With --url, POSTERN_TOKEN holds the token. While it runs, Enter sends the last copy again, and an ID sends that event.")]
    Listen(Box<Listen>),
    /// Send events again: those named, or all that match the filters
    #[command(after_help = "Examples:
  postern replay ID
  postern replay --upstream billing --status dead --rate 50/s
  postern replay --route stripe --status rejected --dry-run
  postern replay --upstream old --to new --move")]
    Replay(Replay),
    /// Make pending deliveries dead: those of the events named, or all that match the filters
    #[command(
        after_help = "Examples:\n  postern cancel ID\n  postern cancel --upstream old --dry-run"
    )]
    Cancel(Selection),
    /// Remove events with their bodies and attempts: those named, or all that match the filters
    #[command(after_help = "Examples:
  postern erase ID
  postern erase --where '.customer.email == \"ann@example.com\"' --dry-run
  postern erase --route shops --tenant acme")]
    Erase(Selection),
    /// Encrypt the whole journal with the first `encryption_key`, so that the others can be dropped
    #[command(after_help = "Example:\n  postern encrypt --rate 2000/s")]
    Encrypt {
        /// At most so many events, such as 2000/s
        #[arg(long)]
        rate: Option<String>,
        /// Start the job and do not wait for it
        #[arg(long)]
        detach: bool,
    },
    /// List, show, add, change or remove a route's tenants
    #[command(
        subcommand,
        after_help = "Examples:
  postern tenants set shops acme --secret-file acme.secret
  postern tenants list shops
  postern tenants show shops acme"
    )]
    Tenants(Tenants),
    /// Keep events under names, beyond retention; @NAME then stands for an event's ID
    #[command(after_help = "Examples:
  postern bookmarks set refund ID
  postern replay @refund
  postern listen --event @refund --forward-to localhost:3000/webhooks")]
    Bookmarks {
        #[command(subcommand)]
        command: Option<Bookmarks>,
    },
    /// List bulk jobs, or follow or cancel one
    #[command(after_help = "Examples:\n  postern jobs\n  postern jobs ID --cancel")]
    Jobs {
        id: Option<String>,
        /// Stop it; what it has queued still goes out
        #[arg(long, requires = "id")]
        cancel: bool,
    },
    /// Hold an upstream's deliveries
    #[command(after_help = "Example:\n  postern pause billing")]
    Pause { upstream: String },
    /// Let an upstream's deliveries go again
    #[command(after_help = "Example:\n  postern resume billing")]
    Resume { upstream: String },
    /// Show readiness, routes and upstreams; exit 1 if the gateway is not ready
    #[command(after_help = "Example:\n  postern status --json")]
    Status,
    /// Have the gateway read its config again
    #[command(after_help = "Example:\n  postern check && postern reload")]
    Reload,
    /// List the admin actions that changed something
    #[command(after_help = "Example:\n  postern audit --limit 200")]
    Audit {
        #[arg(long, default_value_t = 50, value_parser = whole::<usize>)]
        limit: usize,
    },
    /// Show the key that a route got from a handshake (Asana, Notion)
    #[command(after_help = "Example:\n  postern key notion")]
    Key {
        route: String,
        /// On a route with tenants
        #[arg(long)]
        tenant: Option<String>,
        /// Forget it, so that the next handshake sets a new one
        #[arg(long)]
        forget: bool,
    },
    /// Write the whole journal as JSON Lines, whether or not the gateway is running
    #[command(
        after_help = "Examples:\n  postern export backup.jsonl\n  postern export backup.jsonl.gz"
    )]
    Export {
        /// Standard output if left out. A name that ends in .gz gets gzip
        file: Option<PathBuf>,
        /// 1 is for going back to a release that reads no other
        #[arg(long, value_name = "VERSION", default_value_t = 2, value_parser = whole::<u32>)]
        format: u32,
        /// Do not encrypt the export of an encrypted journal
        #[arg(long)]
        plain: bool,
    },
    /// Add an export's events to the journal; those it already has are left as they are
    #[command(
        after_help = "Examples:\n  postern import backup.jsonl --config postgres.toml\n  postern import backup.jsonl.gz"
    )]
    Import {
        /// Standard input if left out. It may be gzipped
        file: Option<PathBuf>,
    },
    /// Print shell completions
    #[command(after_help = "Example:\n  postern completions bash > /etc/bash_completion.d/postern")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub enum Bookmarks {
    /// List them by name (the default)
    List,
    /// Keep an event under a name, in place of any name that it had
    Set { name: String, id: String },
    /// Remove a name; its event stays until its retention ends
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum Tenants {
    /// List a route's tenants by name
    List {
        route: String,
        /// Only the names that start with this
        #[arg(long)]
        prefix: Option<String>,
        #[arg(long, short = 'n', default_value_t = 50, value_parser = whole::<usize>)]
        limit: usize,
    },
    /// Show a tenant with its URL, its events and when its secrets were used
    Show { route: String, tenant: String },
    /// Add a tenant, or change what is given
    Set(SetTenant),
    /// Remove a tenant with its secrets; its events stay until they are erased
    Remove { route: String, tenant: String },
}

#[derive(Args)]
pub struct SetTenant {
    pub route: String,
    pub tenant: String,
    /// A file with a secret, or - for standard input. Those given replace all that the tenant has
    #[arg(long = "secret-file", value_name = "FILE")]
    pub secret_files: Vec<PathBuf>,
    /// The secret itself, which other users of this machine can then see
    #[arg(long = "secret", value_name = "SECRET")]
    pub secrets: Vec<String>,
    /// A file with a public key. Those given replace all that the tenant has
    #[arg(long = "public-key-file", value_name = "FILE")]
    pub public_key_files: Vec<PathBuf>,
    /// An option of the provider. Those given replace all that the tenant has
    #[arg(long = "option", value_name = "NAME=VALUE", value_parser = pair)]
    pub options: Vec<(String, String)>,
    /// Answer its requests like a bad signature
    #[arg(long, conflicts_with = "enable")]
    pub disable: bool,
    /// Undo --disable
    #[arg(long)]
    pub enable: bool,
}

#[derive(Args)]
pub struct Check {
    /// The route whose schema and rules to try
    #[arg(long, requires = "payload")]
    pub route: Option<String>,
    /// A request body; nothing is sent or stored
    #[arg(long, requires = "route", value_name = "FILE")]
    pub payload: Option<PathBuf>,
    /// The event's type, where the provider sends that in a header
    #[arg(long = "type", requires = "payload", value_name = "TYPE")]
    pub kind: Option<String>,
    /// A request header, such as "X-GitHub-Event: push"
    #[arg(
        long = "header",
        short = 'H',
        requires = "payload",
        value_name = "HEADER"
    )]
    pub headers: Vec<String>,
    /// A value for a name in the route's path; `test` if left out
    #[arg(long = "param", requires = "payload", value_name = "NAME=VALUE", value_parser = pair)]
    pub params: Vec<(String, String)>,
}

#[derive(Args)]
pub struct Init {
    /// Preset names, as `postern providers` lists them
    #[arg(required = true, value_delimiter = ',', value_name = "PROVIDER")]
    pub providers: Vec<String>,
    /// The service that gets the events
    #[arg(
        long,
        default_value = "http://127.0.0.1:3000/webhooks",
        value_name = "URL"
    )]
    pub upstream: String,
    /// The public name, to serve TLS for; without it the gateway stands behind a proxy on this machine
    #[arg(long)]
    pub domain: Option<String>,
    /// Replace the config file if there is one
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Send {
    pub route: String,
    /// The body, in place of the provider's sample
    #[arg(long, value_name = "FILE")]
    pub payload: Option<PathBuf>,
    /// The event's type, which is put where the provider sends it
    #[arg(long = "type", value_name = "TYPE")]
    pub kind: Option<String>,
    /// A header to add or replace, such as "X-GitHub-Event: issues"
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    pub headers: Vec<String>,
    /// Post here instead of to the config's listener; without a path, the route's is added
    #[arg(long)]
    pub url: Option<String>,
    /// Print the raw request instead of sending it
    #[arg(long)]
    pub print: bool,
    /// A value for a name in the route's path; `test` if left out
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = pair)]
    pub params: Vec<(String, String)>,
    /// On a route with tenants. The gateway signs the event, since only it has the secret
    #[arg(long, conflicts_with_all = ["headers", "url", "print"])]
    pub tenant: Option<String>,
}

#[derive(Args)]
pub struct Verify {
    #[arg(long)]
    pub route: String,
    /// Judge it as of this time instead of now: Unix seconds, or a time such as 2026-01-31T09:30:00Z
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub at: Option<Timestamp>,
    /// The body, if the request's file lacks it, as the output of `curl -v` does
    #[arg(long, value_name = "FILE")]
    pub body: Option<PathBuf>,
    /// On a route with tenants: a file with the tenant's secret
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    /// `-` for standard input
    pub request_file: PathBuf,
}

#[derive(Args)]
#[command(next_help_heading = "Filters")]
pub struct Filter {
    #[arg(long)]
    pub route: Option<String>,
    /// With this, --status is that of the delivery to this upstream
    #[arg(long)]
    pub upstream: Option<String>,
    /// One or several, as in dead,rejected
    #[arg(long, ignore_case = true, value_delimiter = ',', value_parser = STATUSES)]
    pub status: Vec<String>,
    /// An event type with its subtypes; * is any text
    #[arg(long = "type", value_name = "TYPE")]
    pub kind: Option<String>,
    /// Arrived at or after a time such as 2026-01-31T09:30:00Z (UTC unless it has an offset), so long ago, such as 2h, or today or yesterday in UTC
    #[arg(long, value_name = "TIME")]
    pub since: Option<String>,
    /// Arrived before such a time
    #[arg(long, value_name = "TIME")]
    pub until: Option<String>,
    /// Text in the body, headers, type, reason or provider's ID; or an event's ID
    #[arg(long = "search", short = 'q', value_name = "TEXT")]
    pub text: Option<String>,
    #[arg(long)]
    pub tenant: Option<String>,
    /// A jq expression over the payload, such as '.customer == "cus_123"'
    #[arg(long = "where", value_name = "EXPRESSION")]
    pub condition: Option<String>,
    /// The provider's own ID for the event
    #[arg(long, value_name = "ID")]
    pub provider_id: Option<String>,
    /// `status` as the admin API takes it.
    #[arg(skip)]
    joined_statuses: OnceLock<String>,
}

#[derive(Args)]
pub struct Events {
    /// Show this event with its headers and attempts: its ID, its provider's ID, or @BOOKMARK
    pub id: Option<String>,
    /// Print only its body, byte for byte
    #[arg(long, requires = "id")]
    pub body: bool,
    #[arg(long, short = 'n', default_value_t = 20, value_parser = whole::<usize>)]
    pub limit: usize,
    #[command(flatten)]
    pub filter: Filter,
}

#[derive(Args)]
pub struct Listen {
    /// The routes to copy; all that the token opens, if there are none
    #[arg(value_name = "ROUTE")]
    pub routes: Vec<String>,
    /// The service; {route} in it stands for the route's name. Without it, copies are only printed
    #[arg(long, short = 'f', value_name = "URL")]
    pub forward_to: Option<String>,
    /// The gateway, in place of the config's admin listener. Give several, and they are tried in turn
    #[arg(
        long = "url",
        env = "POSTERN_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    pub urls: Vec<String>,
    /// Take this upstream's real deliveries, and not copies
    #[arg(long, requires = "forward_to", conflicts_with_all = ["routes", "route", "events", "print_secret", "status", "kind", "since", "until", "text", "tenant"])]
    pub upstream: Option<String>,
    /// Sign copies with this, in place of one that is made and kept
    #[arg(long, env = "POSTERN_LISTEN_SECRET", hide_env_values = true)]
    pub secret: Option<String>,
    /// Print the signing secret, and stop
    #[arg(long)]
    pub print_secret: bool,
    /// Send a copy of this stored event or @BOOKMARK, and stop
    #[arg(long = "event", value_name = "ID", requires = "forward_to")]
    pub events: Vec<String>,
    /// How long the service has to answer
    #[arg(long, default_value = "30s", value_name = "DURATION", value_parser = duration)]
    pub timeout: Duration,
    /// With --upstream: the most requests that the service gets at once
    #[arg(long, default_value_t = 32, value_parser = whole::<usize>)]
    pub concurrency: usize,
    /// With --upstream: how long deliveries are held up if this process is killed
    #[arg(long, default_value = "30s", value_name = "DURATION", value_parser = duration)]
    pub lease: Duration,
    /// With --upstream: what `postern status` calls this consumer; the machine's name by default
    #[arg(long)]
    pub name: Option<String>,
    /// Trust only this authority for the gateway's certificate
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// Trust only this authority for the service's certificate
    #[arg(long, value_name = "FILE")]
    pub forward_ca_file: Option<PathBuf>,
    /// Reach the gateway through this HTTP proxy
    #[arg(long, value_name = "URL")]
    pub proxy: Option<String>,
    /// As ROUTE
    #[arg(long, help_heading = "Filters")]
    pub route: Vec<String>,
    #[arg(long, help_heading = "Filters")]
    pub tenant: Option<String>,
    /// As it is when the event is copied. By default, duplicates and rejected events are left out
    #[arg(long, help_heading = "Filters", ignore_case = true, value_delimiter = ',', value_parser = STATUSES)]
    pub status: Vec<String>,
    /// An event type with its subtypes; * is any text
    #[arg(long = "type", help_heading = "Filters", value_name = "TYPE")]
    pub kind: Option<String>,
    /// Start with the stored events since such a time as 2026-01-31T09:30:00Z, so long ago, such as 2h, or today or yesterday in UTC
    #[arg(long, help_heading = "Filters", value_name = "TIME")]
    pub since: Option<String>,
    /// Arrived before such a time
    #[arg(long, help_heading = "Filters", value_name = "TIME")]
    pub until: Option<String>,
    /// Text in the copy's body or headers
    #[arg(
        long = "search",
        short = 'q',
        help_heading = "Filters",
        value_name = "TEXT"
    )]
    pub text: Option<String>,
}

#[derive(Args)]
pub struct Selection {
    /// An event's ID, or @BOOKMARK
    #[arg(value_name = "ID", conflicts_with_all = ["route", "kind", "since", "until", "text", "tenant", "condition", "provider_id", "all", "dry_run", "rate", "detach"])]
    pub ids: Vec<String>,
    /// Every event, with no filter
    #[arg(long)]
    pub all: bool,
    /// Only count the matches
    #[arg(long)]
    pub dry_run: bool,
    /// At most this fast, such as 50/s
    #[arg(long)]
    pub rate: Option<String>,
    /// Start the job and do not wait for it
    #[arg(long)]
    pub detach: bool,
    #[command(flatten)]
    pub filter: Filter,
}

#[derive(Args)]
pub struct Replay {
    /// Send to this upstream instead of those that the rules choose
    #[arg(long, value_name = "UPSTREAM")]
    pub to: Option<String>,
    /// Also take the deliveries off --upstream
    #[arg(long = "move", requires_all = ["to", "upstream"], conflicts_with = "ids")]
    pub moving: bool,
    /// Send a rejected event although it still fails its checks. It is on the record, and never signed if unverified
    #[arg(long, requires = "ids")]
    pub force: bool,
    #[command(flatten)]
    pub selection: Selection,
}

impl Listen {
    /// It does one thing, and stops.
    pub fn is_one_off(&self) -> bool {
        self.print_secret || !self.events.is_empty()
    }
}

impl Filter {
    /// Under the admin API's names.
    pub fn pairs(&self) -> Vec<(&'static str, &str)> {
        let statuses = self.joined_statuses.get_or_init(|| self.status.join(","));
        let values = [
            self.route.as_ref(),
            self.upstream.as_ref(),
            Some(statuses).filter(|_| !self.status.is_empty()),
            self.kind.as_ref(),
            self.since.as_ref(),
            self.until.as_ref(),
            self.text.as_ref(),
            self.tenant.as_ref(),
            self.condition.as_ref(),
            self.provider_id.as_ref(),
        ];
        let named = crate::operations::EventFilter::KEYS.into_iter().zip(values);
        named
            .filter_map(|(name, value)| Some((name, value?.as_str())))
            .collect()
    }
}

fn time(text: &str) -> Result<Timestamp, String> {
    match text.trim().parse() {
        Ok(seconds) => Ok(Timestamp::from_seconds(seconds)),
        Err(_) => crate::operations::parse_time(text, Timestamp::now()),
    }
}

fn whole<T: std::str::FromStr<Err: ToString>>(text: &str) -> Result<T, String> {
    text.parse()
        .map_err(|error: T::Err| crate::wording::plain(&error.to_string()))
}

fn pair(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = crate::units::parse_duration(text)?;
    match duration < Duration::from_millis(1) {
        true => Err("this cannot be zero".into()),
        false => Ok(duration),
    }
}
