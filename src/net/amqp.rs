//! Runs the AMQP client over a connection that the gateway has dialled, and can cut.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use lapin::{AsyncTcpStream, Connection, ConnectionProperties, uri::AMQPUri};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    runtime::Handle,
};
use tokio_util::{
    compat::{Compat, TokioAsyncReadCompatExt},
    sync::{CancellationToken, WaitForCancellationFutureOwned},
};

use super::dial::Stream;

/// The client gets this long to close a connection politely.
const TIME_TO_CLOSE: Duration = Duration::from_secs(1);

/// Dropping it ends the connection. The client alone would keep a thread and a socket for as long
/// as a stalled broker takes to answer its goodbye.
pub struct Tether {
    cut: CancellationToken,
    runtime: Handle,
}

pub async fn start(uri: AMQPUri, stream: Box<dyn Stream>) -> lapin::Result<(Connection, Tether)> {
    let tether = Tether {
        cut: CancellationToken::new(),
        runtime: Handle::current(),
    };
    let stream = Mutex::new(Some(Tethered {
        stream,
        cut: Box::pin(tether.cut.clone().cancelled_owned()),
    }));
    let hand_over = async move |_, _| match stream.lock().take() {
        Some(stream) => Ok(AsyncTcpStream::Plain(stream.compat())),
        None => Err(io::Error::from(io::ErrorKind::ConnectionAborted).into()),
    };
    let runtime = Runtime::new(RuntimeParts::new(
        Tokio::current(),
        Dialled(Tokio::current()),
    ));
    let properties = ConnectionProperties::default().with_connection_name("postern".into());
    let connection = Connection::connector(uri, runtime, hand_over, properties).await?;
    Ok((connection, tether))
}

impl Drop for Tether {
    fn drop(&mut self) {
        let cut = self.cut.clone().drop_guard();
        self.runtime.spawn(async move {
            tokio::time::sleep(TIME_TO_CLOSE).await;
            drop(cut);
        });
    }
}

struct Tethered {
    stream: Box<dyn Stream>,
    cut: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Tethered {
    fn unless_cut<T>(
        &mut self,
        context: &mut Context<'_>,
        poll: impl FnOnce(Pin<&mut dyn Stream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match poll(Pin::new(&mut *self.stream), context) {
            Poll::Pending if self.cut.as_mut().poll(context).is_ready() => {
                Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
            }
            polled => polled,
        }
    }
}

impl AsyncRead for Tethered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.unless_cut(context, |stream, context| stream.poll_read(context, buffer))
    }
}

impl AsyncWrite for Tethered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.unless_cut(context, |stream, context| stream.poll_write(context, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.unless_cut(context, |stream, context| stream.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.unless_cut(context, |stream, context| stream.poll_shutdown(context))
    }
}

/// Tokio, but for the type of its streams, which the client takes from here.
#[derive(Clone, Debug)]
struct Dialled(Tokio);

impl Reactor for Dialled {
    type TcpStream = Compat<Tethered>;
    type Sleep = tokio::time::Sleep;

    fn register<
        H: io::Read + io::Write + std::os::fd::AsFd + std::os::fd::AsRawFd + Send + 'static,
    >(
        &self,
        socket: H,
    ) -> io::Result<impl futures_io::AsyncRead + futures_io::AsyncWrite + Send + Unpin + 'static>
    {
        self.0.register(socket)
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(
        &self,
        period: Duration,
    ) -> impl futures_util::Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Self::TcpStream>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
