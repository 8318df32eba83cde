//! The QUIC settings that every connection has.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use quinn::TransportConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{AsyncUdpSocket, Endpoint, EndpointConfig};
use quinn_proto::HashedConnectionIdGenerator;

use super::congestion::{Control, Controllers};
use super::gather::Gathering;
use super::socket::MAX_RECEIVED;
use super::{buffers, datagrams, route};
use crate::link::keys::PublicKey;
use crate::link::spec::{
    BUSY_KEEP_ALIVE, IDLE_KEEP_ALIVE, IDLE_TIMEOUT, ListenSpec, MAX_STREAMS, SILENCE, Service,
};
use crate::link::tls;
use crate::wire::Secret;

const HAS_AES: &str = "the provider has TLS 1.3 with AES-128-GCM";
/// A packet is lost once it has been overtaken and is this many round trips old. How many packets have
/// overtaken it says nothing on a route that reorders.
const LOST_AFTER_ROUND_TRIPS: f32 = 1.375;

pub(super) fn tls_server(specs: &[ListenSpec], service: Service) -> Arc<QuicServerConfig> {
    Arc::new(tls::server(specs, service).try_into().expect(HAS_AES))
}

pub(super) fn tls_client(
    key: &Secret,
    peers: &[PublicKey],
    service: Service,
) -> Arc<QuicClientConfig> {
    Arc::new(tls::client(key, peers, service).try_into().expect(HAS_AES))
}

pub(super) fn transport(
    control: &Arc<Control>,
    service: Service,
    largest_datagram: u16,
) -> TransportConfig {
    let has_datagrams = matches!(service, Service::Transfer | Service::Relay | Service::Meeting);
    let (timeout, keep_alive) = if service.may_idle() {
        (IDLE_TIMEOUT, IDLE_KEEP_ALIVE)
    } else {
        (SILENCE, BUSY_KEEP_ALIVE)
    };
    let mut config = TransportConfig::default();
    config
        .max_idle_timeout(timeout.try_into().ok())
        .keep_alive_interval(Some(keep_alive))
        .initial_rtt(Duration::from_millis(100))
        .packet_threshold(u32::MAX)
        .time_threshold(LOST_AFTER_ROUND_TRIPS)
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(has_datagrams.then_some(datagrams::MAX_UNSORTED))
        .datagram_send_buffer_size(datagrams::MAX_UNSENT)
        .stream_receive_window(buffers::MAX_BYTES.into())
        .receive_window(buffers::min_unread(service).into())
        .send_window(buffers::send_window(0))
        .congestion_controller_factory(Arc::new(Controllers(control.clone())))
        .mtu_discovery_config(Some(route::search_up_to(largest_datagram)));
    config
}

/// The reset key comes from the hop's own key. A restarted process can then tell its old peers
/// at once that their connections are gone.
pub(super) fn endpoint(
    socket: Arc<dyn AsyncUdpSocket>,
    key: &Secret,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    let place = socket.local_addr()?.port().to_le_bytes();
    let derive = |purpose| *blake3::keyed_hash(key.derive(purpose).expose(), &place).as_bytes();
    let reset_key =
        ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &derive("vpec 1 stateless reset"));
    let id_key = u64::from_le_bytes(derive("vpec 1 connection ids").as_chunks().0[0]);
    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config.max_udp_payload_size(MAX_RECEIVED).map_err(io::Error::other)?;
    let gathering = Arc::new(Gathering(socket));
    Endpoint::new_with_abstract_socket(config, server, gathering.clone(), gathering)
}
