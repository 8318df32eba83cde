//! Sends a pipe or a socket as one file of unknown size.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Duration, SystemTime};

use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::{Outlet, Packer};
use crate::files::Stopped;
use crate::wire::records::{Attributes, Entry, Record};

/// A producer that is quiet for this long has paused, and its short block goes out.
const PAUSE: Duration = Duration::from_millis(1);
/// How often an idle stream looks whether the transfer has ended.
const IDLE: Duration = Duration::from_millis(200);

/// After an error from `input` nothing marks the end, so the stream cannot look complete.
pub(crate) fn send_stream(
    input: BorrowedFd<'_>,
    name: &[u8],
    mut packer: Packer<impl Outlet>,
) -> Result<io::Result<()>, Stopped> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let attributes = Attributes {
        mode: new_file_mode(),
        seconds: now.as_secs() as i64,
        nanoseconds: now.subsec_nanos(),
    };
    packer.record(&Record::List(Entry::File { name: name.to_vec(), size: 0, crowded: false }))?;
    packer.record(&Record::Begin { size: None, attributes })?;
    loop {
        let wait = if packer.is_empty() { IDLE } else { PAUSE };
        let read = wait_for_input(input, wait).and_then(|()| {
            packer.read(u64::MAX, |block| rustix::io::read(input, spare_capacity(block)).map(drop))
        });
        match read {
            Ok(0) => break,
            Ok(_) => packer.flush_if_due()?,
            Err(Errno::AGAIN | Errno::INTR) => {
                packer.flush()?;
                packer.outlet.replies(false)?;
            }
            Err(error) => return packer.flush().map(|()| Err(error.into())),
        }
    }
    packer.record(&Record::Close)?;
    packer.end().map(Ok)
}

/// The mode that a shell would give the stream in a file. Only `/proc` tells the umask without
/// changing it.
fn new_file_mode() -> u32 {
    let status = std::fs::read("/proc/self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let umask = status.lines().find_map(|line| line.strip_prefix("Umask:"));
    0o666 & !umask.and_then(|mask| u32::from_str_radix(mask.trim(), 8).ok()).unwrap_or(0o077)
}

fn wait_for_input(input: BorrowedFd<'_>, wait: Duration) -> Result<(), Errno> {
    let timeout = Timespec { tv_sec: 0, tv_nsec: wait.subsec_nanos().into() };
    match poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&timeout))? {
        0 => Err(Errno::AGAIN),
        _ => Ok(()),
    }
}
