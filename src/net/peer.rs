use std::sync::Arc;
use std::time::Duration;

use quinn::Connection;
use rustls::pki_types::CertificateDer;

use super::endpoint::{MAX_WINDOW, MIN_WINDOW};
use super::{CLOSE_REFUSED, NetError, PublicKey, Stream};
use crate::text::shorten;

const WINDOW_UPDATE: Duration = Duration::from_millis(50);

/// A connection to the holder of a pinned key. It closes when the last handle is dropped.
#[derive(Debug)]
pub(crate) struct Peer {
    pub connection: Connection,
    pub key: PublicKey,
}

impl Peer {
    pub(super) fn new(connection: Connection) -> Result<Arc<Self>, NetError> {
        let offered = connection
            .peer_identity()
            .and_then(|any| any.downcast::<Vec<CertificateDer<'_>>>().ok());
        let key = offered.and_then(|chain| PublicKey::from_spki(chain.first()?));
        let key =
            key.ok_or_else(|| NetError::Refused("the other end offered no key".to_owned()))?;
        tokio::spawn(follow_congestion_window(connection.clone()));
        Ok(Arc::new(Self { connection, key }))
    }

    pub async fn open(&self) -> Result<Stream, NetError> {
        Ok(Stream::new(self.connection.open_bi().await?))
    }

    /// Cancel-safe.
    pub async fn accept(&self) -> Result<Stream, NetError> {
        Ok(Stream::new(self.connection.accept_bi().await?))
    }

    pub async fn closed(&self) -> NetError {
        self.connection.closed().await.into()
    }

    pub fn is_open(&self) -> bool {
        self.connection.close_reason().is_none()
    }

    /// Closes the connection. The other end sees the same kind of error, with this text.
    pub fn close(&self, why: &NetError) {
        let code = if matches!(why, NetError::Refused(_)) { CLOSE_REFUSED } else { 0 };
        self.connection.close(code.into(), shorten(&why.to_string(), 500).as_bytes());
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.connection.close(0u32.into(), b"");
    }
}

/// Lets QUIC buffer little more than it has in flight. Bytes in its buffer cannot be taken back,
/// and a path that holds many stale ones never catches up with the others.
async fn follow_congestion_window(connection: Connection) {
    while tokio::time::timeout(WINDOW_UPDATE, connection.closed()).await.is_err() {
        let window = connection.stats().path.cwnd.saturating_mul(2);
        connection.set_send_window(window.clamp((MIN_WINDOW / 4).into(), MAX_WINDOW.into()));
    }
}
