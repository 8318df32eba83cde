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
use crate::wire::{VERSION, serialize};

/// The subcommand that the far end runs.
pub(crate) const SERVER_COMMAND: &str = "cp-server";
/// The far end's first line is this and its wire version, in every release. Whatever comes before it is
/// not from vpec.
const GREETING: &str = "\0vpec-cp ";
const MAX_LOGIN_TEXT: u64 = 1 << 20;
/// A request may hold a long list of files.
pub(super) const MAX_REQUEST: u32 = 1 << 30;
pub(super) const MAX_ANSWER: u32 = 1 << 12;

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    /// Every key of this copy is derived from the seed.
    pub seed: [u8; 32],
    pub paths: u8,
    pub tolerate: u8,
    /// The ports that the far end may listen on. With none, everything goes over ssh.
    pub ports: Option<RangeInclusive<u16>>,
    /// The near end can tell only from the answer whether it may dial, and then says so in one more message.
    pub is_tentative: bool,
    pub job: Job,
}

/// An error says why the far end will not take the job.
pub(super) type Answer = Result<Offer, String>;

#[derive(Serialize, Deserialize)]
pub(super) struct Offer {
    /// The port that each path listens on, if one was free.
    pub ports: Vec<Option<Port>>,
    pub connection: Option<Connection>,
}

/// A UDP port.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Port {
    pub number: u16,
    /// The TCP port of the same number was free too.
    pub has_tcp: bool,
}

/// The two ends of ssh's connection, as the far end sees them.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Connection {
    pub client: IpAddr,
    pub server: IpAddr,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Greeting {
    Version(u16),
    /// A terminal has changed the greeting's line end, and would garble all that follows.
    ThroughTerminal,
    Missing,
}

pub(super) fn greeting() -> String {
    format!("{GREETING}{VERSION}\n")
}

/// Also returns what came before the greeting.
pub(super) async fn read_greeting(input: impl AsyncBufRead + Unpin) -> (Vec<u8>, Greeting) {
    let (mut input, mut text) = (input.take(MAX_LOGIN_TEXT), Vec::new());
    while let Ok(len @ 1..) = input.read_until(b'\n', &mut text).await {
        let Some(start) = (text.len() - len..text.len()).rfind(|at| text[*at] == 0) else {
            continue;
        };
        let Some(rest) = text[start..].strip_prefix(GREETING.as_bytes()) else { continue };
        let greeting = match String::from_utf8_lossy(rest).trim_end().parse() {
            Ok(_) if rest.ends_with(b"\r\n") => Greeting::ThroughTerminal,
            Ok(version) => Greeting::Version(version),
            Err(_) => continue,
        };
        text.truncate(start);
        return (text, greeting);
    }
    (text, Greeting::Missing)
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
    use crate::files::filter::Rule;
    use crate::files::source::FileOptions;
    use crate::files::{Depth, Filter};
    use crate::transfer::Description;
    use crate::wire::golden;

    #[test]
    fn the_golden_vectors_hold() {
        let job = Job {
            is_pull: true,
            sources: vec![b"s".to_vec()],
            list: Some(vec![b"l".to_vec()]),
            destination: b"d".to_vec(),
            depth: Depth::Shallow,
            is_relative: true,
            local_stream: None,
            description: Description {
                files: FileOptions {
                    sync: golden::options(),
                    allow_changes: true,
                    allow_empty_source: true,
                    ..FileOptions::default()
                },
                filter: Filter::new(vec![Rule::exclude("x")]).unwrap().into(),
                rate_limit: Some(300),
                bond: true,
                ..Description::default()
            },
        };
        let request = Request {
            seed: [1; 32],
            paths: 3,
            tolerate: 1,
            ports: Some(60_000..=61_000),
            is_tentative: false,
            job,
        };
        let connection =
            Connection { client: [192, 0, 2, 2].into(), server: [192, 0, 2, 1].into() };
        let answer = Offer {
            ports: vec![Some(Port { number: 60_000, has_tcp: true }), None],
            connection: Some(connection),
        };
        let vectors =
            [("request", serialize(&request)), ("answer", serialize(&Answer::Ok(answer)))];
        golden::check(include_str!("../../proto/golden/sync.txt"), &vectors);
    }
}
