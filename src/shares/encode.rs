//! From a source to N shares, in one pass.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::format::{Attributes, Coding, Facts, PLAIN_VERSION, Summary, VERSION};
use super::key::Key;
use super::writer::ShareWriter;
use super::{Progress, ShareError, advance, share_file};
use crate::code::{Code, MAX_PATHS};
use crate::files::access::plain_mode_of;
use crate::files::outputs::open_input;
use crate::files::source::Pipe;
use crate::sys::make_folders;

/// A file or a stream to encode.
pub(crate) struct Source {
    name: PathBuf,
    input: Input,
}

enum Input {
    /// A regular file, and how it was when it was opened.
    File(File, Metadata),
    Pipe(Pipe),
}

/// How to encode, and where to.
pub(crate) struct Encoding<'a> {
    pub code: Code,
    pub pure: bool,
    pub dir: &'a Path,
    /// Whether shares that are already in `dir` may be replaced.
    pub replace: bool,
}

pub(crate) struct Encoded {
    pub bytes: u64,
    pub share_bytes: u64,
    pub hash: blake3::Hash,
}

impl Source {
    /// `-` is standard input.
    pub fn open(name: &Path) -> Result<Self, ShareError> {
        let file = open_input(name);
        let name = if name == Path::new("-") { "standard input".into() } else { name.to_owned() };
        let file = file.map_err(ShareError::opening(&name))?;
        let opened = file.metadata().map_err(ShareError::reading(&name))?;
        let input = match () {
            () if opened.is_dir() => return Err(ShareError::SourceIsFolder(name)),
            () if opened.is_file() => Input::File(file, opened),
            () => Input::Pipe(file.into()),
        };
        Ok(Self { name, input })
    }

    /// The output of a shell script, which counts only if no command in it fails.
    pub fn from_command(script: &OsStr) -> Result<Self, ShareError> {
        let name = PathBuf::from("the source");
        let input = Input::Pipe(Pipe::from_command(script).map_err(ShareError::opening(&name))?);
        Ok(Self { name, input })
    }

    /// The source's length, unless the source is a stream.
    pub fn known_len(&self) -> Option<u64> {
        if let Input::File(_, opened) = &self.input { Some(opened.len()) } else { None }
    }

    /// Reads `len` bytes, or fewer at the end.
    fn read_block(&mut self, len: usize) -> Result<Vec<u8>, ShareError> {
        let input: &mut dyn Read = match &mut self.input {
            Input::File(file, _) => file,
            Input::Pipe(pipe) => pipe,
        };
        let mut block = Vec::with_capacity(len);
        let read = input.take(len as u64).read_to_end(&mut block);
        read.map(|_| block).map_err(ShareError::reading(&self.name))
    }

    /// The source's attributes. Call this after the last read: it fails if a file has changed since
    /// it was opened.
    fn attributes(&self) -> Result<Attributes, ShareError> {
        let Input::File(file, opened) = &self.input else { return Ok(Attributes::private()) };
        let state = |file: &Metadata| (file.len(), (file.mtime(), file.mtime_nsec() as u32));
        let now = file.metadata().map_err(ShareError::reading(&self.name))?;
        match state(&now) == state(opened) {
            true => Ok(Attributes {
                mode: plain_mode_of(file).map_err(ShareError::reading(&self.name))?,
                modified: state(&now).1,
            }),
            false => Err(ShareError::SourceChanged(self.name.clone())),
        }
    }
}

