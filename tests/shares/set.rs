//! Runs the real command on a set of shares in a scratch folder.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::{Value, from_value};
use tempfile::TempDir;
use vpec::code::{Code, Params};

use crate::common::{VPEC, read_map};

pub const SUMMARY_LEN: usize = 165;
pub const LABEL_LEN: usize = 41;
pub const PART_LEN: usize = 32;

/// The command with `line`, split at spaces, as its arguments.
pub fn vpec(dir: &Path, line: &str) -> Command {
    let mut command = Command::new(VPEC);
    command.current_dir(dir).args(line.split_whitespace());
    command
}

pub struct Run {
    pub code: i32,
    /// The last line of standard output.
    pub event: Value,
    pub log: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let Output { status, stdout, stderr } = command.arg("--json").output().unwrap();
        let (stdout, log) =
            (String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap());
        let event = serde_json::from_str(stdout.lines().last().expect(&log)).unwrap();
        Self { code: status.code().unwrap(), event, log }
    }

    pub fn list(&self, field: &str) -> Vec<usize> {
        from_value(self.event[field].clone()).expect(&self.log)
    }

    /// Every share that the report names.
    pub fn named(&self) -> Vec<usize> {
        let mut all = ["liars", "suspects", "late"].map(|field| self.list(field)).concat();
        all.sort();
        all.dedup();
        all
    }

    #[track_caller]
    pub fn assert_fails(&self, code: i32, words: &str) {
        assert_eq!(
            (self.code, self.event["event"].as_str()),
            (code, Some("error")),
            "{}",
            self.log
        );
        assert!(self.event["message"].as_str().unwrap().contains(words), "{}", self.event);
    }
}

/// A folder that holds `source`, `shares/` and, after decoding, `out`.
pub struct Set {
    pub root: TempDir,
    pub params: Params,
    pub source: Vec<u8>,
    is_pure: bool,
}

impl Set {
    /// Without any share.
    pub fn empty(paths: usize, tolerate: usize, source: &[u8]) -> Self {
        let params = Params::new(paths, tolerate).unwrap();
        let set =
            Self { root: TempDir::new().unwrap(), params, source: source.to_vec(), is_pure: false };
        fs::write(set.at("source"), source).unwrap();
        set
    }

    pub fn new(paths: usize, tolerate: usize, source: &[u8], flags: &str) -> Self {
        let set =
            Self { is_pure: flags.contains("--pure"), ..Self::empty(paths, tolerate, source) };
        let run = set.run(&format!("encode source --out shares {flags}"));
        assert_eq!(run.code, 0, "{}", run.log);
        set
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// Adds `--paths` and `--tolerate`.
    pub fn command(&self, line: &str) -> Command {
        let (paths, tolerate) = (self.params.paths(), self.params.tolerate());
        vpec(self.root.path(), &format!("{line} --paths {paths} --tolerate {tolerate}"))
    }

    pub fn run(&self, line: &str) -> Run {
        Run::of(&mut self.command(line))
    }

    pub fn decode(&self, flags: &str) -> Run {
        let _ = fs::remove_file(self.at("out"));
        self.run(&format!("decode shares --out out {flags}"))
    }

    /// Decodes, and checks that the file is right.
    #[track_caller]
    pub fn decode_whole(&self, flags: &str) -> Run {
        let run = self.decode(flags);
        assert_eq!((run.code, &run.event["erased_bytes"]), (0, &0.into()), "{}", run.log);
        assert_eq!(run.event["bytes"], self.source.len());
        assert!(fs::read(self.at("out")).unwrap() == self.source);
        run
    }

    /// Decodes, checks that the partial file and its map are true, and returns the erased ranges.
    #[track_caller]
    pub fn decode_partial(&self) -> (Run, Vec<Range<usize>>) {
        let run = self.decode("");
        assert_eq!(run.code, 3, "{}", run.log);
        assert!(!self.at("out").exists());
        let named = |field: &str| self.at(run.event[field].as_str().unwrap());
        let erased = erased_in_map(&named("map"), self.source.len());
        let mut expected = self.source.clone();
        erased.iter().for_each(|range| expected[range.clone()].fill(0));
        assert!(fs::read(named("partial")).unwrap() == expected);
        assert_eq!(run.event["erased_bytes"], erased.iter().map(Range::len).sum::<usize>());
        (run, erased)
    }

    /// Shares count from 1 here, as in their names.
    pub fn file(&self, share: usize) -> PathBuf {
        self.at(&format!("shares/share-{share}"))
    }

    pub fn read(&self, share: usize) -> Vec<u8> {
        fs::read(self.file(share)).unwrap()
    }

    pub fn read_all(&self) -> Vec<Vec<u8>> {
        (1..=self.params.paths()).map(|share| self.read(share)).collect()
    }

    pub fn write_all(&self, shares: &[Vec<u8>]) {
        fs::create_dir_all(self.at("shares")).unwrap();
        (1..).zip(shares).for_each(|(share, bytes)| fs::write(self.file(share), bytes).unwrap());
    }

    pub fn edit(&self, share: usize, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.read(share);
        edit(&mut bytes);
        fs::write(self.file(share), bytes).unwrap();
    }

    /// Where the packet of a full block is in any share of the polytope code.
    pub fn packet(&self, block: usize) -> Range<usize> {
        let code = Code::polytope(self.params);
        let len = code.coded_len(code.block_len()) / self.params.paths();
        let lead = LABEL_LEN + if self.is_pure { 0 } else { PART_LEN };
        let stride = lead + len + (lead + len).div_ceil(1024) * 4;
        let start = SUMMARY_LEN + block * stride + lead;
        start..start + len
    }

    pub fn listing(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.at(folder)).unwrap();
        let mut names: Vec<_> =
            entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }
}

/// A label and its packet, followed by their hints.
pub fn with_hints(record: &[u8]) -> Vec<u8> {
    let step = |sum: u32, _| (sum >> 1) ^ (0xedb8_8320 * (sum & 1));
    let hint = |chunk: &[u8]| {
        let bytes = record[..LABEL_LEN].iter().chain(chunk);
        (!bytes.fold(!0, |sum, &byte| (0..8).fold(sum ^ u32::from(byte), step))).to_le_bytes()
    };
    record.iter().copied().chain(record.chunks(1024).flat_map(hint)).collect()
}

pub fn block_len(paths: usize, tolerate: usize) -> usize {
    Code::polytope(Params::new(paths, tolerate).unwrap()).block_len()
}

/// The `-` ranges of a ddrescue mapfile, which must cover `len` bytes without a gap.
pub fn erased_in_map(map: &Path, len: usize) -> Vec<Range<usize>> {
    let (mut erased, mut end) = (Vec::new(), 0);
    for (start, size, correct) in read_map(map) {
        assert_eq!(start, end);
        end += size;
        erased.extend((!correct).then_some(start..end));
    }
    assert_eq!(end, len);
    erased
}
