//! TLS 1.3 with raw public keys (RFC 7250). Each end takes only the keys pinned for this hop.

use std::sync::Arc;

use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::ring::{self, cipher_suite};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use zeroize::Zeroizing;

use super::error::LinkError;
use super::keys::PublicKey;
use super::spec::{ListenSpec, Service};
use crate::wire::Secret;

/// The DER that precedes an Ed25519 seed in PKCS #8 (RFC 8410).
const PKCS8_PREFIX: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
const MAX_HINTS: usize = 4;
const HAS_TLS13: &str = "the provider has TLS 1.3 with AES-128-GCM";

/// The settings of a port, on which each of `specs` has a key of its own.
pub(super) fn server(specs: &[ListenSpec], service: Service) -> rustls::ServerConfig {
    let keys = specs.iter().flat_map(|it| it.peers.iter().chain(&it.receivers)).copied().collect();
    let pinned = Pinned { keys, takes_any: specs.iter().any(|it| it.awaits_receiver) };
    let own = specs.iter().map(|it| (hint(&PublicKey::of(&it.key)), certified(&it.key)));
    let mut config = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect(HAS_TLS13)
        .with_client_cert_verifier(Arc::new(pinned))
        .with_cert_resolver(Arc::new(OwnKeys(own.collect())));
    config.alpn_protocols = protocols(service);
    // A resumed session would skip the check against keys that may have changed since.
    config.send_tls13_tickets = 0;
    config
}

pub(super) fn client(key: &Secret, peers: &[PublicKey], service: Service) -> rustls::ClientConfig {
    let mut config = rustls::ClientConfig::builder_with_provider(client_provider(service))
        .with_protocol_versions(&[&TLS13])
        .expect(HAS_TLS13)
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned {
            keys: peers.to_vec(),
            takes_any: false,
        }))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(certified(
            key,
        ))));
    config.alpn_protocols = protocols(service);
    config.alpn_protocols.extend(peers.iter().take(MAX_HINTS).map(hint));
    config.enable_sni = false;
    config
}

/// The key among what the other end offered in a handshake that has succeeded.
pub(super) fn proved_key(offered: Option<&[CertificateDer<'_>]>) -> Result<PublicKey, LinkError> {
    let key = offered.and_then(|chain| PublicKey::from_spki(chain.first()?));
    key.ok_or_else(|| LinkError::Refused("the other end offered no key".to_owned()))
}

// The deprecation notice says that ring lacks post-quantum key exchange. The end-to-end keys mix in a shared
// secret, so recorded contents do not rest on this exchange.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    let cipher_suites =
        vec![cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_CHACHA20_POLY1305_SHA256];
    Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() })
}

/// A client computes the first key exchange that it offers. A store's commands are short and dial
/// every node, and X25519 takes a tenth of the time of the provider's own first choice.
fn client_provider(service: Service) -> Arc<CryptoProvider> {
    let mut provider = Arc::unwrap_or_clone(provider());
    if matches!(service, Service::Store) {
        provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
    }
    Arc::new(provider)
}

fn protocols(service: Service) -> Vec<Vec<u8>> {
    match service {
        Service::Transfer
        | Service::Relay
        | Service::Meeting
        | Service::Copy { .. }
        | Service::Login => {
            vec![b"vpec".to_vec()]
        }
        Service::Store => vec![b"vpec-store".to_vec()],
    }
}

fn certified(seed: &Secret) -> Arc<CertifiedKey> {
    let der = Zeroizing::new([&PKCS8_PREFIX[..], seed.expose()].concat());
    let signer = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&der[..]))
        .expect("any 32 bytes are a seed");
    Arc::new(CertifiedKey::new(vec![PublicKey::of(seed).to_spki().into()], signer))
}

/// A server shows its key before it sees the client's. So the client names the key that it expects, as a protocol
/// that is never chosen.
fn hint(key: &PublicKey) -> Vec<u8> {
    format!("vpec-for-{}", &blake3::hash(&key.to_spki()).to_hex()[..8]).into()
}

/// A port's keys, each with its hint.
#[derive(Debug)]
struct OwnKeys(Vec<(Vec<u8>, Arc<CertifiedKey>)>);

impl ResolvesServerCert for OwnKeys {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let mut asked = hello.alpn().into_iter().flatten();
        let named = asked.find_map(|asked| self.0.iter().find(|(hint, _)| hint == asked));
        named.or(self.0.first()).map(|(_, key)| key.clone())
    }

    fn only_raw_public_keys(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct Pinned {
    keys: Vec<PublicKey>,
    /// The listener then closes an unknown key's link itself, with a reason that TLS has no alert for.
    takes_any: bool,
}

impl Pinned {
    fn check(&self, offered: &CertificateDer<'_>) -> Result<(), Error> {
        match PublicKey::from_spki(offered) {
            Some(key) if self.takes_any || self.keys.contains(&key) => Ok(()),
            Some(key) => Err(Error::General(format!(
                "the other end's key, {key}, is not pinned in our configuration"
            ))),
            None => Err(Error::General("the other end offered no Ed25519 key".to_owned())),
        }
    }
}

/// The two verifier traits have these methods in common.
macro_rules! ed25519_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signature,
                &algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    ed25519_signatures!();
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    ed25519_signatures!();
}
