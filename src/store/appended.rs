use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Fields that a release added at the end of a message. Earlier releases ignore them, and leave
/// them out. It must be the message's last field, and takes no bytes when it is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Appended<T>(pub Option<T>);

impl<T> Default for Appended<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> From<T> for Appended<T> {
    fn from(fields: T) -> Self {
        Self(Some(fields))
    }
}

impl<T: Serialize> Serialize for Appended<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(fields) => fields.serialize(serializer),
            None => serializer.serialize_unit(),
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Appended<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(T::deserialize(deserializer).ok()))
    }
}
