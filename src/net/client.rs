//! An HTTP/1.1 client for one origin. It follows no redirects and reads no reply without a limit.
//!
//! The pool is ours rather than hyper-util's, because that one can neither bound a connection's
//! life nor tell whether a failed request went out on a reused connection.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    Dialer, Endpoint, Reply, Transport,
    connection::{Connection, HeaderCase, Outgoing},
    failure,
};
use crate::units::format_duration;

/// For the gateway's own requests. A delivery keeps its sender's.
pub const USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("postern/", env!("CARGO_PKG_VERSION")));
/// After this a connection is not reused, so that a changed DNS record takes effect.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Patience {
    pub in_all: Duration,
    /// For the reply's body, within `in_all`.
    pub for_body: Duration,
    pub max_body: usize,
}

/// How far a request has got.
#[derive(Default)]
pub struct Progress {
    /// It went out twice, whatever came of that.
    pub was_resent: bool,
    is_connecting: bool,
}

impl Progress {
    /// For one that has failed: whether the server may have got it.
    pub fn was_sent(&self) -> bool {
        self.was_resent || !self.is_connecting
    }
}

/// Holds no more idle connections than its user has had requests in flight.
pub struct Pool {
    pub endpoint: Endpoint,
    dialer: Dialer,
    header_case: HeaderCase,
    idle: Mutex<Vec<Connection>>,
}

impl Pool {
    pub fn new(endpoint: Endpoint, dialer: impl Into<Dialer>) -> Self {
        Self {
            endpoint,
            dialer: dialer.into(),
            header_case: HeaderCase::default(),
            idle: Mutex::default(),
        }
    }

    pub fn writing(self, header_case: HeaderCase) -> Self {
        Self {
            header_case,
            ..self
        }
    }

    /// Sends `request` and reads up to `max_body` bytes of the reply, all within `limit`.
    pub async fn fetch(
        &self,
        request: Outgoing,
        limit: Duration,
        max_body: usize,
    ) -> Result<Reply, String> {
        let patience = Patience {
            in_all: limit,
            for_body: limit,
            max_body,
        };
        self.exchange(&request, patience, &mut Progress::default())
            .await
    }

