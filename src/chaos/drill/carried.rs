//! Sends a plan's own data to a receiver that only hashes it or sends it back.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep_until, timeout};

use super::compare::Delivery;
use super::datagrams;
use super::plan::{Cargo, Plan};
use super::rig::OnBlock;
use super::verdict::Run;
use crate::chaos::random::{noise, seeded};
use crate::config::Target;
use crate::runtime::Client;
use crate::session::{Event, Session};
use crate::transfer::{Files, Report};
use crate::tunnel::{Entrance, Stream};
use crate::wire::frame::Kind;
use crate::wire::handshake::{Purpose, Terms};
use crate::wire::piece::MAX_BONDED_BLOCK;
use crate::wire::receipt::Receipt;

/// How long a run waits for its links. Some attacks keep one from ever coming up.
pub(super) const CONNECTING: Duration = Duration::from_secs(1);
/// A connection's messages are long enough for the code's own attacks, and each waits for the last one's echo.
const MESSAGE: usize = 48 << 10;
const MESSAGE_GAP: Duration = Duration::from_millis(40);
const PROGRESS_GAP: Duration = Duration::from_millis(100);
const FEWEST_MESSAGES: u32 = 25;

/// What came back through a tunnel.
#[derive(Default)]
pub(super) struct Echo {
    pub delivery: Delivery,
    pub longest_delay: Duration,
    pub failure: Option<String>,
}

impl Plan {
    fn messages(&self) -> u32 {
        (self.span().unwrap_or_default().div_duration_f64(MESSAGE_GAP) as u32).max(FEWEST_MESSAGES)
    }

    pub(super) fn connection_len(&self) -> u64 {
        u64::from(self.messages()) * MESSAGE as u64
    }
}

/// The run lacks what only the proxy knows.
pub(crate) async fn carry(plan: Plan, client: &Arc<Client>, on_block: &OnBlock) -> io::Result<Run> {
    let _ = timeout(CONNECTING, client.connect_all()).await;
    match plan.cargo {
        Cargo::Files => Ok(send_blocks(plan, client, on_block).await),
        Cargo::Tunnel | Cargo::Udp => use_tunnel(plan, client, on_block).await,
    }
}

async fn send_blocks(plan: Plan, client: &Client, on_block: &OnBlock) -> Run {
    let usual = Terms::new(client.params, plan.timeout);
    let session =
        client.dial::<Files>(Terms { purpose: Purpose::Drill, is_bonded: plan.bond, ..usual });
    let (source_len, block_len) =
        (plan.source_len(), if plan.bond { MAX_BONDED_BLOCK } else { plan.code.block_len() });
    let (mut hasher, mut rng) = (blake3::Hasher::new(), seeded(&[plan.seed]));
    let sending = async {
        while let Some((number, keys)) =
            session.when(Event::RoomForBlock, |it, _| it.reserve()).await
        {
            let len = block_len.min((source_len - hasher.count()) as usize);
            let block = noise(&mut rng, len).to_vec();
            hasher.update(&block);
            let (kind, block) =
                if len == 0 { (Kind::Metadata, vec![0]) } else { (Kind::Data, block) };
            let sealed = keys.seal(plan.code, number, kind, block);
            session.update(|it, now| it.push(sealed, now));
            if len == 0 {
                break;
            }
        }
    };
    let following = async {
        let (mut shown, mut has_ended) = (0, false);
        while !has_ended {
            has_ended = timeout(PROGRESS_GAP, session.until(Event::Ended)).await.is_ok();
            let confirmed =
                session.look(Session::confirmed).saturating_mul(block_len as u64).min(source_len);
            on_block(confirmed.saturating_sub(std::mem::replace(&mut shown, confirmed)) as usize);
        }
    };
    session.observe(&mut client.monitor.drill(), async { tokio::join!(sending, following) }).await;
    let receipt = match session.look(|it| it.ending().cloned()) {
        Some(Ok(receipt)) => receipt,
        ending => Receipt::failed(
            &ending.and_then(Result::err).map(|it| it.to_string()).unwrap_or_default(),
        ),
    };
    let report = Report::new(&session, receipt);
    session.say_farewell().await;
    let delivery = Delivery::by_hash(source_len, hasher.finalize().into(), &report.receipt);
    Run::seen_by_sender(plan, report, delivery, session.look(Session::is_established))
}

async fn use_tunnel(plan: Plan, client: &Arc<Client>, on_block: &OnBlock) -> io::Result<Run> {
    let terms = Terms::tunnel(client.params, plan.timeout, plan.bond);
    let entrance = Arc::new(Entrance::new(client.clone(), terms));
    let tunnel = entrance.tunnel();
    let Echo { delivery, longest_delay, failure } = match plan.cargo {
        Cargo::Udp => datagrams::carry(&plan, &entrance, &**on_block).await?,
        _ => converse(&plan, &entrance, on_block).await,
    };
    let receipt = failure.map(|why| Receipt::failed(&why)).unwrap_or_default();
    let report = Report::new(&tunnel.driver, receipt);
    entrance.close(Duration::ZERO).await;
    let run =
        Run::seen_by_sender(plan, report, delivery, tunnel.driver.look(Session::is_established));
    Ok(Run { longest_delay: Some(longest_delay), ..run })
}

/// A connection may be reset, but it must never end cleanly before its end, or go on after it.
async fn converse(plan: &Plan, entrance: &Entrance, on_block: &OnBlock) -> Echo {
    let (mut echo, mut returned, source_len) = (Echo::default(), 0, plan.connection_len());
    let talking = async {
        let opened = entrance.open(&Target::echo(false).to_string(), true).await;
        let mut stream = Stream::new(&entrance.tunnel(), opened.map_err(io::Error::other)?);
        let (start, mut back) = (tokio::time::Instant::now(), vec![0; MESSAGE]);
        for number in 0..plan.messages() {
            sleep_until(start + MESSAGE_GAP * number).await;
            let (message, sent_at) =
                (noise(&mut seeded(&[plan.seed, number.into()]), MESSAGE), Instant::now());
            stream.write_all(&message).await?;
            stream.read_exact(&mut back).await?;
            echo.longest_delay = echo.longest_delay.max(sent_at.elapsed());
            echo.delivery.wrong_bytes +=
                back.iter().zip(&message[..]).filter(|(a, b)| a != b).count() as u64;
            returned += MESSAGE as u64;
            on_block(MESSAGE);
        }
        stream.shutdown().await?;
        echo.delivery.wrong_bytes += stream.read(&mut back).await? as u64;
        io::Result::Ok(())
    };
    match talking.await {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            echo.delivery.wrong_bytes += source_len - returned
        }
        outcome => echo.failure = outcome.err().map(|it| it.to_string()),
    }
    echo.delivery.gaps.extend((returned < source_len).then_some(returned..source_len));
    Echo {
        delivery: Delivery { source_len, is_named: returned == source_len, ..echo.delivery },
        ..echo
    }
}