impl Encoding<'_> {
    pub fn run(&self, mut source: Source, progress: Progress<'_>) -> Result<Encoded, ShareError> {
        let params = self.code.params();
        let exists = |path: &usize| share_file(self.dir, *path).symlink_metadata().is_ok();
        let old: Vec<usize> = (0..MAX_PATHS).filter(exists).collect();
        if let Some(&path) = old.first().filter(|_| !self.replace) {
            return Err(ShareError::SharesExist(share_file(self.dir, path)));
        }
        make_folders(self.dir).map_err(ShareError::writing(self.dir))?;

        let key = Key::random(params).map_err(ShareError::Random)?;
        let (id, full) = (key.id(), self.code.layout(self.code.block_len()));
        let (version, key) = if self.pure { (PLAIN_VERSION, None) } else { (VERSION, Some(&key)) };
        let coding = Coding { version, params, pure: self.pure, id, full };
        let mut writer = ShareWriter::create(self.dir, &coding, key, params.all_paths())?;
        writer.check_room(source.known_len().unwrap_or(0))?;
        let mut hasher = blake3::Hasher::new();
        let rest = loop {
            let block = source.read_block(coding.block_len())?;
            hasher.update(&block);
            if block.len() < coding.block_len() {
                let rest = self.code.layout(block.len());
                if !block.is_empty() || hasher.count() == 0 && coding.is_secret() {
                    writer.push(&rest, block)?;
                }
                break rest;
            }
            writer.push(&coding.full, block)?;
            advance(progress, hasher.count())?;
        };

        let (len, hash, attributes) = (hasher.count(), hasher.finalize(), source.attributes()?);
        let is_doubted =
            !old.is_empty() && matches!(&source.input, Input::Pipe(it) if !it.is_vouched_for());
        if len == 0 && is_doubted {
            return Err(ShareError::EmptyStream(self.dir.to_owned()));
        }
        let summary = Summary {
            coding: coding.clone(),
            len,
            facts: Facts { hash, attributes }.seal(key),
            rest,
        };
        writer.seal(&summary, attributes.mode)?;
        // Ctrl-C also ends whatever feeds a pipe, and that must not pass for the end of the source.
        advance(progress, len)?;
        if is_doubted {
            self.keep_as_previous(&old)?;
        }
        writer.commit()?;
        for name in old.iter().filter(|&&p| p >= params.paths()).map(|&p| share_file(self.dir, p)) {
            fs::remove_file(&name).map_err(ShareError::writing(&name))?;
        }
        let share_bytes = (0..params.paths()).map(|path| summary.share_len(path) as u64).sum();
        Ok(Encoded { bytes: len, share_bytes, hash })
    }

    /// A bare pipe may have been cut short, so the shares that it replaces stay in a folder beside the new ones.
    fn keep_as_previous(&self, old: &[usize]) -> Result<(), ShareError> {
        let previous = self.dir.join("shares.vpec-previous");
        make_folders(&previous).map_err(ShareError::writing(&previous))?;
        (0..MAX_PATHS).for_each(|path| drop(fs::remove_file(share_file(&previous, path))));
        old.iter().try_for_each(|&path| {
            let (name, kept) = (share_file(self.dir, path), share_file(&previous, path));
            let linked = match name.read_link() {
                Ok(target) => std::os::unix::fs::symlink(Path::new("..").join(target), &kept),
                Err(_) => fs::hard_link(&name, &kept).or_else(|_| fs::rename(&name, &kept)),
            };
            linked.map_err(ShareError::writing(&kept))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow;
    use std::time::SystemTime;

    use super::*;
    use crate::code::Params;

    #[test]
    fn a_source_that_shrinks_or_is_rewritten_leaves_no_shares() {
        for len in [1000, 2 << 20] {
            let root = tempfile::tempdir().unwrap();
            let (name, dir) = (root.path().join("source"), &root.path().join("shares"));
            fs::write(&name, vec![1; 2 << 20]).unwrap();
            File::open(&name).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
            let code = Code::polytope(Params::new(3, 1).unwrap());
            let rewrite = |_| {
                fs::write(&name, vec![2; len]).unwrap();
                ControlFlow::Continue(())
            };
            let encoding = Encoding { code, pure: false, dir, replace: false };
            let result = encoding.run(Source::open(&name).unwrap(), &rewrite);
            assert!(matches!(result, Err(ShareError::SourceChanged(_))));
            assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
        }
    }
}
