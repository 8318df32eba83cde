//! Names that a disk may take for one and the same.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use unicode_normalization::UnicodeNormalization;

/// Other spellings of `name`, of which a disk that folds it accepts at least one.
pub(super) fn variants(name: &OsStr) -> impl Iterator<Item = OsString> {
    let mut all = vec![name.to_ascii_uppercase()];
    if all[0] == name {
        all[0].make_ascii_lowercase();
    }
    if let Some(text) = name.to_str().filter(|text| !text.is_ascii()) {
        let forms = [text.nfc().collect(), text.nfd().collect(), text.nfkd().collect()];
        let cases = [text.to_uppercase(), text.to_lowercase()];
        all.extend(forms.into_iter().chain(cases).map(|text: String| text.into()));
    }
    all.into_iter().filter(move |other| other != name)
}

/// A key that is the same for names that the usual disks take for one. FAT and SMB drop final dots and spaces.
pub(super) fn fold(name: &OsStr) -> OsString {
    let mut folded = Vec::new();
    for chunk in name.as_bytes().utf8_chunks() {
        let upper = chunk.valid().nfd().flat_map(char::to_uppercase);
        folded.extend(upper.flat_map(char::to_lowercase).nfd().collect::<String>().bytes());
        folded.extend(chunk.invalid());
    }
    while folded.pop_if(|last| b". ".contains(last)).is_some() {}
    OsString::from_vec(folded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn twins_fold_alike_and_each_has_a_variant() {
        for (one, other) in [("README", "readme"), ("\u{e9}", "e\u{301}"), ("Σ", "ς"), ("a.", "A")]
        {
            assert_eq!(fold(one.as_ref()), fold(other.as_ref()));
            assert!([one, other].iter().all(|name| variants(name.as_ref()).next().is_some()));
        }
        assert_ne!(fold(OsStr::from_bytes(b"\xe2")), fold(OsStr::from_bytes(b"\xe3")));
    }
}
