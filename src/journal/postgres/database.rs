//! Where the database is, and how to connect to it. Each of libpq's parameters is honoured, or has
//! no bearing here, or is refused by name.

use std::{net::IpAddr, path::Path, str::FromStr, time::Duration};

use tokio_postgres::{
    Config,
    config::{ChannelBinding, SslMode, SslNegotiation},
};

use super::url::{self, Parameters};
use crate::{
    net::{KeyPair, Trust, VerifyMode},
    text::read_file,
};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const DEFAULT_PORT: u16 = 5432;
const DEFAULT_SOCKET_FOLDER: &str = "/var/run/postgresql";

/// These change nothing for a client that speaks UTF-8, uses no GSSAPI and needs the one primary.
const WITHOUT_BEARING: [&str; 10] = [
    "client_encoding",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "load_balance_hosts",
    "max_protocol_version",
    "pgbouncer",
    "sslcompression",
    "sslpassword",
    "sslsni",
];
/// Each with the values that ask for no more than Postern does anyway, and the way out for others.
const LIMITED: [(&str, &[&str], &str); 15] = [
    (
        "target_session_attrs",
        &["any", "primary", "read-write", "prefer-standby"],
        "Postern needs a server that takes writes, so use `read-write`",
    ),
    (
        "gssencmode",
        &["disable", "prefer"],
        "use TLS, with `sslmode`",
    ),
    ("replication", &["false", "off", "no", "0"], "remove it"),
    ("requiressl", &["0"], "use `sslmode`"),
    (
        "sslcertmode",
        &["allow"],
        "remove it; a client certificate is sent if `sslcert` names one",
    ),
    (
        "ssl_min_protocol_version",
        &["TLSv1", "TLSv1.1", "TLSv1.2"],
        "remove it, and set it on the server; Postern speaks TLS 1.2 and 1.3",
    ),
    (
        "ssl_max_protocol_version",
        &["TLSv1.3"],
        "remove it, and set it on the server; Postern speaks TLS 1.2 and 1.3",
    ),
    ("min_protocol_version", &["3.0"], "remove it"),
    (
        "require_auth",
        &[],
        "remove it; `channel_binding=require` demands SCRAM",
    ),
    (
        "requirepeer",
        &[],
        "remove it, and guard the socket's folder instead",
    ),
    (
        "passfile",
        &[],
        "put the password in the URL, and the URL in a file: url = { file = \"…\" }",
    ),
    ("service", &[], "put the service's parameters in the URL"),
    ("sslcrl", &[], "remove it; revocation lists are not checked"),
    (
        "sslcrldir",
        &[],
        "remove it; revocation lists are not checked",
    ),
    ("sslkeylogfile", &[], "remove it"),
];

/// Two are equal if they were made from the same settings.
#[derive(Clone)]
pub struct Database {
    pub(super) hosts: Vec<Host>,
    /// All but the hosts.
    pub(super) config: Config,
    pub(super) trust: Trust,
    /// For each address of each host.
    pub(super) connect_timeout: Duration,
    pub(super) has_sslmode: bool,
}

#[derive(Clone, PartialEq)]
pub struct Host {
    /// A name, an address or the folder of a socket.
    pub name: String,
    /// Connect here, instead of looking the name up.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Host {
    pub fn is_socket(&self) -> bool {
        self.name.starts_with('/') && self.address.is_none()
    }

    fn is_local(&self) -> bool {
        let is_loopback = |address: IpAddr| address.is_loopback();
        let has_local_name = self.is_socket()
            || self.name == "localhost"
            || self.name.parse().is_ok_and(is_loopback);
        has_local_name && self.address.is_none_or(is_loopback)
    }
}

