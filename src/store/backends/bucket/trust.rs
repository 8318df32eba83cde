//! Which servers' certificates are believed.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::store::error::printable;

pub(super) const ADVICE: &str =
    "to trust a certificate of your own, name its file in SSL_CERT_FILE";

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum TrustError {
    #[error("{name} names no certificate in PEM format{cause}")]
    NoCertificate { name: &'static str, cause: String },
    #[error(transparent)]
    Roots(#[from] rustls::client::VerifierBuilderError),
    #[error(transparent)]
    Tls(#[from] Error),
}

/// The roots are those that the environment names, or the system's, or where it has none, Mozilla's.
pub(super) fn config() -> Result<ClientConfig, TrustError> {
    let (found, mut roots) = (rustls_native_certs::load_native_certs(), RootCertStore::empty());
    roots.add_parsable_certificates(found.certs.iter().cloned());
    if roots.is_empty() {
        if let Some(name) =
            ["SSL_CERT_FILE", "SSL_CERT_DIR"].into_iter().find(|it| std::env::var_os(it).is_some())
        {
            let cause = found.errors.first().map(|error| format!(": {error}")).unwrap_or_default();
            return Err(TrustError::NoCertificate { name, cause: printable(&cause) });
        }
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    let usual =
        WebPkiServerVerifier::builder_with_provider(roots.into(), provider().into()).build();
    let verifier = Verifier { usual: usual?, trusted: found.certs };
    let builder = ClientConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions();
    let builder = builder?.dangerous();
    Ok(builder.with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
}

// The deprecation notice is about post-quantum key exchange. All that is stored is sealed apart from TLS.
#[allow(deprecated)]
pub(super) fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Also believes a server that shows one of the trusted certificates itself. `openssl req -x509` marks
/// what it makes as an authority's, and the usual check refuses that from a server.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(shown, chain, name, ocsp, now) {
            // webpki gets this far only if the dates are right.
            Err(Error::InvalidCertificate(CertificateError::Other(other)))
                if other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity) =>
            {
                if !self.trusted.contains(shown) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
                verify_server_name(&ParsedCertificate::try_from(shown)?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, shown, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, shown, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
