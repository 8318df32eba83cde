//! A link for each path. The near end dials the far one over QUIC. Where too few paths get an answer,
//! the sender uses the ssh connection for the others.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::code::Params;
use crate::config::ReceiverConfig;
use crate::link::piped::{self, Pipe};
use crate::link::{
    DialSpec, Dialer, Link, LinkError, LinkSource, ListenSpec, PublicKey, Service, Tuning, lanes,
};
use crate::runtime::{Client, Server};
use crate::wire::Secret;

/// How long UDP has to answer, beyond the round trips of a handshake.
const UDP_WAIT: Duration = Duration::from_millis(1800);
const HANDSHAKE_ROUND_TRIPS: u32 = 3;
/// Some networks let a handshake through, and then nothing. A path that has needed this many links
/// is taken for such a one.
const MAX_LINKS: usize = 3;
/// The number of the ssh connection among the paths, for its keys.
const SSH: usize = 255;

/// One end's keys for one copy.
#[derive(Clone)]
pub(super) struct Keys {
    pub seed: Secret,
    pub is_near: bool,
}

/// A path's newest QUIC link, or why it has none.
#[derive(Clone)]
pub(super) struct Direct {
    pub link: Result<Arc<dyn Link>, LinkError>,
    pub links_so_far: usize,
}

/// What makes a path's QUIC links tells of them here. It drops this if there will be none.
pub(super) type Supply = watch::Sender<Direct>;

/// Dropping it closes every link.
pub(crate) struct Paths {
    pub params: Params,
    keys: Keys,
    /// Where each path leads, for people.
    pub(super) addresses: Vec<String>,
    pub(super) direct: Vec<watch::Receiver<Direct>>,
    ssh: Arc<dyn Link>,
    lanes: Vec<Arc<dyn Link>>,
    /// Cancelled once a path goes over ssh.
    pub(super) uses_ssh: CancellationToken,
    tasks: JoinSet<()>,
}

/// The paths before ssh has been made a link. Their QUIC links are already on their way.
#[derive(Default)]
pub(super) struct Unjoined {
    addresses: Vec<String>,
    direct: Vec<watch::Receiver<Direct>>,
    pub tasks: JoinSet<()>,
}

impl Keys {
    /// Each path has its own, so that one path's link cannot be passed off as another's.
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
        ListenSpec { address, key, peers, tuning: Tuning::default() }
    }
}

impl Direct {
    pub fn set(&mut self, link: Result<Arc<dyn Link>, LinkError>) {
        self.links_so_far += usize::from(link.is_ok());
        self.link = link;
    }

    fn open(&self) -> Option<Arc<dyn Link>> {
        self.link.clone().ok().filter(|link| link.is_open())
    }

    fn is_sound(&self) -> bool {
        self.open().is_some() && self.links_so_far < MAX_LINKS
    }
}

impl Unjoined {
    pub fn add_path(&mut self, address: String) -> Supply {
        let (supply, direct) =
            watch::channel(Direct { link: Err(LinkError::NoAnswer), links_so_far: 0 });
        self.addresses.push(address);
        self.direct.push(direct);
        supply
    }

    pub async fn join(
        self,
        ssh: impl Pipe,
        params: Params,
        keys: Keys,
        is_sender: bool,
    ) -> Result<Paths, LinkError> {
        let name = || "ssh".to_owned();
        let ssh = match is_sender {
            true => piped::connect(ssh, &keys.dialling(SSH, name()), Service::Copy).await?,
            false => {
                piped::accept(ssh, &keys.listening(SSH, name()), Service::Copy, name()).await?
            }
        };
        let (Self { addresses, direct, tasks }, uses_ssh) = (self, CancellationToken::new());
        let lanes =
            lanes::split(&ssh, (0..params.paths()).map(|it| keys.peer(it)).collect(), &uses_ssh);
        Ok(Paths { params, keys, addresses, direct, ssh, lanes, uses_ssh, tasks })
    }
}

