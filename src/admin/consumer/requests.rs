//! The bodies that consumers send, and their limits.

use std::{collections::HashSet, time::Duration};

use serde::{Deserialize, de::DeserializeOwned};
use utoipa::ToSchema;

use super::wire::ConsumerOutcome;
use crate::{
    admin::problem::{Problem, Result},
    delivery::{Said, Verdict},
    event::{EventId, Sequence},
    operations::{EventFilter, Signing},
    text::clip,
    units::{format_duration, parse_duration},
    wording,
};

const USUAL_MAX: usize = 10;
const MAX_ITEMS: usize = 1000;
const MAX_COPIES: usize = 100;
const USUAL_WAIT: Duration = Duration::from_secs(20);
/// Most proxies give a silent request up after a minute.
const MAX_WAIT: Duration = Duration::from_secs(60);
const USUAL_LEASE: Duration = Duration::from_secs(30);
const MAX_LEASE: Duration = Duration::from_secs(12 * 3600);
const MAX_AFTER: Duration = Duration::from_secs(365 * 86_400);
/// Of a `reply`, this much is looked at, and less is kept.
const REPLY_READ: usize = 8 << 10;
const MAX_SECRETS: usize = 4;
const MAX_TEXT: usize = 2048;

/// A duration such as `"30s"`, or a number of seconds.
#[derive(Deserialize, ToSchema)]
#[schema(value_type = String)]
#[serde(transparent)]
pub struct Span(Box<serde_json::value::RawValue>);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PullBody {
    /// The most deliveries to get; 10 by default. No more than 1,000 are given.
    max: Option<usize>,
    /// How long to wait for the first; `20s` by default, and at most `60s`.
    wait: Option<Span>,
    /// How long they are this consumer's; `30s` by default, and at most `12h`.
    lease: Option<Span>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SettleBody {
    /// At most 1,000.
    results: Vec<ConsumerResult>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ConsumerResult {
    lease: String,
    outcome: ConsumerOutcome,
    /// An HTTP status for the attempt's record. With `retry`, the upstream's `give_up_on` applies to it.
    status: Option<u16>,
    /// Text for the attempt's record.
    reply: Option<String>,
    /// With `retry` or `unavailable`, the delay in place of the retry policy's. With `extend`, the lease's new length
    /// from now; `30s` by default.
    after: Option<Span>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ListenBody {
    /// All that the token opens, by default.
    #[serde(default)]
    routes: Vec<String>,
    /// From the last reply. Without one, the copies start now, or at `since`.
    #[schema(value_type = Option<String>)]
    cursor: Option<Sequence>,
    /// Copy this one stored event, and nothing else: its ID, or `@` and a bookmark's name.
    event_id: Option<String>,
    /// 10 by default. No more than 100 are given.
    max: Option<usize>,
    /// `20s` by default, and at most `60s`.
    wait: Option<Span>,
    /// To sign with. A route takes the first that has the form of its provider's secrets.
    #[serde(default)]
    secrets: Vec<String>,
    /// Where the copies will be sent, for providers that sign the URL. `{route}` is the route's name.
    url: Option<String>,
    /// This and the rest are the filters of the list of events.
    status: Option<String>,
    tenant: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    since: Option<String>,
    until: Option<String>,
    q: Option<String>,
}

pub struct PullRequest {
    pub max: usize,
    pub wait: Duration,
    pub term: Duration,
}

pub struct SettleRequest {
    /// As they were written, each once.
    pub leases: Vec<String>,
    /// Those whose lease has the form of one.
    pub results: Vec<Said>,
}

pub struct ListenRequest {
    pub routes: Vec<String>,
    pub cursor: Option<Sequence>,
    pub event: Option<String>,
    pub max: usize,
    pub wait: Duration,
    pub signing: Signing,
    pub filter: EventFilter,
}

/// An empty body is an empty object.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let body = match body.trim_ascii() {
        b"" => b"{}",
        object if object.starts_with(b"{") => object,
        _ => return Err(Problem::bad_request("the body is not a JSON object")),
    };
    let mut reader = serde_json::Deserializer::from_slice(body);
    let not_json =
        |error: &serde_json::Error| Problem::bad_request(format!("the body is not JSON: {error}"));
    let parsed = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        if !error.inner().is_data() {
            return not_json(error.inner());
        }
        let why = clip(&wording::plain(&error.inner().to_string()), 300);
        Problem::bad_request(match error.path().iter().next() {
            Some(_) => format!("`{}`: {why}", clip(&error.path().to_string(), 60)),
            None => why,
        })
    })?;
    reader.end().map_err(|error| not_json(&error))?;
    Ok(parsed)
}

fn duration(name: &str, span: Option<&Span>, most: Duration) -> Result<Option<Duration>> {
    let Some(Span(written)) = span else {
        return Ok(None);
    };
    let duration = match serde_json::from_str::<String>(written.get()) {
        Ok(text) => parse_duration(&clip(&text, 40)).ok(),
        Err(_) => written
            .get()
            .parse()
            .ok()
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()),
    };
    match duration {
        Some(duration) if duration <= most => Ok(Some(duration)),
        Some(_) => Err(Problem::bad_request(format!(
            "`{name}` is at most {}",
            format_duration(most)
        ))),
        None => Err(Problem::bad_request(format!(
            "`{name}` is a duration such as \"30s\""
        ))),
    }
}

