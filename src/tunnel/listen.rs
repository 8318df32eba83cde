//! Listens for the programs that use a tunnel, at either end.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};

use crate::config::Local;
use crate::throttled_log::ThrottledLog;

/// The length of the listening socket's queue, where connections beyond a session's limit wait.
const BACKLOG: u32 = 4096;
/// The pause after `accept` has failed, as it does when no descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {place}: {source}")]
pub(crate) struct CannotListen {
    place: Local,
    source: io::Error,
}

/// TCP sockets on all the addresses of one place.
pub(crate) struct Entry {
    pub address: SocketAddr,
    listeners: Vec<TcpListener>,
    failures: ThrottledLog,
}

impl Entry {
    pub async fn bind(place: &Local) -> Result<Self, CannotListen> {
        let mut listeners = Vec::new();
        let bind = |at| {
            let listener = listen(at)?;
            listener.local_addr().inspect(|_| listeners.push(listener))
        };
        let address = bind_each(place, bind).await?;
        Ok(Self { address, listeners, failures: ThrottledLog::default() })
    }

    /// Cancel-safe.
    pub async fn accept(&mut self) -> TcpStream {
        loop {
            self.listeners.rotate_left(1);
            let accepting = self.listeners.iter().map(|it| Box::pin(it.accept()));
            match futures_util::future::select_all(accepting).await.0 {
                Ok((socket, _)) => return socket,
                Err(error) => {
                    self.failures.warn(format_args!("cannot accept a connection: {error}"))
                }
            }
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
    }
}

/// Calls `listen` on every local address of `place`, and returns the first that was bound. `listen` returns the
/// address that it bound, with its port.
pub(crate) async fn bind_each(
    place: &Local,
    mut listen: impl FnMut(SocketAddr) -> io::Result<SocketAddr>,
) -> Result<SocketAddr, CannotListen> {
    let Local { host, port } = place;
    let failed = |source| CannotListen { place: place.clone(), source };
    let mut addresses: Vec<SocketAddr> = match host.as_str() {
        "*" => vec![(Ipv4Addr::UNSPECIFIED, 0).into(), (Ipv6Addr::UNSPECIFIED, 0).into()],
        "localhost" => vec![(Ipv4Addr::LOCALHOST, 0).into(), (Ipv6Addr::LOCALHOST, 0).into()],
        _ => lookup_host(format!("{host}:0")).await.map_err(failed)?.collect(),
    };
    addresses.sort();
    addresses.dedup();
    let mut first = None::<SocketAddr>;
    let mut failure = ErrorKind::AddrNotAvailable.into();
    for mut address in addresses {
        address.set_port(first.map_or(*port, |first| first.port()));
        match listen(address) {
            Ok(bound) => first = first.or(Some(bound)),
            // A port in use is fatal, or another program would get some of the connections that are meant for us.
            Err(error) if error.kind() == ErrorKind::AddrInUse && *port != 0 => {
                return Err(failed(error));
            }
            Err(error) if address.is_ipv4() || host.starts_with('[') => failure = error,
            Err(_) => {}
        }
    }
    first.ok_or_else(|| failed(failure))
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(true)?;
    }
    // Accepted connections inherit the linger time of zero, which `join_socket` needs.
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
