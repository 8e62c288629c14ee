//! Entry points for the fuzz targets and benchmarks. Not a stable interface.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use http::{HeaderName, HeaderValue};

use crate::{
    admin::{self, consumer},
    config::{Config, Purpose},
    event::{Event, EventId, Request, Timestamp},
    journal::{self, Journal, NewEvent, archive::Import},
    json, net,
    provider::{self, Credentials, KeyLookup, KeyNeed, Message, Provider, keys::KnownKey},
    route::{Authenticity, Examination, Route},
    rules::{Filters, PathPattern},
};

struct NoKeys;

impl KeyLookup for NoKeys {
    fn find(&self, _: &KeyNeed) -> Option<Arc<[KnownKey]>> {
        Some(Arc::new([]))
    }
}

/// Every preset that checks something, with keys that no input can know.
static PROVIDERS: LazyLock<Vec<Provider>> = LazyLock::new(|| {
    let bind = |name| {
        let scheme = provider::preset(name).filter(|scheme| !scheme.checks.is_empty())?;
        let random = crate::secret::generate().expect("the system has randomness");
        let with = |secret: String| Credentials {
            secrets: vec![secret.into()],
            public_keys: provider::keys::parse(&format!("{random}0123456789abcdef"))
                .unwrap_or_default(),
            options: scheme
                .options
                .iter()
                .map(|(name, option)| (name.clone(), option.default.clone().unwrap_or("x".into())))
                .collect(),
            tolerance: scheme.tolerance,
            jwks_url: None,
            barred: None,
        };
        let provider = Provider::new(scheme.clone(), with(random.clone()))
            .or_else(|_| Provider::new(scheme.clone(), with(format!("user:{random}"))));
        Some(provider.unwrap_or_else(|error| panic!("{name} cannot be fuzzed: {error}")))
    };
    provider::preset_names()
        .into_iter()
        .filter_map(bind)
        .collect()
});

/// The first byte picks a preset. Then come header lines, an empty line and the body. A line
/// without a name goes into one of the scheme's own headers, and one that starts with `?` is the query.
pub fn fuzz_signatures(input: &[u8]) {
    let Some((preset, rest)) = input.split_first() else {
        return;
    };
    let (provider, now) = (
        &PROVIDERS[usize::from(*preset) % PROVIDERS.len()],
        Timestamp::from_seconds(1_790_000_000),
    );
    let (head, body) = memchr::memmem::find(rest, b"\n\n")
        .map_or((rest, &[][..]), |end| (&rest[..end], &rest[end + 2..]));
    let mut request = Request {
        body: Bytes::copy_from_slice(body),
        ..provider.sample("/", now)
    };
    let sources = provider.scheme.checks.iter().flat_map(|check| {
        [
            Some(&check.signature.from),
            check.time.as_ref().map(|time| &time.from),
        ]
    });
    let mut own_names = sources
        .flatten()
        .flat_map(|source| source.headers())
        .filter_map(|name| name.replace('*', "1").parse().ok());
    for line in head.split(|byte| *byte == b'\n').take(50) {
        let named = memchr::memmem::find(line, b": ")
            .and_then(|end| Some((HeaderName::from_bytes(&line[..end]).ok()?, &line[end + 2..])));
        if let Some(query) = line.strip_prefix(b"?") {
            request.query = Some(String::from_utf8_lossy(query).into());
        } else if let Some((name, Ok(value))) = named
            .or_else(|| Some((own_names.next()?, line)))
            .map(|(name, value)| (name, HeaderValue::from_bytes(value)))
        {
            request.headers.insert(name, value);
        }
    }
    let url = format!(
        "https://hooks.example.com/?{}",
        request.query.as_deref().unwrap_or_default()
    );
    let message = Message {
        request: &request,
        decoded: body,
        url: &url,
    };
    assert!(
        provider.verify(message, now, &NoKeys).is_err(),
        "a request was verified without its key"
    );

    let payload = provider.payload(message);
    drop((
        provider.handshake(message, provider::Stage::Unverified),
        provider.handshake(message, provider::Stage::Verified),
        json::parse(&payload),
    ));
    drop((
        provider.identify(message, &payload),
        provider.items(message, &payload),
    ));
    provider.refresh(message, None, now, &mut request.headers.clone());
    let (mut sealed, id) = (request.clone(), EventId::MIN);
    provider.seal(&mut sealed, &request.body, id);
    provider.unseal(&mut sealed, id, false);
    assert!(
        provider
            .verify(
                Message {
                    request: &sealed,
                    decoded: &sealed.body,
                    url: &url
                },
                now,
                &NoKeys
            )
            .is_err(),
        "storing made it genuine"
    );
}

