//! A link for each path. The near end dials the far end over QUIC and TCP. Where too few paths get an answer,
//! the sender uses the ssh connection for the others.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::job::Job;
use crate::code::Params;
use crate::config::ReceiverConfig;
use crate::link::piped::{self, Pipe};
use crate::link::{DialSpec, Link, LinkError, ListenSpec, PublicKey, Service, Supply, lanes};
use crate::runtime::{Client, Server};
use crate::wire::Secret;
use crate::wire::handshake::Terms;

/// How long a port has to answer, beyond the round trips of a handshake.
const PORT_WAIT: Duration = Duration::from_millis(1800);
const HANDSHAKE_ROUND_TRIPS: u32 = 3;
/// The number of the ssh connection among the paths, for its keys.
const SSH: usize = 255;

/// One end's keys for one copy.
#[derive(Clone)]
pub(super) struct Keys {
    pub seed: Secret,
    pub is_near: bool,
}

/// The paths of one copy. Dropping them closes every link.
pub(crate) struct Paths {
    pub params: Params,
    keys: Keys,
    pub(super) supplies: Vec<Arc<Supply>>,
    ssh: Arc<dyn Link>,
    /// Cancelled once a path goes over ssh.
    pub(super) uses_ssh: CancellationToken,
    _following: JoinSet<()>,
}

impl Keys {
    /// Each path has its own key, so that one path's link cannot be passed off as another's.
    fn of(&self, is_near: bool, path: usize) -> Secret {
        let key = self.seed.derive("vpec 1 cp link keys");
        Secret::from(*blake3::keyed_hash(key.expose(), &[is_near.into(), path as u8]).as_bytes())
    }

    fn peer(&self, path: usize) -> PublicKey {
        PublicKey::of(&self.of(!self.is_near, path))
    }

    fn session(&self) -> Secret {
        self.seed.derive("vpec 1 cp secret")
    }

    pub fn dialling(&self, path: usize, address: String) -> DialSpec {
        DialSpec::new(address, self.of(self.is_near, path), vec![self.peer(path)])
    }

    pub fn listening(&self, path: usize, address: String) -> ListenSpec {
        let (key, peers) = (self.of(self.is_near, path), vec![self.peer(path)]);
        ListenSpec::new(address, key, peers)
    }
}

impl Paths {
    /// Makes the connection `ssh` a link, which stands in for any of `supplies` that get no answer.
    pub(super) async fn join(
        supplies: Vec<Arc<Supply>>,
        ssh: impl Pipe,
        params: Params,
        keys: Keys,
        job: &Job,
    ) -> Result<Self, LinkError> {
        let is_sender = job.is_pull != keys.is_near;
        // The near end dials at once, so that the paths' handshakes run beside the one over ssh. A far end
        // that receives leaves its listeners to its server.
        let follow = |supply: Arc<Supply>| async move { supply.follow(drop).await };
        let _following =
            supplies.iter().filter(|_| is_sender || keys.is_near).cloned().map(follow).collect();
        let (name, service) = (|| "ssh".to_owned(), Service::Login);
        let ssh: Arc<dyn Link> = match is_sender {
            true => piped::connect(ssh, &keys.dialling(SSH, name()), service).await?,
            false => piped::accept(ssh, &[keys.listening(SSH, name())], service, name()).await?,
        };
        let (peers, uses_ssh) =
            ((0..params.paths()).map(|it| keys.peer(it)), CancellationToken::new());
        let needed = Terms::paths_needed(params, job.description.bonds(params));
        let wait = PORT_WAIT + ssh.stats().round_trip.min(PORT_WAIT) * HANDSHAKE_ROUND_TRIPS;
        Supply::give_stand_ins(
            &supplies,
            lanes::split(&ssh, peers.collect(), &uses_ssh),
            needed,
            wait,
        );
        Ok(Self { params, keys, supplies, ssh, uses_ssh, _following })
    }

    pub fn client(&self) -> Arc<Client> {
        Client::over("sender", self.params, self.keys.session(), self.supplies.clone()).into()
    }

    /// `sender` is what the server's reports call the other end.
    pub fn server(&self, sender: &str) -> Server {
        let listening = |(path, it): (usize, &Arc<Supply>)| self.keys.listening(path, it.address());
        let specs = self.supplies.iter().enumerate().map(listening).collect();
        let config =
            ReceiverConfig::for_one_sender(self.params, specs, sender, self.keys.session());
        Server::over(config, self.supplies.clone())
    }

    /// Waits until the other end has gone. Where there are several paths, ssh may have been on one
    /// that has failed, so the copy goes on for as long as any path has a link.
    pub async fn other_end_gone(&self) {
        self.ssh.closed().await;
        while let Some(link) = self.open_links().next().filter(|_| self.supplies.len() > 1) {
            link.closed().await;
        }
    }

    fn open_links(&self) -> impl Iterator<Item = Arc<dyn Link>> {
        self.supplies.iter().flat_map(|it| it.open_links())
    }
}

impl Drop for Paths {
    fn drop(&mut self) {
        let why = LinkError::Closed(String::new());
        self.open_links().chain([self.ssh.clone()]).for_each(|link| link.close(&why));
    }
}
