//! The receiver's part in a meeting: it keeps a waiting link to one relay, and dials a link for each call.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::{FromReceiver, FromRelay, hear, say};
use crate::link::crowd::Crowd;
use crate::link::dial::{Backoff, Dialer};
use crate::link::error::LinkError;
use crate::link::interface::{Link, Stats};
use crate::link::keys::PublicKey;
use crate::link::spec::{DialSpec, HANDSHAKE_TIMEOUT, MAX_HANDSHAKES, Service};
use crate::link::stream::{BoxFuture, Stream};

/// A NAT that has forgotten the link, or has a new address, is found out after this long and a link's silence.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// After a waiting link that has lasted this long, the next attempt need not wait.
const GOOD_LINK: Duration = Duration::from_secs(1);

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
    dialer: Arc<Dialer>,
    served: Crowd,
    refusals: Arc<AtomicU64>,
}

/// A link to the relay, under the key of the sender that it serves.
struct Served(Arc<dyn Link>, PublicKey);

/// A new link, its first stream, and what the relay has said there.
type Greeted = (Arc<dyn Link>, Stream, FromRelay);

impl Waiter {
    pub fn new(spec: WaitSpec) -> Self {
        let dialer = Dialer::new(spec.relay.clone(), Service::Meeting).into();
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
        let (calls, mut called) = mpsc::channel(1);
        let [mut keeping, mut answering] = [(); 2].map(|()| JoinSet::new());
        let (mut waiting, mut backoff, mut began) =
            (JoinSet::new(), None::<Backoff>, Instant::now());
        loop {
            if waiting.is_empty() && keeping.is_empty() {
                let (dialer, pause) =
                    (self.dialer.clone(), backoff.as_mut().map(Backoff::next_pause));
                backoff.get_or_insert_default();
                keeping.spawn(async move {
                    tokio::time::sleep(pause.unwrap_or_default()).await;
                    greet(dialer.connect_anew().await?).await
                });
            }
            let greeted = tokio::select! {
                Some(Ok(greeted)) = keeping.join_next() => greeted,
                Some(Ok(greeted)) = answering.join_next() => greeted,
                Some(()) = called.recv(), if answering.len() < MAX_HANDSHAKES => {
                    let spec = self.spec.borrow().relay.clone();
                    answering.spawn(async move { greet(spec.dial(Service::Meeting).await?).await });
                    continue;
                }
                Some(Ok(error)) = waiting.join_next() => {
                    backoff.take_if(|_| began.elapsed() > GOOD_LINK);
                    Err(error)
                }
            };
            match greeted {
                Ok((link, _, FromRelay::Serve(key))) => {
                    if let Some(link) = self.admit(link, key.into()) { take(Ok(link)); }
                }
                Ok((link, stream, _)) => {
                    // The relay closes the older waiting link, and a relay that does not must not gather more.
                    if waiting.len() > 1 {
                        waiting = JoinSet::new();
                    }
                    began = Instant::now();
                    waiting.spawn(wait(link.clone(), stream, self.spec.subscribe(), calls.clone()));
                    take(Ok(link));
                }
                Err(error) if waiting.is_empty() => take(Err(error)),
                Err(error) => tracing::debug!("a link to {} has failed: {error}", self.address()),
            }
        }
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

async fn greet(link: Arc<dyn Link>) -> Result<Greeted, LinkError> {
    let greeting = async {
        let mut stream = link.accept().await?;
        Ok::<_, LinkError>((hear(&mut stream.reader).await?, stream))
    };
    let mute = "it says nothing; a relay that the receiver dials has `receiver` in its file";
    let (purpose, stream) = timeout(HANDSHAKE_TIMEOUT, greeting)
        .await
        .map_err(|_| LinkError::Closed(mute.to_owned()))??;
    Ok((link, stream, purpose))
}

/// Closes a link when it is dropped, though others still hold the link.
struct Closing(Arc<dyn Link>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close(&LinkError::Closed(String::new()));
    }
}

/// Attends to a waiting link, and returns why it has ended.
fn wait(
    link: Arc<dyn Link>,
    Stream { mut writer, mut reader }: Stream,
    mut specs: watch::Receiver<WaitSpec>,
    calls: mpsc::Sender<()>,
) -> impl Future<Output = LinkError> {
    let link = Closing(link);
    async move {
        let relay = specs.borrow().relay.clone();
        let telling = async {
            while specs.borrow().relay == relay {
                let senders =
                    specs.borrow_and_update().senders.iter().map(|&it| it.into()).collect();
                say(&mut writer, &FromReceiver::Senders(senders)).await?;
                while timeout(HEARTBEAT, specs.changed()).await.is_err() {
                    say(&mut writer, &FromReceiver::Heartbeat).await?;
                }
            }
            Ok(LinkError::Closed("the configuration was reloaded".to_owned()))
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
            ended = telling => ended,
            ended = listening => ended,
        };
        error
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
