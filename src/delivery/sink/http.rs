//! An HTTP upstream. Only a 2xx is a delivery, and redirects are not followed.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tokio::time::Instant;

use super::interface::{Blame, Outcome, Report, Sink};
use crate::{
    delivery::envelope::Envelope,
    event::{self, MAX_REPLY, Timestamp, is_hop_by_hop, is_named_by_connection},
    net::{Outgoing, Patience, Pool, Progress, Reply, TokenSource},
    secret,
    units::format_size,
};

/// A longer or slower reply is not read to its end, which costs only the connection.
const REPLY_READ: usize = 64 << 10;
const REPLY_PATIENCE: Duration = Duration::from_secs(1);

pub struct HttpSink<'a> {
    pub pool: &'a Pool,
    pub tokens: Option<&'a TokenSource>,
    /// Statuses that are not retried.
    pub give_up_on: &'a [u16],
    /// A sender waits for the whole reply.
    pub is_awaited: bool,
}

impl Sink for HttpSink<'_> {
    async fn send(&self, envelope: Envelope, timeout: Duration) -> Report {
        let mut progress = Progress::default();
        let sent = self.exchange(envelope, timeout, &mut progress).await;
        Report {
            was_resent: progress.was_resent,
            ..sent.unwrap_or_else(|why| Report::unreachable(&why))
        }
    }
}

impl HttpSink<'_> {
    async fn exchange(
        &self,
        envelope: Envelope,
        timeout: Duration,
        progress: &mut Progress,
    ) -> Result<Report, String> {
        let mut request = match self.request_for(envelope) {
            Ok(request) => request,
            Err(why) => return Ok(Report::unsendable(why)),
        };
        let (reply, doubt) = match self.tokens {
            None => {
                let exchange = self
                    .pool
                    .exchange(&request, self.patience(timeout), progress);
                (exchange.await?, None)
            }
            Some(tokens) => {
                Box::pin(self.exchange_with_token(tokens, &mut request, timeout, progress)).await?
            }
        };
        let (for_sender, unfit) =
            match (self.is_awaited && doubt.is_none()).then(|| for_sender(&reply)) {
                Some(Ok(reply)) => (Some(Box::new(reply)), None),
                Some(Err(why)) => (None, Some(why)),
                None => (None, None),
            };
        Ok(Report {
            outcome: match doubt {
                Some(_) => Outcome::Retry {
                    wait: None,
                    blame: Blame::Either,
                },
                None => self.outcome_of(&reply),
            },
            status: Some(reply.status.as_u16()),
            for_sender,
            error: doubt
                .or(unfit)
                .or_else(|| unfollowed_redirect(reply.status, &reply.headers)),
            reply: readable(reply).await.into(),
            sent: request.into_parts().0.headers,
            was_resent: false,
        })
    }

    /// After a 401 it tries once more, with a new token. It also says if a 401 may be the token's fault.
    async fn exchange_with_token(
        &self,
        tokens: &TokenSource,
        request: &mut Outgoing,
        timeout: Duration,
        progress: &mut Progress,
    ) -> Result<(Reply, Option<String>), String> {
        let started = Instant::now();
        let deadline = started + timeout;
        let (mut token, mut is_replacement) = (tokens.token(deadline).await?, false);
        loop {
            request
                .headers_mut()
                .insert(header::AUTHORIZATION, token.authorization.clone());
            let left = self.patience(deadline.duration_since(Instant::now()));
            let reply = self.pool.exchange(request, left, progress).await?;
            if reply.status != StatusCode::UNAUTHORIZED
                || is_replacement && token.asked_at >= started
            {
                return Ok((reply, None));
            }
            let replaced = match is_replacement {
                true => Err("the token's replacement was refused too".into()),
                false => tokens.replace(&token, deadline).await,
            };
            match replaced {
                Ok(next) => (token, is_replacement) = (next, true),
                Err(why) => return Ok((reply, Some(format!("the upstream answered 401; {why}")))),
            }
        }
    }

    fn patience(&self, in_all: Duration) -> Patience {
        let (for_body, max_body) = match self.is_awaited {
            true => (in_all, MAX_REPLY),
            false => (REPLY_PATIENCE, REPLY_READ),
        };
        Patience {
            in_all,
            for_body,
            max_body,
        }
    }

    fn request_for(&self, envelope: Envelope) -> Result<Outgoing, String> {
        let query = envelope.query.as_deref();
        let mut request =
            self.pool
                .endpoint
                .request_below(envelope.method, envelope.path.as_deref(), query)?;
        let needs_zero_length = envelope.body.is_empty() && request.method() != Method::GET;
        let headers = request.headers_mut();
        let from_url = std::mem::replace(headers, envelope.headers);
        for (name, value) in &from_url {
            // What the config sets wins over the URL. Only it gives a host, or marks a value as sensitive.
            let wins = |set: &HeaderValue| set.is_sensitive() || name == header::HOST;
            if !headers.get(name).is_some_and(wins) {
                headers.insert(name, value.clone());
            }
        }
        if needs_zero_length {
            headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        *request.body_mut() = envelope.body.into();
        Ok(request)
    }

    fn outcome_of(&self, reply: &Reply) -> Outcome {
        let status = reply.status.as_u16();
        let blame = match status {
            200..=299 => return Outcome::Delivered,
            408 | 429 | 502..=504 => Blame::Upstream,
            500.. => Blame::Either,
            _ => Blame::Delivery,
        };
        if self.give_up_on.contains(&status) {
            let reason = format!("the upstream answered {status}, which is not retried");
            return Outcome::Permanent { reason, blame };
        }
        let wait = reply.retry_after(Timestamp::now());
        match blame {
            Blame::Upstream => Outcome::Outage { wait },
            Blame::Either | Blame::Delivery => Outcome::Retry { wait, blame },
        }
    }
}

