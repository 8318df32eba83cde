//! Random trees, and all that a copy should keep of one.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags, lgetxattr, lsetxattr, utimensat};

use crate::common::{is_root, needs, random_bytes};

/// Few, so that two trees share most of them.
pub const NAMES: [&[u8]; 8] = [b"a", b"b", b"c.o", b"d.txt", b".e", b"f g", b"$(h)", b"\xe2-i"];
/// Every time in a random tree is below this, and every time that a copy leaves alone is above.
const RECENT: i64 = 1_500_000_000;
const XATTRS: [&str; 2] = ["user.one", "user.two"];

#[derive(Debug, PartialEq, Eq)]
pub struct Look {
    /// A hash of a file's bytes, a link's target, or nothing.
    pub contents: String,
    pub mode: String,
    pub time: Option<(i64, i64)>,
    pub owners: (u32, u32),
    pub xattrs: [Option<Vec<u8>>; 2],
    /// The first path that leads to the same file.
    pub first_name: PathBuf,
}

pub fn snapshot(root: &Path) -> BTreeMap<PathBuf, Look> {
    let (mut all, mut first_names, mut pending) =
        (BTreeMap::new(), BTreeMap::new(), vec![PathBuf::new()]);
    while let Some(relative) = pending.pop() {
        let path: PathBuf = root.join(&relative).components().collect();
        let Ok(found) = path.symlink_metadata() else { continue };
        let mut contents = path.read_link().map(|target| format!("{target:?}")).unwrap_or_default();
        if found.is_dir() {
            pending
                .extend(path.read_dir().unwrap().map(|it| relative.join(it.unwrap().file_name())));
            pending.sort();
        } else if found.is_file() {
            contents = blake3::hash(&fs::read(&path).unwrap()).to_hex()[..12].to_owned();
        }
        let xattr = |name| {
            let mut value = [0; 64];
            lgetxattr(&path, name, &mut value[..]).ok().map(|len| value[..len].to_vec())
        };
        let look = Look {
            contents,
            mode: format!("{:o}", found.mode()),
            time: Some((found.mtime(), found.mtime_nsec())).filter(|time| time.0 < RECENT),
            owners: (found.uid(), found.gid()),
            xattrs: XATTRS.map(xattr),
            first_name: first_names.entry(found.ino()).or_insert(relative.clone()).clone(),
        };
        all.insert(relative, look);
    }
    all
}

/// Makes a tree at `root`. Trees of one `family` are alike, and `member` decides how this one differs.
pub fn grow(root: &Path, family: u64, member: u64, has_hard_links: bool) {
    needs::xattrs();
    // Entries get other owners only as root.
    if is_root() {
        needs::root();
    }
    let mut grower = Grower {
        family,
        has_hard_links,
        own: Rng::with_seed(family << 8 | member),
        files: Vec::new(),
    };
    fs::create_dir_all(root.parent().unwrap()).unwrap();
    grower.folder(root, 1, 0);
    dress(root, &mut Rng::with_seed(member));
}

struct Grower {
    family: u64,
    has_hard_links: bool,
    own: Rng,
    files: Vec<PathBuf>,
}

impl Grower {
    /// `place` is the same number for the same path in every tree.
    fn folder(&mut self, path: &Path, place: u64, depth: usize) {
        fs::create_dir(path).unwrap();
        for (name, place) in NAMES.iter().zip(place * 8..) {
            let path = path.join(OsStr::from_bytes(name));
            let usual = Rng::with_seed(self.family << 32 | place);
            let mut rng = if self.own.u8(..4) == 0 { self.own.fork() } else { usual };
            match rng.u8(..12) {
                0..3 if depth < 2 => self.folder(&path, place, depth + 1),
                3 => symlink(rng.choice(["a", "..", "/nowhere"]).unwrap(), &path).unwrap(),
                4 if self.has_hard_links && !self.files.is_empty() => {
                    fs::hard_link(&self.files[rng.usize(..self.files.len())], &path).unwrap();
                    continue;
                }
                5..10 => self.file(&path, &mut rng),
                _ => continue,
            }
            dress(&path, &mut if self.own.u8(..5) == 0 { self.own.fork() } else { rng });
        }
    }

    fn file(&mut self, path: &Path, rng: &mut Rng) {
        let mut bytes =
            random_bytes(rng.u64(..), rng.choice([0, 9, 5000, 70_000, 300_000]).unwrap());
        match self.own.u8(..8) {
            0 => drop(bytes.splice(bytes.len() / 3..bytes.len() / 3, *b"new")),
            // Only --checksum sees this, unless the time differs too.
            1 => bytes.reverse(),
            _ => {}
        }
        fs::write(path, bytes).unwrap();
        self.files.push(path.to_owned());
    }
}

fn dress(path: &Path, rng: &mut Rng) {
    if is_root() {
        lchown(path, rng.choice([0, 0, 1, 4321]), rng.choice([0, 0, 2, 4322])).unwrap();
    }
    if !path.is_symlink() {
        for name in XATTRS.into_iter().filter(|_| rng.u8(..4) == 0).collect::<Vec<_>>() {
            let _ = lsetxattr(path, name, &[rng.u8(..2)], XattrFlags::empty());
        }
        let modes = if path.is_dir() {
            [0o755, 0o700, 0o1777, 0o750]
        } else {
            [0o644, 0o600, 0o777, 0o444]
        };
        fs::set_permissions(path, Permissions::from_mode(rng.choice(modes).unwrap())).unwrap();
    }
    let step = rng.i64(0..1000);
    let time = Timespec { tv_sec: 1_000_000_000 + step * 1000, tv_nsec: step * 1001 };
    let times = Timestamps { last_access: time, last_modification: time };
    utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}
