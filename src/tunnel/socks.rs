//! The server's part in SOCKS5 (RFC 1928): no authentication, and only CONNECT.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::config::Target;
use crate::mux::{Cause, Reset};

const VERSION: u8 = 5;
const NO_AUTHENTICATION: u8 = 0;
const NO_ACCEPTABLE_METHOD: u8 = 0xff;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

#[derive(Clone, Copy)]
pub(super) enum Reply {
    Connected = 0,
    Failed = 1,
    NotPermitted = 2,
    HostUnreachable = 4,
    ConnectionRefused = 5,
    UnknownCommand = 7,
    UnknownAddressType = 8,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum SocksError {
    #[error("it does not speak SOCKS5; give it a socks5h:// proxy")]
    OtherProtocol,
    #[error("it insists on a password; give it none")]
    NeedsAuthentication,
    #[error("it asks to listen or for UDP, and -D only connects")]
    OtherCommand,
    #[error("it asks for an address that is not valid")]
    BadAddress,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Reads a client's request, and no byte beyond it. A request that is no good is answered here.
pub(super) async fn read_request(
    client: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<Target, SocksError> {
    if client.read_u8().await? != VERSION {
        return Err(SocksError::OtherProtocol);
    }
    if !read_counted(client).await?.contains(&NO_AUTHENTICATION) {
        client.write_all(&[VERSION, NO_ACCEPTABLE_METHOD]).await?;
        return Err(SocksError::NeedsAuthentication);
    }
    client.write_all(&[VERSION, NO_AUTHENTICATION]).await?;
    let [VERSION, command, _, address_type] = client.read_u32().await?.to_be_bytes() else {
        return Err(SocksError::OtherProtocol);
    };
    let host = match address_type {
        IPV4 => Ipv4Addr::from(client.read_u32().await?).to_string(),
        IPV6 => Ipv6Addr::from(client.read_u128().await?).to_string(),
        NAME => String::from_utf8(read_counted(client).await?).unwrap_or_default(),
        _ => {
            return answer(client, Reply::UnknownAddressType)
                .await
                .map(|()| Err(SocksError::BadAddress))?;
        }
    };
    let port = client.read_u16().await?;
    // With brackets round every colon, no name can pass for `udp:HOST`.
    let target =
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    let (reply, error) = match target.parse() {
        _ if command != CONNECT => (Reply::UnknownCommand, SocksError::OtherCommand),
        Ok(target) => return Ok(target),
        Err(_) => (Reply::HostUnreachable, SocksError::BadAddress),
    };
    answer(client, reply).await?;
    Err(error)
}

async fn read_counted(client: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; client.read_u8().await?.into()];
    client.read_exact(&mut bytes).await?;
    Ok(bytes)
}

/// The far end's own address is not known here, so the answer has zeros for it.
pub(super) async fn answer(client: &mut (impl AsyncWrite + Unpin), reply: Reply) -> io::Result<()> {
    client.write_all(&[VERSION, reply as u8, 0, IPV4, 0, 0, 0, 0, 0, 0]).await
}

impl From<&Reset> for Reply {
    fn from(why: &Reset) -> Self {
        match why.cause {
            Cause::NotPermitted => Self::NotPermitted,
            Cause::Unreachable if why.to_string().contains("Connection refused") => {
                Self::ConnectionRefused
            }
            Cause::Unreachable => Self::HostUnreachable,
            Cause::Broken | Cause::CarrierEnded => Self::Failed,
        }
    }
}

/// Reads `input` as a client's bytes. A target that comes of it must be the same TCP target at the exit.
#[cfg(any(test, fuzzing))]
pub(super) fn fuzz(input: &[u8]) {
    use futures_util::FutureExt;

    use super::Ask;

    let mut client = tokio::io::join(input, tokio::io::sink());
    if let Some(Ok(target)) = read_request(&mut client).now_or_never() {
        let (ask, place) = Ask::parse(&Ask::ConnectAndConfirm.label(&target.to_string()));
        assert!(ask == Ask::ConnectAndConfirm && !target.is_udp);
        assert!(!place.parse::<Target>().is_ok_and(|it| it.is_udp));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The target or the error, the answers, and how many bytes were left unread.
    async fn request(bytes: &[u8]) -> (String, Vec<u8>, usize) {
        let mut client = tokio::io::join(bytes, Vec::new());
        let outcome = read_request(&mut client).await;
        let (unread, answers) = client.into_inner();
        (outcome.map_or_else(|it| it.to_string(), |it| it.to_string()), answers, unread.len())
    }

    fn connect(address: &[u8]) -> Vec<u8> {
        [&[5, 2, 2, 0, 5, 1, 0], address, &[0, 80], b"early"].concat()
    }

    #[tokio::test]
    async fn each_kind_of_address_is_read_and_early_data_is_left() {
        let loopback = [&[IPV6][..], &Ipv6Addr::LOCALHOST.octets()].concat();
        for (address, target) in [
            (&[IPV4, 192, 0, 2, 1][..], "192.0.2.1:80"),
            (&loopback, "[::1]:80"),
            (b"\x03\x09A.example", "a.example:80"),
            (b"\x03\x03::1", "[::1]:80"),
        ] {
            assert_eq!(request(&connect(address)).await, (target.to_owned(), vec![5, 0], 5));
        }
    }

    #[tokio::test]
    async fn what_is_no_tcp_target_gets_the_code_that_says_why() {
        for (bytes, code) in [
            (connect(b"\x03\x05udp:a"), 4),
            (connect(b"\x03\x01*"), 4),
            (connect(b"\x03\x03a\nb"), 4),
            (connect(b"\x03\x00"), 4),
            (connect(&[9]), 8),
            (vec![5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0], 7),
        ] {
            assert_eq!(request(&bytes).await.1[2..4], [5, code], "{bytes:?}");
        }
        assert_eq!(request(&[5, 1, 2]).await.1, [5, 0xff]);
        assert!(request(b"GET / HTTP/1.1").await.0.contains("socks5h://"));
    }

    #[test]
    fn damaged_requests_give_no_other_kind_of_target() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let name: Vec<u8> =
                (0..rng.usize(..9)).map(|_| *rng.choice(b"udp:[]% *1a.\xff").unwrap()).collect();
            let mut bytes = connect(&[&[NAME, name.len() as u8], &name[..]].concat());
            let at = rng.usize(..bytes.len() * 2);
            bytes.get_mut(at).into_iter().for_each(|byte| *byte = rng.u8(..6));
            fuzz(&bytes);
        }
    }
}
