//! The receiver's part in a meeting: it keeps a waiting link to one relay, and dials a link for each call.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until, timeout};

use super::{FromReceiver, FromRelay, hear, say};
use crate::link::crowd::Crowd;
use crate::link::dial::{Backoff, Dialer};
use crate::link::error::LinkError;
use crate::link::interface::{Link, Stats};
use crate::link::keys::PublicKey;
use crate::link::spec::{DialSpec, HANDSHAKE_TIMEOUT, Service};
use crate::link::stream::{BoxFuture, Stream};

/// A NAT that has forgotten the link, or has a new address, is found out after this long and a link's silence.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// After a waiting link that has lasted this long, the next attempt need not wait.
const GOOD_LINK: Duration = Duration::from_secs(1);
/// How many calls are answered at once, and the least time that each takes. So a relay cannot keep the receiver
/// busy with calls. A command may log in somewhere, and sshd turns away many logins at once.
const ANSWERS: (usize, Duration) = (16, Duration::from_millis(100));
const ANSWERS_BY_COMMAND: (usize, Duration) = (4, Duration::from_secs(1));
const ATTEMPTS: usize = 2;

/// Which relay to dial, and the keys under which senders reach that relay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct WaitSpec {
    pub relay: DialSpec,
    pub senders: Vec<PublicKey>,
}

/// Dropping it closes all its links.
pub(crate) struct Waiter {
    spec: watch::Sender<WaitSpec>,
    /// Makes the waiting links, at the pace that suits a link that keeps failing.
    dialer: Dialer,
    served: Crowd,
    refusals: Arc<AtomicU64>,
}

/// A link to the relay, under the key of the sender that it serves.
struct Served(Arc<dyn Link>, PublicKey);

type Found = mpsc::UnboundedSender<Result<Arc<dyn Link>, LinkError>>;

impl Waiter {
    pub fn new(spec: WaitSpec) -> Self {
        let dialer = Dialer::new(spec.relay.clone(), Service::Meeting);
        let (served, refusals) = Default::default();
        Self { spec: watch::Sender::new(spec), dialer, served, refusals }
    }

    pub fn address(&self) -> String {
        self.dialer.address()
    }

    /// How many senders the relay has brought that are not listed.
    pub fn refusals(&self) -> Arc<AtomicU64> {
        self.refusals.clone()
    }

    /// Tells the relay the new senders, and closes the links of those that are gone.
    pub fn update(&self, spec: &WaitSpec) {
        let old = self.spec.send_replace(spec.clone());
        self.dialer.update(spec.relay.clone());
        self.served.close_unless(|key| {
            spec.senders.contains(key)
                && old.relay.peers.iter().all(|it| spec.relay.peers.contains(it))
        });
    }

    /// Gives `take` each waiting link and each sender's, or why the relay cannot be reached. Never returns.
    pub async fn follow(&self, mut take: impl FnMut(Result<Arc<dyn Link>, LinkError>)) {
        let ((calls, called), (found, mut news)) = (mpsc::channel(1), mpsc::unbounded_channel());
        let taking = async {
            while let Some(link) = news.recv().await {
                take(link);
            }
        };
        tokio::join!(self.keep_waiting(&calls, &found), self.answer_calls(called, &found), taking);
    }

    async fn keep_waiting(&self, calls: &mpsc::Sender<()>, found: &Found) {
        let mut backoff = Backoff::default();
        loop {
            let attempt = async {
                let link = self.dialer.connect_anew().await?;
                // The relay may take the last waiting link for alive, and use this one for a sender.
                let Some(stream) = self.greet(&link, found).await? else { return Ok(()) };
                let (began, _) = (Instant::now(), found.send(Ok(link.clone())));
                let why = self.wait(Closing(link), stream, calls).await;
                if began.elapsed() > GOOD_LINK {
                    backoff.reset();
                }
                Err(why)
            };
            if let Err(why) = attempt.await {
                let _ = found.send(Err(why));
            }
            backoff.wait().await;
        }
    }

    async fn answer_calls(&self, mut called: mpsc::Receiver<()>, found: &Found) {
        let mut answering = FuturesUnordered::new();
        loop {
            let (at_once, least_time) = if self.spec.borrow().relay.command.is_empty() {
                ANSWERS
            } else {
                ANSWERS_BY_COMMAND
            };
            tokio::select! {
                Some(()) = answering.next() => {}
                _ = called.recv(), if answering.len() < at_once => answering.push(self.answer(least_time, found)),
            }
        }
    }

