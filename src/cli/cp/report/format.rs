//! The line for one change, in a format of rsync's.

use std::fmt::Write;
use std::str::FromStr;

use chrono::{DateTime, Local};

use super::numbers::Numbers;
use crate::text::is_unsafe;
use crate::wire::change::{Action, Change, Means};
use crate::wire::records::{EntryKind, Omitted};

const ESCAPES: &str = "bBfGilLMnoptU";

#[derive(Clone)]
pub(super) struct Format(Vec<Piece>);

#[derive(Clone)]
enum Piece {
    Text(String),
    Escape { letter: char, width: usize, is_left: bool, level: usize },
}

/// What a line needs to know of the whole copy.
#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub is_pull: bool,
    pub goes_to_far_host: bool,
    pub omitted: Omitted,
}

#[derive(Debug, thiserror::Error)]
#[error("vpec has no %{0}; it has %b %B %f %G %i %l %L %M %n %o %p %t and %U")]
pub(super) struct BadFormat(String);

impl FromStr for Format {
    type Err = BadFormat;

    fn from_str(mut rest: &str) -> Result<Self, BadFormat> {
        let mut pieces = Vec::new();
        while let Some((text, escape)) = rest.split_once('%') {
            let (modifiers, tail) = escape
                .split_at(escape.find(|it| !"-'0123456789".contains(it)).unwrap_or(escape.len()));
            let mut tail = tail.chars();
            let width = modifiers.replace(['-', '\''], "").parse::<u8>().unwrap_or(0).into();
            let (is_left, level) = (modifiers.contains('-'), modifiers.matches('\'').count());
            pieces.push(Piece::Text(text.to_owned()));
            pieces.push(match tail.next() {
                None | Some('%') => Piece::Text("%".to_owned()),
                Some(letter) if ESCAPES.contains(letter) => {
                    Piece::Escape { letter, width, is_left, level }
                }
                Some(letter) => return Err(BadFormat(letter.into())),
            });
            rest = tail.as_str();
        }
        pieces.push(Piece::Text(rest.to_owned()));
        Ok(Self(pieces))
    }
}

impl Format {
    /// A format that is written in the code.
    pub fn fixed(text: &str) -> Self {
        text.parse().expect("the fixed formats are valid")
    }

    pub fn has(&self, wanted: char) -> bool {
        self.0
            .iter()
            .any(|piece| matches!(piece, Piece::Escape { letter, .. } if *letter == wanted))
    }

    /// The line for `change`, unless rsync would print none in this format.
    pub fn line(&self, change: &Change, setting: Setting) -> Option<String> {
        let has_new_time =
            change.kind == EntryKind::Folder && change.differences.is_some_and(|it| it.time);
        match change.action {
            Action::MakeWay => return None,
            Action::Delete if !self.has('i') && !self.has('o') => {
                return Some(format!("deleting {}", escape(&change.path)));
            }
            Action::Attributes | Action::Keep if !self.has('i') && !has_new_time => return None,
            _ => {}
        }
        let piece = |piece: &Piece| match *piece {
            Piece::Text(ref text) => text.clone(),
            Piece::Escape { letter, width, is_left: true, level } => {
                format!("{:<width$}", value(letter, level, change, setting))
            }
            Piece::Escape { letter, width, level, .. } => {
                format!("{:>width$}", value(letter, level, change, setting))
            }
        };
        Some(self.0.iter().map(piece).collect())
    }
}

