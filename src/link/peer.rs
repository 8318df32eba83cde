use std::sync::Arc;

use quinn::Connection;
use rustls::pki_types::CertificateDer;

use super::buffers::Buffers;
use super::{CLOSE_REFUSED, LinkError, PublicKey, Service, Stream};
use crate::text::shorten;

/// A connection to the holder of a pinned key. It closes when the last handle is dropped.
#[derive(Debug)]
pub(crate) struct Peer {
    pub connection: Connection,
    pub key: PublicKey,
    pub(super) buffers: Arc<Buffers>,
}

impl Peer {
    pub(super) fn new(connection: Connection, service: Service) -> Result<Arc<Self>, LinkError> {
        let offered = connection
            .peer_identity()
            .and_then(|any| any.downcast::<Vec<CertificateDer<'_>>>().ok());
        let key = offered.and_then(|chain| PublicKey::from_spki(chain.first()?));
        let key =
            key.ok_or_else(|| LinkError::Refused("the other end offered no key".to_owned()))?;
        let buffers = Arc::new(Buffers::new(connection.clone(), service.min_unread()));
        Ok(Arc::new(Self { connection, key, buffers }))
    }

    pub async fn open(&self) -> Result<Stream, LinkError> {
        Ok(Stream::new(self.connection.open_bi().await?, &self.buffers))
    }

    /// Cancel-safe.
    pub async fn accept(&self) -> Result<Stream, LinkError> {
        Ok(Stream::new(self.connection.accept_bi().await?, &self.buffers))
    }

    pub async fn closed(&self) -> LinkError {
        self.connection.closed().await.into()
    }

    pub fn is_open(&self) -> bool {
        self.connection.close_reason().is_none()
    }

    /// Closes the connection. The other end sees the same kind of error, with this text.
    pub fn close(&self, why: &LinkError) {
        let code = if matches!(why, LinkError::Refused(_)) { CLOSE_REFUSED } else { 0 };
        self.connection.close(code.into(), shorten(&why.to_string(), 500).as_bytes());
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.connection.close(0u32.into(), b"");
    }
}
