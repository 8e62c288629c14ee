//! An operator's choice of events, as it is written.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::error::{Error, Result};
use crate::{event::Timestamp, journal::Filter, rules::TypePattern, units};

const DAY: i64 = 86_400;
const MAX_TEXT: usize = 500;
const MAX_CONDITION: usize = 4096;

/// RFC 3339, a date, `today` or `yesterday` in UTC, or a duration such as `2h`, which is that long before `now`.
pub fn parse_time(text: &str, now: Timestamp) -> Result<Timestamp, String> {
    let text = text.trim();
    // The plus of an offset arrives as a space if it was not escaped.
    let with_plus = || {
        text.rsplit_once(' ')
            .and_then(|(time, offset)| format!("{time}+{offset}").parse().ok())
    };
    let ago = || {
        units::parse_duration(text.trim_end_matches("ago"))
            .ok()
            .map(|duration| now - duration)
    };
    let midnight = now.seconds() - now.seconds().rem_euclid(DAY);
    let time = match text.to_ascii_lowercase().as_str() {
        "now" => Some(now),
        "today" => Some(Timestamp::from_seconds(midnight)),
        "yesterday" => Some(Timestamp::from_seconds(midnight - DAY)),
        _ => text.parse().ok().or_else(with_plus).or_else(ago),
    };
    time.ok_or_else(|| {
        format!(
            "`{}` is not a time such as 2026-01-31T09:30:00Z, or a duration such as 2h",
            crate::text::clip(text, 40)
        )
    })
}

/// Every filter that is given must hold.
#[derive(Clone, Default, Serialize, Deserialize, IntoParams, ToSchema)]
#[into_params(parameter_in = Query)]
pub struct EventFilter {
    pub route: Option<String>,
    /// With this, `status` is that of the delivery to this upstream.
    pub upstream: Option<String>,
    /// `pending`, `delivered`, `dead`, `rejected`, `duplicate` or `ignored`; or several, with commas.
    pub status: Option<String>,
    /// An event type, with its subtypes. `*` is any text.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// The earliest time of arrival: RFC 3339 (UTC if it has no offset), or a duration such as `2h`
    /// for that long ago.
    pub since: Option<String>,
    /// As `since`; not included.
    pub until: Option<String>,
    /// Text in the body, headers, type, reason or provider's ID, in any letter case; or an event's ID.
    pub q: Option<String>,
    pub tenant: Option<String>,
    /// A jq expression over the payload, as in an entry's `when`. An event on which it fails does not match.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The provider's own ID for the event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider_id: Option<String>,
}

pub(super) fn given(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|text| !text.is_empty())
}

impl EventFilter {
    pub const KEYS: [&str; 10] = [
        "route",
        "upstream",
        "status",
        "type",
        "since",
        "until",
        "q",
        "tenant",
        "where",
        "provider_id",
    ];

    /// By the names in [`KEYS`](Self::KEYS).
    pub fn given(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let values = [
            &self.route,
            &self.upstream,
            &self.status,
            &self.kind,
            &self.since,
            &self.until,
            &self.q,
            &self.tenant,
            &self.condition,
            &self.provider_id,
        ];
        let named = Self::KEYS.into_iter().zip(values);
        named.filter_map(|(name, value)| Some((name, value.as_deref()?)))
    }

    pub fn without(&self, name: &str) -> Self {
        let mut rest = self.clone();
        let values = [
            &mut rest.route,
            &mut rest.upstream,
            &mut rest.status,
            &mut rest.kind,
            &mut rest.since,
            &mut rest.until,
            &mut rest.q,
            &mut rest.tenant,
            &mut rest.condition,
            &mut rest.provider_id,
        ];
        for (key, value) in Self::KEYS.into_iter().zip(values) {
            if key == name {
                *value = None;
            }
        }
        rest
    }

    pub fn parse(&self) -> Result<Filter> {
        let limit = |name| {
            if name == "where" {
                MAX_CONDITION
            } else {
                MAX_TEXT
            }
        };
        if self.given().any(|(name, text)| text.len() > limit(name)) {
            return Err(Error::Invalid(format!(
                "a filter is at most {MAX_TEXT} bytes long, and `where` {MAX_CONDITION}"
            )));
        }
        let time = |value| {
            given(value)
                .map(|text| parse_time(text, Timestamp::now()))
                .transpose()
                .map_err(Error::Invalid)
        };
        let mut statuses = Vec::new();
        for word in given(&self.status)
            .into_iter()
            .flat_map(|words| words.split(','))
        {
            let status = word.trim().parse().map_err(Error::Invalid)?;
            if !statuses.contains(&status) {
                statuses.push(status);
            }
        }
        let status = if statuses.len() == 1 {
            statuses.pop()
        } else {
            None
        };
        Ok(Filter {
            route: given(&self.route).map(Into::into),
            tenant: given(&self.tenant).map(Into::into),
            upstream: given(&self.upstream).map(Into::into),
            status,
            statuses,
            provider_id: given(&self.provider_id).map(Into::into),
            kind: given(&self.kind).map(|pattern| TypePattern(pattern.into())),
            since: time(&self.since)?,
            until: time(&self.until)?,
            ..Filter::default()
        })
    }
}
