//! Gives a drill's path the rate, delay and loss of a real network.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::link::Tuning;
use crate::link::shape::{Bottleneck, Shape};

/// Longer than any datagram that a link passes, so that a datagram cut short by this buffer is dropped too.
const READ_BUFFER: usize = 2048;

/// A shaped link. Datagrams sent to `address` come out at the far end, and replies come back, until
/// the `Shaper` is dropped.
pub(super) struct Shaper {
    pub address: SocketAddr,
    _task: AbortOnDropHandle<io::Result<()>>,
}

/// A datagram on its way: its bytes, the socket to send them from, and the address to send them to.
struct Datagram {
    bytes: Vec<u8>,
    from: Arc<UdpSocket>,
    to: SocketAddr,
}

impl Shaper {
    pub fn to(far_end: SocketAddr, shape: Shape, seed: u64) -> io::Result<Self> {
        let entrance = bind()?;
        let address = entrance.local_addr()?;
        let task = tokio::spawn(serve(entrance, far_end, shape, seed));
        Ok(Self { address, _task: AbortOnDropHandle::new(task) })
    }
}

fn bind() -> io::Result<Arc<UdpSocket>> {
    let socket = std::net::UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.set_nonblocking(true)?;
    socket2::SockRef::from(&socket)
        .set_recv_buffer_size(Tuning::default().socket_buffer as usize)?;
    UdpSocket::from_std(socket).map(Arc::new)
}

/// Forwards datagrams both ways. Each caller gets its own exit socket, so that the far end can tell
/// callers apart.
async fn serve(
    entrance: Arc<UdpSocket>,
    far_end: SocketAddr,
    shape: Shape,
    seed: u64,
) -> io::Result<()> {
    let (mut tasks, mut exits) = (JoinSet::new(), HashMap::new());
    let [outward, inward] = [seed, !seed].map(|seed| {
        let (datagrams, offered) = mpsc::unbounded_channel();
        tasks.spawn(carry(offered, Bottleneck::new(shape, seed, Instant::now())));
        datagrams
    });
    let mut buffer = [0; READ_BUFFER];
    loop {
        let (len, caller) = entrance.recv_from(&mut buffer).await?;
        let exit = match exits.entry(caller) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let exit = new.insert(bind()?);
                tasks.spawn(bring_back(exit.clone(), entrance.clone(), caller, inward.clone()));
                exit
            }
        };
        let _ = outward.send(Datagram {
            bytes: buffer[..len].to_vec(),
            from: exit.clone(),
            to: far_end,
        });
    }
}

async fn bring_back(
    exit: Arc<UdpSocket>,
    entrance: Arc<UdpSocket>,
    caller: SocketAddr,
    inward: mpsc::UnboundedSender<Datagram>,
) {
    let mut buffer = [0; READ_BUFFER];
    while let Ok(len) = exit.recv(&mut buffer).await {
        let _ = inward.send(Datagram {
            bytes: buffer[..len].to_vec(),
            from: entrance.clone(),
            to: caller,
        });
    }
}

/// Carries one direction's datagrams through `router`, which bounds how many are on the way.
async fn carry(mut offered: mpsc::UnboundedReceiver<Datagram>, mut router: Bottleneck) {
    let (passed, mut on_the_way) = mpsc::unbounded_channel();
    let admit = async move {
        while let Some(datagram) = offered.recv().await {
            if let Some(due) = router.offer(datagram.bytes.len(), Instant::now()) {
                let _ = passed.send((due, datagram));
            }
        }
    };
    let deliver = async {
        while let Some((due, Datagram { bytes, from, to })) = on_the_way.recv().await {
            if due > Instant::now() {
                tokio::time::sleep_until(due.into()).await;
            }
            let _ = from.send_to(&bytes, to).await;
        }
    };
    tokio::join!(admit, deliver);
}
