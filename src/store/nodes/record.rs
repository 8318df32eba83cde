//! The signed record that says which version of an object is current.

use crate::store::attributes::Attributes;
use crate::store::keys::{ATTRIBUTES_PART, Keys, SIGNATURE_LEN, Signed, Store};
use crate::store::places::Stored;
use crate::store::record::{Name, Object, ObjectId, Version};

pub(in crate::store) const MAX_RECORD_LEN: usize = 2048;
const FORMAT: u8 = 2;

/// Stands for a folder at nodes. Two folders may share one, since the client looks at the names too.
pub(in crate::store) type Folder = [u8; 4];

/// The folders of a name, or of the start of a name, from the outermost.
pub(in crate::store) fn folders_of(keys: &Keys, name: &[u8]) -> Vec<Folder> {
    keys.folder_tags(name).map(|tag| tag.as_chunks().0[0]).collect()
}

/// What a name holds while it is not removed.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(in crate::store) struct Content {
    pub object: Object,
    pub sealed_name: Vec<u8>,
    pub sealed_attributes: Option<Vec<u8>>,
}

impl Content {
    pub fn seal(keys: &Keys, name: &Name, Stored { object, attributes }: Stored) -> Self {
        let cipher = keys.cipher(object.id, object.put);
        let mut sealed_attributes = attributes.map(|it| it.to_bytes().to_vec());
        sealed_attributes.iter_mut().for_each(|it| cipher.seal(ATTRIBUTES_PART, it));
        Self { object, sealed_name: name.seal_with(&cipher), sealed_attributes }
    }

    pub fn name(&self, keys: &Keys) -> Option<Name> {
        Name::open_with(&keys.cipher(self.object.id, self.object.put), &self.sealed_name)
    }

    pub fn attributes(&self, keys: &Keys) -> Option<Attributes> {
        let sealed = self.sealed_attributes.clone()?;
        let bytes = keys.cipher(self.object.id, self.object.put).open(ATTRIBUTES_PART, sealed)?;
        Attributes::parse(&bytes.try_into().ok()?)
    }
}

/// What a record says.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(in crate::store) struct Body {
    pub id: ObjectId,
    pub version: Version,
    /// `None` says that the name was removed.
    pub content: Option<Content>,
    /// The folders that the name lies in. Some records of format 1 do not say.
    pub folders: Option<Vec<Folder>>,
    /// When the record was written, in seconds since 1970. The version's number does not tell that
    /// after a clock was ahead.
    pub written: u64,
}

/// A write that the client signed. The client signs only once a write quorum holds the shares, so
/// whoever shows a record has proved that the version can be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::store) struct Record {
    pub body: Body,
    pub bytes: Vec<u8>,
}

impl std::ops::Deref for Record {
    type Target = Body;

    fn deref(&self) -> &Body {
        &self.body
    }
}

impl Record {
    pub fn sign(store: &Store, keys: &Keys, body: Body) -> Self {
        Self { bytes: keys.signed(store, Signed::Record, &(FORMAT, &body)), body }
    }

    /// The record in `bytes`, if the client signed it.
    pub fn verify(store: &Store, bytes: &[u8]) -> Option<Self> {
        let (body, signature) = bytes.split_last_chunk::<SIGNATURE_LEN>()?;
        let is_signed =
            bytes.len() <= MAX_RECORD_LEN && store.verify(Signed::Record, body, signature);
        let body = is_signed.then(|| Body::parse(body))??;
        let is_sound = body.object().is_none_or(|it| it.is_well_formed(&store.code));
        is_sound.then(|| Self { body, bytes: bytes.to_vec() })
    }

    /// The folders that `bytes` claim, for a node's index. The signature is not checked, since a node is no
    /// worse off for trusting its own disk.
    pub fn claimed_folders(bytes: &[u8]) -> Option<Vec<Folder>> {
        Body::parse(bytes.split_last_chunk::<SIGNATURE_LEN>()?.0)?.folders
    }
}

impl Body {
    fn parse(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&FORMAT, body) => postcard::from_bytes(body).ok(),
            (1, body) => Self::parse_format_1(body),
            _ => None,
        }
    }

    fn parse_format_1(bytes: &[u8]) -> Option<Self> {
        type Start = (ObjectId, Version, Option<(Object, Vec<u8>)>);
        let ((id, version, content), rest): (Start, _) = postcard::take_from_bytes(bytes).ok()?;
        let content = content.map(|(object, sealed_name)| Content {
            object,
            sealed_name,
            sealed_attributes: None,
        });
        let written = content.as_ref().map_or(version, |it| it.object.put).number / 1_000_000;
        Some(Self { id, version, content, folders: postcard::from_bytes(rest).ok(), written })
    }

    pub fn object(&self) -> Option<Object> {
        self.content.as_ref().map(|content| content.object)
    }

    /// Whether no reader will want the shares of `put` once this record is known.
    pub fn supersedes(&self, put: Version) -> bool {
        put < self.version && self.object().is_none_or(|object| object.put != put)
    }
}
