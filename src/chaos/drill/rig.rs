//! Sets up throwaway keys, a sender, the proxy and a receiver, and carries out one plan.

use std::fs;
use std::io;
use std::mem::take;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::block_in_place as on_disk;
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::carried::{CONNECTING, carry};
use super::compare::Delivery;
use super::error::DrillError;
use super::observations::Observations;
use super::plan::{Cargo, Plan};
use super::shaper::Shaper;
use super::timeline;
use super::verdict::Run;
use crate::chaos::adversary::Adversary;
use crate::chaos::attacks::Need;
use crate::chaos::proxy::Proxy;
use crate::chaos::rules::Order;
use crate::config::{Inlet, ReceiverConfig, RelayConfig, SenderConfig};
use crate::files::Filter;
use crate::files::source::{FileOptions, Roots};
use crate::link::{DialSpec, ListenSpec, PublicKey, Transport, WaitSpec};
use crate::receiver::Receiver;
use crate::receiver::{Destination, ReceiveOptions};
use crate::runtime::{Client, Observer};
use crate::service::Monitor;
use crate::sync::Lock;
use crate::transfer::Report;
use crate::transfer::send::Sender;
use crate::transfer::{Description, Source};
use crate::wire::Secret;
use crate::wire::control::Tally;
use crate::wire::handshake::Mode;
use crate::wire::receipt::Receipt;
use crate::wire::sync::SyncOptions;

/// How long after its time-out an end may take to give up.
const GRACE: Duration = Duration::from_secs(5);
/// How long after both time-outs an end counts as hung. Syncing a large file may take a while.
const HANG: Duration = Duration::from_secs(60);
/// The length of the transfer that goes first, for an attack that needs one.
const EARLIER_BLOCKS: usize = 2;

/// A callback that is given the length of each block that arrives, or 0 for a repair.
pub(crate) type OnBlock = Arc<dyn Fn(usize) + Send + Sync>;

/// Carries out `plan`. The run's files go in `folder`, which is made here and removed again.
pub(super) async fn run(plan: Plan, folder: PathBuf, on_block: OnBlock) -> Result<Run, DrillError> {
    let params = plan.code.params();
    let adversary = Adversary::new(params, params.all_paths(), plan.paths_on_tcp(), plan.seed);
    match plan.cargo {
        Cargo::Files => send_file(plan, adversary, folder, on_block).await,
        Cargo::Tunnel | Cargo::Udp => use_tunnel(plan, &adversary, &folder, on_block).await,
    }
}

async fn use_tunnel(
    plan: Plan,
    adversary: &Arc<Adversary>,
    folder: &Path,
    on_block: OnBlock,
) -> Result<Run, DrillError> {
    let rig = Rig::new(&plan, adversary, folder, Arc::new(|_| ()))?;
    let rules = plan.orders.iter().map(|order| adversary.take(*order));
    let rules = rules.collect::<Result<Vec<_>, _>>()?;
    let client = Client::new("tunnel", rig.sender.clone());
    let (run, timeline) =
        timeline::record(&rig.monitor, carry(plan.clone(), &client, &on_block)).await;
    let (fired, liars) =
        (rules.iter().map(|rule| rule.fired()).collect(), adversary.record.liars());
    Ok(Run { fired, liars, timeline, ..run.map_err(DrillError::Socket)? })
}

