//! Matches paths against rsync's patterns, many at once.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use regex::bytes::{Regex, RegexSet, RegexSetBuilder};

use super::rules::BadRule;
use crate::text::{escape, shorten};

/// The flags that make a regex match bytes, so that a name need not be text.
const ON_BYTES: &str = "(?s-u)";
/// How many patterns are matched in one pass. The automaton of many more would outgrow its cache, and
/// matching would then be some fifty times slower.
pub(super) const PATTERNS_IN_SET: usize = 64;
const MAX_CACHE: usize = 512 << 10;

#[derive(Debug)]
pub(super) struct Patterns {
    /// The patterns with wildcards, and the number of each. Each is matched against a slash, the path and,
    /// for a folder, a zero byte.
    wild: Vec<RegexSet>,
    numbers: Vec<usize>,
    /// The patterns without wildcards, of which there can be very many, with the number of the first of each.
    plain: HashMap<Vec<u8>, usize>,
    longest_plain: usize,
}

impl Patterns {
    pub fn new<'a>(texts: impl Iterator<Item = &'a [u8]>) -> Result<Self, BadRule> {
        let (mut wild, mut numbers, mut plain) = (Vec::new(), Vec::new(), HashMap::new());
        for (number, text) in texts.enumerate() {
            if !has_wildcards(text) {
                plain.entry(text.to_vec()).or_insert(number);
                continue;
            }
            let malformed = || BadRule::Pattern(shorten(&escape(text), 200));
            wild.push(for_paths(text).ok_or_else(malformed)?);
            numbers.push(number);
        }
        let compile = |set| RegexSetBuilder::new(set).dfa_size_limit(MAX_CACHE).build();
        let wild: Result<_, _> = wild.chunks(PATTERNS_IN_SET).map(compile).collect();
        let longest_plain = plain.keys().map(Vec::len).max().unwrap_or(0);
        Ok(Self { wild: wild.map_err(|_| BadRule::TooLarge)?, numbers, plain, longest_plain })
    }

    /// The number of the first pattern that matches `path`, which is relative.
    pub fn first_match(&self, path: &Path, is_folder: bool) -> Option<usize> {
        let mut text = [b"/", path.as_os_str().as_bytes(), &[0][..usize::from(is_folder)]].concat();
        let wild = self.wild.iter().enumerate().find(|(_, set)| set.is_match(&text));
        let wild = wild.and_then(|(index, set)| {
            Some(self.numbers[index * PATTERNS_IN_SET + set.matches(&text).iter().next()?])
        });
        // A plain pattern is the whole path after a slash, or its last few names, and for a folder may end in
        // a slash.
        text.last_mut().filter(|_| is_folder).into_iter().for_each(|last| *last = b'/');
        let earliest = text.len().saturating_sub(self.longest_plain + 1);
        let starts = (earliest..text.len()).filter(|&at| at == 0 || text[at - 1] == b'/');
        let ends = [text.len(), text.len() - usize::from(is_folder)];
        let plain =
            starts.flat_map(|start| ends.map(|end| self.plain.get(&text[start..end]).copied()));
        plain.flatten().chain(wild).min()
    }
}

/// Matches one name, as a shell's pattern does.
pub(crate) struct Glob {
    expression: Regex,
    takes_hidden: bool,
}

impl Glob {
    /// Returns `None` for a pattern that has no wildcards, or is malformed.
    pub fn new(pattern: &[u8]) -> Option<Self> {
        let expression = translate(pattern).filter(|_| has_wildcards(pattern))?;
        let expression = Regex::new(&format!("{ON_BYTES}^{expression}$")).ok()?;
        Some(Self { expression, takes_hidden: pattern.starts_with(b".") })
    }

    pub fn matches(&self, name: &OsStr) -> bool {
        let name = name.as_bytes();
        (self.takes_hidden || !name.starts_with(b".")) && self.expression.is_match(name)
    }
}

pub(super) fn has_wildcards(pattern: &[u8]) -> bool {
    pattern.iter().any(|byte| b"*?[".contains(byte))
}

fn for_paths(pattern: &[u8]) -> Option<String> {
    let with_all_in_it = pattern.strip_suffix(b"/***").or(pattern.strip_suffix(b"/***/"));
    let (pattern, end) = match (with_all_in_it, pattern.strip_suffix(b"/")) {
        (Some(folder), _) => (folder, r"(\x00|/.*)$"),
        (_, Some(folder)) if !folder.is_empty() => (folder, r"\x00$"),
        _ => (pattern, r"\x00?$"),
    };
    let start = match pattern {
        [b'/', ..] | [b'*', b'*', ..] | [] => "^",
        _ => "/",
    };
    Some(format!("{ON_BYTES}{start}{}{end}", translate(pattern)?))
}

/// Turns a pattern into a regex. A backslash escapes only in a pattern that has a wildcard.
fn translate(mut rest: &[u8]) -> Option<String> {
    let (mut expression, has_escapes) = (String::new(), has_wildcards(rest));
    while let Some(&byte) = rest.split_off_first() {
        match byte {
            b'*' if rest.first() == Some(&b'*') => expression += r"[^\x00]*",
            b'*' => expression += r"[^/\x00]*",
            b'?' => expression += r"[^/\x00]",
            b'[' => expression += &format!(r"[[{}]&&[^/\x00]]", class(&mut rest)?),
            b'\\' if has_escapes => push_byte(&mut expression, *rest.split_off_first()?),
            _ => push_byte(&mut expression, byte),
        }
    }
    Some(expression)
}

/// Takes what follows a `[`, up to its `]`.
fn class(rest: &mut &[u8]) -> Option<String> {
    let is_negated = matches!(rest.first(), Some(b'!' | b'^'));
    *rest = &rest[usize::from(is_negated)..];
    let mut members = String::new();
    let literal = |rest: &mut &[u8]| match *rest.split_off_first()? {
        b'\\' => rest.split_off_first().copied(),
        byte => Some(byte),
    };
    while rest.first() != Some(&b']') || members.is_empty() {
        if let Some(name) = rest.strip_prefix(b"[:")
            && let len = name.iter().take_while(|byte| byte.is_ascii_lowercase()).count()
            && name[len..].starts_with(b":]")
        {
            members += str::from_utf8(rest.split_off(..len + 4)?).ok()?;
            continue;
        }
        let low = literal(rest)?;
        push_byte(&mut members, low);
        if matches!(rest, [b'-', next, ..] if *next != b']') {
            *rest = &rest[1..];
            members.push('-');
            push_byte(&mut members, literal(rest)?.max(low));
        }
    }
    *rest = &rest[1..];
    Some(if is_negated { format!("^{members}") } else { members })
}

fn push_byte(expression: &mut String, byte: u8) {
    let _ = write!(expression, r"\x{byte:02x}");
}