fn value(letter: char, level: usize, change: &Change, setting: Setting) -> String {
    let (numbers, Change { path, target, attributes, .. }) = (Numbers::at_level(level), change);
    match letter {
        'b' => numbers.size(if change.means == Means::Sent { change.size } else { 0 }),
        'B' => permissions(attributes.mode),
        'f' => escape(path.strip_suffix(b"/").unwrap_or(path)),
        'G' => change.ids.1.to_string(),
        'i' => itemize(change, setting),
        'l' => numbers.size(change.size),
        'L' if target.is_empty() => String::new(),
        'L' if change.means == Means::HardLink && change.action != Action::Keep => {
            format!(" => {}", escape(target))
        }
        'L' => format!(" -> {}", escape(target)),
        'M' => {
            let time = DateTime::from_timestamp(attributes.seconds, 0).unwrap_or_default();
            time.with_timezone(&Local).format("%Y/%m/%d-%H:%M:%S").to_string()
        }
        'o' if change.action.deletes() => "del.".to_owned(),
        'o' => if setting.is_pull { "recv" } else { "send" }.to_owned(),
        'p' => std::process::id().to_string(),
        't' => now(),
        'U' => change.ids.0.to_string(),
        _ => escape(path),
    }
}

pub(super) fn now() -> String {
    Local::now().format("%Y/%m/%d %H:%M:%S").to_string()
}

/// The eleven letters of `-i`.
fn itemize(change: &Change, setting: Setting) -> String {
    let means = match change.means {
        _ if change.action.deletes() => return "*deleting  ".to_owned(),
        Means::None => '.',
        Means::Sent if setting.goes_to_far_host => '<',
        Means::Sent => '>',
        Means::Made => 'c',
        Means::HardLink => 'h',
    };
    let time = if setting.omitted.times { 'T' } else { 't' };
    let letters: String = match change.differences {
        None => "+".repeat(9),
        Some(it) if it.is_empty() && change.means != Means::Sent => " ".repeat(9),
        Some(it) => {
            let differ = [
                it.contents,
                it.size,
                it.time,
                it.mode,
                it.owner,
                it.group,
                false,
                it.access_list,
                it.xattrs,
            ];
            let letters = ['c', 's', time, 'p', 'o', 'g', 'u', 'a', 'x'].into_iter().zip(differ);
            letters.map(|(letter, differs)| if differs { letter } else { '.' }).collect()
        }
    };
    format!("{means}{}{letters}", ['f', 'd', 'L', 'D', 'S'][change.kind as usize])
}

/// A mode as `ls` shows it, without the kind.
fn permissions(mode: u32) -> String {
    let class = |(shift, letter): (u32, char)| {
        let run = match (mode >> (9 + shift / 3) & 1, mode >> shift & 1) {
            (1, 1) => letter,
            (1, _) => letter.to_ascii_uppercase(),
            (_, run) => ['-', 'x'][run as usize],
        };
        [
            ['-', 'r'][(mode >> shift >> 2 & 1) as usize],
            ['-', 'w'][(mode >> shift >> 1 & 1) as usize],
            run,
        ]
    };
    [(6, 's'), (3, 's'), (0, 't')].into_iter().flat_map(class).collect()
}

/// Spells each unsafe byte as `\#ooo`, as rsync does, and so a backslash that would pass for that.
fn escape(name: &[u8]) -> String {
    let mut shown = String::new();
    let spell = |shown: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(shown, "\\#{byte:03o}"))
    };
    for chunk in name.utf8_chunks() {
        for (at, letter) in chunk.valid().char_indices() {
            let rest = &chunk.valid().as_bytes()[at..];
            match is_unsafe(letter)
                || matches!(rest, [b'\\', b'#', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', ..])
            {
                true => spell(&mut shown, &rest[..letter.len_utf8()]),
                false => shown.push(letter),
            }
        }
        spell(&mut shown, chunk.invalid());
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_has_its_widths_units_and_escapes() {
        let mut change = Change::new(Action::Create, b"a\n\xe2\\#012\\b", EntryKind::File);
        (change.means, change.size, change.attributes.mode) = (Means::Sent, 12_345, 0o5654);
        let setting =
            Setting { is_pull: false, goes_to_far_host: true, omitted: Omitted::default() };
        let line = Format::fixed("%i|%-7l|%8'l|%''b|%B|%o|%n%L|100%%").line(&change, setting);
        assert_eq!(
            line.unwrap(),
            r"<f+++++++++|12345  |  12,345|12.35K|rwSr-xr-T|send|a\#012\#342\#134#012\b|100%"
        );
        assert!("%C".parse::<Format>().is_err());
    }
}