/// As a PROXY protocol header, and as lines of `X-Forwarded-For`.
pub fn fuzz_client_address(input: &[u8]) {
    let _ = net::parse_proxy_header(input);
    let lines = input
        .split(|byte| *byte == b'\n')
        .take(50)
        .filter_map(|line| HeaderValue::from_bytes(line).ok());
    let headers = lines
        .map(|value| (HeaderName::from_static("x-forwarded-for"), value))
        .collect();
    let trusted = net::Networks::new(
        ["10.0.0.0/8", "fd00::/8"]
            .map(net::Networks::parse_range)
            .into_iter()
            .flatten(),
    );
    let (proxy, stranger) = ([10, 0, 0, 1].into(), [192, 0, 2, 1].into());
    assert_eq!(
        net::client_address(stranger, &headers, &trusted),
        Some(stranger),
        "a stranger was believed"
    );
    assert!(
        net::client_address(proxy, &headers, &trusted)
            .is_none_or(|client| client == client.to_canonical())
    );
}

pub fn fuzz_config(input: &[u8]) {
    // A path could lead anywhere on the machine, so inputs that could spell one out of its folder are left.
    let leaves_folder = |text: &String| {
        ["..", "\\", "/dev", "/proc", "/sys"]
            .iter()
            .any(|part| text.contains(part))
    };
    let Some(text) = crate::text::decode(input)
        .ok()
        .filter(|text| !leaves_folder(text))
    else {
        return;
    };
    if let Err(problems) = Config::parse(Path::new("/nonexistent/gateway.toml"), &text) {
        assert!(
            problems
                .0
                .iter()
                .any(|problem| problem.is_error && problem.line.is_some()),
            "refused without a reason: {problems}"
        );
    }
}

pub fn fuzz_record(input: &[u8]) {
    journal::decode_record(input);
}

pub fn fuzz_import(input: &[u8]) {
    let mut import = Import::default();
    let _ = input
        .split_inclusive(|byte| *byte == b'\n')
        .try_for_each(|line| import.read_line(line));
}

/// One route of a config, and a signed request for it.
pub struct Bench {
    config: Config,
    route: Arc<Route>,
    request: Arc<Request>,
}

impl Bench {
    pub fn new(config_file: &Path, route: &str, body: &[u8]) -> Result<Self, String> {
        let config = Config::load(config_file).map_err(|problems| problems.to_string())?;
        let (route, now) = (
            config.routes.get(route).ok_or("no such route")?.clone(),
            Timestamp::now(),
        );
        let mut request = Request {
            body: Bytes::copy_from_slice(body),
            ..route.sample(&Default::default(), now)?
        };
        let url = route.base_url(&request);
        route.provider.sign(&mut request, &url, now)?;
        Ok(Self {
            config,
            route,
            request: Arc::new(request),
        })
    }

