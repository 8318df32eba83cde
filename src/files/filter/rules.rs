//! The rules of a filter, and how rsync's are written.

use serde::{Deserialize, Serialize};

use crate::text::{decode, escape, shorten};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rule {
    /// A line of a `.gitignore`.
    Ignore(String),
    /// Of rsync's patterns, the first that matches decides.
    Pattern(Pattern),
    /// Stands for the rules that files of this name hold, in an entry's folder and in those above it.
    PerFolder(RuleFile),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pattern {
    pub text: Vec<u8>,
    pub is_include: bool,
    pub modifiers: Modifiers,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Modifiers {
    /// Whether the rule is for what is sent, and for what is deleted. A rule that names neither is for both.
    pub sender: bool,
    pub receiver: bool,
    /// The rule is for what its pattern does not match.
    pub is_negated: bool,
    pub is_absolute: bool,
    /// The rule protects nothing within a folder that is being deleted.
    pub is_perishable: bool,
}

/// A file of rules, and how to read it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RuleFile {
    pub path: Vec<u8>,
    pub syntax: Syntax,
    pub splits_words: bool,
    pub is_not_inherited: bool,
    /// Each rule of the file has these, beside its own.
    pub modifiers: Modifiers,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Syntax {
    /// That of `--filter`.
    #[default]
    Rules,
    /// Each line is a pattern and nothing else.
    Bare { is_include: bool },
    /// That of `--include` and `--exclude`: a pattern, unless `+ ` or `- ` comes before it, or it is `!`.
    Prefixed { is_include: bool },
}

/// What one line asks for.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Line {
    Rule(Rule),
    /// The rules of this file, which is read once.
    Merge(RuleFile),
    /// Forgets all rules before it.
    Clear,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadRule {
    #[error(transparent)]
    Ignore(#[from] ignore::Error),
    #[error("the pattern \"{0}\" is malformed; for a plain [ write \\[")]
    Pattern(String),
    #[error("the rule \"{rule}\" {why}")]
    Syntax { rule: String, why: &'static str },
    #[error("a folder's file of rules cannot merge another file")]
    Nested,
    #[error("it has zero bytes; give one name on each line, in UTF-8")]
    NotText,
    #[error(
        "the patterns are too long: those with wildcards may have 64 KiB in all, and the others 4 MiB"
    )]
    TooLarge,
}

const NAMES: [(&str, u8); 9] = [
    ("exclude", b'-'),
    ("include", b'+'),
    ("merge", b'.'),
    ("dir-merge", b':'),
    ("hide", b'H'),
    ("show", b'S'),
    ("protect", b'P'),
    ("risk", b'R'),
    ("clear", b'!'),
];

impl Rule {
    pub fn exclude(text: impl Into<Vec<u8>>) -> Self {
        Self::Pattern(Pattern {
            text: text.into(),
            is_include: false,
            modifiers: Modifiers::default(),
        })
    }

    pub fn text(&self) -> &[u8] {
        match self {
            Self::Ignore(line) => line.as_bytes(),
            Self::Pattern(pattern) => &pattern.text,
            Self::PerFolder(file) => &file.path,
        }
    }
}

impl RuleFile {
    /// The file's folder, which may be empty, and its name.
    pub fn split_path(&self) -> (&[u8], &[u8]) {
        self.path.split_at(self.path.iter().rposition(|byte| *byte == b'/').map_or(0, |at| at + 1))
    }

    /// What the file's whole `text` asks for.
    pub fn parse_text(&self, text: &[u8]) -> Result<Vec<Line>, BadRule> {
        if !self.splits_words {
            return self.parse_lines(&lines(text)?);
        }
        let mut words = text.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty());
        let next = || {
            let word = words.next()?;
            let is_whole = self.syntax != Syntax::Rules
                || word.contains(&b'_')
                || matches!(word, b"!" | b"clear");
            Some(if is_whole {
                word.to_vec()
            } else {
                [word, words.next().unwrap_or_default()].join(&b' ')
            })
        };
        self.parse_lines(&Vec::from_iter(std::iter::from_fn(next)))
    }

    pub fn parse_lines(&self, lines: &[Vec<u8>]) -> Result<Vec<Line>, BadRule> {
        let mut parsed = Vec::new();
        for line in lines {
            let pattern = |text: &[u8], is_include| {
                Line::Rule(Rule::Pattern(Pattern {
                    text: text.to_vec(),
                    is_include,
                    modifiers: self.modifiers,
                }))
            };
            match (self.syntax, &line[..]) {
                (_, []) => {}
                (Syntax::Rules, _) => {
                    parsed.extend(parse_rule(line, self.modifiers).map_err(|why| {
                        BadRule::Syntax { rule: shorten(&escape(line), 200), why }
                    })?)
                }
                (Syntax::Prefixed { .. }, b"!") => parsed.push(Line::Clear),
                (Syntax::Prefixed { .. }, [sign @ (b'+' | b'-'), b' ', text @ ..]) => {
                    parsed.push(pattern(text, *sign == b'+'));
                }
                (Syntax::Prefixed { is_include } | Syntax::Bare { is_include }, text) => {
                    parsed.push(pattern(text, is_include));
                }
            }
        }
        Ok(parsed)
    }
}

/// The lines of a list, except empty ones and comments, which start with `#` or `;`.
pub(crate) fn lines(text: &[u8]) -> Result<Vec<Vec<u8>>, BadRule> {
    // A pattern that is misread would fail to protect what it names from --delete.
    let decoded = text.contains(&0).then(|| decode(text).ok_or(BadRule::NotText)).transpose()?;
    let text = decoded.as_ref().map_or(text, String::as_bytes);
    let lines = text
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(text)
        .split(|byte| b"\r\n".contains(byte));
    Ok(lines.filter(|line| !matches!(line, [] | [b'#' | b';', ..])).map(<[u8]>::to_vec).collect())
}

/// Reads `KIND[,MODIFIERS] PATTERN`. A file that is to leave itself out gives two lines.
fn parse_rule(line: &[u8], mut modifiers: Modifiers) -> Result<Vec<Line>, &'static str> {
    let end = line.iter().position(|byte| b" _".contains(byte)).unwrap_or(line.len());
    let (head, text) = (&line[..end], line.get(end + 1..).unwrap_or_default().to_vec());
    let by_name = |(name, kind): &(&str, u8)| match head.strip_prefix(name.as_bytes())? {
        rest @ ([] | [b',', ..]) => Some((*kind, rest)),
        _ => None,
    };
    let by_letter = |(_, kind): &(&str, u8)| Some((*kind, head.strip_prefix(&[*kind])?));
    let (kind, letters) =
        (NAMES.iter().find_map(by_name).or_else(|| NAMES.iter().find_map(by_letter)))
            .ok_or("starts with none of - + P R H S . : ! and their names")?;
    let (is_file, mut file, mut hides_itself) = (b".:".contains(&kind), RuleFile::default(), false);
    for letter in letters.strip_prefix(b",").unwrap_or(letters) {
        match (letter, is_file) {
            (b's', _) => modifiers.sender = true,
            (b'r', _) => modifiers.receiver = true,
            (b'/', _) => modifiers.is_absolute = true,
            (b'p', _) => modifiers.is_perishable = true,
            (b'!', false) => modifiers.is_negated = true,
            (b'-' | b'+', true) => file.syntax = Syntax::Bare { is_include: *letter == b'+' },
            (b'e', true) => hides_itself = true,
            (b'n', true) => file.is_not_inherited = true,
            (b'w', true) => file.splits_words = true,
            (b'C', _) => {
                return Err("asks for the patterns of CVS, which vpec lacks; list them yourself");
            }
            (b'x', _) => return Err("is for extended attributes, which vpec keeps all or none of"),
            _ => return Err("has an unknown modifier; a space must come before the pattern"),
        }
    }
    modifiers.sender |= b"HS".contains(&kind);
    modifiers.receiver |= b"PR".contains(&kind);
    let file = RuleFile { path: text.clone(), modifiers, ..file };
    let own = hides_itself.then(|| Line::Rule(Rule::exclude(file.split_path().1)));
    let line = match (kind, text.is_empty()) {
        (b'!', true) => Line::Clear,
        (b'!', false) => return Err("clears the rules, and takes no pattern"),
        (_, true) => return Err("lacks its pattern"),
        (b'.', _) => Line::Merge(file),
        (b':', _) => Line::Rule(Rule::PerFolder(file)),
        _ => Line::Rule(Rule::Pattern(Pattern {
            text,
            is_include: b"+SR".contains(&kind),
            modifiers,
        })),
    };
    Ok(own.into_iter().chain([line]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<Line>, BadRule> {
        RuleFile::default().parse_text(text.as_bytes())
    }

    #[test]
    fn a_rule_has_a_long_form_and_a_short_one() {
        for (long, short) in [
            ("protect a b", "-r_a b"),
            ("show,! */", "+!s */"),
            ("exclude,/ /a", "-/_/a"),
            ("- .rules\r\n# a remark\ndir-merge,n- d/.rules", "\u{feff}:e-n d/.rules"),
        ] {
            assert_eq!(parse(long).unwrap(), parse(short).unwrap());
        }
        for text in ["*.o", "-*.o", "P", "! a", ":C", "-x user.a", "excluded a"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_file_of_words_keeps_each_prefix_with_its_pattern() {
        let words = RuleFile { splits_words: true, ..RuleFile::default() };
        assert_eq!(
            words.parse_text(b"- a + b\n! -_c").unwrap(),
            parse("- a\n+ b\n!\n- c").unwrap()
        );
    }
}
