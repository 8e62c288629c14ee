//! Opens a connection to a server: directly, at a Unix socket or through a proxy, and then TLS.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    time::{sleep, timeout},
};
use tokio_rustls::TlsConnector;

use super::{endpoint::Endpoint, failure, trust::Trust, tunnel};

/// An address that neither accepts nor refuses gets this long before the next is tried.
const PATIENCE_PER_ADDRESS: Duration = Duration::from_secs(3);
const AFTER_FULL_BACKLOG: Duration = Duration::from_millis(10);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[derive(Clone, Default, PartialEq)]
pub enum Transport {
    #[default]
    Direct,
    /// The URL's host is then only a name, for `Host` and for the certificate.
    Socket(PathBuf),
    Proxy(Arc<Endpoint>),
}

#[derive(Clone)]
pub struct Dialer {
    pub transport: Transport,
    pub trust: Trust,
}

impl From<Trust> for Dialer {
    fn from(trust: Trust) -> Self {
        let transport = Transport::Direct;
        Self { transport, trust }
    }
}

impl Dialer {
    pub(super) async fn open(&self, server: &Endpoint) -> Result<Box<dyn Stream>, String> {
        let stream = match &self.transport {
            Transport::Direct => connect(server).await?,
            Transport::Socket(path) => connect_to_socket(path).await?,
            Transport::Proxy(proxy) => through(proxy, server)
                .await
                .map_err(|why| format!("the proxy failed: {why}"))?,
        };
        secure_if_https(stream, server, &self.trust).await
    }

    /// To the first of `servers` that can be reached.
    #[cfg(any(feature = "amqp", feature = "redis"))]
    pub async fn open_any(&self, servers: &[Endpoint]) -> Result<Box<dyn Stream>, String> {
        let (last, others) = servers.split_last().ok_or("there is no server")?;
        for server in others {
            if let Ok(Ok(stream)) = timeout(PATIENCE_PER_ADDRESS, self.open(server)).await {
                return Ok(stream);
            }
        }
        self.open(last).await
    }
}

async fn connect_to_socket(path: &Path) -> Result<Box<dyn Stream>, String> {
    loop {
        match UnixStream::connect(path).await {
            Ok(stream) => return Ok(Box::new(stream)),
            // Its backlog is full. TCP would wait by itself.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                sleep(AFTER_FULL_BACKLOG).await
            }
            Err(error) => {
                return Err(format!(
                    "cannot connect to the socket {}: {error}",
                    path.display()
                ));
            }
        }
    }
}

async fn through(proxy: &Endpoint, server: &Endpoint) -> Result<Box<dyn Stream>, String> {
    // The server's roots and client certificate are not for the proxy.
    let mut stream = secure_if_https(connect(proxy).await?, proxy, &Trust::default()).await?;
    tunnel::open(&mut stream, &server.address(), proxy.authorization()).await?;
    Ok(stream)
}

async fn secure_if_https(
    stream: Box<dyn Stream>,
    server: &Endpoint,
    trust: &Trust,
) -> Result<Box<dyn Stream>, String> {
    if !server.is_https {
        return Ok(stream);
    }
    let Endpoint { host, port, .. } = server;
    let name = ServerName::try_from(host.clone())
        .map_err(|_| format!("{host} is not a name that a certificate can have"))?;
    let connector = TlsConnector::from(trust.client_config().await);
    match connector.connect(name, stream).await {
        Ok(secured) => Ok(Box::new(secured)),
        Err(error) => Err(format!(
            "TLS with {host}:{port} failed: {}",
            failure::describe(&error)
        )),
    }
}

async fn connect(Endpoint { host, port, .. }: &Endpoint) -> Result<Box<dyn Stream>, String> {
    match connect_to_any_address(host, *port).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(format!("cannot connect to {host}:{port}: {error}")),
    }
}

async fn connect_to_any_address(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut addresses = tokio::net::lookup_host((host, port)).await?.peekable();
    while let Some(address) = addresses.next() {
        let is_last = addresses.peek().is_none();
        let connected = match is_last {
            true => TcpStream::connect(address).await?,
            false => match timeout(PATIENCE_PER_ADDRESS, TcpStream::connect(address)).await {
                Ok(Ok(stream)) => stream,
                _ => continue,
            },
        };
        connected.set_nodelay(true)?;
        return Ok(connected);
    }
    Err(io::Error::other("the name has no address"))
}
