//! The user's end. It starts the far end, gives it the keys and the job, and dials it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::join;
use tokio_util::task::AbortOnDropHandle;

use super::detour::Detour;
use super::error::StartError;
use super::job::Job;
use super::meeting::{self, Answer, Connection, MAX_ANSWER, Offer, Request};
use super::paths::{Keys, Paths};
use super::settings::{Settings, Way};
use super::ssh::{EXIT_TIMEOUT, Pipes, Remote, Started};
use crate::code::Params;
use crate::link::{DialSpec, Dialer, Maker, Service, Supply, Transport};
use crate::sys::sockets::is_loopback_host;
use crate::text::escape;
use crate::wire::Secret;

/// A login that has taken this long may be on a dead uplink.
const SLOW_LOGIN: Duration = Duration::from_secs(3);

/// How to reach the far end.
pub(crate) struct Route {
    pub remote: Remote,
    /// One `--via` for each path. With none, the only path leaves this host as ssh does.
    pub vias: Vec<Via>,
    pub params: Params,
    pub ports: RangeInclusive<u16>,
    /// The user wants no port opened, and all on ssh.
    pub is_ssh_only: bool,
}

/// One path's `--via`. The host defaults to ssh's, and the interface to whichever the kernel chooses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Via {
    pub host: Option<String>,
    pub interface: Option<String>,
}

/// Where one path is dialled, and from where.
struct Approach {
    host: String,
    /// The address to dial if `host` is a name that only the ssh command can resolve.
    spare: Option<IpAddr>,
    local_address: Option<IpAddr>,
    interface: Option<String>,
}

/// The far end's process.
pub(crate) struct Far {
    process: Started,
    _warning: Option<AbortOnDropHandle<()>>,
}

impl Route {
    pub async fn meet_far_end(&self, job: Job) -> Result<(Far, Paths), StartError> {
        let (host, settings) = (&self.remote.host, self.remote.settings().await);
        let started = self.log_in(&settings, job.description.timeout).await;
        let may_dial =
            !self.is_ssh_only && (!self.vias.is_empty() || settings.way() != Way::OnlySsh);
        let (mut process, (mut input, mut output)) = started?;
        let keys = Keys { seed: Secret::generate(), is_near: true };
        let request = Request {
            seed: *keys.seed.expose(),
            paths: self.params.paths() as u8,
            tolerate: self.params.tolerate() as u8,
            ports: may_dial.then(|| self.ports.clone()),
            is_tentative: may_dial && self.vias.is_empty() && settings.way() == Way::Unknown,
            job,
        };
        let meeting = async {
            meeting::write(&mut output, &request).await.map_err(StartError::BrokeOff)?;
            let answer: Answer =
                meeting::read(&mut input, MAX_ANSWER).await.map_err(StartError::BrokeOff)?;
            let answer = answer.map_err(|why| StartError::Refused { host: host.clone(), why })?;
            let approaches = self.approaches(&settings, answer.connection);
            let (is_direct, service) =
                (!approaches.is_empty(), Service::Copy { sends: !request.job.is_pull });
            let supplies = self.supplies(&keys, &answer, approaches, service);
            if request.is_tentative {
                meeting::write(&mut output, &is_direct).await.map_err(StartError::BrokeOff)?;
            }
            let joined =
                Paths::join(supplies, join(input, output), self.params, keys, &request.job).await;
            Ok((
                joined.map_err(|error| StartError::BrokeOff(std::io::Error::other(error)))?,
                answer,
                is_direct,
            ))
        };
        match meeting.await {
            Ok((paths, answer, is_direct)) => {
                let host = Some(host).filter(|_| !self.is_ssh_only);
                if let Some(host) = host.filter(|_| !is_direct) {
                    tracing::info!(
                        "ssh may reach {host} by a way of its own, so the data stays on ssh; \
                         `--via {host}` would send it straight there"
                    );
                }
                let warning =
                    host.filter(|_| is_direct).map(|it| self.warn_if_over_ssh(it, &paths, &answer));
                Ok((Far { process, _warning: warning }, paths))
            }
            Err(error) => {
                process.exit(EXIT_TIMEOUT).await;
                Err(error)
            }
        }
    }

    /// Logs in by ssh's own way or, if that gives no connection, over a path that does.
    async fn log_in(
        &self,
        settings: &Settings,
        patience: Duration,
    ) -> Result<(Started, Pipes), StartError> {
        let remote = &self.remote;
        let usual = remote.start(settings, None, patience);
        let (Some((host, port)), Way::Straight { .. }) =
            (settings.host().zip(settings.port()), settings.way())
        else {
            return usual.await;
        };
        let own = Detour { host: host.to_owned(), port, interface: None };
        let by_via = |Via { host, interface }: Via| Detour {
            host: host.unwrap_or(own.host.clone()),
            port,
            interface,
        };
        let others: Vec<Detour> =
            self.vias.iter().cloned().map(by_via).filter(|it| *it != own).collect();
        let slow = async {
            tokio::time::sleep(SLOW_LOGIN).await;
            own.instead(&others).await
        };
        let detour = tokio::select! {
            started = usual => match started {
                Err(error @ (StartError::NoLogin { .. } | StartError::Late { .. })) => own.instead(&others).await.ok_or(error)?,
                started => return started,
            },
            Some(detour) = slow => detour,
        };
        let way = escape(detour.interface.as_ref().unwrap_or(&detour.host));
        tracing::warn!(
            "ssh gets no connection to {} by its usual way, so it logs in over {way}",
            escape(&remote.host)
        );
        remote.start(settings, Some(&detour), patience).await
    }

