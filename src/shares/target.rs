//! Where decoded bytes go: a file, its partial twin and map, or a stream.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Timespec, makedev};

use super::format::Attributes;
use super::{Progress, ShareError, advance};
use crate::code::Decoded;
use crate::files::map::{FIRST_LINE, MAP_SUFFIX, MapWriter, PARTIAL_SUFFIX};
use crate::files::outputs::open_stream;
use crate::sys::{self, Blocking, Room, Staged, folder_of};

/// The most bytes of a name to keep, which leaves room for a number and a suffix within 255 bytes.
const SHORTENED_NAME_LEN: usize = 200;
const MAX_PARTIAL_NAMES: usize = 1000;
/// A long stretch of zeros goes to a stream in steps of this size, between which the work can be stopped.
const ZEROS_STEP: u64 = 1 << 20;

pub(crate) struct Target {
    name: PathBuf,
    data: Sink,
    position: u64,
    room: Option<Room>,
    /// The map that goes beside a partial file. A stream has none.
    own_map: Option<MapWriter<Sink>>,
    /// The map that the user asked for.
    named_map: Option<(PathBuf, MapWriter<Sink>)>,
}

/// The names of an incomplete file and of its map.
pub(crate) struct Partial {
    pub file: PathBuf,
    pub map: PathBuf,
}

enum Sink {
    Staged(Staged),
    /// A pipe or a device, which must be written to and not replaced.
    Stream(Blocking<File>),
    /// `/dev/null`, for which zeros need not be made.
    Null,
}

impl Target {
    pub fn create(name: &Path, map: Option<&Path>) -> Result<Self, ShareError> {
        let place = |name: &Path| {
            (folder_of(name).canonicalize().ok(), name.file_name().map(OsStr::to_owned))
        };
        if map.is_some_and(|map| place(map) == place(name)) {
            return Err(ShareError::TargetInUse(name.into()));
        }
        let new_map = |name| MapWriter::new(Sink::create(name)?).map_err(ShareError::writing(name));
        let data = Sink::create(name)?;
        let own_map = matches!(data, Sink::Staged(_)).then(|| new_map(name)).transpose()?;
        let named_map = map.map(|map| Ok((map.to_owned(), new_map(map)?))).transpose()?;
        Ok(Self { name: name.into(), data, position: 0, room: None, own_map, named_map })
    }

    /// Whether the bytes go to a reader, which may keep a write waiting for ever.
    pub fn is_stream(&self) -> bool {
        matches!(self.data, Sink::Stream(_))
    }

    /// Starts watching the disk's room for the `len` bytes to come, any of which may turn out to be holes.
    pub(super) fn expect(&mut self, len: u64) {
        self.room = Some(Room::new(len, None));
    }

    pub(super) fn push(
        &mut self,
        Decoded { block, erased, .. }: &Decoded,
    ) -> Result<(), ShareError> {
        let written = match block.iter().all(|&byte| byte == 0) {
            true => self.data.write_zeros(block.len() as u64),
            false => self.check_room(block.len() as u64).and_then(|()| self.data.write_all(block)),
        };
        self.position += block.len() as u64;
        written.map_err(ShareError::writing(&self.name))?;
        self.each_map(|map| map.push_block(block.len(), erased))
    }

    fn check_room(&mut self, len: u64) -> io::Result<()> {
        match (&self.data, &mut self.room) {
            (Sink::Staged(staged), Some(room)) => room.check(staged.file(), self.position, len),
            _ => Ok(()),
        }
    }

    pub(super) fn push_erased(
        &mut self,
        len: u64,
        progress: Progress<'_>,
    ) -> Result<(), ShareError> {
        let longest = if self.is_stream() { ZEROS_STEP } else { len };
        let end = self.position + len;
        while self.position < end {
            let step = longest.min(end - self.position);
            self.data.write_zeros(step).map_err(ShareError::writing(&self.name))?;
            self.position += step;
            advance(progress, self.position)?;
        }
        self.each_map(|map| map.push(len, false))
    }

    fn each_map(
        &mut self,
        push: impl Fn(&mut MapWriter<Sink>) -> io::Result<()>,
    ) -> Result<(), ShareError> {
        let own = self.own_map.iter_mut().map(|map| (&self.name, map));
        let named = self.named_map.iter_mut().map(|(name, map)| (&*name, map));
        own.chain(named).try_for_each(|(name, map)| push(map).map_err(ShareError::writing(name)))
    }

    /// Gives the file its name if it is `whole`, and otherwise a partial file's.
    pub(super) fn finish(
        self,
        attributes: Attributes,
        whole: bool,
    ) -> Result<Option<Partial>, ShareError> {
        let Self { name, data, own_map, named_map, .. } = self;
        let working_mode = attributes.mode & 0o666 | 0o600;
        let partial = match own_map {
            None => data.commit(&name, 0).map(|()| None).map_err(ShareError::writing(&name))?,
            Some(_) if whole => {
                data.set_modified(attributes).map_err(ShareError::writing(&name))?;
                data.commit(&name, attributes.mode).map_err(ShareError::writing(&name))?;
                Partial::remove_earlier(&name);
                None
            }
            Some(map) => {
                let map = map.finish().map_err(ShareError::writing(&name))?;
                let is_repeat = |earlier: &Partial| {
                    earlier.is_ours()
                        && map.is_same_as(&earlier.map)
                        && data.is_same_as(&earlier.file)
                };
                let partial =
                    Partial::choose(&name, is_repeat).map_err(ShareError::writing(&name))?;
                // An earlier map must never stand beside the new bytes.
                let _ = fs::remove_file(&partial.map);
                data.commit(&partial.file, working_mode)
                    .map_err(ShareError::writing(&partial.file))?;
                map.commit(&partial.map, working_mode)
                    .map_err(ShareError::writing(&partial.map))?;
                Some(partial)
            }
        };
        if let Some((name, map)) = named_map {
            let committed = map.finish().and_then(|sink| sink.commit(&name, working_mode));
            committed.map_err(ShareError::writing(&name))?;
        }
        Ok(partial)
    }
}