impl Database {
    /// Errors never repeat the password. `trust` is from the config, and paths start at `folder`.
    pub fn parse(url: &str, trust: Trust, folder: &Path) -> Result<Self, String> {
        let mut unread = Unread(url::parse(url)?);
        let hosts = read_hosts(&mut unread)?;
        let mut config = read_session(&mut unread)?;
        let trust = read_certificates(&mut unread, trust, folder)?;

        let has_sslmode = unread.0.contains_key("sslmode");
        let is_plain =
            hosts.iter().all(Host::is_local) && !trust.has_own_roots() && !trust.has_identity();
        let usual = if is_plain {
            SslMode::Disable
        } else {
            SslMode::Require
        };
        let modes = [
            ("disable", (SslMode::Disable, VerifyMode::Full)),
            ("allow", (SslMode::Prefer, VerifyMode::Full)),
            ("prefer", (SslMode::Prefer, VerifyMode::Full)),
            ("no-verify", (SslMode::Require, VerifyMode::Nothing)),
            ("require", (SslMode::Require, VerifyMode::Full)),
            ("verify-ca", (SslMode::Require, VerifyMode::Chain)),
            ("verify-full", (SslMode::Require, VerifyMode::Full)),
        ];
        let (mode, verify_mode) = unread
            .choice("sslmode", &modes)?
            .unwrap_or((usual, VerifyMode::Full));
        config.ssl_mode(mode);

        let connect_timeout = unread
            .positive("connect_timeout")?
            .map_or(CONNECT_TIMEOUT, seconds);
        unread.refuse_rest()?;
        Ok(Self {
            hosts,
            config,
            trust: trust.with_verify_mode(verify_mode),
            connect_timeout,
            has_sslmode,
        })
    }

    pub fn password(&self) -> Option<&str> {
        std::str::from_utf8(self.config.get_password()?).ok()
    }

    /// Whether anyone on the way could pose as the server, although TLS is used.
    pub fn is_unverified(&self) -> bool {
        self.trust.verify_mode() == VerifyMode::Nothing
    }
}

