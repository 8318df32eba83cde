//! A UDP forwarder that makes a loopback path as bad as a test wants.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::Site;

#[derive(Clone, Copy, Default)]
pub struct Conditions {
    pub loss: f64,
    pub delay: Duration,
    pub max_datagram: Option<usize>,
    pub bytes_per_second: Option<f64>,
}

#[derive(Default)]
struct State {
    conditions: Conditions,
    forwarded: usize,
    dropped: usize,
    sources: Vec<SocketAddr>,
    rebindings: usize,
}

/// It stops when it is dropped.
pub struct Forwarder(Arc<Mutex<State>>);

impl Forwarder {
    /// Puts a forwarder on each of a direct site's paths.
    pub fn on_all(site: &Site) -> Vec<Self> {
        (1..=site.paths as u16).map(|path| Self::on(site, path)).collect()
    }

    fn on(site: &Site, path: u16) -> Self {
        site.edit("keys/sender.toml", &format!(":{}", 4400 + path), &format!(":{}", 4600 + path));
        let (ip, front) = (site.ip, Arc::new(UdpSocket::bind((site.ip, 4600 + path)).unwrap()));
        let state = Arc::<Mutex<State>>::default();
        let (shared, mut backs) = (Arc::downgrade(&state), HashMap::new());
        let replies = front.clone();
        pump(front, shared.clone(), move |from, datagram| {
            let rebindings = shared.upgrade().map(|state| state.lock().unwrap().rebindings);
            let back: &Arc<UdpSocket> = backs.entry((from, rebindings)).or_insert_with(|| {
                let (back, replies) =
                    (Arc::new(UdpSocket::bind((ip, 0)).unwrap()), replies.clone());
                pump(back.clone(), shared.clone(), move |_, datagram| {
                    _ = replies.send_to(datagram, from)
                });
                shared.upgrade().inspect(|state| state.lock().unwrap().sources.push(from));
                back
            });
            let _ = back.send_to(datagram, (ip, 4400 + path));
        });
        Self(state)
    }

    pub fn set(&self, conditions: Conditions) {
        self.0.lock().unwrap().conditions = conditions;
    }

    pub fn cut(&self) {
        self.set(Conditions { loss: 1.0, ..Conditions::default() });
    }

    pub fn heal(&self) {
        self.set(Conditions::default());
    }

    /// Goes on from a new port, as a NAT does that has forgotten its mapping.
    pub fn rebind(&self) {
        self.0.lock().unwrap().rebindings += 1;
    }

    pub fn forwarded_bytes(&self) -> usize {
        self.0.lock().unwrap().forwarded
    }

    pub fn dropped(&self) -> usize {
        self.0.lock().unwrap().dropped
    }

    /// The sender's sockets. It makes a new one for each connection.
    pub fn sources(&self) -> Vec<SocketAddr> {
        self.0.lock().unwrap().sources.clone()
    }
}

/// Gives `deliver` what arrives at `socket`, as the conditions allow.
fn pump(
    socket: Arc<UdpSocket>,
    state: Weak<Mutex<State>>,
    mut deliver: impl FnMut(SocketAddr, &[u8]) + Send + 'static,
) {
    let (queue, due) = mpsc::channel::<(Instant, SocketAddr, Vec<u8>)>();
    thread::spawn(move || {
        for (at, from, datagram) in due {
            thread::sleep(at.saturating_duration_since(Instant::now()));
            deliver(from, &datagram);
        }
    });
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    thread::spawn(move || {
        let (mut buffer, mut rng, mut free_at) =
            (vec![0; 1 << 16], fastrand::Rng::with_seed(1), Instant::now());
        while state.strong_count() > 0 {
            let (Ok((len, from)), Some(state)) = (socket.recv_from(&mut buffer), state.upgrade())
            else {
                continue;
            };
            let (state, now) = (&mut *state.lock().unwrap(), Instant::now());
            let Conditions { loss, delay, max_datagram, bytes_per_second } = state.conditions;
            let is_full = free_at > now + Duration::from_millis(300);
            if is_full || rng.f64() < loss || max_datagram.is_some_and(|max| len > max) {
                state.dropped += 1;
                continue;
            }
            state.forwarded += len;
            free_at = free_at.max(now)
                + Duration::from_secs_f64(bytes_per_second.map_or(0.0, |rate| len as f64 / rate));
            let _ = queue.send((free_at + delay, from, buffer[..len].to_vec()));
        }
    });
}