impl Partial {
    /// The usual names for a partial file and its map, or numbered names where the usual ones are too long or
    /// hold other contents. An earlier run may have saved bytes that this run could not.
    fn choose(name: &Path, is_repeat: impl Fn(&Self) -> bool) -> io::Result<Self> {
        let stem = name.file_name().unwrap_or_default().as_bytes();
        let short = match str::from_utf8(stem) {
            Ok(text) => &stem[..text.floor_char_boundary(SHORTENED_NAME_LEN)],
            Err(_) => &stem[..stem.len().min(SHORTENED_NAME_LEN)],
        };
        let numbered = (1..MAX_PARTIAL_NAMES).map(|number| {
            name.with_file_name(joined(OsStr::from_bytes(short), &format!(".{number}")))
        });
        let mut choices = [name.to_owned()].into_iter().chain(numbered).map(|name| Self::of(&name));
        let taken = || io::Error::other("no name is free for a partial file");
        choices.find(|choice| choice.is_free() || is_repeat(choice)).ok_or_else(taken)
    }

    fn remove_earlier(name: &Path) {
        let earlier = Self::of(name);
        if earlier.is_ours() {
            let _ = fs::remove_file(earlier.file).and_then(|()| fs::remove_file(earlier.map));
        }
    }

    fn of(name: &Path) -> Self {
        let with = |suffix| joined(name.as_os_str(), suffix).into();
        Self { file: with(PARTIAL_SUFFIX), map: with(MAP_SUFFIX) }
    }

    fn is_free(&self) -> bool {
        let is_free = |name: &Path| {
            name.symlink_metadata().is_err_and(|e| e.kind() == io::ErrorKind::NotFound)
        };
        is_free(&self.file) && is_free(&self.map)
    }

    fn is_ours(&self) -> bool {
        let is_file = |name: &Path| name.symlink_metadata().is_ok_and(|file| file.is_file());
        let mut start = [0; FIRST_LINE.len()];
        is_file(&self.file)
            && is_file(&self.map)
            && File::open(&self.map).and_then(|mut map| map.read_exact(&mut start)).is_ok()
            && start == FIRST_LINE.as_bytes()
    }
}

fn joined(name: &OsStr, suffix: &str) -> OsString {
    [name, suffix.as_ref()].into_iter().collect()
}

impl Sink {
    fn create(name: &Path) -> Result<Self, ShareError> {
        if name.is_dir() || name.as_os_str().as_bytes().ends_with(b"/") {
            return Err(ShareError::TargetIsFolder(name.into()));
        }
        let stream = open_stream(name).map_err(ShareError::writing(name))?;
        let sink = stream.map_or_else(|| Staged::beside(name).map(Self::Staged), Self::stream);
        sink.map_err(ShareError::writing(name))
    }

    fn stream(stream: File) -> io::Result<Self> {
        let found = stream.metadata()?;
        let is_null = found.file_type().is_char_device() && found.rdev() == makedev(1, 3);
        Ok(if is_null { Self::Null } else { Self::Stream(Blocking(stream)) })
    }

    /// Whether `other` holds exactly what was written here.
    fn is_same_as(&self, other: &Path) -> bool {
        let hash = |name: &Path| {
            blake3::Hasher::new()
                .update_reader(File::open(name).ok()?)
                .ok()
                .map(|all| all.finalize())
        };
        let Self::Staged(staged) = self else { return false };
        hash(staged.path()).is_some_and(|ours| Some(ours) == hash(other))
    }

    /// In a file, this leaves a hole.
    fn write_zeros(&mut self, len: u64) -> io::Result<()> {
        match self {
            Self::Null => Ok(()),
            Self::Stream(stream) => io::copy(&mut io::repeat(0).take(len), stream).map(drop),
            Self::Staged(staged) => staged.skip(len),
        }
    }

    fn set_modified(&self, attributes: Attributes) -> io::Result<()> {
        let (Self::Staged(staged), (tv_sec, nanos)) = (self, attributes.modified) else {
            return Ok(());
        };
        staged.set_modified(Timespec { tv_sec, tv_nsec: nanos.into() })
    }

    fn commit(self, name: &Path, mode: u32) -> io::Result<()> {
        match self {
            Self::Staged(staged) => {
                staged.set_mode(mode)?;
                staged.sync()?;
                staged.commit(name)
            }
            Self::Stream(Blocking(stream)) => sys::sync_stream(&stream, name),
            Self::Null => Ok(()),
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Staged(staged) => staged.write(bytes),
            Self::Stream(stream) => stream.write(bytes),
            Self::Null => Ok(bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
