//! Why the far end did not start.

use std::io;
use std::time::Duration;

use super::meeting::SERVER_COMMAND;
use crate::wire::VERSION;

const ELSEWHERE: &str = "or say where it is with --remote-vpec PATH";

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot make a temporary folder for {ssh}: {source}; set TMPDIR")]
    NoFolder { ssh: String, source: io::Error },
    #[error("cannot run {ssh}: {source}; install it, or name another with -e")]
    NoSsh { ssh: String, source: io::Error },
    #[error("{ssh} could not log in to {host}; try `{ssh} {host} true`")]
    NoLogin { ssh: String, host: String },
    #[error("{ssh} ended before vpec had started on {host}")]
    Ended { ssh: String, host: String },
    #[error(
        "{ssh} gives vpec a terminal on {host}, which would garble its data; use -e '{ssh} -T'"
    )]
    Terminal { ssh: String, host: String },
    #[error("vpec had not started on {host} after {}", humantime::format_duration(*patience))]
    Late { host: String, patience: Duration },
    #[error("{vpec} was not found on {host}; install it there, {ELSEWHERE}; {advice}")]
    NotFound { vpec: String, host: String, advice: String },
    #[error("{vpec} cannot be run on {host}; make it executable, {ELSEWHERE}")]
    NotExecutable { vpec: String, host: String },
    #[error("{vpec} on {host} is too old for `vpec cp`; upgrade it there; {advice}")]
    TooOld { vpec: String, host: String, advice: String },
    #[error(
        "vpec on {host} speaks wire version {theirs}, and this one speaks version {VERSION}; upgrade it {}; {advice}",
        if *theirs < VERSION { "there" } else { "here" }
    )]
    OtherVersion { host: String, theirs: u16, advice: String },
    #[error(
        "{host} printed \"{printed}\", and did not start vpec; a login script or a forced command there must \
         let `{vpec} {SERVER_COMMAND}` run"
    )]
    SomethingElse { vpec: String, host: String, printed: String },
    #[error("{host} refuses the copy: {why}")]
    Refused { host: String, why: String },
    #[error("vpec at the far end broke off before the copy began: {0}")]
    BrokeOff(#[source] io::Error),
}
