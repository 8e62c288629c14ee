//! Accepts connections, and holds each to its deadlines.

use std::{
    convert::Infallible,
    io,
    net::{IpAddr, SocketAddr},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{Request, Response, Version};
use hyper::body::{Body, Incoming};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use rustls::ServerConfig;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{Notify, Semaphore},
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::{Service, ServiceExt};

use super::{
    ACME_PROTOCOL, Networks,
    dial::Stream,
    proxy_protocol,
    watched::{Activity, Presence, Watched},
};
use crate::{log::Throttle, metrics::METRICS};

pub const MAX_HEAD_SIZE: usize = 64 << 10;
const MAX_HEADERS: usize = 200;
const MAX_STREAMS: u32 = 100;
/// HTTP/2 may buffer this much for a connection before any budget counts it.
const CONNECTION_WINDOW: u32 = 320 << 10;
const STREAM_WINDOW: u32 = 256 << 10;
/// When connections run short, those that have had no request under way for this long are closed.
const CROWDED_PATIENCE: Duration = Duration::from_secs(1);
const GOODBYE: Duration = Duration::from_secs(3);

/// How a listener treats new connections. A reload replaces it.
#[derive(Clone)]
pub struct Edge {
    pub tls: Option<Arc<ServerConfig>>,
    /// These peers must start with a PROXY protocol header.
    pub proxy_protocol_from: Networks,
    pub handshake_timeout: Duration,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
}

/// The other end of a connection. Every request carries one, as an `Arc`, in its extensions.
pub struct Peer {
    pub address: IpAddr,
    pub is_tls: bool,
    pub client_chain: Vec<Bytes>,
    pub presence: Presence,
}

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

struct Shared {
    stop: CancellationToken,
    crowded: Notify,
    complaints: Throttle,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let socket = socket.listen(4096)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
        })
    }

    /// Returns once `stop` is cancelled and the requests under way are answered.
    pub async fn serve<S, B>(
        self,
        edge: Arc<ArcSwap<Edge>>,
        max_connections: usize,
        service: S,
        stop: CancellationToken,
    ) where
        S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        B: Body<Data = Bytes, Error: Into<tower::BoxError>> + Send + 'static,
    {
        let shared = Arc::new(Shared {
            stop,
            crowded: Notify::new(),
            complaints: Throttle::default(),
        });
        let slots = Arc::new(Semaphore::new(max_connections));
        let connections = TaskTracker::new();
        let accepting = async {
            loop {
                let Ok(Ok(slot)) =
                    timeout(Duration::from_millis(100), slots.clone().acquire_owned()).await
                else {
                    shared.make_room("the connection limit is reached");
                    continue;
                };
                match self.socket.accept().await {
                    Ok((stream, peer)) => {
                        let (edge, service, shared) =
                            (edge.load_full(), service.clone(), shared.clone());
                        connections.spawn(async move {
                            METRICS.connections.inc();
                            let activity = Activity::new();
                            if let Some((stream, peer)) =
                                open(stream, peer.ip().to_canonical(), &activity, &edge, &shared)
                                    .await
                            {
                                serve_connection(
                                    stream,
                                    Arc::new(peer),
                                    activity,
                                    &edge,
                                    service,
                                    &shared,
                                )
                                .await;
                            }
                            METRICS.connections.dec();
                            drop(slot);
                        });
                    }
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        shared.make_room(&error.to_string());
                        sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        };
        shared.stop.run_until_cancelled(accepting).await;
        drop(self.socket);
        connections.close();
        connections.wait().await;
    }
}

impl Shared {
    fn make_room(&self, cause: &str) {
        if let Some(suppressed) = self.complaints.admit() {
            tracing::warn!(
                cause,
                suppressed,
                "cannot accept connections; closing idle ones and trying again"
            );
        }
        self.crowded.notify_waiters();
    }

    /// Resolves when a connection that has not yet spoken HTTP has had its time.
    async fn patience(&self, limit: Duration) {
        let crowded = async {
            sleep(CROWDED_PATIENCE).await;
            self.crowded.notified().await;
        };
        tokio::select! {
            () = sleep(limit) => {}
            () = crowded => {}
            () = self.stop.cancelled() => {}
        }
    }
}

/// Reads the PROXY header and shakes hands, where those are called for.
async fn open(
    mut stream: TcpStream,
    address: IpAddr,
    activity: &Arc<Activity>,
    edge: &Edge,
    shared: &Shared,
) -> Option<(Box<dyn Stream>, Peer)> {
    let handshake = async {
        stream.set_nodelay(true)?;
        let mut peer = Peer {
            address,
            is_tls: edge.tls.is_some(),
            client_chain: Vec::new(),
            presence: Presence::default(),
        };
        if edge.proxy_protocol_from.contains(address) {
            peer.address = proxy_protocol::read(&mut stream).await?.unwrap_or(address);
        }
        let stream = Watched::new(stream, activity.clone());
        peer.presence = stream.presence();
        let Some(tls) = &edge.tls else {
            return Ok((Box::new(stream) as Box<dyn Stream>, peer));
        };
        let secured = TlsAcceptor::from(tls.clone()).accept(stream).await?;
        let session = secured.get_ref().1;
        if session.alpn_protocol() == Some(ACME_PROTOCOL) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        peer.client_chain = session
            .peer_certificates()
            .unwrap_or_default()
            .iter()
            .map(|der| Bytes::copy_from_slice(der))
            .collect();
        io::Result::Ok((Box::new(secured) as Box<dyn Stream>, peer))
    };
    let opened = tokio::select! {
        biased;
        opened = Box::pin(handshake) => opened,
        () = shared.patience(edge.handshake_timeout) => return None,
    };
    if let Err(error) = &opened
        && !matches!(
            error.kind(),
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
        )
        && let Some(suppressed) = shared.complaints.admit()
    {
        let error = super::failure::describe(error);
        tracing::info!(peer = %address, error, suppressed, "a connection failed its handshake");
    }
    opened.ok()
}

async fn serve_connection<S, B>(
    stream: Box<dyn Stream>,
    peer: Arc<Peer>,
    activity: Arc<Activity>,
    edge: &Edge,
    service: S,
    shared: &Shared,
) where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
    B: Body<Data = Bytes, Error: Into<tower::BoxError>> + Send + 'static,
{
    let watched = activity.clone();
    let handler = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        let busy = watched.begin(request.version() == Version::HTTP_2);
        request.extensions_mut().insert(peer.clone());
        let response = service.clone().oneshot(request);
        async move {
            let Ok(response) = response.await;
            busy.finish(!response.status().is_success());
            Ok::<_, Infallible>(response)
        }
    });
    let mut connection = pin!(
        protocols()
            .serve_connection(TokioIo::new(stream), handler)
            .into_owned()
    );
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        () = outstayed(&activity, edge, shared) => {}
    }
    if !shared.stop.is_cancelled() && activity.is_mid_head() {
        return;
    }
    connection.as_mut().graceful_shutdown();
    let abandoned = async {
        while activity
            .deadline(GOODBYE, GOODBYE)
            .is_none_or(|deadline| deadline > Instant::now())
        {
            sleep(Duration::from_millis(250)).await;
        }
    };
    tokio::select! {
        biased;
        _ = connection => {}
        () = abandoned => {}
    }
}

/// Resolves when the connection is to be closed.
async fn outstayed(activity: &Activity, edge: &Edge, shared: &Shared) {
    let (head, idle) = (edge.header_timeout, edge.idle_timeout);
    let is_past =
        |deadline: Option<Instant>| deadline.is_some_and(|deadline| deadline <= Instant::now());
    let mut stopped = pin!(shared.stop.cancelled());
    while !is_past(activity.deadline(head, idle)) {
        // A request may begin and stall while this sleeps, so it never sleeps past a whole limit.
        let soonest = Instant::now() + head.min(idle);
        tokio::select! {
            () = sleep_until(activity.deadline(head, idle).map_or(soonest, |deadline| deadline.min(soonest))) => {}
            () = shared.crowded.notified() => if is_past(activity.deadline(CROWDED_PATIENCE, CROWDED_PATIENCE)) { return },
            () = stopped.as_mut() => return,
        }
    }
}

fn protocols() -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .max_buf_size(MAX_HEAD_SIZE)
        .max_headers(MAX_HEADERS)
        .half_close(true);
    builder
        .http2()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_SIZE as u32)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .initial_stream_window_size(STREAM_WINDOW);
    builder
}