async fn send_file(
    plan: Plan,
    adversary: Arc<Adversary>,
    folder: PathBuf,
    on_block: OnBlock,
) -> Result<Run, DrillError> {
    let out = folder.join("received");
    let source = on_disk(|| fs::create_dir_all(&out).and_then(|()| plan.source(&folder)))?;
    let observed = Arc::new(Mutex::new(Observations::default()));
    let observer: Observer = {
        let (observed, adversary) = (observed.clone(), adversary.clone());
        Arc::new(move |seen| {
            observed.locked().see(&adversary, seen);
            if let Some(decoded) = seen.decoded {
                on_block(if seen.round == 0 { decoded.block.len() } else { 0 });
            }
        })
    };
    let rig = Rig::new(&plan, &adversary, &out, observer)?;
    if let Some(order) = plan.needing(Need::EarlierTransfer) {
        let always = Order { start: Duration::ZERO, length: None, probability: 1.0, ..*order };
        adversary.take(always)?;
        let earlier = folder.join("earlier");
        on_disk(|| fs::write(&earlier, vec![1; EARLIER_BLOCKS * plan.code.block_len()]))?;
        rig.transfer(&earlier, None).await?;
        on_disk(|| fs::remove_dir_all(&out).and_then(|()| fs::create_dir(&out)))?;
        take(&mut *observed.locked());
        adversary.rules.remove(|_| true);
    }
    let (copy, older) = (out.join(source.file_name().unwrap_or_default()), folder.join("older"));
    if plan.sync {
        on_disk(|| plan.write_older_copy(&source, &older).and_then(|()| fs::copy(&older, &copy)))?;
    }
    let rules = plan.orders.iter().map(|order| adversary.take(*order));
    let rules = rules.collect::<Result<Vec<_>, _>>()?;
    let transferring = async {
        tokio::select! {
            reports = rig.transfer(&source, plan.pace()) => reports.map(|(sent, got)| (Some(sent), got)),
            () = standstill(&observed, &plan) => Ok((None, None)),
        }
    };
    let (reports, timeline) = timeline::record(&rig.monitor, transferring).await;
    let (sender, receiver) = reports?;
    let is_receiving = rig.monitor.snapshot().transfers_active > 0;
    drop(rig);

    // An older copy that the transfer left unchanged must not be judged as a delivery of the source.
    let is_older = || {
        copy.metadata().is_ok_and(|it| it.len() < 1 << 20)
            && fs::read(&copy).ok() == fs::read(&older).ok()
    };
    if plan.sync && on_disk(is_older) {
        on_disk(|| fs::remove_file(&copy))?;
    }
    let delivery = on_disk(|| Delivery::inspect(&source, &out))?;
    // If this fails, what is left is removed with the drill's temporary folder.
    let _ = on_disk(|| fs::remove_dir_all(&folder));
    let (fired, liars) =
        (rules.iter().map(|rule| rule.fired()).collect(), adversary.record.liars());
    let observed = take(&mut *observed.locked());
    let is_hung = sender.is_none() || receiver.is_none() && is_receiving;
    let has_begun = is_hung || receiver.is_some();
    let why = if is_hung { "nothing" } else { "nothing, since the transfer never began there" };
    let silence = || Report { receipt: Receipt::failed(why), ..Report::default() };
    let (sender, receiver) = (sender.unwrap_or_else(silence), receiver.unwrap_or_else(silence));
    Ok(Run {
        plan,
        sender,
        receiver,
        has_begun,
        is_hung,
        delivery,
        observed,
        fired,
        liars,
        longest_delay: None,
        timeline,
    })
}

/// Returns once no block has been decoded for so long that both ends should have given up.
async fn standstill(observed: &Mutex<Observations>, plan: &Plan) {
    let limit = plan.timeout.saturating_mul(2).saturating_add(plan.span().unwrap_or_default());
    let mut decoded = 0;
    loop {
        tokio::time::sleep(limit.saturating_add(HANG)).await;
        let now = observed.locked().decodings.len();
        if std::mem::replace(&mut decoded, now) == now {
            return;
        }
    }
}

struct Rig<'a> {
    plan: &'a Plan,
    sender: SenderConfig,
    _proxy: Proxy,
    _shapers: Vec<Shaper>,
    /// The receiver's monitor, and below it the receiver's latest report.
    monitor: Monitor,
    reports: watch::Receiver<Report>,
    _receiver: DropGuard,
}

/// The keys at the two ends of one hop.
struct Hop {
    dialler: Secret,
    listener: Secret,
}

impl Hop {
    fn new() -> Self {
        Self { dialler: Secret::generate(), listener: Secret::generate() }
    }

    fn listen(&self, transport: Transport) -> ListenSpec {
        let peers = vec![PublicKey::of(&self.dialler)];
        ListenSpec::new(transport.address("127.0.0.1:0"), self.listener.clone(), peers)
    }

    fn dial(&self, address: String) -> DialSpec {
        DialSpec::new(address, self.dialler.clone(), vec![PublicKey::of(&self.listener)])
    }
}

