//! Turns files, folders and streams into blocks.

mod packer;
mod stream;
mod tree;
mod walk;

pub(crate) use packer::{Outlet, Packer};
pub(crate) use stream::send_stream;
pub(crate) use tree::send_tree;
pub(crate) use walk::{Excludes, Roots, Selection, Walker};