    fn examination(&self) -> Option<Examination<'_>> {
        Examination::new(&self.route, &self.route.provider, &self.request).ok()
    }

    pub fn verify(&self) -> bool {
        self.examination().is_some_and(|examination| {
            matches!(
                examination.authenticate(Timestamp::now(), &NoKeys),
                Authenticity::Genuine(_)
            )
        })
    }

    pub fn validate(&self) -> bool {
        self.examination()
            .is_some_and(|examination| examination.validate(&examination.identify()).is_ok())
    }

    pub async fn open_journal(&self) -> Result<OpenJournal, String> {
        self.config
            .journal
            .open(journal::Upgrade::Always, Purpose::Writing)
            .await
            .map(OpenJournal)
    }

    /// Durably stores so many distinct events at once, each with its marker and delivery.
    pub async fn append(&self, journal: &OpenJournal, count: usize) -> bool {
        let append = async |_| {
            let (id, now, examination) =
                (EventId::generate(), Timestamp::now(), self.examination()?);
            let identity = provider::Identity {
                id: Some(id.to_string()),
                ..examination.identify()
            };
            let admission = examination.admission(&identity, id, now);
            let plans = examination.plans(&identity, self.route.targets.iter(), Filters::Apply);
            let event = Event::arrived(id, self.route.name.clone(), &self.request, now);
            journal
                .0
                .append(NewEvent::accepted(
                    event,
                    self.request.clone(),
                    admission,
                    plans,
                ))
                .await
                .ok()
        };
        futures_util::future::join_all((0..count).map(append))
            .await
            .iter()
            .all(|outcome| *outcome == Some(journal::Outcome::Done(1)))
    }
}

pub struct OpenJournal(Journal);

impl OpenJournal {
    pub async fn close(self) {
        self.0.close().await;
    }
}

/// The body of any call to the consumer API, or a reply that `postern listen` reads.
pub fn fuzz_consumer(input: &[u8]) {
    consumer::read_any(input);
    if let Ok(message) = serde_json::from_slice::<consumer::wire::Message>(input)
        && let Some(envelope) = message.parse()
    {
        let headers = envelope.headers.clone();
        let again = consumer::wire::Message::from(envelope).parse();
        assert_eq!(again.map(|envelope| envelope.headers), Some(headers));
    }
}

static TENANT_ROUTES: LazyLock<Config> = LazyLock::new(|| {
    let route = |provider| {
        format!(
            "[routes.{provider}]\nprovider = '{provider}'\npath = '/{provider}/{{tenant}}/{{*rest}}'\ntenants = true\nto = 'app'\n"
        )
    };
    let routes = ["stripe", "svix", "discord", "paypal"].map(route).concat();
    let text = format!(
        "journal.encryption_key = '{}'\nupstreams.app.url = 'stdout:'\n{routes}",
        "A".repeat(43)
    );
    Config::parse(Path::new("/nonexistent/gateway.toml"), &text)
        .unwrap_or_else(|problems| panic!("{problems}"))
});

/// The path of a request to a route with tenants, or the body that sets a tenant.
pub fn fuzz_tenants(input: &[u8]) {
    for route in TENANT_ROUTES.routes.values() {
        if let Ok(settings) = admin::read_tenant_settings(input) {
            let tenant = settings.apply_to(None, Timestamp::now());
            assert!(tenant.check(route).is_err() || tenant.provider(route).is_ok());
        }
        let Some(captures) = str::from_utf8(input)
            .ok()
            .and_then(|path| route.capture(path))
        else {
            continue;
        };
        let path = PathPattern::new("/base/{tenant}/{*rest}")
            .fill(&captures)
            .expect("each name has its value");
        let url = url::Url::parse(&format!("http://upstream{path}")).expect("it is a path");
        assert_eq!(
            (url.path(), url.query(), url.fragment()),
            (&*path, None, None),
            "a value has led elsewhere"
        );
    }
}

/// An encrypted record, or the lines of an export that has encrypted ones.
pub fn fuzz_encryption(input: &[u8]) {
    let keyring = &TENANT_ROUTES.journal.keyring;
    journal::check_encryption(keyring, input);
    let mut import = Import::new(keyring.clone());
    let _ = input
        .split_inclusive(|byte| *byte == b'\n')
        .try_for_each(|line| import.read_line(line));
}
