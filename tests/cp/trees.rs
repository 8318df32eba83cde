//! Random trees, and all that a copy should keep of one.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{
    AtFlags, CWD, FileType, Timespec, Timestamps, XattrFlags, lgetxattr, lsetxattr, mknodat,
    utimensat,
};

use crate::common::{is_root, needs, random_bytes};

/// Few, so that two trees share most of them.
pub const NAMES: [&[u8]; 8] = [b"a", b"b", b"c.o", b"d.txt", b".e", b"f g", b"$(h)", b"\xe2-i"];
/// Every time in a random tree is below this, and every time that a copy leaves alone is above.
const RECENT: i64 = 1_500_000_000;
const XATTRS: [&str; 2] = ["user.one", "user.two"];
const ACCESS_LISTS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];
const FOLDER_RULES: [&str; 6] = ["- *.o", "+ *.o", "- /b", "- a/", "!", "- d.txt"];

/// What a tree may have, beside files, folders and links.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    pub hard_links: bool,
    /// Pipes, sockets and, for root, devices.
    pub specials: bool,
    pub access_lists: bool,
    /// A file may differ from its like in another tree, though their sizes and times are the same.
    pub hidden_changes: bool,
    /// Each folder may have a `.rsync-filter`, which is the same in every tree of the family.
    pub rules: bool,
    /// No link leads to a folder above it, and few lead nowhere.
    pub tame_links: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Look {
    /// A hash of a file's bytes, a link's target, a device's number, or nothing.
    pub contents: String,
    pub mode: String,
    pub time: Option<(i64, i64)>,
    pub owners: (u32, u32),
    pub xattrs: [Option<Vec<u8>>; 2],
    pub access_lists: [Option<Vec<u8>>; 2],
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
        } else if found.rdev() != 0 {
            contents = found.rdev().to_string();
        }
        let xattr = |name| {
            let mut value = [0; 128];
            lgetxattr(&path, name, &mut value[..]).ok().map(|len| value[..len].to_vec())
        };
        let look = Look {
            contents,
            mode: format!("{:o}", found.mode()),
            time: Some((found.mtime(), found.mtime_nsec())).filter(|time| time.0 < RECENT),
            owners: (found.uid(), found.gid()),
            xattrs: XATTRS.map(xattr),
            access_lists: ACCESS_LISTS.map(xattr),
            first_name: first_names.entry(found.ino()).or_insert(relative.clone()).clone(),
        };
        all.insert(relative, look);
    }
    all
}

/// Makes a tree at `root`. Trees of one `family` are alike, and `member` decides how this one differs.
pub fn grow(root: &Path, family: u64, member: u64, traits: Traits) {
    needs::xattrs();
    // Entries get other owners only as root.
    if is_root() {
        needs::root();
    }
    let mut grower =
        Grower { family, traits, own: Rng::with_seed(family << 8 | member), files: Vec::new() };
    fs::create_dir_all(root.parent().unwrap()).unwrap();
    grower.folder(root, 1, 0);
    dress(root, &mut Rng::with_seed(member), traits);
}

struct Grower {
    family: u64,
    traits: Traits,
    own: Rng,
    files: Vec<PathBuf>,
}

impl Grower {
    /// `place` is the same number for the same path in every tree.
    fn folder(&mut self, path: &Path, place: u64, depth: usize) {
        fs::create_dir(path).unwrap();
        let mut usual = Rng::with_seed(!self.family ^ place);
        if self.traits.rules && usual.bool() {
            let rules = [(); 2].map(|()| usual.choice(FOLDER_RULES).unwrap());
            fs::write(path.join(".rsync-filter"), rules.join("\n")).unwrap();
            dress(&path.join(".rsync-filter"), &mut usual, self.traits);
        }
        for (name, place) in NAMES.iter().zip(place * 8..) {
            let path = path.join(OsStr::from_bytes(name));
            let usual = Rng::with_seed(self.family << 32 | place);
            let mut rng = if self.own.u8(..4) == 0 { self.own.fork() } else { usual };
            match rng.u8(..13) {
                0..3 if depth < 2 => self.folder(&path, place, depth + 1),
                3 if self.traits.tame_links => {
                    let target = ["a", "b"].into_iter().find(|it| path.with_file_name(it).exists());
                    let Some(target) = target.or((rng.u8(..16) == 0).then_some("/nowhere")) else {
                        continue;
                    };
                    symlink(target, &path).unwrap();
                }
                3 => {
                    symlink(rng.choice(["a", "..", "/nowhere"]).unwrap(), &path).unwrap();
                    self.files.push(path.clone());
                }
                10 if self.traits.specials && rng.bool() => {
                    let kinds = [
                        FileType::Fifo,
                        FileType::Socket,
                        FileType::CharacterDevice,
                        FileType::BlockDevice,
                    ];
                    // Linux keeps the major number 60 for local use, so it belongs to no driver.
                    let kind = rng.usize(..if is_root() { 4 } else { 2 });
                    let device = rustix::fs::makedev(60, 2 * kind as u32 + self.own.u32(..8) / 7);
                    mknodat(CWD, &path, kinds[kind], 0o600.into(), device).unwrap();
                    self.files.push(path.clone());
                }
                4 if self.traits.hard_links && !self.files.is_empty() => {
                    fs::hard_link(&self.files[rng.usize(..self.files.len())], &path).unwrap();
                    continue;
                }
                5..10 => self.file(&path, &mut rng),
                _ => continue,
            }
            dress(
                &path,
                &mut if self.own.u8(..5) == 0 { self.own.fork() } else { rng },
                self.traits,
            );
        }
    }

    fn file(&mut self, path: &Path, rng: &mut Rng) {
        let mut bytes =
            random_bytes(rng.u64(..), rng.choice([0, 9, 5000, 70_000, 300_000]).unwrap());
        match self.own.u8(..8) {
            0 => drop(bytes.splice(bytes.len() / 3..bytes.len() / 3, *b"new")),
            // Only --checksum sees this, unless the time differs too.
            1 if self.traits.hidden_changes => bytes.reverse(),
            _ => {}
        }
        fs::write(path, bytes).unwrap();
        self.files.push(path.to_owned());
    }
}

/// A list as Linux stores it, which names one user and one group.
fn access_list(rng: &mut Rng) -> Vec<u8> {
    let (user, group) = (rng.choice([1, 4321]).unwrap(), rng.choice([2, 4322]).unwrap());
    let entries = [
        (1, 7, u32::MAX),
        (2, 6, user),
        (4, 4, u32::MAX),
        (8, rng.u8(4..6), group),
        (16, 7, u32::MAX),
        (32, 0, u32::MAX),
    ];
    let entries = entries.map(|(tag, rights, id)| [[tag, 0, rights, 0], id.to_le_bytes()].concat());
    [2_u32.to_le_bytes().to_vec(), entries.concat()].concat()
}

fn dress(path: &Path, rng: &mut Rng, traits: Traits) {
    if is_root() {
        lchown(path, rng.choice([0, 0, 1, 4321]), rng.choice([0, 0, 2, 4322])).unwrap();
    }
    if !path.is_symlink() {
        for name in XATTRS.into_iter().filter(|_| rng.u8(..4) == 0).collect::<Vec<_>>() {
            let _ = lsetxattr(path, name, &[rng.u8(..2)], XattrFlags::empty());
        }
        for name in &ACCESS_LISTS[..1 + usize::from(path.is_dir())] {
            if traits.access_lists && rng.u8(..4) == 0 {
                lsetxattr(path, *name, &access_list(rng), XattrFlags::empty()).unwrap();
            }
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
