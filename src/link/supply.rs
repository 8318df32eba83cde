//! The links of one path, whichever end makes them. Who dials a link and who opens streams on it are
//! separate: the end that opens streams calls [`Supply::connect`], and the other [`Supply::follow`].

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use super::dial::{Backoff, Dialer};
use super::error::LinkError;
use super::interface::Link;
use super::listener::Listener;
use super::meeting::Waiter;
use super::spec::DIAL_TIMEOUT;

/// Some networks let a handshake through, and then nothing. A path that has needed this many links
/// is taken for such a network, and its stand-in is preferred.
const MAX_LINKS: usize = 3;

pub(crate) struct Supply {
    pub maker: Maker,
    newest: watch::Sender<Newest>,
    stand_in: OnceLock<StandIn>,
    is_known_down: AtomicBool,
}

/// How a path gets links of its own.
pub(crate) enum Maker {
    Dials(Box<Dialer>),
    Listens(Box<Listener>),
    /// The receiver dials a relay, which calls for a link whenever a sender comes.
    Waits(Box<Waiter>),
    /// The path has only its stand-in, which people know by this name.
    Nothing(&'static str),
}

/// A path's newest link of its own, or why it has none.
#[derive(Clone)]
struct Newest {
    link: Result<Arc<dyn Link>, LinkError>,
    links_so_far: usize,
}

/// A link that serves for a path while too few paths have links of their own.
struct StandIn {
    link: Arc<dyn Link>,
    all_paths: Vec<watch::Receiver<Newest>>,
    needed: usize,
    wait: Duration,
    /// The link that was chosen, the path's own or the stand-in. The path keeps it for as long as it is open.
    chosen: Mutex<Option<Arc<dyn Link>>>,
}

impl Supply {
    pub fn dialling(dialer: Dialer) -> Arc<Self> {
        Self::new(Maker::Dials(dialer.into()))
    }

    pub fn listening(listener: Listener) -> Arc<Self> {
        Self::new(Maker::Listens(listener.into()))
    }

    pub fn new(maker: Maker) -> Arc<Self> {
        let newest = watch::Sender::new(Newest { link: Err(LinkError::NoAnswer), links_so_far: 0 });
        Arc::new(Self { maker, newest, stand_in: OnceLock::new(), is_known_down: false.into() })
    }

    /// Gives each path one of `links`. A path uses that stand-in if its own link has not come within `wait`,
    /// and fewer than `needed` paths have theirs.
    pub fn give_stand_ins(
        paths: &[Arc<Self>],
        links: Vec<Arc<dyn Link>>,
        needed: usize,
        wait: Duration,
    ) {
        for (path, link) in paths.iter().zip(links) {
            let all_paths = paths.iter().map(|it| it.newest.subscribe()).collect();
            let _ =
                path.stand_in.set(StandIn { link, all_paths, needed, wait, chosen: None.into() });
        }
    }

    /// Where the path is dialled or listens, for people.
    pub fn address(&self) -> String {
        match &self.maker {
            Maker::Dials(dialer) => dialer.address(),
            Maker::Listens(listener) => listener.address(),
            Maker::Waits(waiter) => waiter.address(),
            Maker::Nothing(name) => (*name).to_owned(),
        }
    }

    /// Records whether the user has been told that this path is down, and returns whether that is
    /// a change. All who share the path then tell of an outage once.
    pub fn mark_down(&self, is_down: bool) -> bool {
        self.is_known_down.swap(is_down, Ordering::Relaxed) != is_down
    }

    /// The path's newest link of its own, which may have closed since, or why there is none.
    pub fn newest(&self) -> Result<Arc<dyn Link>, LinkError> {
        self.newest.borrow().link.clone()
    }

    /// The link to open streams on, or the outcome of one attempt to get it. If the path listens or has a
    /// stand-in, `follow` must be running too. Cancel-safe.
    pub async fn connect(&self) -> Result<Arc<dyn Link>, LinkError> {
        match (self.stand_in.get(), &self.maker) {
            (Some(stand_in), _) => self.choose(stand_in).await,
            (None, Maker::Dials(dialer)) => self.dial(dialer).await,
            (None, _) => {
                let mut newest = self.newest.subscribe();
                let _ = timeout(DIAL_TIMEOUT, newest.wait_for(|it| it.open().is_some())).await;
                newest.borrow().open().ok_or(LinkError::NoAnswer)
            }
        }
    }

    /// Keeps the path supplied, and calls `take` with each of its links, or with why a relay cannot be met. Returns
    /// when no more links can come.
    pub async fn follow(&self, mut take: impl FnMut(Result<Arc<dyn Link>, LinkError>)) {
        self.stand_in.get().into_iter().for_each(|stand_in| take(Ok(stand_in.link.clone())));
        let mut backoff = Backoff::default();
        match &self.maker {
            Maker::Dials(dialer) => loop {
                if let Ok(link) = self.dial(dialer).await {
                    take(Ok(link.clone()));
                    link.closed().await;
                    backoff.reset();
                }
                backoff.wait().await;
            },
            Maker::Listens(listener) => {
                while let Some(link) = listener.accept().await {
                    self.note(Ok(link.clone()));
                    take(Ok(link));
                }
            }
            Maker::Waits(waiter) => waiter.follow(take).await,
            Maker::Nothing(_) => {}
        }
    }

    async fn dial(&self, dialer: &Dialer) -> Result<Arc<dyn Link>, LinkError> {
        let dialled = dialer.connect().await;
        self.note(dialled.clone());
        dialled
    }

    fn note(&self, link: Result<Arc<dyn Link>, LinkError>) {
        self.newest.send_modify(|newest| {
            let is_known = |new| newest.link.as_ref().is_ok_and(|old| Arc::ptr_eq(old, new));
            newest.links_so_far += usize::from(link.as_ref().is_ok_and(|new| !is_known(new)));
            newest.link = link;
        });
    }

    async fn choose(&self, stand_in: &StandIn) -> Result<Arc<dyn Link>, LinkError> {
        let mut chosen = stand_in.chosen.lock().await;
        if let Some(link) = chosen.clone().filter(|link| link.is_open()) {
            return Ok(link);
        }
        if !matches!(self.maker, Maker::Nothing(_)) {
            let _ =
                timeout(stand_in.wait, self.newest.subscribe().wait_for(Newest::is_sound)).await;
        }
        let sound = stand_in.all_paths.iter().filter(|it| it.borrow().is_sound()).count();
        let own = self.newest.borrow().clone();
        if !own.is_sound() && sound < stand_in.needed && stand_in.link.is_open() {
            return Ok(chosen.insert(stand_in.link.clone()).clone());
        }
        *chosen = own.open();
        chosen.clone().ok_or_else(|| own.link.err().unwrap_or(LinkError::NoAnswer))
    }
}

impl Newest {
    fn open(&self) -> Option<Arc<dyn Link>> {
        self.link.clone().ok().filter(|link| link.is_open())
    }

    fn is_sound(&self) -> bool {
        self.open().is_some() && self.links_so_far < MAX_LINKS
    }
}
