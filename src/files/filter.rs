//! Which entries a transfer leaves out. The sender asks before it lists one, and the receiver before
//! it deletes one.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use regex::bytes::{Regex, RegexSet, RegexSetBuilder};
use serde::{Deserialize, Serialize, Serializer};

use crate::text::{escape, shorten};
use crate::wire::sync::{MAX_RULE, MAX_RULE_BYTES, Rule};

/// The flags that make a regex match bytes, so that a name need not be text.
const ON_BYTES: &str = "(?s-u)";
/// The most bytes in all the patterns with wildcards.
const MAX_WILD_BYTES: usize = 64 << 10;
/// How many patterns are matched in one pass. The automaton of many more would outgrow its cache, and
/// matching would then be some fifty times slower.
const PATTERNS_IN_SET: usize = 64;
const MAX_CACHE: usize = 512 << 10;

/// A transfer's rules, compiled for matching. Only the rules themselves are serialized.
#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Vec<Rule>")]
pub(crate) struct Filter {
    pub rules: Vec<Rule>,
    ignored: Vec<Gitignore>,
    /// rsync's patterns with wildcards, and the number of each one's rule. Each is matched against a slash,
    /// the path and, for a folder, a zero byte.
    patterns: Vec<RegexSet>,
    numbers: Vec<usize>,
    /// rsync's patterns without wildcards, of which there can be very many, with the number of the first rule
    /// that has each.
    plain: HashMap<Vec<u8>, usize>,
    longest_plain: usize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadRule {
    #[error(transparent)]
    Ignore(#[from] ignore::Error),
    #[error("the pattern \"{0}\" is malformed; for a plain [ write \\[")]
    Pattern(String),
    #[error(
        "the patterns are too long: those with wildcards may have 64 KiB in all, and the others 4 MiB"
    )]
    TooLarge,
}

impl TryFrom<Vec<Rule>> for Filter {
    type Error = BadRule;

    fn try_from(rules: Vec<Rule>) -> Result<Self, BadRule> {
        Self::new(rules)
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.rules.serialize(serializer)
    }
}

impl Filter {
    pub fn new(rules: Vec<Rule>) -> Result<Self, BadRule> {
        let lengths = || rules.iter().map(|rule| rule.text().len());
        if lengths().any(|len| len > MAX_RULE) || lengths().sum::<usize>() > MAX_RULE_BYTES {
            return Err(BadRule::TooLarge);
        }
        let (mut lines, mut patterns, mut numbers) = (Vec::new(), Vec::new(), Vec::new());
        let (mut plain, mut wild_bytes) = (HashMap::new(), 0);
        for (number, rule) in rules.iter().enumerate() {
            if let Rule::Ignore(line) = rule {
                lines.push(line);
                continue;
            }
            if !has_wildcards(rule.text()) {
                plain.entry(rule.text().to_vec()).or_insert(number);
                continue;
            }
            wild_bytes = Some(wild_bytes + rule.text().len())
                .filter(|it| *it <= MAX_WILD_BYTES)
                .ok_or(BadRule::TooLarge)?;
            let malformed = || BadRule::Pattern(shorten(&escape(rule.text()), 200));
            patterns.push(for_paths(rule.text()).ok_or_else(malformed)?);
            numbers.push(number);
        }
        let compile = |set| RegexSetBuilder::new(set).dfa_size_limit(MAX_CACHE).build();
        let patterns: Result<_, _> = patterns.chunks(PATTERNS_IN_SET).map(compile).collect();
        let patterns = patterns.map_err(|_| BadRule::TooLarge)?;
        let ignored = lines.chunks(PATTERNS_IN_SET).map(gitignore).collect::<Result<_, _>>()?;
        let longest_plain = plain.keys().map(Vec::len).max().unwrap_or(0);
        Ok(Self { rules, ignored, patterns, numbers, plain, longest_plain })
    }

    pub fn excludes(&self, path: &Path, is_folder: bool) -> bool {
        self.ignores(path, is_folder) || self.rsync_excludes(path, is_folder)
    }

    /// As `excludes`, for a path from the top of the transfer. A line of a `.gitignore` starts one
    /// step below that, within the folder that was sent.
    pub fn protects(&self, path: &Path, is_folder: bool) -> bool {
        let mut within = path.components();
        within.next();
        self.ignores(within.as_path(), is_folder) || self.rsync_excludes(path, is_folder)
    }

