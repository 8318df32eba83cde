//! The label, which says what store a back end belongs to, and which of its back ends it is.

use std::time::Duration;

use super::backend::Backend;
use super::layout::LABEL;
use super::location::{Credentials, Location};
use crate::store::StoreError;
use crate::store::keys::{Keys, Signed, Store};
use crate::text::escape;

const MAGIC: &str = "vpec-backend";
/// Format versions. A back end of version 1 is read as it is, and gets version 2 before it takes a record.
const VERSIONS: [&str; 2] = ["1", "2"];

/// What stands under the label's key.
pub(crate) enum Label {
    Absent,
    Damaged,
    /// A label with the format version of a later release.
    Version(String),
    /// A sound label: this is back end `index` of `store`, counting from 0.
    Of {
        store: Box<Store>,
        index: usize,
        is_outdated: bool,
    },
}

impl Label {
    pub(super) fn write(store: &Store, keys: &Keys, index: usize) -> String {
        Self::write_as(VERSIONS[1], store, keys, index)
    }

    pub(super) fn write_as(version: &str, store: &Store, keys: &Keys, index: usize) -> String {
        let body = format!("{MAGIC} {version} {} {}", index + 1, hex::encode(store.describe()));
        format!("{body} {}\n", hex::encode(keys.sign(store, Signed::Label, body.as_bytes())))
    }

    pub(super) fn parse(bytes: Option<&[u8]>) -> Self {
        let Some(bytes) = bytes else { return Self::Absent };
        let text = std::str::from_utf8(bytes).unwrap_or_default();
        let signed = || {
            let (body, signature) = text.trim_end().rsplit_once(' ')?;
            let [MAGIC, version, number, description] = body.split(' ').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let store = Box::new(Store::described(&hex::decode(description).ok()?)?);
            let index = number.parse::<usize>().ok()?.checked_sub(1)?;
            let is_signed =
                store.verify(Signed::Label, body.as_bytes(), &hex::decode(signature).ok()?);
            let is_sound =
                is_signed && index < store.shape().nodes() && VERSIONS.contains(&version);
            is_sound.then_some(Self::Of { store, index, is_outdated: version == VERSIONS[0] })
        };
        match text.splitn(3, ' ').collect::<Vec<_>>()[..] {
            [MAGIC, version, _]
                if version.parse::<u8>().is_ok_and(|it| usize::from(it) > VERSIONS.len()) =>
            {
                Self::Version(version.to_owned())
            }
            _ => signed().unwrap_or(Self::Damaged),
        }
    }

    /// Why this back end must be left alone, if it is to be `index` of `store`.
    pub(super) fn objection(&self, store: &Store, index: usize) -> Option<String> {
        Some(match self {
            Self::Version(it) => format!("it has format version {it}, and needs a later vpec"),
            Self::Of { store: other, .. } if other.id != store.id => {
                "it belongs to another store".to_owned()
            }
            Self::Of { index: other, .. } if *other != index => {
                format!("it is back end {}; check the order of the [[backend]] entries", other + 1)
            }
            _ => return None,
        })
    }
}

/// The store that is at `location`, and which of its back ends that is, unless there is no sound label.
pub(crate) async fn read_label(
    location: &Location,
    credentials: Option<Credentials>,
    timeout: Duration,
) -> Result<Option<(Store, usize)>, StoreError> {
    let failed = |why| StoreError::NoLabel { location: escape(location.to_string()), why };
    let bytes = Backend::at(location.clone(), credentials, timeout).get(LABEL, None).await;
    match Label::parse(bytes.map_err(|fault| failed(fault.to_string()))?.as_deref()) {
        Label::Of { store, index, .. } => Ok(Some((*store, index))),
        Label::Version(it) => {
            Err(failed(format!("it has format version {it}, and needs a later vpec")))
        }
        Label::Absent | Label::Damaged => Ok(None),
    }
}
