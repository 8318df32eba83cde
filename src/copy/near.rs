//! The user's end. It starts the far one, gives it the keys and the job, and dials it.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::io::join;
use tokio_util::task::AbortOnDropHandle;

use super::job::Job;
use super::meeting::{self, Answer, MAX_ANSWER, Request};
use super::paths::{Keys, Paths, Supply, Unjoined};
use super::ssh::{EXIT_TIMEOUT, Remote, Resolved, Started};
use crate::code::Params;
use crate::link::{Backoff, DialSpec, LinkError, Service};
use crate::wire::Secret;

/// How to reach the far end.
pub(crate) struct Route {
    /// There is none for a copy within this host.
    pub remote: Option<Remote>,
    /// One for each path.
    pub vias: Vec<Via>,
    pub params: Params,
    pub ports: RangeInclusive<u16>,
}

/// The default is ssh's host, by whichever interface the kernel chooses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Via {
    pub host: Option<String>,
    pub interface: Option<String>,
}

/// The far end's process. Dropping it kills ssh, which ends that too.
pub(crate) struct Far {
    process: Started,
    _warning: Option<AbortOnDropHandle<()>>,
}

impl Route {
    pub async fn meet_far_end(&self, job: Job) -> Result<(Far, Paths), String> {
        let (started, resolved) = match &self.remote {
            None => (Started::here().await, None),
            Some(remote) => {
                let (started, resolved) = tokio::join!(remote.start(job.timeout), remote.resolve());
                (started, Some(resolved))
            }
        };
        let ((mut process, (mut input, mut output)), is_sender) = (started?, !job.is_pull);
        let keys = Keys { seed: Secret::generate(), is_near: true };
        let request = Request {
            seed: *keys.seed.expose(),
            paths: self.params.paths() as u8,
            tolerate: self.params.tolerate() as u8,
            ports: resolved.is_some().then(|| self.ports.clone()),
            job,
        };
        let meeting = async {
            meeting::write(&mut output, &request).await?;
            let answer: Answer = meeting::read(&mut input, MAX_ANSWER).await?;
            let paths = self.dial(&keys, &answer, resolved.as_ref());
            let joined = paths.join(join(input, output), self.params, keys, is_sender).await;
            Ok::<_, std::io::Error>((joined.map_err(std::io::Error::other)?, answer))
        };
        match meeting.await {
            Ok((paths, answer)) => {
                let warning =
                    self.remote.as_ref().map(|it| self.warn_if_over_ssh(&it.host, &paths, &answer));
                Ok((Far { process, _warning: warning }, paths))
            }
            Err(error) => {
                process.exit(EXIT_TIMEOUT).await;
                Err(format!("vpec at the far end broke off before the copy began: {error}"))
            }
        }
    }

    fn dial(&self, keys: &Keys, answer: &Answer, ssh: Option<&Resolved>) -> Unjoined {
        let mut paths = Unjoined::default();
        for (path, via) in self.vias.iter().enumerate() {
            let port =
                answer.ports.get(path).copied().flatten().filter(|it| self.ports.contains(it));
            let Some((port, ssh)) = port.zip(ssh) else {
                paths.add_path("ssh".to_owned());
                continue;
            };
            let spec = |host: &str| DialSpec {
                interface: via.interface.clone(),
                ..keys.dialling(path, with_port(host, port))
            };
            let first = spec(via.host.as_ref().unwrap_or(&ssh.host));
            let may_guess = via.host.is_none() && !ssh.is_proxied;
            let spare =
                answer.address.filter(|_| may_guess).map(|it: IpAddr| spec(&it.to_string()));
            let supply = paths.add_path(first.address.clone());
            paths.tasks.spawn(keep_dialling(first, spare, supply));
        }
        paths
    }

    fn warn_if_over_ssh(
        &self,
        host: &str,
        paths: &Paths,
        answer: &Answer,
    ) -> AbortOnDropHandle<()> {
        let (uses_ssh, host) = (paths.uses_ssh.clone(), host.to_owned());
        let (direct, addresses) = (paths.direct.clone(), paths.addresses.clone());
        let ports = format!("{}-{}", self.ports.start(), self.ports.end());
        let lacks_ports = answer.ports.contains(&None);
        let loss = if direct.len() > 1 { ", and its paths are not independent" } else { "" };
        AbortOnDropHandle::new(tokio::spawn(async move {
            uses_ssh.cancelled().await;
            let mut errors =
                direct.iter().zip(&addresses).map(|(it, to)| (it.borrow().link.clone().err(), to));
            let cause = match errors.find(|(error, _)| error.is_some()) {
                _ if lacks_ports => format!("too few UDP ports are free on {host}"),
                Some((Some(error), to)) => format!("UDP to {to}: {error}"),
                _ => format!("UDP to {host} keeps failing"),
            };
            tracing::warn!(
                "{cause}, so this copy goes over ssh itself{loss}; it would be faster with UDP ports \
                 {ports} open on {host}, or others that you name with --ports"
            );
        }))
    }
}

impl Far {
    /// Call it once the paths are dropped. With `has_work_left` it waits for as long as that takes.
    /// Tells whether the far end is known to have ended well.
    pub async fn finish(mut self, has_work_left: bool) -> bool {
        let limit = if has_work_left { Duration::MAX } else { EXIT_TIMEOUT };
        self.process.exit(limit).await.is_some_and(|status| status.success())
    }
}

fn with_port(host: &str, port: u16) -> String {
    let is_ipv6 = host.split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok());
    if is_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// `spare` is for a name that only the ssh command knows.
async fn keep_dialling(mut spec: DialSpec, mut spare: Option<DialSpec>, supply: Supply) {
    let mut backoff = Backoff::default();
    loop {
        let dialled = spec.dial(Service::Copy).await;
        if let Some(other) = spare.take_if(|_| matches!(dialled, Err(LinkError::Resolve(_)))) {
            spec = other;
            continue;
        }
        supply.send_modify(|direct| direct.set(dialled.clone()));
        if let Ok(link) = dialled {
            link.closed().await;
            backoff.reset();
        }
        backoff.wait().await;
    }
}
