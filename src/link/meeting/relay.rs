//! The relay's part in a meeting: it hands each of the receiver's links to a sender that waits for one.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::{FromReceiver, FromRelay, hear, keys_of, say};
use crate::link::error::LinkError;
use crate::link::interface::Link;
use crate::link::keys::PublicKey;
use crate::link::stream::Stream;
use crate::sync::Lock;

/// How long a sender waits for its link. The receiver's command may have to log in first.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a sender waits for a receiver that is not there.
const ABSENCE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Meeting(Mutex<State>);

#[derive(Default)]
struct State {
    /// The senders that wait for a link. The relay's limit on links bounds their number.
    queue: VecDeque<(PublicKey, oneshot::Sender<Arc<dyn Link>>)>,
    /// The waiting link, and the way to make calls on it.
    waiting: Option<(Arc<dyn Link>, mpsc::UnboundedSender<()>)>,
}

impl State {
    fn calls(&self) -> Option<&mpsc::UnboundedSender<()>> {
        let is_alive = |(link, calls): &&(Arc<dyn Link>, mpsc::UnboundedSender<()>)| {
            link.is_open() && !calls.is_closed()
        };
        self.waiting.as_ref().filter(is_alive).map(|(_, calls)| calls)
    }
}

impl Meeting {
    pub fn has_receiver(&self) -> bool {
        self.0.locked().calls().is_some()
    }

    /// A new link to the receiver, for the streams of `sender`.
    pub async fn connect(&self, sender: PublicKey) -> Result<Arc<dyn Link>, LinkError> {
        let (give, given) = oneshot::channel();
        let is_called = {
            let mut state = self.0.locked();
            state.queue.retain(|(_, give)| !give.is_closed());
            state.queue.push_back((sender, give));
            state.calls().is_some_and(|calls| calls.send(()).is_ok())
        };
        let given = timeout(if is_called { CALL_TIMEOUT } else { ABSENCE_TIMEOUT }, given).await;
        given.ok().and_then(Result::ok).ok_or_else(LinkError::no_receiver)
    }

    /// Puts a new link of the receiver's to use. If it becomes the waiting link, this runs until it ends, and gives
    /// `on_senders` each list of senders. Returns why a waiting link has ended.
    pub async fn take(
        &self,
        link: Arc<dyn Link>,
        on_senders: impl FnMut(Vec<PublicKey>),
    ) -> Result<(), LinkError> {
        let mut stream = link.open().await?;
        let next = {
            let mut state = self.0.locked();
            state.queue.retain(|(_, give)| !give.is_closed());
            // Only a waiting link shows that the list of senders is the receiver's newest.
            state.calls().is_some().then(|| state.queue.pop_front()).flatten()
        };
        let Some((sender, give)) = next else { return self.wait(link, stream, on_senders).await };
        say(&mut stream.writer, &FromRelay::Serve(sender.into())).await?;
        let _ = give.send(link);
        Ok(())
    }

    async fn wait(
        &self,
        link: Arc<dyn Link>,
        Stream { mut writer, mut reader }: Stream,
        mut on_senders: impl FnMut(Vec<PublicKey>),
    ) -> Result<(), LinkError> {
        say(&mut writer, &FromRelay::Wait).await?;
        let (calls, mut to_make) = mpsc::unbounded_channel();
        let listening = async {
            let mut calls = Some(calls);
            loop {
                let FromReceiver::Senders(list) = hear(&mut reader).await? else { continue };
                if let Some(calls) = calls.take() {
                    self.replace_waiting(link.clone(), calls);
                }
                on_senders(keys_of(list));
            }
        };
        let calling = async {
            while to_make.recv().await.is_some() {
                say(&mut writer, &FromRelay::Call).await?;
            }
            Ok(())
        };
        let ended = tokio::select! { biased; ended = calling => ended, ended = listening => ended };
        link.close(&LinkError::Closed(
            "a newer link of the receiver waits in its place".to_owned(),
        ));
        ended
    }

    /// Calls again for each sender in the queue, since the old link may have died with their calls in it.
    fn replace_waiting(&self, link: Arc<dyn Link>, calls: mpsc::UnboundedSender<()>) {
        let mut state = self.0.locked();
        state.queue.iter().for_each(|_| _ = calls.send(()));
        state.waiting = Some((link, calls));
    }
}
