//! The open links of one path's senders. They share a number of places and a budget of memory.

use std::sync::{Arc, Mutex, Weak};

use super::error::LinkError;
use super::interface::Link;
use super::keys::PublicKey;
use crate::sync::Lock;

const MAX_LINKS: usize = 256;
/// A link may hold this many unread bytes, divided by the number of open links.
const SHARED_UNREAD: u32 = 128 << 20;

/// Dropping the crowd closes its links.
#[derive(Default)]
pub(super) struct Crowd(Mutex<Vec<Member>>);

struct Member {
    link: Weak<dyn Link>,
    key: PublicKey,
    takes_a_place: bool,
}

impl Crowd {
    /// Adds `link`, or closes it. In a full crowd the key with the most links gives up its newest.
    pub fn admit(&self, link: &Arc<dyn Link>, takes_a_place: bool) -> bool {
        let (mut members, key) = (self.0.locked(), link.key());
        members.retain(|it| it.link.upgrade().is_some_and(|link| link.is_open()));
        let placed = || members.iter().enumerate().filter(|(_, it)| it.takes_a_place);
        if takes_a_place && placed().count() >= MAX_LINKS {
            let count = |key| placed().filter(|(_, it)| it.key == key).count();
            let greediest = placed().map(|(index, it)| (count(it.key), index)).max();
            let full =
                LinkError::Closed(format!("the other end has {MAX_LINKS} connections already"));
            match greediest.filter(|(most, _)| *most > count(key) + 1) {
                Some((_, index)) => members.remove(index).close(&full),
                None => {
                    link.close(&full);
                    return false;
                }
            }
        }
        members.push(Member { link: Arc::downgrade(link), key, takes_a_place });
        let share = SHARED_UNREAD / members.len() as u32;
        members.iter().filter_map(|it| it.link.upgrade()).for_each(|it| it.limit_unread(share));
        true
    }

    pub fn close_unless(&self, is_pinned: impl Fn(&PublicKey) -> bool) {
        let members = self.0.locked();
        members
            .iter()
            .filter(|it| !is_pinned(&it.key))
            .for_each(|it| it.close(&LinkError::unpinned()));
    }
}

impl Member {
    fn close(&self, why: &LinkError) {
        self.link.upgrade().inspect(|link| link.close(why));
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.0.locked().iter().for_each(|it| it.close(&LinkError::Closed(String::new())));
    }
}