impl Paths {
    pub fn client(&self, is_bonded: bool) -> Arc<Client> {
        let needed = if is_bonded { self.params.tolerate() + 1 } else { self.params.quorum() };
        let wait = UDP_WAIT + self.ssh.stats().round_trip.min(UDP_WAIT) * HANDSHAKE_ROUND_TRIPS;
        let dialer = |(path, lane): (usize, &Arc<dyn Link>)| {
            let (direct, lane) = (self.direct.clone(), lane.clone());
            let source: LinkSource = Box::new(move || {
                Box::pin(choose(direct.clone(), path, lane.clone(), needed, wait))
            });
            let spec = self.keys.dialling(path, self.addresses[path].clone());
            Dialer::new(spec, Service::Copy).with_source(source)
        };
        let dialers = self.lanes.iter().enumerate().map(dialer).collect();
        Client::with_dialers("sender", self.params, self.keys.session(), dialers)
    }

    /// Give it to `serve` next. `sender` is what its reports call the other end.
    pub fn server(&self, sender: &str) -> Server {
        let listening =
            |(path, address): (usize, &String)| self.keys.listening(path, address.clone());
        let specs = self.addresses.iter().enumerate().map(listening).collect();
        let config =
            ReceiverConfig::for_one_sender(self.params, specs, sender, self.keys.session());
        Server::unbound(config, self.addresses.iter().cloned())
    }

    pub fn serve(&mut self, server: &Arc<Server>) {
        for (path, (lane, mut direct)) in
            self.lanes.iter().cloned().zip(self.direct.clone()).enumerate()
        {
            let (for_lane, server) = (server.clone(), server.clone());
            self.tasks.spawn(async move { for_lane.serve_link(path, lane).await });
            self.tasks.spawn(async move {
                // An old link may be dead without knowing it yet, so a new one is taken at once.
                loop {
                    let link = direct.borrow_and_update().open();
                    let serving = async {
                        if let Some(link) = link {
                            server.serve_link(path, link).await;
                        }
                        std::future::pending().await
                    };
                    tokio::select! {
                        changed = direct.changed() => if changed.is_err() { return },
                        () = serving => {}
                    }
                }
            });
        }
    }

    /// Waits until the other end has gone. Where there are several paths, ssh may have been on one
    /// that has failed, so the copy goes on for as long as any has a link.
    pub fn other_end_gone(&self) -> impl Future<Output = ()> + use<> {
        let (ssh_closed, direct) = (self.ssh.closed(), self.direct.clone());
        async move {
            ssh_closed.await;
            while let Some(link) =
                direct.iter().find_map(|it| it.borrow().open()).filter(|_| direct.len() > 1)
            {
                link.closed().await;
            }
        }
    }
}

impl Drop for Paths {
    fn drop(&mut self) {
        let why = LinkError::Closed(String::new());
        let direct = self.direct.iter().filter_map(|it| it.borrow().open());
        direct.chain([self.ssh.clone()]).for_each(|link| link.close(&why));
    }
}

/// The path's QUIC link or, if that is slow to come and fewer than `needed` paths have one, `lane`.
async fn choose(
    mut direct: Vec<watch::Receiver<Direct>>,
    path: usize,
    lane: Arc<dyn Link>,
    needed: usize,
    wait: Duration,
) -> Result<Arc<dyn Link>, LinkError> {
    let _ = timeout(wait, direct[path].wait_for(Direct::is_sound)).await;
    let can_spare = direct.iter().filter(|it| it.borrow().is_sound()).count() >= needed;
    let own = direct[path].borrow().clone();
    match own.open() {
        Some(link) if own.is_sound() || can_spare || !lane.is_open() => Ok(link),
        None if can_spare || !lane.is_open() => Err(own.link.err().unwrap_or(LinkError::NoAnswer)),
        _ => Ok(lane),
    }
}
