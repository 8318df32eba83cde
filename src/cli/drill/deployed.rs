//! A drill of the user's own sender, relays and receiver, in which running proxies make the attacks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::chaos::drill::{self, OnBlock, Plan, Run};
use crate::chaos::{Order, attacks};
use crate::cli::Failure;
use crate::cli::chaos::orders::Field;
use crate::cli::chaos::remote::RemoteProxy;
use crate::code::PathSet;
use crate::config::SenderConfig;
use crate::link::{Transport, Usage};
use crate::runtime::Client;
use crate::session::name_paths;

/// Every attack ends by itself after this long, should the drill die. A longer run renews it.
const LEASE: Duration = Duration::from_secs(30);
/// How long a sound path may take to answer. Dialling takes up to 3 s.
const ANSWER: Duration = Duration::from_secs(6);
/// How long a path that is told to be silent must stay so.
const SILENCE: Duration = Duration::from_millis(1500);
/// Time for the sessions beside the drill to get a path back, before another is attacked.
const RECOVERY: Duration = Duration::from_secs(2);

pub(super) struct Deployment {
    config: SenderConfig,
    proxies: Vec<RemoteProxy>,
    /// The attacks that are running, each with its proxy's place in `proxies`.
    running: Vec<(usize, u64)>,
    last_attacked: PathSet,
}

impl Deployment {
    /// Refuses a set-up that has no path to spare.
    pub async fn find(mut config: SenderConfig, addresses: &[String]) -> Result<Self, Failure> {
        let (params, mut proxies) = (config.params, Vec::<RemoteProxy>::new());
        if params.tolerate() == 0 {
            return Err(Failure::usage(
                "this set-up tolerates no faulty path, so none may be attacked",
            ));
        }
        for address in addresses {
            let proxy = RemoteProxy::find(address).await?;
            if !proxy.paths.is_subset(params.all_paths()) || proxy.tolerate != params.tolerate() {
                return Err(Failure::usage(format_args!(
                    "the proxy at {address} has the relays of a set-up with another N or T"
                )));
            }
            if let Some(other) =
                proxies.iter().find(|other| !(other.paths & proxy.paths).is_empty())
            {
                return Err(Failure::usage(format_args!(
                    "the proxies at {} and {address} stand in for the same path",
                    other.address
                )));
            }
            if proxy.attacks.iter().any(|it| !it.is_over() && !it.paths.is_empty()) {
                return Err(Failure::failed(format_args!(
                    "the proxy at {address} has an attack already; end it with `vpec attack rm --all --admin {address}`"
                )));
            }
            proxies.push(proxy);
        }
        // A spare path would carry nothing to attack.
        config.paths.iter_mut().for_each(|path| path.usage = Usage::Always);
        let deployment =
            Self { config, proxies, running: Vec::new(), last_attacked: PathSet::default() };
        deployment.check_whole().await.map(|()| deployment)
    }

    /// The paths that can be attacked.
    pub fn field(&self) -> Field {
        let paths = self.proxies.iter().fold(PathSet::default(), |all, it| all | it.paths);
        Field { params: self.config.params, paths }
    }

    /// Why `order` cannot be made here, if it cannot.
    pub fn check(&self, order: &Order) -> Result<(), String> {
        order.check_for_real_ends().map_err(|it| it.to_string())?;
        if order.paths.len() > self.config.params.tolerate() {
            return Err(format!("`{}` would attack more than T paths", order.attack.name));
        }
        for proxy in self.proxies.iter().filter(|it| !(it.paths & order.paths).is_empty()) {
            let part = Order { paths: order.paths & proxy.paths, ..*order };
            part.check(self.config.params, proxy.paths).map_err(|it| it.to_string())?;
        }
        let is_tcp =
            |path: &usize| Transport::of(&self.config.paths[*path].address).0 == Transport::Tcp;
        order.check_links(order.paths.iter().filter(is_tcp).collect()).map_err(|it| it.to_string())
    }

