//! Adds and removes a table in a file's text, and leaves every other line as it is.

use toml::de::DeTable;

pub(crate) fn with_table(text: &str, table: &str) -> String {
    format!("{text}{}\n{table}", if text.ends_with('\n') { "" } else { "\n" })
}

/// `text` with the line ends and the byte-order mark of the `old` bytes, in UTF-8.
pub(crate) fn saved_like(text: &str, old: &[u8]) -> String {
    let mark = if old.starts_with("\u{feff}".as_bytes()) { "\u{feff}" } else { "" };
    mark.to_owned() + &text.replace('\n', if old.contains(&b'\r') { "\r\n" } else { "\n" })
}

/// Removes the lines from the heading of the `index`th `[[name]]` to its last value, and the empty line above.
pub(crate) fn without_table(text: &str, name: &str, index: usize) -> String {
    let lines = || {
        let document = DeTable::parse(text).ok()?.into_inner();
        let table = document.get(name)?.get_ref().as_array()?.get(index)?;
        let last = table.get_ref().as_table()?.values().map(|it| it.span().end).max()?;
        let start = text[..table.span().start].rfind('\n').map_or(0, |at| at + 1);
        Some(start..text[last..].find('\n').map_or(text.len(), |at| last + at + 1))
    };
    let Some(lines) = lines() else { return text.to_owned() };
    let before = &text[..lines.start];
    let without_gap = before.strip_suffix('\n');
    without_gap.filter(|it| it.ends_with('\n')).unwrap_or(before).to_owned() + &text[lines.end..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_undoes_adding_and_keeps_the_comments_around() {
        let (old, table) =
            ("a = 1 # one\n\n[[s]]\nb = 2\n# last\n", "[[s]]\nb = [\n  3, # three\n]\n");
        assert_eq!(without_table(&with_table(old, table), "s", 1), old);
        let without_first = without_table(&with_table(old.trim_end(), table), "s", 0);
        assert_eq!(without_first, format!("a = 1 # one\n# last\n\n{table}"));
    }
}
