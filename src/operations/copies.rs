//! Copies of verified events for `postern listen`. It only reads.

use std::{sync::Arc, time::Duration};

use secrecy::SecretString;

use super::{
    error::{Error, Result},
    filter::EventFilter,
    state::Operations,
};
use crate::{
    delivery::{
        BATCH_BYTES, Envelope,
        copy::{self, EventCopy},
    },
    event::{Disposition, Event, EventId, Sequence},
    journal::{self, Filter, Needle, Order, Search},
    route::Route,
    text::clip,
    token::RouteScope,
    units::format_duration,
};

/// Longer than a fetch of keys, or a commit, normally takes.
const LONGEST_HOLD_UP: Duration = Duration::from_secs(6);

/// The events that one listener wants, of those that it may have.
pub struct Interest {
    routes: RouteScope,
    filter: Filter,
    /// It is looked for in the copy. In the stored request, it could spell a signature out.
    needle: Option<Needle>,
}

pub struct Followed {
    pub events: Vec<Event>,
    /// Where to go on from.
    pub cursor: Sequence,
    pub is_caught_up: bool,
}

pub struct Signing {
    /// A route takes the first that has the form of its provider's secrets.
    pub secrets: Vec<SecretString>,
    /// Where the copies will be sent. `{route}` stands for the route's name.
    pub url: String,
}

/// The error says why the event cannot be copied.
pub type Copied = (Event, Result<EventCopy, &'static str>);

impl Signing {
    /// Which of the secrets signs the route's copies; `None` if its provider has no shared secret.
    pub fn secret_for(&self, route: &Route) -> Option<Result<usize, String>> {
        let provider = &route.provider;
        let fitting = || {
            provider
                .with_first_fitting(&self.secrets)
                .map(|(index, _)| index)
        };
        provider.scheme.takes_secret().then(fitting)
    }
}

impl Operations {
    pub fn interest(&self, routes: RouteScope, filter: &EventFilter) -> Result<Interest> {
        let route = match &routes {
            RouteScope::Only(names) if names.len() == 1 => names.first().cloned(),
            _ => None,
        };
        Ok(Interest {
            filter: Filter {
                route,
                ..filter.parse()?
            },
            needle: filter
                .q
                .as_deref()
                .filter(|text| !text.is_empty())
                .map(Needle::new),
            routes,
        })
    }

    /// The cursor of a new listener: now, unless it has asked for earlier events.
    pub async fn first_cursor(&self, interest: &Interest) -> Result<Sequence> {
        match interest.filter.since {
            Some(since) => Ok(EventId::first_at(since).into()),
            None => Ok(self.journal.newest_sequence().await?),
        }
    }

    /// The next events after `cursor`. It does a bounded amount of work, and does not wait.
    pub async fn follow(
        &self,
        interest: &Interest,
        cursor: Sequence,
        limit: usize,
    ) -> Result<Followed> {
        let (horizon, held_up_for) = self.journal.horizon().await?;
        if horizon <= cursor && held_up_for > LONGEST_HOLD_UP {
            return Err(Error::Unavailable(format!(
                "copies are held up by a write to the journal that has been open for over {}",
                format_duration(LONGEST_HOLD_UP)
            )));
        }
        if horizon <= cursor {
            return Ok(Followed {
                events: Vec::new(),
                cursor,
                is_caught_up: true,
            });
        }
        let filter = Filter {
            through: Some(horizon),
            // A time such as `2h` moves on with each call. The cursor has taken its place.
            since: None,
            ..interest.filter.clone()
        };

        let mut page = self
            .journal
            .list(
                &filter,
                &Search::default(),
                Order::OldestFirst,
                Some(cursor),
                limit,
            )
            .await?;
        let settings = self.settings();
        page.events.retain(|event| {
            event.verified
                && (event.disposition == Disposition::Accepted || filter.has_status())
                && interest.routes.includes(&event.route)
                && settings.routes.contains_key(&event.route)
        });
        page.truncate_to_budget(BATCH_BYTES, |event| event.body_size + event.own_size);
        Ok(Followed {
            events: page.events,
            cursor: page.next.unwrap_or(horizon),
            is_caught_up: page.next.is_none(),
        })
    }

    /// One that the listener may not have is as absent as one that is not stored.
    pub async fn find_one(&self, interest: &Interest, id: &str) -> Result<Followed> {
        let event = match self.event(id).await {
            Err(Error::NotFound(_)) => None,
            found => Some(found?),
        };
        let event = event.filter(|event| event.verified && interest.routes.includes(&event.route));
        let event = event.ok_or_else(|| {
            Error::NotFound(format!(
                "these routes have no verified event by the ID or bookmark {}",
                clip(id, 80)
            ))
        })?;
        Ok(Followed {
            cursor: event.sequence,
            events: vec![event],
            is_caught_up: true,
        })
    }

    /// Copies what has been found, as far as fits in a batch, and moves its cursor back if that is not all.
    pub async fn copy_all(
        &self,
        interest: &Interest,
        followed: &mut Followed,
        signing: &Arc<Signing>,
    ) -> Result<Vec<Copied>> {
        let mut events = std::mem::take(&mut followed.events).into_iter();
        let (mut copies, mut size) = (Vec::new(), 0);
        while let Some(event) = events.next() {
            let sequence = event.sequence;
            let (copy, has_needle) = self.copy(&event, signing, interest.needle.clone()).await?;
            size += copy.as_ref().map_or(0, |copy| copy.envelope.size());
            if has_needle {
                copies.push((event, copy));
            }
            // A body's stored size says little about its size once it is decompressed.
            if size as u64 >= BATCH_BYTES && events.len() > 0 {
                followed.cursor = sequence;
                followed.is_caught_up = false;
                break;
            }
        }
        Ok(copies)
    }

    /// It also says whether the copy has the needle, if there is one.
    async fn copy(
        &self,
        event: &Event,
        signing: &Arc<Signing>,
        needle: Option<Needle>,
    ) -> Result<(Result<EventCopy, &'static str>, bool)> {
        let Some(route) = self.settings().routes.get(&event.route).cloned() else {
            return Ok((Err("its route is not in the config"), needle.is_none()));
        };
        let request = match self.journal.request(event.id).await {
            Ok(request) => request,
            Err(journal::Error::Damaged(_)) => {
                return Ok((
                    Err("it has been removed, or its record is damaged"),
                    needle.is_none(),
                ));
            }
            Err(error) => return Err(error.into()),
        };
        let (event, signing) = (event.clone(), signing.clone());
        let make = move || {
            let signer = route.provider.with_first_fitting(&signing.secrets);
            let signer = signer
                .as_ref()
                .map(|(_, signer)| signer)
                .map_err(String::as_str);
            let url = signing.url.replace("{route}", &route.name);
            let copy = copy::make(&route, &event, request, signer, &url);
            let has_needle = needle.is_none_or(|needle| {
                copy.as_ref()
                    .is_ok_and(|copy| is_in(&needle, &copy.envelope))
            });
            (copy, has_needle)
        };
        self.compute(make).await
    }
}

fn is_in(needle: &Needle, envelope: &Envelope) -> bool {
    let mut values = envelope.headers.values();
    values.any(|value| needle.is_in(value.as_bytes())) || needle.is_in(&envelope.body)
}
