//! The local sockets of `send --listen` and `receive --connect`.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use socket2::Socket;
use tokio::net::{TcpListener, UnixListener};

use crate::files::sink::StreamOut;
use crate::text::escape_path;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a blocked write looks whether its transfer has ended.
const WRITE_POLL: Duration = Duration::from_millis(500);
/// How long replies are still read and dropped after a complete stream, once the server is quiet.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a receipt waits for the server to close its side. Some servers never do.
const VERDICT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) enum SocketAddress {
    Tcp(String),
    Unix(PathBuf),
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Unix(path) => f.write_str(&escape_path(path)),
        }
    }
}

/// A listening socket. Dropping a Unix one removes its file.
pub(super) enum LocalListener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl LocalListener {
    pub async fn bind(address: &SocketAddress) -> io::Result<Self> {
        let path = match address {
            SocketAddress::Tcp(address) => return TcpListener::bind(address).await.map(Self::Tcp),
            SocketAddress::Unix(path) => path,
        };
        let is_socket =
            path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
        if is_socket
            && UnixStream::connect(path)
                .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        {
            std::fs::remove_file(path)?;
        }
        Ok(Self::Unix(UnixListener::bind(path)?, path.clone()))
    }

    pub fn address(&self) -> io::Result<SocketAddress> {
        match self {
            Self::Tcp(listener) => Ok(SocketAddress::Tcp(listener.local_addr()?.to_string())),
            Self::Unix(_, path) => Ok(SocketAddress::Unix(path.clone())),
        }
    }

    /// Cancel-safe.
    pub async fn accept(&self) -> io::Result<Socket> {
        match self {
            Self::Tcp(listener) => Ok(listener.accept().await?.0.into_std()?.into()),
            Self::Unix(listener, _) => Ok(listener.accept().await?.0.into_std()?.into()),
        }
    }
}

impl Drop for LocalListener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

impl SocketAddress {
    fn connect(&self) -> io::Result<Socket> {
        match self {
            Self::Unix(path) => Ok(UnixStream::connect(path)?.into()),
            Self::Tcp(address) => {
                let mut failure = ErrorKind::AddrNotAvailable.into();
                for address in address.to_socket_addrs()? {
                    match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
                        Ok(stream) => return stream.set_nodelay(true).map(|()| stream.into()),
                        Err(error) => failure = error,
                    }
                }
                Err(failure)
            }
        }
    }
}

/// With `true`, any close of a TCP socket is a reset, even if this process is killed.
pub(super) fn reset_on_close(socket: &Socket, reset: bool) -> io::Result<()> {
    socket.set_linger(reset.then_some(Duration::ZERO))
}

/// A connection that carries one stream out. Unless it is completed, it ends in a reset.
pub(crate) struct Outgoing {
    socket: Socket,
    is_stopped: Box<dyn Fn() -> bool>,
    /// How the server ended its side.
    ending: mpsc::Receiver<io::Result<()>>,
    verdict_timeout: Duration,
    /// Set if this connection's reply was the first that this process dropped.
    notice: Arc<OnceLock<String>>,
}

impl Outgoing {
    /// After the last stream nothing would take the server's replies, and they would reset the
    /// connection. So with `is_last` a stream is complete only when the server has closed, or gone quiet.
    pub fn connect(
        address: &SocketAddress,
        is_last: bool,
        is_stopped: Box<dyn Fn() -> bool>,
    ) -> io::Result<Self> {
        let socket = address.connect()?;
        reset_on_close(&socket, true)?;
        socket.set_write_timeout(Some(WRITE_POLL))?;
        // Replies go nowhere, but left unread they would block the server, and turn our close into
        // a reset.
        let replies = socket.try_clone()?;
        replies.set_read_timeout(Some(CLOSE_TIMEOUT))?;
        let (ended, ending) = mpsc::channel();
        let notice = Arc::<OnceLock<String>>::default();
        let (noted, address) = (notice.clone(), address.clone());
        let on_reply = move || {
            static HAS_WARNED: AtomicBool = AtomicBool::new(false);
            if !HAS_WARNED.swap(true, Ordering::Relaxed) {
                let why = "streams from `send --listen` go one way";
                let text = noted.get_or_init(|| format!("dropped a reply from {address}: {why}"));
                tracing::warn!("{text}");
            }
        };
        std::thread::Builder::new()
            .name("replies".to_owned())
            .spawn(move || ended.send(drop_replies(replies, on_reply)))?;
        let verdict_timeout = if is_last { Duration::MAX } else { VERDICT_TIMEOUT };
        Ok(Self { socket, is_stopped, ending, verdict_timeout, notice })
    }

    /// Waits until the kernel holds back no byte. Unsent bytes would be lost if this process ended.
    fn wait_until_sent(&self) -> io::Result<()> {
        // A Unix socket has no such queue, and refuses this.
        if self.socket.set_tcp_notsent_lowat(1).is_err() {
            return Ok(());
        }
        let wait = Timespec::try_from(WRITE_POLL).map_err(io::Error::other)?;
        while !(self.is_stopped)() {
            match poll(&mut [PollFd::new(&self.socket, PollFlags::OUT)], Some(&wait)) {
                Ok(0) | Err(Errno::INTR) => {}
                polled => return polled.map(drop).map_err(io::Error::from),
            }
        }
        Err(ErrorKind::TimedOut.into())
    }
}

fn drop_replies(mut socket: Socket, on_reply: impl Fn()) -> io::Result<()> {
    loop {
        match socket.read(&mut [0; 16 << 10]) {
            Ok(0) => return Ok(()),
            Ok(_) => on_reply(),
            Err(error) if !is_timeout(&error) => return Err(error),
            Err(_) if socket.linger()?.is_none() => return Ok(()),
            Err(_) => {}
        }
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Write for Outgoing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match self.socket.write(bytes) {
                Err(error) if is_timeout(&error) && !(self.is_stopped)() => {}
                written => return written,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl StreamOut for Outgoing {
    fn complete(&mut self) -> io::Result<()> {
        self.wait_until_sent()?;
        reset_on_close(&self.socket, false)?;
        let shut = self.socket.shutdown(Shutdown::Write);
        // A server that closes with bytes unread resets the connection.
        self.ending.recv_timeout(self.verdict_timeout).unwrap_or(Ok(()))?;
        self.socket.take_error()?.map_or(shut, Err)
    }

    fn notice(&self) -> Option<&str> {
        self.notice.get().map(String::as_str)
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        // The reset goes out once the thread that reads replies has let go of the socket too.
        if self.socket.linger().is_ok_and(|linger| linger.is_some()) {
            let _ = self.socket.shutdown(Shutdown::Read);
        }
    }
}