/// The error says why it cannot be passed on.
fn for_sender(reply: &Reply) -> Result<event::Reply, String> {
    let status = reply.status.as_u16();
    if reply.status.is_informational() {
        return Err(format!(
            "the upstream answered {status}, which is no final reply"
        ));
    }
    if !reply.complete {
        return Err(match reply.body.len() {
            MAX_REPLY => format!(
                "the upstream answered {status}, but its reply is over {}",
                format_size(MAX_REPLY as u64)
            ),
            _ => format!("the upstream answered {status}, but its reply did not end in time"),
        });
    }
    let mut headers = HeaderMap::new();
    for (name, value) in &reply.headers {
        // `Alt-Svc` would send the sender to the upstream's own address.
        if !(is_hop_by_hop(name)
            || is_named_by_connection(&reply.headers, name)
            || name == header::ALT_SVC)
        {
            let masked = HeaderValue::from_bytes(&secret::mask_bytes(value.as_bytes()));
            headers.append(
                name,
                masked.map_err(|_| "the upstream's reply has a bad header")?,
            );
        }
    }
    // Error pages like to repeat the request, with what the config has added to it.
    let body = match !reply.status.is_success() && !reply.is_encoded() {
        true => secret::mask_bytes(&reply.body).into_owned(),
        false => reply.body.clone(),
    };
    Ok(event::Reply {
        status: reply.status,
        headers,
        body: body.into(),
    })
}

/// The sender's `Accept-Encoding` is passed on, so an error page may well be compressed.
async fn readable(mut reply: Reply) -> Vec<u8> {
    reply.body.truncate(REPLY_READ);
    if !reply.is_encoded() {
        return reply.body;
    }
    let decoding = tokio::task::spawn_blocking(|| reply.into_readable(REPLY_READ));
    decoding.await.unwrap_or_default()
}

fn unfollowed_redirect(status: StatusCode, headers: &HeaderMap) -> Option<String> {
    let location = headers.get(header::LOCATION);
    let location = location.filter(|_| status.is_redirection())?;
    let location = String::from_utf8_lossy(location.as_bytes());
    let location = location.split('?').next().unwrap_or_default();
    let status = status.as_u16();
    Some(format!(
        "the upstream answered {status} with a redirect to {location}, which is not followed"
    ))
}
