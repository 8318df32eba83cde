//! Turns files, folders and streams into blocks, and removes what has been delivered.

mod closed;
mod contents;
mod delta;
mod details;
mod excludes;
mod merge;
mod moves;
mod options;
mod packer;
mod pipe;
mod place;
mod pruning;
mod reading;
mod remove;
mod replies;
mod roots;
mod selection;
mod stream;
mod tree;
mod walk;

pub(crate) use closed::NotClosed;
pub(crate) use excludes::misplaced_patterns;
pub(crate) use options::{FileOptions, WalkOptions};
pub(crate) use packer::{Outlet, Packer, Progress};
pub(crate) use pipe::{EMPTY_STREAM, Pipe};
pub(crate) use place::{Cursor, SourcePlace};
pub(crate) use remove::{Kept, Ledger, Sent, restore_set_aside};
pub(crate) use roots::Roots;
pub(crate) use selection::Selection;
pub(crate) use stream::send_stream;
pub(crate) use tree::send_tree;
pub(crate) use walk::{Found, Origin, Walker};