impl PartialEq for Database {
    fn eq(&self, other: &Self) -> bool {
        (&self.hosts, &self.config, self.connect_timeout)
            == (&other.hosts, &other.config, other.connect_timeout)
            && self.trust.is_same(&other.trust)
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

fn read_hosts(unread: &mut Unread) -> Result<Vec<Host>, String> {
    let names: Vec<Option<String>> = unread.list("host")?;
    let addresses: Vec<Option<IpAddr>> = unread.list("hostaddr")?;
    let ports: Vec<Option<u16>> = unread.list("port")?;
    let count = names.len().max(addresses.len()).max(1);
    if ![0, count].contains(&names.len()) || ![0, count].contains(&addresses.len()) {
        return Err("`host` and `hostaddr` list different numbers of hosts".into());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("give one `port`, or one for each host".into());
    }
    let host = |index: usize| {
        let address = addresses.get(index).copied().flatten();
        let name = names.get(index).cloned().flatten();
        let name = name.or_else(|| address.map(|address| address.to_string()));
        let port = ports.get(index).or(ports.first()).copied().flatten();
        Host {
            name: name.unwrap_or_else(|| DEFAULT_SOCKET_FOLDER.into()),
            address,
            port: port.unwrap_or(DEFAULT_PORT),
        }
    };
    Ok((0..count).map(host).collect())
}

fn read_session(unread: &mut Unread) -> Result<Config, String> {
    let mut config = Config::new();
    if let Some(user) = unread.text("user") {
        config.user(user);
    }
    if let Some(password) = unread.text("password") {
        config.password(password);
    }
    if let Some(name) = unread.text("dbname") {
        config.dbname(name);
    }
    if let Some(options) = unread.text("options") {
        config.options(options);
    }
    let name = unread
        .text("application_name")
        .or(unread.text("fallback_application_name"));
    config.application_name(name.as_deref().unwrap_or("postern"));

    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = unread.choice("channel_binding", &bindings)? {
        config.channel_binding(binding);
    }
    let negotiations = [
        ("postgres", SslNegotiation::Postgres),
        ("direct", SslNegotiation::Direct),
    ];
    if let Some(negotiation) = unread.choice("sslnegotiation", &negotiations)? {
        config.ssl_negotiation(negotiation);
    }

    config.keepalives(unread.number::<i64>("keepalives")? != Some(0));
    config.keepalives_idle(seconds(unread.positive("keepalives_idle")?.unwrap_or(10)));
    if let Some(interval) = unread.positive("keepalives_interval")? {
        config.keepalives_interval(seconds(interval));
    }
    if let Some(count) = unread
        .positive("keepalives_count")?
        .or(unread.positive("keepalives_retries")?)
    {
        config.keepalives_retries(count);
    }
    let millis = unread.positive("tcp_user_timeout")?.unwrap_or(15_000);
    config.tcp_user_timeout(Duration::from_millis(millis.into()));
    Ok(config)
}

fn read_certificates(
    unread: &mut Unread,
    mut trust: Trust,
    folder: &Path,
) -> Result<Trust, String> {
    if let Some(path) = unread.text("sslrootcert").filter(|path| path != "system") {
        let roots = read_file(&folder.join(path)).and_then(|pem| Trust::only(&pem));
        trust = roots.map_err(|why| format!("`sslrootcert` is unusable: {why}"))?;
    }
    match (unread.text("sslcert"), unread.text("sslkey")) {
        (None, None) => Ok(trust),
        (Some(chain), Some(key)) => {
            let pair = KeyPair::load_for_client(&folder.join(chain), &folder.join(key));
            let pair = pair.map_err(|why| format!("`sslcert` or `sslkey` is unusable: {why}"))?;
            Ok(trust.presenting(pair))
        }
        _ => Err("`sslcert` and `sslkey` go together; give both".into()),
    }
}

/// The parameters that have not been dealt with yet.
struct Unread(Parameters);

impl Unread {
    fn text(&mut self, key: &str) -> Option<String> {
        self.0.remove(key)
    }

    fn number<T: FromStr>(&mut self, key: &str) -> Result<Option<T>, String> {
        let number = self.text(key).map(|text| text.trim().parse());
        number
            .transpose()
            .map_err(|_| format!("`{key}` takes a whole number"))
    }

    /// Zero or less asks for the default.
    fn positive(&mut self, key: &str) -> Result<Option<u32>, String> {
        let number = self.number::<i32>(key)?;
        Ok(number.filter(|number| *number > 0).map(i32::unsigned_abs))
    }

    fn list<T: FromStr>(&mut self, key: &str) -> Result<Vec<Option<T>>, String> {
        let Some(text) = self.text(key) else {
            return Ok(Vec::new());
        };
        let items = text
            .split(',')
            .map(|item| (!item.is_empty()).then(|| item.parse()).transpose());
        items
            .collect::<Result<_, _>>()
            .map_err(|_| format!("the URL's `{key}` is not valid"))
    }

    fn choice<T: Copy>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(text) = self.text(key) else {
            return Ok(None);
        };
        match choices.iter().find(|(name, _)| *name == text) {
            Some((_, value)) => Ok(Some(*value)),
            None => {
                let names = Vec::from_iter(choices.iter().map(|(name, _)| *name));
                Err(format!("`{key}` is one of {}", names.join(", ")))
            }
        }
    }

    fn refuse_rest(self) -> Result<(), String> {
        for (key, value) in &self.0 {
            match LIMITED.iter().find(|(name, ..)| name == key) {
                Some((_, harmless, _)) if harmless.contains(&value.as_str()) => {}
                Some((_, _, way_out)) => {
                    return Err(format!(
                        "Postern cannot do what `{key}` asks for; {way_out}"
                    ));
                }
                None if WITHOUT_BEARING.contains(&key.as_str()) => {}
                None => {
                    return Err(format!(
                        "Postern does not know the parameter `{key}`; check its spelling, or remove it"
                    ));
                }
            }
        }
        Ok(())
    }
}
