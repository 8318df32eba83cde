//! Works out what was meant, where a file does not parse.

use serde::de::DeserializeOwned;
use strsim::damerau_levenshtein;

use crate::text::shorten;

/// Says what is wrong with `text`, which gave `error` when it was parsed as `T`.
pub(super) fn explain<T: DeserializeOwned>(text: &str, error: &toml::de::Error) -> String {
    let message = error.message();
    wrong_case::<T>(text, error)
        .or_else(|| unknown_key::<T>(message))
        .or_else(|| unknown_value(message))
        .unwrap_or_else(|| message.trim().replace('\n', "; "))
}

/// Tries the word at fault in lower case.
fn wrong_case<T: DeserializeOwned>(text: &str, error: &toml::de::Error) -> Option<String> {
    let span = error.span()?;
    let (before, typed, after) =
        (text.get(..span.start)?, text.get(span.clone())?, text.get(span.end..)?);
    let lower = typed.to_ascii_lowercase();
    let retried = toml::from_str::<T>(&[before, &lower, after].concat());
    let is_mended = retried.err().is_none_or(|next| next.span() != Some(span));
    let [typed, lower] = [typed, &lower].map(|word| shorten(word.trim_matches(['"', '\'']), 200));
    // In a quantity the case is part of the meaning: 5Mb is not 5mb.
    let is_quantity = typed.trim_start().starts_with(|c: char| c.is_ascii_digit() || c == '.');
    (is_mended && !is_quantity).then(|| in_wrong_case(&typed, &lower))
}

pub(crate) fn in_wrong_case(typed: &str, valid: &str) -> String {
    format!("`{typed}` is in the wrong case; write `{valid}`")
}

fn unknown_key<T: DeserializeOwned>(message: &str) -> Option<String> {
    let (typed, valid_here) = choices(message, "unknown field")?;
    let tables = tables::<T>();
    let homes = |key: &str| {
        let homes = tables.iter().filter(|(_, keys)| keys.iter().any(|valid| valid == key));
        homes.map(|(place, _)| place.as_str()).collect::<Vec<_>>().join(", or ")
    };
    // Of two keys that are equally near, the one that is valid here comes first.
    let elsewhere = tables.iter().flat_map(|(_, keys)| keys).map(String::as_str);
    let key = nearest(typed, valid_here.iter().copied().chain(elsewhere))?;
    // A word that is near to no key is another program's name for something.
    if damerau_levenshtein(&typed.to_lowercase(), key) > (typed.len() / 3).max(2) {
        return Some(format!(
            "unknown key `{}`; the keys here are: {}",
            shorten(typed, 200),
            valid_here.join(", ")
        ));
    }
    let unknown = format!("unknown key `{typed}`; the nearest valid key is `{key}`");
    Some(match valid_here.contains(&key) {
        true => unknown,
        false if key == typed => {
            format!("`{key}` is in the wrong table; it belongs {}", homes(key))
        }
        false => format!("{unknown}, which belongs {}", homes(key)),
    })
}

fn unknown_value(message: &str) -> Option<String> {
    let (typed, valid) = choices(message, "unknown variant")?;
    let value = nearest(typed, valid.iter().copied())?;
    Some(format!(
        "unknown value `{typed}`; the nearest valid value is `{value}`, of: {}",
        valid.join(", ")
    ))
}

fn nearest<'a>(typed: &str, valid: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    valid.min_by_key(|valid| damerau_levenshtein(&typed.to_lowercase(), valid))
}

/// Splits serde's "unknown field `a`, expected one of `b`, `c`" into the word and the choices.
fn choices<'a>(message: &'a str, kind: &str) -> Option<(&'a str, Vec<&'a str>)> {
    let mut quoted = message.strip_prefix(kind)?.split('`').skip(1).step_by(2);
    Some((quoted.next()?, quoted.collect()))
}

/// Each place in a file of type `T`, in words, with the keys that it takes. serde lists them when
/// it meets one that it does not know, so no second list has to be kept in step with the types.
fn tables<T: DeserializeOwned>() -> Vec<(String, Vec<String>)> {
    let keys_under = |heading: &str| -> Option<Vec<String>> {
        let error = toml::from_str::<T>(&format!("{heading}\nno_such_key = 0")).err()?;
        let (_, keys) = choices(error.message(), "unknown field")?;
        Some(keys.into_iter().map(str::to_owned).collect())
    };
    let top = keys_under("").unwrap_or_default();
    let headings = top.iter().flat_map(|name| [format!("[{name}]"), format!("[[{name}]]")]);
    let mut tables: Vec<_> = headings
        .filter_map(|heading| Some((format!("under {heading}"), keys_under(&heading)?)))
        .collect();
    tables.insert(0, ("at the top of the file, above the first table".to_owned(), top));
    tables
}
