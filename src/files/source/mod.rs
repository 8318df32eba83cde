//! Turns files, folders and streams into blocks, and removes what has been delivered.

mod closed;
mod contents;
mod excludes;
mod packer;
mod pipe;
mod place;
mod remove;
mod replies;
mod roots;
mod stream;
mod sys;
mod tree;
mod walk;

pub(crate) use closed::NotClosed;
pub(crate) use excludes::{Excludes, misplaced_patterns};
pub(crate) use packer::{Outlet, Packer, Progress};
pub(crate) use pipe::Pipe;
pub(crate) use place::{Cursor, Place};
pub(crate) use remove::{Kept, Ledger, Sent, restore_set_aside};
pub(crate) use roots::Roots;
pub(crate) use stream::send_stream;
pub(crate) use sys::{notice_interrupts, release_interrupts};
pub(crate) use tree::{FileOptions, send_tree};
pub(crate) use walk::{Origin, Selection, Walker};