    /// If the sender has gone meanwhile, the relay asks the link to wait, and the link is dropped.
    async fn answer(&self, least_time: Duration, found: &Found) {
        for _ in 0..ATTEMPTS {
            let (spec, end) = (self.spec.borrow().relay.clone(), Instant::now() + least_time);
            let answered =
                async { self.greet(&spec.dial(Service::Meeting).await?, found).await.map(drop) }
                    .await;
            sleep_until(end).await;
            let Err(error) = answered else { return };
            tracing::debug!("a link to {} has failed: {error}", spec.address);
        }
    }

    /// Hears what a new link is for. A sender's link goes to `found`, and a waiting link's stream is returned.
    async fn greet(
        &self,
        link: &Arc<dyn Link>,
        found: &Found,
    ) -> Result<Option<Stream>, LinkError> {
        let greeting = async {
            let mut stream = link.accept().await?;
            Ok::<_, LinkError>((hear(&mut stream.reader).await?, stream))
        };
        let mute = "it says nothing; a relay that the receiver dials has `receiver` in its file";
        let (purpose, stream) = timeout(HANDSHAKE_TIMEOUT, greeting)
            .await
            .map_err(|_| LinkError::Closed(mute.to_owned()))??;
        match purpose {
            _ if !self.spec.borrow().relay.peers.contains(&link.key()) => Err(reloaded()),
            FromRelay::Serve(key) => {
                let _ = self.admit(link.clone(), key.into()).map(|link| found.send(Ok(link)));
                Ok(None)
            }
            FromRelay::Wait | FromRelay::Call => Ok(Some(stream)),
        }
    }

    /// Attends to the waiting link, and returns why it has ended.
    async fn wait(&self, link: Closing, stream: Stream, calls: &mpsc::Sender<()>) -> LinkError {
        let (Stream { mut writer, mut reader }, relay) = (stream, self.spec.borrow().relay.clone());
        let [mut specs, mut relays] = [(); 2].map(|()| self.spec.subscribe());
        let telling = async {
            loop {
                let senders =
                    specs.borrow_and_update().senders.iter().map(|&it| it.into()).collect();
                say(&mut writer, &FromReceiver::Senders(senders)).await?;
                while timeout(HEARTBEAT, specs.changed()).await.is_err() {
                    say(&mut writer, &FromReceiver::Heartbeat).await?;
                }
            }
        };
        let listening = async {
            loop {
                hear::<FromRelay>(&mut reader).await?;
                let _ = calls.send(()).await;
            }
        };
        let (Ok(error) | Err(error)) = tokio::select! {
            biased;
            error = link.0.closed() => Ok(error),
            () = async { drop(relays.wait_for(|spec| spec.relay != relay).await) } => Ok(reloaded()),
            ended = telling => ended,
            ended = listening => ended,
        };
        error
    }

    fn admit(&self, link: Arc<dyn Link>, sender: PublicKey) -> Option<Arc<dyn Link>> {
        if !self.spec.borrow().senders.contains(&sender) {
            self.refusals.fetch_add(1, Ordering::Relaxed);
            link.close(&LinkError::unpinned());
            return None;
        }
        let link: Arc<dyn Link> = Arc::new(Served(link, sender));
        self.served.admit(&link, true).then_some(link)
    }
}

fn reloaded() -> LinkError {
    LinkError::Closed("the configuration was reloaded".to_owned())
}

/// Closes a link when it is dropped, though others still hold the link.
struct Closing(Arc<dyn Link>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close(&LinkError::Closed(String::new()));
    }
}

impl Link for Served {
    fn key(&self) -> PublicKey {
        self.1
    }

    fn remote(&self) -> String {
        self.0.remote()
    }

    fn open(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        self.0.open()
    }

    fn accept(&self) -> BoxFuture<'_, Result<Stream, LinkError>> {
        self.0.accept()
    }

    fn closed(&self) -> BoxFuture<'static, LinkError> {
        self.0.closed()
    }

    fn is_open(&self) -> bool {
        self.0.is_open()
    }

    fn close(&self, why: &LinkError) {
        self.0.close(why);
    }

    fn stats(&self) -> Stats {
        self.0.stats()
    }

    fn limit_unread(&self, bytes: u32) {
        self.0.limit_unread(bytes);
    }
}
