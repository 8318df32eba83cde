//! A record, which says that a name has one version. All that a listing shows of it is sealed in its key.

use bytes::{Buf, BufMut, Bytes};

use super::layout::{KEY_PART, cipher, folder_of, object, open_key, seal_key};
use crate::store::attributes::{ATTRIBUTES_LEN, Attributes};
use crate::store::code::Code;
use crate::store::keys::{Keys, TAG_LEN};
use crate::store::places::Stored;
use crate::store::record::{Name, Object, ObjectId, Version};

/// A key holds this many bytes of the end of the name, which is all that fits in a file name of 255 bytes.
const TAIL_LEN: usize = 70;
const WRITTEN_LEN: usize = 5;
const FIELDS_LEN: usize = 1 + 8 + WRITTEN_LEN + ATTRIBUTES_LEN + TAIL_LEN;
/// The fields are sealed as another part than in version 1, so that a version 1 reader ignores the key.
const FIELDS_PART: u64 = 2;
/// A key of version 1 has a whole name of up to this length, or else none.
const VERSION_1_NAME_LEN: usize = 88;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// The folder of keys that holds all the records of this name, and no others.
    pub folder: String,
    pub id: ObjectId,
    pub version: Version,
    /// `None` says that the name was removed.
    pub size: Option<u64>,
    /// When the record took effect, in seconds since 1970.
    pub written: u64,
    pub attributes: Option<Attributes>,
    /// A long name is unknown until its start has been found.
    pub name: Option<Name>,
    /// The end of the name. A record of version 1 has none.
    pub tail: Option<Box<[u8]>>,
}

impl Record {
    pub fn new(
        keys: &Keys,
        name: &Name,
        version: Version,
        content: Option<Stored>,
        written: u64,
    ) -> Self {
        Self {
            folder: folder_of(keys, name),
            id: keys.id(name),
            version,
            size: content.map(|it| it.object.size),
            written,
            attributes: content.and_then(|it| it.attributes),
            name: Some(name.clone()),
            tail: name.as_bytes().rchunks(TAIL_LEN).next().map(Into::into),
        }
    }

    pub fn key(&self, keys: &Keys) -> String {
        let mut fields = vec![self.size.is_some().into()];
        fields.put_u64_le(self.size.unwrap_or(0));
        let (part, name, room) = match &self.tail {
            Some(tail) => {
                fields.put_uint_le(self.written, WRITTEN_LEN);
                fields.extend(self.attributes.map_or([0; ATTRIBUTES_LEN], Attributes::to_bytes));
                (FIELDS_PART, &tail[..], TAIL_LEN)
            }
            None => {
                fields.put_u64_le(self.written);
                let name = self
                    .name
                    .as_ref()
                    .map(Name::as_bytes)
                    .filter(|it| it.len() <= VERSION_1_NAME_LEN);
                (KEY_PART, name.unwrap_or_default(), VERSION_1_NAME_LEN)
            }
        };
        fields.put_slice(name);
        fields.put_bytes(0, room - name.len());
        seal_key(keys, &self.folder, self.version, part, fields)
    }

    pub fn parse(keys: &Keys, key: &str) -> Option<Self> {
        let part = |len| if len == FIELDS_LEN + TAG_LEN { FIELDS_PART } else { KEY_PART };
        let (folder, version, fields) = open_key(keys, key, part)?;
        let id = hex::FromHex::from_hex(folder.rsplit_once('/')?.1).ok()?;
        let (has_tail, mut fields) = (fields.len() == FIELDS_LEN, &fields[..]);
        let is_live = fields.try_get_u8().ok()? == 1;
        let size = Some(fields.try_get_u64_le().ok()?).filter(|_| is_live);
        let written = fields.try_get_uint_le(if has_tail { WRITTEN_LEN } else { 8 }).ok()?;
        let (attributes, rest) = if has_tail {
            fields.split_first_chunk().map(|(bytes, rest)| (Attributes::parse(bytes), rest))?
        } else {
            (None, fields)
        };
        let name = Name::unpadded(rest.to_vec());
        let tail = name.as_ref().filter(|_| has_tail).map(|it| it.as_bytes().into());
        let name = name.filter(|it| !has_tail || keys.id(it) == id);
        Some(Self { folder: folder.to_owned(), id, version, size, written, attributes, name, tail })
    }

    /// The record's name, if that name is directly in `folder`, which ends in a slash.
    pub fn name_within(&self, keys: &Keys, folder: &[u8]) -> Option<Name> {
        Name::new([folder, split_last_part(self.tail.as_ref()?).1].concat())
            .ok()
            .filter(|it| keys.id(it) == self.id)
    }

    pub fn body(&self, keys: &Keys) -> Bytes {
        let cipher = cipher(keys, &self.folder, self.version);
        self.name.as_ref().map(|name| name.seal_with(&cipher)).unwrap_or_default().into()
    }

    pub fn name_in(&self, keys: &Keys, body: &[u8]) -> Option<Name> {
        Name::open_with(&cipher(keys, &self.folder, self.version), body)
    }

    pub fn object(&self, code: &Code) -> Option<Object> {
        Some(object(code, self.id, self.version, self.size?))
    }
}

/// Splits a name after its last slash.
pub(super) fn split_last_part(name: &[u8]) -> (&[u8], &[u8]) {
    name.split_at(name.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1))
}
