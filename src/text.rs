//! Text from users and peers: reading it as it was saved, and making it safe to show.

use std::fmt::Write;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Reads all of `input`, or fails soon after `limit` bytes.
pub(crate) fn read_at_most(input: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(limit + 1).read_to_end(&mut bytes)?;
    match bytes.len() as u64 > limit {
        true => {
            let why = format!("it is over {:.0}, which is the limit", bytesize::ByteSize(limit));
            Err(io::Error::new(io::ErrorKind::FileTooLarge, why))
        }
        false => Ok(bytes),
    }
}

/// Reads UTF-8, or UTF-16 with its byte-order mark, and ends every line with `\n`. Input with a NUL is refused.
pub(crate) fn decode(bytes: &[u8]) -> Option<String> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    (!is_malformed && !text.contains('\0')).then(|| text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Whether `letter` could move a terminal's cursor, end a line, or turn the text round.
pub(crate) fn is_unsafe(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Spells out control characters, direction overrides and bytes that are not UTF-8.
///
/// Escaping twice changes nothing more, so a message can be escaped wherever it is shown.
pub(crate) fn escape(text: impl AsRef<[u8]>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            match is_unsafe(c) {
                true => shown.extend(c.escape_default()),
                false => shown.push(c),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(shown, "\\x{byte:02x}");
        }
    }
    shown
}

pub(crate) fn escape_path(path: impl AsRef<Path>) -> String {
    escape(path.as_ref().as_os_str().as_bytes())
}

/// Cuts the middle out of a long text. A name starts a message, and the cause ends it.
pub(crate) fn shorten(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        return text.to_owned();
    }
    let half = limit.saturating_sub(3) / 2;
    let (head, tail) = (text.floor_char_boundary(half), text.ceil_char_boundary(text.len() - half));
    format!("{}...{}", &text[..head], &text[tail..])
}

/// "1 file" or "2 files".
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// One word for a shell. Only a leading `~/` keeps its meaning.
#[cfg(feature = "cli")]
pub(crate) fn quote(path: &str) -> String {
    let (home, rest) = path.strip_prefix("~/").map_or(("", path), |rest| ("~/", rest));
    match rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte)) {
        true => path.to_owned(),
        false => format!("{home}'{}'", rest.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dangerous_characters_are_escaped() {
        assert_eq!(escape("报告 -a.txt"), "报告 -a.txt");
        assert_eq!(escape(b"a\n\x1b[2J\xe2"), r"a\n\u{1b}[2J\xe2");
        assert_eq!(escape("\u{9b}\u{202e}"), r"\u{9b}\u{202e}");
        assert_eq!(escape(escape("a\n")), escape("a\n"));
    }

    #[test]
    fn shortening_keeps_both_ends_and_whole_characters() {
        assert_eq!(shorten("name: cause", 11), "name: cause");
        assert_eq!(shorten("报告报告报告报告: cause", 19), "报告...: cause");
    }
}
