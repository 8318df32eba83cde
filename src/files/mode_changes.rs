//! `--chmod`: changes to the modes of what is sent, written as for `chmod`.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::sys::allowed_by_umask;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ModeChanges(pub Vec<ModeChange>);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ModeChange {
    /// With `Some`, the change is only for folders, or only for the rest.
    is_for_folders: Option<bool>,
    /// The bits that are cleared first.
    cleared: u32,
    /// Whether `rights` are taken away, and not given.
    takes_away: bool,
    /// The bits that `rights` may touch.
    within: u32,
    rights: Rights,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Rights {
    /// With `may_run`, the right to run is among them for a folder, and for what someone may run already.
    Bits { bits: u32, may_run: bool },
    /// The rights of the class that has these bits of the mode.
    SameAs(u32),
}

#[derive(Debug, thiserror::Error)]
#[error(
    "write modes as for chmod, each with an optional D or F before it, such as D755,F644 or ug+rw,o-rwx"
)]
pub(crate) struct BadMode;

impl ModeChanges {
    pub fn apply(&self, mode: u32, is_folder: bool) -> u32 {
        let is_runnable = is_folder || mode & 0o111 != 0;
        let changes = self.0.iter().filter(|it| it.is_for_folders.is_none_or(|it| it == is_folder));
        changes.fold(mode, |mode, change| {
            let rights = change.within
                & match change.rights {
                    Rights::Bits { bits, may_run } => {
                        bits | if may_run && is_runnable { 0o111 } else { 0 }
                    }
                    Rights::SameAs(class) => {
                        [6, 3, 0].map(|it| (mode & class) >> it & 7).iter().sum::<u32>() * 0o111
                    }
                };
            let mode = mode & !change.cleared;
            0o7777 & if change.takes_away { mode & !rights } else { mode | rights }
        })
    }
}

impl FromStr for ModeChanges {
    type Err = BadMode;

    fn from_str(text: &str) -> Result<Self, BadMode> {
        text.split(',').map(|item| parse(item).ok_or(BadMode)).collect::<Result<_, _>>().map(Self)
    }
}

fn parse(item: &str) -> Option<ModeChange> {
    let is_for_folders = item.starts_with(['D', 'F']).then(|| item.starts_with('D'));
    let item = &item[usize::from(is_for_folders.is_some())..];
    if item.starts_with(|it: char| it.is_ascii_digit()) {
        let bits = u32::from_str_radix(item, 8).ok().filter(|it| *it <= 0o7777)?;
        let rights = Rights::Bits { bits, may_run: false };
        return Some(ModeChange {
            is_for_folders,
            cleared: 0o7777,
            takes_away: false,
            within: 0o7777,
            rights,
        });
    }
    let (who, rest) = item.split_at(item.find(['+', '-', '='])?);
    let (operator, letters) = rest.split_at(1);
    let class = |letter| Some([0o4700, 0o2070, 0o1007, 0o7777]["ugoa".find(letter)?]);
    let classes = who.chars().try_fold(0, |all, letter| Some(all | class(letter)?))?;
    let named = if who.is_empty() { 0o7777 } else { classes };
    let mut within = if who.is_empty() { 0o7000 | allowed_by_umask() } else { named };
    let (rights, touched) = match letters {
        "u" | "g" | "o" => (Rights::SameAs(class(letters.chars().next()?)? & 0o777), named),
        _ => {
            let bit =
                |letter| Some([0o444, 0o222, 0o111, 0, 0o6000, 0o1000]["rwxXst".find(letter)?]);
            let bits = letters.chars().try_fold(0, |all, letter| Some(all | bit(letter)?))?;
            within |= bits & 0o1000;
            // As in rsync, `=` leaves the set-id and sticky bits, unless it names them.
            (Rights::Bits { bits, may_run: letters.contains('X') }, named & 0o777)
        }
    };
    let cleared = if operator == "=" { touched } else { 0 };
    Some(ModeChange { is_for_folders, cleared, takes_away: operator == "-", within, rights })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_apply_in_their_order_and_to_their_kind() {
        for (text, mode, file, folder) in [
            ("D2775,F664", 0o600, 0o664, 0o2775),
            ("Dg+s,ug+w,Fo-w,a+X", 0o406, 0o624, 0o2737),
            ("u=rwX,go=", 0o4755, 0o4700, 0o4700),
            ("g=u,o-g", 0o2647, 0o661, 0o661),
            ("Do+t", 0o777, 0o777, 0o1777),
        ] {
            let changes: ModeChanges = text.parse().unwrap();
            assert_eq!([false, true].map(|it| changes.apply(mode, it)), [file, folder], "{text}");
        }
        for text in ["", "D", "8", "17777", "u", "z+r", "u+q", "g=ur", "644,", "é"] {
            assert!(text.parse::<ModeChanges>().is_err(), "{text}");
        }
    }
}
