//! Connects to a tunnel's target.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::config::Target;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The head start that each of a name's addresses has over the next, as in RFC 8305.
const STAGGER: Duration = Duration::from_millis(250);

/// Takes whichever of the target's addresses answers first.
pub(super) async fn connect(target: &Target) -> io::Result<TcpStream> {
    let connecting = async {
        let mut addresses = tokio::net::lookup_host(target.address()).await?.peekable();
        let (mut attempts, mut failure) = (JoinSet::new(), io::ErrorKind::AddrNotAvailable.into());
        while addresses.peek().is_some() || !attempts.is_empty() {
            attempts.extend(addresses.next().map(attempt));
            tokio::select! {
                Some(attempt) = attempts.join_next() => match attempt? {
                    Ok(socket) => return Ok(socket),
                    Err(error) => failure = error,
                },
                () = sleep(STAGGER), if addresses.peek().is_some() => {}
            }
        }
        Err(failure)
    };
    timeout(CONNECT_TIMEOUT, connecting).await.map_err(|_| io::ErrorKind::TimedOut)?
}

async fn attempt(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    // From the first moment, the death of this process must be a reset.
    socket.set_linger(Some(Duration::ZERO))?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => {}
    }
    let socket = TcpStream::from_std(socket.into())?;
    socket.writable().await?;
    // A server may have said something and reset already. The error then waits behind the server's data.
    if socket.peer_addr().is_ok() || rustix::io::ioctl_fionread(&socket)? > 0 {
        return Ok(socket);
    }
    Err(socket.take_error()?.unwrap_or(io::ErrorKind::ConnectionReset.into()))
}