    /// An approach for each path, or none if the data is to stay on ssh.
    fn approaches(&self, settings: &Settings, seen: Option<Connection>) -> Vec<Approach> {
        let (host, way) = (settings.host().unwrap_or(&self.remote.host).to_owned(), settings.way());
        let spare = seen.filter(|_| way != Way::OnlySsh).map(|it| it.server);
        let plain = |host| Approach { host, spare, local_address: None, interface: None };
        let by_via = |via: &Via| Approach {
            spare: spare.filter(|_| via.host.is_none()),
            interface: via.interface.clone(),
            ..plain(via.host.as_ref().unwrap_or(&host).clone())
        };
        match way {
            _ if !self.vias.is_empty() => self.vias.iter().map(by_via).collect(),
            Way::Straight { local_address, interface } => {
                vec![Approach { local_address, interface, ..plain(host) }]
            }
            Way::Unknown if is_loopback_host(&host) => vec![plain(host)],
            Way::Unknown => {
                Vec::from_iter(seen.filter(came_straight).map(|it| plain(it.server.to_string())))
            }
            Way::OnlySsh => Vec::new(),
        }
    }

    fn supplies(
        &self,
        keys: &Keys,
        answer: &Offer,
        approaches: Vec<Approach>,
        service: Service,
    ) -> Vec<Arc<Supply>> {
        let mut approaches = approaches.into_iter();
        let supply = |path: usize| {
            let port = answer
                .ports
                .get(path)
                .copied()
                .flatten()
                .filter(|it| self.ports.contains(&it.number));
            let Some((Approach { host, spare, local_address, interface }, port)) =
                approaches.next().zip(port)
            else {
                return Supply::new(Maker::Nothing("ssh"));
            };
            let dials = |transport: Transport| {
                let address = |host: &str| transport.address(with_port(host, port.number));
                let (interface, usual) = (interface.clone(), keys.dialling(path, address(&host)));
                let dialer = Dialer::new(DialSpec { local_address, interface, ..usual }, service);
                let spare = spare.map(|it| address(&it.to_string()));
                Maker::Dials(dialer.with_spare_address(spare).into())
            };
            Supply::with_tcp(dials(Transport::Udp), port.has_tcp.then(|| dials(Transport::Tcp)))
        };
        (0..self.params.paths()).map(supply).collect()
    }

    fn warn_if_over_ssh(&self, host: &str, paths: &Paths, answer: &Offer) -> AbortOnDropHandle<()> {
        let (uses_ssh, host) = (paths.uses_ssh.clone(), host.to_owned());
        let supplies = paths.supplies.clone();
        let ports = format!("{}-{}", self.ports.start(), self.ports.end());
        let lacks_ports = answer.ports.iter().any(Option::is_none);
        let loss = if supplies.len() > 1 {
            " where it must, and its paths are not independent"
        } else {
            ""
        };
        AbortOnDropHandle::new(tokio::spawn(async move {
            uses_ssh.cancelled().await;
            let failure =
                |it: &Arc<Supply>| Some(format!("{} ({})", it.address(), it.newest().err()?));
            let failures: Vec<String> = supplies.iter().filter_map(failure).collect();
            let open =
                format!("it would be faster with UDP ports {ports} open there, or those of TCP");
            let (cause, cure) = match &failures[..] {
                _ if lacks_ports => {
                    (format!("too few UDP ports are free on {host}"), "each path needs one")
                }
                [] => (format!("the links to {host} keep failing"), &*open),
                _ => (format!("there is no link to {}", failures.join(" or ")), &*open),
            };
            tracing::warn!(
                "{cause}, so this copy goes over ssh itself{loss}; {cure}. --ports names other ports, \
                 and --ssh-only tries none"
            );
        }))
    }
}

impl Far {
    /// Waits for the far end to exit, with no limit if it `has_work_left`. Call it once the paths are dropped.
    /// Tells whether the far end is known to have ended well.
    pub async fn finish(mut self, has_work_left: bool) -> bool {
        let limit = if has_work_left { Duration::MAX } else { EXIT_TIMEOUT };
        self.process.exit(limit).await.is_some_and(|status| status.success())
    }
}

/// Whether the far end saw ssh come from the very address that a datagram to it would leave from.
fn came_straight(seen: &Connection) -> bool {
    let any: IpAddr = if seen.server.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    // Connecting only looks up the route, and sends nothing.
    let own = UdpSocket::bind((any, 0))
        .and_then(|it| it.connect((seen.server, 1)).and_then(|()| it.local_addr()));
    own.is_ok_and(|own| own.ip() == seen.client && !own.ip().is_loopback())
}

fn with_port(host: &str, port: u16) -> String {
    let is_ipv6 = host.split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok());
    if is_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