fn term(name: &str, span: Option<&Span>) -> Result<Duration> {
    let term = duration(name, span, MAX_LEASE)?.unwrap_or(USUAL_LEASE);
    if term < Duration::from_millis(1) {
        return Err(Problem::bad_request(format!("`{name}` cannot be zero")));
    }
    Ok(term)
}

fn count(max: Option<usize>, most: usize) -> Result<usize> {
    match max.unwrap_or(USUAL_MAX) {
        0 => Err(Problem::bad_request("`max` is at least 1")),
        max => Ok(max.min(most)),
    }
}

pub fn parse_pull(body: &[u8]) -> Result<PullRequest> {
    let body: PullBody = parse(body)?;
    Ok(PullRequest {
        max: count(body.max, MAX_ITEMS)?,
        wait: duration("wait", body.wait.as_ref(), MAX_WAIT)?.unwrap_or(USUAL_WAIT),
        term: term("lease", body.lease.as_ref())?,
    })
}

/// If a lease is named twice, its first result counts; but any other counts before `extend`.
pub fn parse_settle(body: &[u8]) -> Result<SettleRequest> {
    let mut body: SettleBody = parse(body)?;
    if body.results.len() > MAX_ITEMS {
        return Err(Problem::bad_request(format!(
            "`results` holds at most {MAX_ITEMS}"
        )));
    }
    body.results
        .sort_by_key(|result| result.outcome == ConsumerOutcome::Extend);
    let mut request = SettleRequest {
        leases: Vec::new(),
        results: Vec::new(),
    };
    let mut named = HashSet::new();
    for result in body.results {
        let verdict = verdict_of(&result)?;
        if !named.insert(result.lease.clone()) {
            continue;
        }
        if let Ok(loan) = result.lease.parse() {
            let mut reply = result.reply.unwrap_or_default();
            reply.truncate(reply.floor_char_boundary(REPLY_READ));
            request.results.push(Said {
                loan,
                verdict,
                status: result.status,
                reply,
            });
        }
        request.leases.push(result.lease);
    }
    Ok(request)
}

fn verdict_of(result: &ConsumerResult) -> Result<Verdict> {
    if result
        .status
        .is_some_and(|status| !(100..=999).contains(&status))
    {
        return Err(Problem::bad_request(
            "`status` is an HTTP status, such as 200",
        ));
    }
    let after = result.after.as_ref();
    Ok(match result.outcome {
        ConsumerOutcome::Delivered => Verdict::Delivered,
        ConsumerOutcome::Dead => Verdict::Dead,
        ConsumerOutcome::Retry => Verdict::Retry(duration("after", after, MAX_AFTER)?),
        ConsumerOutcome::Unavailable => Verdict::Unavailable(duration("after", after, MAX_AFTER)?),
        ConsumerOutcome::Extend => Verdict::Extend(term("after", after)?),
    })
}

pub fn parse_listen(body: &[u8]) -> Result<ListenRequest> {
    let body: ListenBody = parse(body)?;
    let mut texts = body.secrets.iter().chain(&body.url);
    if body.secrets.len() > MAX_SECRETS || texts.any(|text| text.len() > MAX_TEXT) {
        return Err(Problem::bad_request(format!(
            "`secrets` holds at most {MAX_SECRETS}, and each of them and `url` at most {MAX_TEXT} bytes"
        )));
    }
    if body.secrets.iter().any(String::is_empty) {
        return Err(Problem::bad_request("a secret cannot be empty"));
    }
    if let Some(Err(why)) = body
        .event_id
        .as_ref()
        .filter(|event| !event.starts_with('@'))
        .map(|id| id.parse::<EventId>())
    {
        return Err(Problem::bad_request(format!("`event_id`: {why}")));
    }
    Ok(ListenRequest {
        routes: body.routes,
        cursor: body.cursor,
        event: body.event_id,
        max: count(body.max, MAX_COPIES)?,
        wait: duration("wait", body.wait.as_ref(), MAX_WAIT)?.unwrap_or(USUAL_WAIT),
        signing: Signing {
            secrets: body.secrets.into_iter().map(Into::into).collect(),
            url: body.url.unwrap_or_else(|| "http://localhost/".into()),
        },
        filter: EventFilter {
            status: body.status,
            tenant: body.tenant,
            kind: body.kind,
            since: body.since,
            until: body.until,
            q: body.q,
            ..EventFilter::default()
        },
    })
}

/// Reads `body` as that of each call, and checks the limits on whatever is taken. For the fuzzer.
#[cfg(feature = "internals")]
pub fn read_any(body: &[u8]) {
    if let Ok(request) = parse_pull(body) {
        assert!((1..=MAX_ITEMS).contains(&request.max) && request.wait <= MAX_WAIT);
        assert!(!request.term.is_zero() && request.term <= MAX_LEASE);
    }
    if let Ok(request) = parse_settle(body) {
        let loans: HashSet<_> = request.results.iter().map(|said| said.loan).collect();
        assert!(loans.len() == request.results.len() && request.leases.len() <= MAX_ITEMS);
        assert!(
            loans
                .iter()
                .all(|loan| request.leases.contains(&loan.to_string()))
        );
    }
    if let Ok(request) = parse_listen(body) {
        assert!((1..=MAX_COPIES).contains(&request.max) && request.wait <= MAX_WAIT);
        let _ = request.filter.parse();
    }
}
