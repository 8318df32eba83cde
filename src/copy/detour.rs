//! Logging in over one of the `--via` paths, when ssh's own way to the host is dead.
//!
//! ssh can choose its source address, but not the interface that it leaves by. So vpec makes the connection, as
//! ssh's `ProxyCommand`.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncWriteExt, copy, stdin, stdout};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::sys::bind_to_interface;

/// The hidden command that ssh runs.
pub(crate) const DETOUR_COMMAND: &str = "cp-detour";
/// A way that has given no connection in this time is taken for dead.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A way to the far host's ssh port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Detour {
    pub host: String,
    pub port: u16,
    pub interface: Option<String>,
}

impl Detour {
    /// The first of `others` to connect, unless `self`, which is ssh's own way, connects too.
    pub(super) async fn instead(&self, others: &[Self]) -> Option<Self> {
        let reach = |way: Self| async move { way.connect().await.map(|_| way) };
        if others.is_empty() || self.connect().await.is_ok() {
            return None;
        }
        let mut attempts: JoinSet<_> = others.iter().cloned().map(reach).collect();
        while let Some(attempt) = attempts.join_next().await {
            if let Ok(Ok(way)) = attempt {
                return Some(way);
            }
        }
        None
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let attempt = |address: SocketAddr| {
            let interface = self.interface.clone();
            async move {
                let socket =
                    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                interface
                    .map_or(Ok(()), |name| bind_to_interface(&SockRef::from(&socket), &name))?;
                socket.connect(address).await
            }
        };
        let addresses = lookup_host((self.host.trim_matches(['[', ']']), self.port)).await?;
        let (mut attempts, mut outcome) =
            (JoinSet::from_iter(addresses.map(attempt)), Err(io::ErrorKind::NotFound.into()));
        while outcome.is_err()
            && let Some(attempt) = timeout(CONNECT_TIMEOUT, attempts.join_next()).await?
        {
            outcome = attempt?;
        }
        outcome
    }

    /// Joins standard input and output to a connection, until the far host closes it.
    pub async fn carry(&self) -> io::Result<()> {
        let mut connection = self.connect().await?;
        connection.set_nodelay(true)?;
        let (mut from, mut to) = connection.split();
        let sending = async {
            copy(&mut stdin(), &mut to).await?;
            to.shutdown().await?;
            std::future::pending().await
        };
        let mut output = stdout();
        tokio::select! {
            received = copy(&mut from, &mut output) => received.map(drop),
            failed = sending => failed,
        }
    }

    /// The words after the program's name that carry this connection.
    pub(super) fn arguments(&self) -> Vec<String> {
        let words = [DETOUR_COMMAND, "--", &self.host, &self.port.to_string()].map(str::to_owned);
        words.into_iter().chain(self.interface.clone()).collect()
    }
}