    pub async fn exchange(
        &self,
        request: &Outgoing,
        patience: Patience,
        progress: &mut Progress,
    ) -> Result<Reply, String> {
        let Patience {
            in_all: limit,
            for_body: body_limit,
            max_body,
        } = patience;
        let deadline = Instant::now() + limit;

        let sent = timeout_at(deadline, self.send(request, progress)).await;
        let late = |what: &str| format!("timed out: {what} within {}", format_duration(limit));
        let (response, mut connection) = sent.map_err(|_| match self.dialer.transport {
            Transport::Proxy(_) if progress.is_connecting => {
                late("no connection through the proxy")
            }
            Transport::Socket(_) if progress.is_connecting => late("the socket took no connection"),
            _ => late("no answer"),
        })??;
        let (head, mut stream) = response.into_parts();
        let has_no_body = stream.is_end_stream();
        let mut body = Kept::up_to(max_body);
        // A server may answer first and read the body afterwards. If it hangs up instead, it did not want it.
        if head.status.is_success() && connection.is_writing() {
            let drain = async {
                while let Some(Ok(frame)) = stream.frame().await {
                    body.add(frame);
                }
            };
            let finished = timeout_at(deadline, Box::pin(connection.finish_writing(drain))).await;
            let status = head.status.as_u16();
            finished.map_err(|_| {
                late(&format!(
                    "the answer was {status}, but the body was not read"
                ))
            })?;
            // Closing while the server still talks would reset the connection, and discard the end
            // of the request, which the kernel may have yet to send.
            while body.is_cut
                && let Ok(Some(Ok(_))) = timeout_at(
                    deadline.min(Instant::now() + body_limit),
                    connection.drive(stream.frame()),
                )
                .await
            {}
        }
        let read = async {
            while !body.is_cut
                && let Some(frame) = stream.frame().await
            {
                body.add(frame.ok()?);
            }
            (!body.is_cut).then_some(())
        };
        let complete = has_no_body || {
            let deadline = deadline.min(Instant::now() + body_limit);
            timeout_at(deadline, connection.drive(read)).await == Ok(Some(()))
        };
        if complete && !connection.is_writing() {
            self.idle.lock().push(connection);
        }
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body: body.bytes,
            complete,
        })
    }

    /// For a long poll: the reply may be slow to start, and long, but must then keep coming.
    pub async fn poll(
        &self,
        request: Outgoing,
        to_start: Duration,
        max_silence: Duration,
        max_body: usize,
    ) -> Result<Reply, String> {
        let silent = |limit| format!("nothing came for {}", format_duration(limit));
        let mut progress = Progress::default();
        let sent = timeout(to_start, self.send(&request, &mut progress)).await;
        let (response, mut connection) = sent.map_err(|_| silent(to_start))??;
        let (head, mut stream) = response.into_parts();
        let mut body = Kept::up_to(max_body);
        while let Some(frame) = timeout(max_silence, connection.drive(stream.frame()))
            .await
            .map_err(|_| silent(max_silence))?
        {
            body.add(frame.map_err(failed)?);
            if body.is_cut {
                return Err("the reply is too large".into());
            }
        }
        self.idle.lock().push(connection);
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body: body.bytes,
            complete: true,
        })
    }

    /// Whether a new connection can be made. It is kept for the next request.
    pub async fn is_reachable(&self, limit: Duration) -> bool {
        let Ok(Ok(connection)) = timeout(limit, self.connect()).await else {
            return false;
        };
        *self.idle.lock() = vec![connection];
        true
    }

    /// When one connection has gone silent, the others are not to be trusted.
    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }

    /// For a reply that the caller reads as it comes.
    pub async fn stream(&self, request: Outgoing) -> Result<Response<Incoming>, String> {
        let (response, connection) = self.send(&request, &mut Progress::default()).await?;
        connection.detach();
        Ok(response)
    }

    async fn send(
        &self,
        request: &Outgoing,
        progress: &mut Progress,
    ) -> Result<(Response<Incoming>, Connection), String> {
        while let Some(mut connection) = self.take_idle() {
            if !connection.is_ready() {
                continue;
            }
            match connection.send(request.clone()).await {
                Ok(response) => return Ok((response, connection)),
                Err(unsent) if unsent.message().is_some() => {}
                Err(error) if error.error().is_parse() => return Err(failed(error.into_error())),
                // The other side may have closed it as idle just as we wrote.
                Err(_) => {
                    progress.was_resent = true;
                    break;
                }
            }
        }
        progress.is_connecting = true;
        let mut connection = Box::pin(self.connect()).await?;
        progress.is_connecting = false;
        let response = connection.send(request.clone()).await;
        Ok((
            response.map_err(|error| failed(error.into_error()))?,
            connection,
        ))
    }

    /// Closes the idle connections that the server has closed, or that are too old to reuse.
    pub fn tidy(&self) {
        let is_usable =
            |idle: &mut Connection| idle.opened.elapsed() < MAX_CONNECTION_AGE && idle.is_ready();
        self.idle.lock().retain_mut(is_usable);
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop())
            .find(|connection| connection.opened.elapsed() < MAX_CONNECTION_AGE)
    }

    async fn connect(&self) -> Result<Connection, String> {
        let stream = self.dialer.open(&self.endpoint).await?;
        Connection::start(stream, self.header_case)
            .await
            .map_err(failed)
    }
}

/// The start of a reply's body.
struct Kept {
    bytes: Vec<u8>,
    room: usize,
    is_cut: bool,
}

impl Kept {
    fn up_to(room: usize) -> Self {
        Self {
            bytes: Vec::new(),
            room,
            is_cut: false,
        }
    }

    fn add(&mut self, frame: Frame<Bytes>) {
        let data = frame.into_data().unwrap_or_default();
        let taken = data.len().min(self.room);
        self.bytes.extend_from_slice(&data[..taken]);
        self.room -= taken;
        self.is_cut |= taken < data.len();
    }
}

fn failed(error: hyper::Error) -> String {
    format!("the connection failed: {}", failure::describe(&error))
}
