//! The links of one path, whichever end makes them. Who dials a link and who opens streams on it are
//! separate: the end that opens streams calls [`Supply::connect`], and the other [`Supply::follow`].

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use super::dial::{Backoff, Dialer};
use super::error::LinkError;
use super::gauge;
use super::interface::Link;
use super::listener::Listener;
use super::meeting::Waiter;
use super::spec::DIAL_TIMEOUT;
use crate::sync::Lock;

/// Some networks let a handshake through, and then nothing. A path that has needed this many links
/// is taken for such a network, and any other link is preferred.
const MAX_LINKS: usize = 3;
/// A TCP port that has never answered is tried only this often, since some firewalls ban a host that keeps knocking.
const MAX_KNOCKS: usize = 2;

pub(crate) struct Supply {
    pub maker: Maker,
    /// A path of `cp` makes TCP links too, and uses whichever kind suits it.
    tcp: Option<Maker>,
    links: watch::Sender<Links>,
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

/// A path's own links, one from each of its makers.
#[derive(Default)]
struct Links {
    usual: Newest,
    tcp: Newest,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    Usual,
    Tcp,
}

/// A maker's newest link, or why it has none.
#[derive(Clone)]
struct Newest {
    link: Result<Arc<dyn Link>, LinkError>,
    links_so_far: usize,
}

/// A link that serves for a path while too few paths have links of their own.
struct StandIn {
    link: Arc<dyn Link>,
    all_paths: Vec<watch::Receiver<Links>>,
    needed: usize,
    wait: Duration,
    /// Once the stand-in is chosen, the path keeps it for as long as it is open.
    is_chosen: Mutex<bool>,
}

impl Supply {
    pub fn dialling(dialer: Dialer) -> Arc<Self> {
        Self::new(Maker::Dials(dialer.into()))
    }

    pub fn listening(listener: Listener) -> Arc<Self> {
        Self::new(Maker::Listens(listener.into()))
    }

    pub fn new(maker: Maker) -> Arc<Self> {
        Self::with_tcp(maker, None)
    }

    /// A path that has a stand-in, and whose `maker` is for QUIC, may have one for `tcp` too.
    pub fn with_tcp(maker: Maker, tcp: Option<Maker>) -> Arc<Self> {
        let (links, stand_in, is_known_down) = Default::default();
        Arc::new(Self { maker, tcp, links, stand_in, is_known_down })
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
            let all_paths = paths.iter().map(|it| it.links.subscribe()).collect();
            let _ = path.stand_in.set(StandIn {
                link,
                all_paths,
                needed,
                wait,
                is_chosen: false.into(),
            });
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

    /// What the user can do about a failure of this path.
    pub fn cure(&self, error: &LinkError) -> Option<&'static str> {
        match (error, self.stand_in.get()) {
            (LinkError::NoAnswer, Some(_)) => Some("check its --via, and that its port is open"),
            _ => error.cure(),
        }
    }

    /// Records whether the user has been told that this path is down, and returns whether that is
    /// a change. All who share the path then tell of an outage once.
    pub fn mark_down(&self, is_down: bool) -> bool {
        self.is_known_down.swap(is_down, Ordering::Relaxed) != is_down
    }

    /// The path's best link of its own, which may have closed since, or why there is none.
    pub fn newest(&self) -> Result<Arc<dyn Link>, LinkError> {
        self.links.borrow().best().link.clone()
    }

    pub fn open_links(&self) -> Vec<Arc<dyn Link>> {
        let Links { usual, tcp } = &*self.links.borrow();
        usual.open().into_iter().chain(tcp.open()).collect()
    }

    /// Returns once the path has a better link than `link`, which came from `connect`.
    pub async fn outranked(&self, link: &Arc<dyn Link>) {
        let is_stand_in = self.stand_in.get().is_some_and(|it| Arc::ptr_eq(&it.link, link));
        if self.tcp.is_none() || is_stand_in {
            return std::future::pending().await;
        }
        let is_other =
            |links: &Links| links.best().open().is_some_and(|it| !Arc::ptr_eq(&it, link));
        // A link's verdict on its path changes without notice.
        while timeout(gauge::PERIOD, self.links.subscribe().wait_for(is_other)).await.is_err() {}
    }