    /// Whether the `.gitignore` lines leave `path` out. The last line that matches decides.
    fn ignores(&self, path: &Path, is_folder: bool) -> bool {
        let mut verdicts = self.ignored.iter().rev().map(|lines| lines.matched(path, is_folder));
        verdicts.find(|it| !it.is_none()).is_some_and(|it| it.is_ignore())
    }

    fn rsync_excludes(&self, path: &Path, is_folder: bool) -> bool {
        if self.patterns.is_empty() && self.plain.is_empty() {
            return false;
        }
        let mut text = [b"/", path.as_os_str().as_bytes(), &[0][..usize::from(is_folder)]].concat();
        let wild = self.patterns.iter().enumerate().find(|(_, set)| set.is_match(&text));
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
        plain
            .flatten()
            .chain(wild)
            .min()
            .is_some_and(|first| matches!(self.rules[first], Rule::Exclude(_)))
    }
}

fn gitignore(lines: &[&String]) -> Result<Gitignore, ignore::Error> {
    let mut builder = GitignoreBuilder::new("");
    lines.iter().try_for_each(|line| builder.add_line(None, line).map(drop))?;
    builder.build()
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

fn has_wildcards(pattern: &[u8]) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_patterns_holds_across_their_sets() {
        let filter = |first: Rule, filler: fn(String) -> Rule, last: Rule| {
            let fillers = (0..3 * PATTERNS_IN_SET).map(|it| filler(format!("no*{it}")));
            Filter::new([first].into_iter().chain(fillers).chain([last]).collect()).unwrap()
        };
        let (include, exclude) = (Rule::Include("a*".into()), Rule::Exclude("*z".into()));
        let rsync = filter(include, |it| Rule::Exclude(it.into()), exclude);
        let git = filter(Rule::Ignore("*z".into()), Rule::Ignore, Rule::Ignore("!a*".into()));
        for filter in [rsync, git] {
            let verdicts =
                ["az", "bz", "no-100", "b"].map(|it| filter.excludes(it.as_ref(), false));
            assert_eq!(verdicts, [false, true, true, false]);
        }
    }

    #[test]
    fn the_longest_plain_pattern_matches_at_the_end_of_a_deep_path() {
        let filter = Filter::new(vec![Rule::Exclude("ab/cd/".into())]).unwrap();
        let deep = |end: &str| Path::new(&"d/".repeat(2000)).join(end);
        let verdicts = ["ab/cd", "xab/cd", "ab/cd/e"].map(|end| filter.excludes(&deep(end), true));
        assert_eq!(verdicts, [true, false, false]);
    }

    #[test]
    fn patterns_mean_what_they_do_in_rsync() {
        // A path that ends in a slash is a folder.
        for (pattern, matching, others) in [
            ("*.o", "a.o x/.o x/y.o/", "a.ox a.o/b"),
            ("/top", "top top/", "x/top"),
            ("cache/", "cache/ x/cache/", "cache xcache/"),
            ("a/*", "a/b x/a/b/", "a/ a/b/c xa/b"),
            ("a/**", "a/b a/b/c", "a/"),
            ("a/***", "a/ a/b/c", "a"),
            ("a/***/", "a/", "a"),
            ("a/b", "a/b x/a/b/", "xa/b a/b/c b"),
            ("**/a", "a x/y/a", "xa"),
            ("a**z", "az x/ab/cz", "xaz"),
            ("[!a-c]?", "dd", "ad d"),
            ("x[]-]", "x] x-", "xa"),
            ("[[:digit:]]", "7", "d"),
            (r"a\b", r"a\b", "ab"),
            (r"\*?", "*a", "ba"),
        ] {
            let filter = Filter::new(vec![Rule::Exclude(pattern.into())]).unwrap();
            let excludes = |path: &str| {
                filter.excludes(path.trim_end_matches('/').as_ref(), path.ends_with('/'))
            };
            assert!(
                matching.split(' ').all(excludes) && !others.split(' ').any(excludes),
                "{pattern}"
            );
        }
        assert!(matches!(Filter::new(vec![Rule::Exclude("a[b".into())]), Err(BadRule::Pattern(_))));
    }
}
