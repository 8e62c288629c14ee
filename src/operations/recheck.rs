//! Judges a rejected event or a duplicate again, under today's config and as of its arrival.

use super::case::Case;
use crate::{
    event::{Disposition, Event, Request},
    journal::Admission,
    provider::{KeyLookup, KeyNeed, Provider},
    route::{Authenticity, Examination, Invalid, Route, unsealed},
};

/// The event that another is a duplicate of.
pub struct Original {
    pub event: Event,
    pub request: Request,
}

pub struct Recheck<'a> {
    pub case: &'a Case,
    pub route: &'a Route,
    pub provider: &'a Provider,
    pub keys: &'a dyn KeyLookup,
    /// For a duplicate, if that can still be read.
    pub original: Option<&'a Original>,
    pub force: bool,
}

pub enum Refusal {
    NeedsKeys(KeyNeed),
    Fails(String),
}

impl Recheck<'_> {
    pub fn admit(&self) -> Result<Admission, Refusal> {
        let event = &self.case.event;
        let request = unsealed(self.provider, &self.case.request, event.id);
        let examination = Examination::of_stored(self.route, self.provider, &request)
            .map_err(|why| Refusal::Fails(why.to_string()))?;
        let (mut admission, fault) = match event.disposition {
            Disposition::DuplicateOf(original) => {
                let (admission, is_duplicate) = self.judge_duplicate(&examination);
                (
                    admission,
                    is_duplicate.then(|| format!("it is a duplicate of {original}")),
                )
            }
            _ => self.judge_rejected(&examination)?,
        };
        if let Some(why) = fault {
            if !self.force {
                return Err(Refusal::Fails(why));
            }
            admission.forced = Some(format!("forced by an operator, although {why}"));
        }
        Ok(admission)
    }

    /// Also says whether it is known to be a duplicate still. If not, the markers have the last word.
    fn judge_duplicate(&self, examination: &Examination<'_>) -> (Admission, bool) {
        let event = &self.case.event;
        let admission = Admission {
            verified: event.verified,
            secret: event.secret,
            is_unsigned: event.is_unsigned,
            ..examination.admission(&examination.identify(), event.id, event.received_at)
        };
        // Only one that has reused a single-use signature is not verified.
        if !event.verified {
            return (claiming_nothing(admission), true);
        }
        if admission.identity.is_none() {
            return (admission, false);
        }
        let Some(original) = self.original else {
            return match self.force {
                true => (claiming_nothing(admission), true),
                false => (admission, false),
            };
        };
        if event.received_at.since(original.event.received_at) >= self.route.dedupe_window {
            return (claiming_nothing(admission), false);
        }
        if !examination
            .compare(original.event.id, &original.request)
            .is_distinct
        {
            return (claiming_nothing(admission), true);
        }
        (
            Admission {
                former_identity: None,
                ..admission
            },
            false,
        )
    }

    /// Also says what stands in the way of accepting it.
    fn judge_rejected(
        &self,
        examination: &Examination<'_>,
    ) -> Result<(Admission, Option<String>), Refusal> {
        let event = &self.case.event;
        let identity = examination.identify();
        match examination.authenticate(event.received_at, self.keys) {
            Authenticity::Genuine(secret) => {
                let admission = Admission {
                    secret,
                    ..examination.admission(&identity, event.id, event.received_at)
                };
                let fault = examination.validate(&identity).err();
                Ok((admission, fault.map(Invalid::into_reason)))
            }
            // A stranger's claim to an identity must not make the real event look like a duplicate.
            Authenticity::Unverified(why) => {
                let admission = Admission {
                    kind: event.kind.clone(),
                    provider_id: event.provider_id.clone(),
                    ..Admission::default()
                };
                Ok((admission, Some(why)))
            }
            Authenticity::Handshake(_) => Err(Refusal::Fails(
                "it is a handshake, not an event; have the provider send it again".into(),
            )),
            Authenticity::NeedsKeys(need) => Err(Refusal::NeedsKeys(need)),
        }
    }
}

fn claiming_nothing(admission: Admission) -> Admission {
    Admission {
        identity: None,
        former_identity: None,
        single_use: None,
        ..admission
    }
}