    /// The link to open streams on, or the outcome of one attempt to get it. If the path listens or has a
    /// stand-in, `follow` must be running too. Cancel-safe.
    pub async fn connect(&self) -> Result<Arc<dyn Link>, LinkError> {
        match (self.stand_in.get(), &self.maker) {
            (Some(stand_in), _) => self.choose(stand_in).await,
            (None, Maker::Dials(dialer)) => self.note(Slot::Usual, dialer.connect().await),
            (None, _) => {
                let (mut links, open) = (self.links.subscribe(), |it: &Links| it.usual.open());
                let _ = timeout(DIAL_TIMEOUT, links.wait_for(|it| open(it).is_some())).await;
                open(&links.borrow()).ok_or(LinkError::NoAnswer)
            }
        }
    }

    /// Keeps the path supplied, and calls `take` with each of its links, or with why a relay cannot be met. Returns
    /// when no more links can come.
    pub async fn follow(&self, mut take: impl FnMut(Result<Arc<dyn Link>, LinkError>)) {
        self.stand_in.get().into_iter().for_each(|stand_in| take(Ok(stand_in.link.clone())));
        let take = std::sync::Mutex::new(take);
        let take = |link| take.locked()(link);
        let tcp = OptionFuture::from(self.tcp.as_ref().map(|it| self.make(it, Slot::Tcp, take)));
        tokio::join!(self.make(&self.maker, Slot::Usual, take), tcp);
    }

    async fn make(
        &self,
        maker: &Maker,
        slot: Slot,
        take: impl Fn(Result<Arc<dyn Link>, LinkError>),
    ) {
        let mut backoff = Backoff::default();
        match maker {
            Maker::Dials(dialer) => {
                for knocks in 1.. {
                    if let Ok(link) = self.note(slot, dialer.connect().await) {
                        take(Ok(link.clone()));
                        link.closed().await;
                        backoff.reset();
                    }
                    backoff.wait().await;
                    if slot == Slot::Tcp {
                        let is_worth_it = |it: &Links| {
                            !it.usual.is_sound() && (knocks < MAX_KNOCKS || it.tcp.links_so_far > 0)
                        };
                        let _ = self.links.subscribe().wait_for(is_worth_it).await;
                    }
                }
            }
            Maker::Listens(listener) => {
                while let Some(link) = listener.accept().await {
                    take(self.note(slot, Ok(link)));
                }
            }
            Maker::Waits(waiter) => waiter.follow(take).await,
            Maker::Nothing(_) => {}
        }
    }

    fn note(
        &self,
        slot: Slot,
        link: Result<Arc<dyn Link>, LinkError>,
    ) -> Result<Arc<dyn Link>, LinkError> {
        self.links.send_modify(|links| {
            let newest = if slot == Slot::Tcp { &mut links.tcp } else { &mut links.usual };
            let is_known = |new| newest.link.as_ref().is_ok_and(|old| Arc::ptr_eq(old, new));
            newest.links_so_far += usize::from(link.as_ref().is_ok_and(|new| !is_known(new)));
            newest.link = link.clone();
        });
        link
    }

    async fn choose(&self, stand_in: &StandIn) -> Result<Arc<dyn Link>, LinkError> {
        let (mut is_chosen, is_sound) = (stand_in.is_chosen.lock().await, Links::is_sound);
        if *is_chosen && stand_in.link.is_open() {
            return Ok(stand_in.link.clone());
        }
        if !matches!(self.maker, Maker::Nothing(_)) {
            let _ = timeout(stand_in.wait, self.links.subscribe().wait_for(is_sound)).await;
        }
        let sound = stand_in.all_paths.iter().filter(|it| is_sound(&it.borrow())).count();
        let own = self.links.borrow().best().clone();
        *is_chosen = !own.is_sound() && sound < stand_in.needed && stand_in.link.is_open();
        if *is_chosen {
            return Ok(stand_in.link.clone());
        }
        own.open().ok_or_else(|| own.link.err().unwrap_or(LinkError::NoAnswer))
    }
}

impl Links {
    /// TCP where the path is short and clean, or where QUIC does not get through.
    fn best(&self) -> &Newest {
        let Self { usual, tcp } = self;
        // A path that has lost a TCP link is not clean.
        let suits_tcp =
            tcp.links_so_far == 1 && tcp.open().is_some_and(|it| it.stats().is_short_and_clean);
        let health = |it: &Newest| (it.is_sound(), it.open().is_some());
        if suits_tcp || health(tcp) > health(usual) { tcp } else { usual }
    }

    fn is_sound(&self) -> bool {
        self.best().is_sound()
    }
}

impl Default for Newest {
    fn default() -> Self {
        Self { link: Err(LinkError::NoAnswer), links_so_far: 0 }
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