impl<'a> Rig<'a> {
    fn new(
        plan: &'a Plan,
        adversary: &Arc<Adversary>,
        out: &Path,
        observer: Observer,
    ) -> Result<Self, DrillError> {
        let (params, secret) = (adversary.params, Secret::generate());
        let hops = || -> Vec<Hop> { (0..params.paths()).map(|_| Hop::new()).collect() };
        let (near, far) = (hops(), hops());

        let bind_receiver = |paths: Vec<Inlet>| {
            let options = ReceiveOptions {
                observer: Some(observer),
                breaks_fingerprints: plan.needing(Need::BrokenFingerprint).is_some(),
                ..ReceiveOptions::new(Destination::Folder(out.to_owned()), plan.timeout)
            };
            let config = ReceiverConfig::for_one_sender(params, paths, "drill", secret.clone());
            Receiver::bind(config, options, &[])
        };
        let mut shapers = Vec::new();
        let mut shaped = |mut addresses: Vec<String>| {
            for ((address, shape), seed) in addresses.iter_mut().zip(plan.shapes()).zip(0..) {
                let socket = address.parse().map_err(io::Error::other)?;
                let shaper =
                    Shaper::to(socket, shape, plan.seed ^ seed).map_err(DrillError::Socket)?;
                *address = shaper.address.to_string();
                shapers.push(shaper);
            }
            Ok::<_, DrillError>(addresses.into_iter().enumerate())
        };
        let (receiver, proxy) = if plan.receiver_dials {
            let relay = |path: usize| {
                let (receivers, own) =
                    (vec![PublicKey::of(&far[path].dialler)], near[path].listen(plan.transport));
                let listen =
                    ListenSpec { peers: Vec::new(), receivers, awaits_receiver: true, ..own };
                RelayConfig { path, params, listen, forward: None }
            };
            let proxy = Proxy::start(adversary, (0..params.paths()).map(relay).collect())?;
            let inlet = |(path, address): (usize, String)| {
                let relay = DialSpec { key: far[path].dialler.clone(), ..near[path].dial(address) };
                Inlet::Wait(WaitSpec { relay, senders: vec![PublicKey::of(&near[path].dialler)] })
            };
            (bind_receiver(shaped(proxy.addresses.clone())?.map(inlet).collect())?, proxy)
        } else {
            let receiver =
                bind_receiver(far.iter().map(|hop| hop.listen(plan.transport).into()).collect())?;
            let relay = |(path, address): (usize, String)| RelayConfig {
                path,
                params,
                listen: near[path].listen(plan.transport),
                forward: Some(far[path].dial(address)),
            };
            let relays = shaped(receiver.server.addresses())?.map(relay).collect();
            (receiver, Proxy::start(adversary, relays)?)
        };
        let paths = near
            .iter()
            .zip(&proxy.addresses)
            .map(|(hop, address)| hop.dial(address.clone()))
            .collect();

        let ((latest, reports), stop) =
            (watch::channel(Report::default()), CancellationToken::new());
        let (guard, monitor) = (stop.clone().drop_guard(), receiver.server.monitor().clone());
        tokio::spawn(async move { receiver.run(&stop, |report| drop(latest.send(report))).await });
        Ok(Self {
            plan,
            sender: SenderConfig { params, secret, paths },
            _proxy: proxy,
            _shapers: shapers,
            monitor,
            reports,
            _receiver: guard,
        })
    }

    /// Sends one file, and returns the sender's report and the receiver's if it gives one.
    async fn transfer(
        &self,
        file: &Path,
        rate_limit: Option<u64>,
    ) -> Result<(Report, Option<Report>), DrillError> {
        let Plan { code, repair, bond, timeout: patience, .. } = *self.plan;
        let mode = match self.plan.needing(Need::ChosenSource) {
            _ if self.plan.pure => Mode::Pure,
            Some(_) => Mode::Unciphered,
            None => Mode::Default,
        };
        let sync = SyncOptions { compress: self.plan.sync, ..SyncOptions::default() };
        let files = FileOptions { sync, ..FileOptions::default() };
        let description = Description {
            files,
            bond,
            mode,
            repair,
            rate_limit,
            timeout: patience,
            ..Description::default()
        };
        let roots = Roots::named(&[file.to_owned()]).map_err(io::Error::other)?;
        let source = Source::Tree { roots, selection: Arc::new(Filter::default()) };

        let mut reports = self.reports.clone();
        reports.mark_unchanged();
        let sender =
            Sender::new(Client::new("sender", self.sender.clone()), code, description, None);
        if bond {
            // A path that connects late would get no piece to attack.
            let _ = timeout(CONNECTING, sender.client.connect_all()).await;
        }
        let sent = sender.send(source, Arc::default(), &CancellationToken::new()).await;
        // Where the handshake never got through, the receiver has nothing to report.
        let wait = if sent.tally == Tally::default() { GRACE } else { patience + GRACE };
        let has_reported = matches!(timeout(wait, reports.changed()).await, Ok(Ok(())));
        let received = has_reported.then(|| reports.borrow().clone());
        Ok((sent, received))
    }
}