    /// Silences each path that has a proxy, in turn. It must then stop answering, and no other may.
    pub async fn check_independence(&mut self) -> Result<(), Failure> {
        let Field { params, paths } = self.field();
        for path in paths.iter().map(|path| PathSet::from_iter([path])) {
            self.check_whole().await?;
            let silent = attacks::find("silent").expect("it is in the list");
            self.begin(&Order::new(silent, params, Some(path), path)).await?;
            let mute = self.unanswering(path).await;
            self.end().await?;
            let name = name_paths(path);
            if !path.is_subset(mute) {
                return Err(Failure::failed(format_args!(
                    "{name} still answers while its proxy forwards nothing, so that proxy is not in the path; \
                     check that it has taken the relay's address"
                )));
            }
            if mute != path {
                return Err(Failure::failed(format_args!(
                    "{} fell silent too while only the relay of {name} was, so the paths depend on that one relay",
                    name_paths(mute - path)
                )));
            }
        }
        Ok(())
    }

    /// A run with no attack shows whether the receiver and the links take such a session, and whether a path lies already.
    pub async fn try_calmly(&self, plan: Plan) -> Result<Option<String>, Failure> {
        let run = carry(plan, self.config.clone(), &(Arc::new(|_| ()) as OnBlock)).await?;
        let lost =
            (run.delivery.missing_bytes() > 0).then(|| "your links lose some of it".to_owned());
        match run.named_liars() {
            liars if liars.is_empty() => {
                Ok(run.failures().next().map(|(_, why)| why.clone()).or(lost))
            }
            liars => Err(Failure::failed(format_args!(
                "the set-up is short of a path already: lies come on {}",
                name_paths(liars)
            ))),
        }
    }

    pub async fn run(&mut self, plan: Plan, on_block: &OnBlock) -> Result<Run, Failure> {
        self.check_whole().await?;
        let (order, mut fired) = (plan.orders[0], 0);
        self.begin(&order).await?;
        let mut carrying = std::pin::pin!(carry(plan, self.config.clone(), on_block));
        loop {
            let run = timeout(LEASE * 2 / 3, &mut carrying).await;
            fired += self.end().await?;
            match run {
                Ok(run) => return Ok(Run { fired: vec![fired], ..run? }),
                Err(_) => self.begin(&order).await?,
            }
        }
    }

    /// Ends the running attack at every proxy that answers, and returns how often it fired.
    pub async fn end(&mut self) -> Result<u64, Failure> {
        let removals = self.running.iter().map(|&(proxy, id)| self.proxies[proxy].remove(id));
        let removed = join_all(removals).await;
        self.running.clear();
        removed.into_iter().try_fold(0, |sum: u64, attack| Ok(sum.saturating_add(attack?.fired)))
    }

    async fn begin(&mut self, order: &Order) -> Result<(), Failure> {
        if !std::mem::replace(&mut self.last_attacked, order.paths).is_subset(order.paths) {
            sleep(RECOVERY).await;
        }
        let order = Order { length: Some(LEASE), ..*order };
        for (index, proxy) in
            self.proxies.iter().enumerate().filter(|(_, it)| !(it.paths & order.paths).is_empty())
        {
            self.running.push((index, proxy.add_order(&order).await?.id));
        }
        Ok(())
    }

    pub async fn check_whole(&self) -> Result<(), Failure> {
        let client = Client::new("drill", self.config.clone());
        client.reach(client.params.paths(), ANSWER).await.map_err(|errors| {
            let each: Vec<_> =
                errors.iter().map(|(path, why)| format!("path {}: {why}", path + 1)).collect();
            Failure::failed(format_args!(
                "the set-up is short of a path already, so no more are attacked; {}",
                each.join("; ")
            ))
        })
    }

    /// The paths on which the receiver does not answer. Those that are `expected` not to get less time.
    async fn unanswering(&self, expected: PathSet) -> PathSet {
        let client = &Client::new("drill", self.config.clone());
        let is_mute = async |path| {
            let limit = if expected.contains(path) { SILENCE } else { ANSWER };
            (!matches!(timeout(limit, client.probe(path)).await, Ok(Ok(())))).then_some(path)
        };
        join_all(client.params.all_paths().iter().map(is_mute))
            .await
            .into_iter()
            .flatten()
            .collect()
    }
}

/// Each run has links of its own, so that none inherits what an attack did to the last.
async fn carry(plan: Plan, config: SenderConfig, on_block: &OnBlock) -> Result<Run, Failure> {
    let run = drill::carry(plan, &Client::new("drill", config), on_block).await;
    run.map_err(|error| Failure::failed(format_args!("cannot use a socket on loopback: {error}")))
}
