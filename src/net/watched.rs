//! A socket that records when it was last of use, and closes without discarding its last reply.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, ready},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep},
};

/// Closing with unread input resets the connection, and the sender would never see our 413.
const LINGER: Duration = Duration::from_secs(2);
/// HTTP/2 writes up to this size may be only answers to pings, which must not keep a connection open.
const MAX_CONTROL_WRITE: usize = 1024;

pub struct Activity(Mutex<State>);

struct State {
    requests: usize,
    idle_since: Instant,
    /// When the next request's first byte came, or the connection was opened.
    head_since: Option<Instant>,
    /// HTTP/2 has traffic between requests, so a byte does not mean that a head has begun.
    multiplexed: bool,
    /// The last reply was not a 2xx, so its request's body may not have been read.
    was_refused: bool,
}

/// Counts a request as under way until it is dropped.
pub struct Busy(Arc<Activity>);

impl Activity {
    pub fn new() -> Arc<Self> {
        let now = Instant::now();
        let state = State {
            requests: 0,
            idle_since: now,
            head_since: Some(now),
            multiplexed: false,
            was_refused: false,
        };
        Arc::new(Self(Mutex::new(state)))
    }

    pub fn begin(self: &Arc<Self>, multiplexed: bool) -> Busy {
        let mut state = self.0.lock();
        *state = State {
            requests: state.requests + 1,
            head_since: None,
            multiplexed,
            ..*state
        };
        Busy(self.clone())
    }

    /// When to give up on the client, unless a request is under way.
    pub fn deadline(&self, head: Duration, idle: Duration) -> Option<Instant> {
        let state = self.0.lock();
        (state.requests == 0).then(|| {
            state
                .head_since
                .map_or(state.idle_since + idle, |since| since + head)
        })
    }

    pub fn is_mid_head(&self) -> bool {
        self.0.lock().head_since.is_some()
    }

    fn may_have_unread_input(&self) -> bool {
        let state = self.0.lock();
        state.was_refused || state.head_since.is_some()
    }

    fn received(&self) {
        let mut state = self.0.lock();
        if state.requests == 0 && !state.multiplexed {
            state.head_since.get_or_insert_with(Instant::now);
        }
    }

    /// A long reply is still being written after its request is done.
    fn sent(&self, bytes: usize) {
        let mut state = self.0.lock();
        if !state.multiplexed || bytes > MAX_CONTROL_WRITE {
            state.idle_since = Instant::now();
        }
    }
}

impl Busy {
    pub fn finish(self, refused: bool) {
        self.0.0.lock().was_refused = refused;
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.requests -= 1;
        state.idle_since = Instant::now();
    }
}

/// Tells a handler whether its client is still there. hyper does not look, since it lets a client
/// close its half of a connection and still wait for the reply.
#[derive(Clone, Default)]
pub struct Presence(Weak<Mutex<TcpStream>>);

impl Presence {
    pub fn has_hung_up(&self) -> bool {
        let Some(stream) = self.0.upgrade() else {
            return true;
        };
        is_closed_by_peer(&stream.lock())
    }
}

/// It asks the kernel, since the runtime hears of a hang-up a little later.
#[cfg(target_os = "linux")]
fn is_closed_by_peer(stream: &TcpStream) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let mut watched = [PollFd::new(stream, PollFlags::RDHUP)];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

#[cfg(not(target_os = "linux"))]
fn is_closed_by_peer(stream: &TcpStream) -> bool {
    let readiness =
        futures_util::FutureExt::now_or_never(stream.ready(tokio::io::Interest::READABLE));
    readiness.is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()))
}

pub struct Watched {
    stream: Arc<Mutex<TcpStream>>,
    activity: Arc<Activity>,
    lingering: Option<Pin<Box<Sleep>>>,
}

impl Watched {
    pub fn new(stream: TcpStream, activity: Arc<Activity>) -> Self {
        Self {
            stream: Arc::new(Mutex::new(stream)),
            activity,
            lingering: None,
        }
    }

    pub fn presence(&self) -> Presence {
        Presence(Arc::downgrade(&self.stream))
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,

        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut *self.stream.lock()).poll_read(context, buffer))?;
        self.activity.received();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,

        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written =
            ready!(Pin::new(&mut *self.stream.lock()).poll_write_vectored(context, slices))?;
        self.activity.sent(written);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.lock()).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self {
            stream,
            lingering,
            activity,
        } = &mut *self;
        let mut stream = stream.lock();
        if lingering.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(context))?;
            if !activity.may_have_unread_input() {
                return Poll::Ready(Ok(()));
            }
        }
        let timer = lingering.get_or_insert_with(|| Box::pin(tokio::time::sleep(LINGER)));
        let mut discarded = [0; 8192];
        while timer.as_mut().poll(context).is_pending() {
            let mut buffer = ReadBuf::new(&mut discarded);
            if ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
