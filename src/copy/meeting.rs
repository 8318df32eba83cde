//! What the two ends say over ssh before the transfer: the far end's greeting, the near end's request,
//! and the answer. `proto/cp.md` gives the bytes.

use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt,
};
use zeroize::Zeroizing;

use super::job::Job;
use crate::wire::serialize;

/// The far end's first line. Whatever comes before it is not from vpec.
pub(super) const GREETING: &[u8] = b"\0vpec-cp 1\n";
const MAX_LOGIN_TEXT: u64 = 1 << 20;
/// It may hold a long list of files.
pub(super) const MAX_REQUEST: u32 = 1 << 30;
pub(super) const MAX_ANSWER: u32 = 1 << 12;

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    /// Every key of this copy is derived from it.
    pub seed: [u8; 32],
    pub paths: u8,
    pub tolerate: u8,
    /// Where to listen. With none, everything goes over ssh.
    pub ports: Option<RangeInclusive<u16>>,
    pub job: Job,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Answer {
    /// For each path, if one was free.
    pub ports: Vec<Option<u16>>,
    /// The address at which ssh reached the far end, as that sees it.
    pub address: Option<IpAddr>,
}

/// Returns what came before the greeting, and whether the greeting came at all.
pub(super) async fn read_greeting(input: impl AsyncBufRead + Unpin) -> (Vec<u8>, bool) {
    let (mut input, mut text) = (input.take(MAX_LOGIN_TEXT), Vec::new());
    while let Ok(1..) = input.read_until(b'\n', &mut text).await {
        if let Some(before) = text.strip_suffix(GREETING) {
            return (before.to_vec(), true);
        }
        if has_met_a_terminal(&text) {
            break;
        }
    }
    (text, false)
}

/// A terminal changes line ends, and would garble all that follows.
pub(super) fn has_met_a_terminal(text: &[u8]) -> bool {
    text.strip_suffix(b"\r\n").is_some_and(|line| line.ends_with(GREETING.trim_ascii_end()))
}

pub(super) async fn write(
    output: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
) -> io::Result<()> {
    let body = Zeroizing::new(serialize(message));
    let len = u32::try_from(body.len()).map_err(io::Error::other)?;
    output.write_all(&Zeroizing::new([&len.to_le_bytes()[..], &body].concat())).await?;
    output.flush().await
}

/// Bytes after the fields that this release knows are ignored.
pub(super) async fn read<T: DeserializeOwned>(
    input: &mut (impl AsyncRead + Unpin),
    limit: u32,
) -> io::Result<T> {
    let (len, mut body) = (input.read_u32_le().await?, Zeroizing::new(Vec::new()));
    let malformed = || io::Error::other("what came is not vpec's");
    if len > limit {
        return Err(malformed());
    }
    input.take(len.into()).read_to_end(&mut body).await?;
    postcard::from_bytes(&body).map_err(|_| malformed())
}

/// Reads `input` as each of the messages, and does what an end does first with a request.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let _ = postcard::from_bytes::<Answer>(input);
    if let Ok(job) = postcard::from_bytes::<Job>(input) {
        let _ = job.receiving(None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::golden;
    use crate::wire::sync::Rule;

    #[test]
    fn the_golden_vectors_hold() {
        let job = Job {
            is_pull: true,
            sources: vec![b"s".to_vec()],
            list: Some(vec![b"l".to_vec()]),
            destination: b"d".to_vec(),
            is_recursive: false,
            rules: vec![Rule::Exclude(b"x".to_vec())],
            options: golden::options(),
            allow_changes: true,
            remove: false,
            rate_limit: Some(300),
            timeout: std::time::Duration::from_secs(60),
            bond: true,
        };
        let request =
            Request { seed: [1; 32], paths: 3, tolerate: 1, ports: Some(60_000..=61_000), job };
        let answer =
            Answer { ports: vec![Some(60_000), None], address: Some([192, 0, 2, 1].into()) };
        let vectors = [("request", serialize(&request)), ("answer", serialize(&answer))];
        golden::check(include_str!("../../proto/golden/sync.txt"), &vectors);
    }
}
