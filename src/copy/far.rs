//! The end that ssh starts. It listens, and learns all else from its standard input.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, join};
use tokio::net::unix::pipe;
use tokio::time::timeout;

use super::confinement::Confinement;
use super::meeting::{self, Answer, Connection, MAX_REQUEST, Offer, Port, Request};
use super::part::Part;
use super::paths::{Keys, Paths};
use crate::code::Params;
use crate::link::{Listener, Maker, Service, Supply, Transport};
use crate::wire::VERSION;
use crate::wire::control::bounded;

/// Long enough for a long list of files on a slow link. The limit bounds a wait on a dead connection.
const MEETING_TIMEOUT: Duration = Duration::from_secs(600);
/// The near end begins its request as soon as it has the greeting.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// The first port that a confined key may listen on. Lower ones are for the system's services.
const FIRST_COMMON_PORT: u16 = 1024;

/// Returns `None` if the job is refused. The near end then has the reason.
pub(crate) async fn meet_near_end(
    confinement: Option<&Confinement>,
) -> io::Result<Option<(Part, Paths)>> {
    timeout(MEETING_TIMEOUT, meet(confinement)).await?
}

async fn meet(confinement: Option<&Confinement>) -> io::Result<Option<(Part, Paths)>> {
    // sshd gives pipes or sockets, and this type serves for both.
    let mut input = pipe::Receiver::from_owned_fd_unchecked(unblocked(io::stdin())?)?;
    let mut output = pipe::Sender::from_owned_fd_unchecked(unblocked(io::stdout())?)?;
    output.write_all(meeting::greeting().as_bytes()).await?;
    // An older near end takes the greeting for a login script's text, and goes on waiting.
    timeout(REQUEST_TIMEOUT, input.readable()).await.map_err(|_| {
        io::Error::other(format!(
            "this vpec speaks wire version {VERSION}, and the one that started it seems to speak version 1; \
             upgrade that one"
        ))
    })??;
    let mut request: Request = meeting::read(&mut input, MAX_REQUEST).await?;
    let admitted =
        confinement.map_or(Ok(()), |it| it.admit(&mut request.job)).map_err(|it| it.to_string());
    let part = match admitted.and_then(|()| {
        Part::new(&request.job, request.job.is_pull, None).map_err(|it| it.to_string())
    }) {
        Ok(part) => part,
        Err(why) => {
            return meeting::write(&mut output, &Answer::Err(bounded(&why))).await.map(|()| None);
        }
    };
    let params =
        Params::new(request.paths.into(), request.tolerate.into()).map_err(io::Error::other)?;
    let keys = Keys { seed: request.seed.into(), is_near: false };
    let is_allowed = |port: &u16| confinement.is_none() || *port >= FIRST_COMMON_PORT;
    let numbers = request.ports.into_iter().flatten().filter(is_allowed);
    let service = Service::Copy { sends: request.job.is_pull };
    let (ports, mut supplies): (Vec<_>, Vec<_>) =
        (0..params.paths()).map(|path| listen(&keys, path, numbers.clone(), service)).unzip();
    meeting::write(&mut output, &Answer::Ok(Offer { ports, connection: ssh_connection() })).await?;
    // A sender would otherwise wait for a call that never comes.
    if request.is_tentative && !meeting::read::<bool>(&mut input, 1).await? {
        supplies.fill_with(|| Supply::new(Maker::Nothing("ssh")));
    }
    let paths = Paths::join(supplies, join(input, output), params, keys, &request.job).await;
    Ok(Some((part, paths.map_err(io::Error::other)?)))
}

/// Listens on the first of `numbers` that is free for UDP and TCP, or else on the first that is free for UDP.
fn listen(
    keys: &Keys,
    path: usize,
    numbers: impl Iterator<Item = u16> + Clone,
    service: Service,
) -> (Option<Port>, Arc<Supply>) {
    let bind = |transport: Transport, number| {
        let spec = keys.listening(path, transport.address(format_args!("*:{number}")));
        Listener::bind(&spec, service).ok()
    };
    let find = |has_tcp: bool| {
        numbers.clone().find_map(|number| {
            // TCP goes first, since a listener that is dropped keeps its port for a moment.
            let tcp = if has_tcp { Some(bind(Transport::Tcp, number)?) } else { None };
            let udp = bind(Transport::Udp, number)?;
            let listens = |it: Listener| Maker::Listens(it.into());
            Some((Some(Port { number, has_tcp }), Supply::with_tcp(listens(udp), tcp.map(listens))))
        })
    };
    find(true).or_else(|| find(false)).unwrap_or_else(|| (None, Supply::new(Maker::Nothing("ssh"))))
}

fn unblocked(stream: impl AsFd) -> io::Result<OwnedFd> {
    let own = stream.as_fd().try_clone_to_owned()?;
    rustix::io::ioctl_fionbio(&own, true)?;
    Ok(own)
}

/// sshd gives the client's address and port, and then its own.
fn ssh_connection() -> Option<Connection> {
    let fields = std::env::var("SSH_CONNECTION").ok()?;
    let address = |index| fields.split(' ').nth(index)?.parse().ok();
    Some(Connection { client: address(0)?, server: address(2)? })
}
