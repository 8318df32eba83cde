//! rsync's exit codes, for programs that run vpec as rsync.

use crate::cli::summary::was_interrupted;
use crate::copy::StartError;
use crate::session::NO_PROGRESS;
use crate::transfer::Report;

pub(in crate::cli) const USAGE: u8 = 1;
const INCOMPATIBLE: u8 = 2;
const UNSUPPORTED: u8 = 4;
const FILE_ERROR: u8 = 11;
const BROKEN_STREAM: u8 = 12;
const NO_PROCESS: u8 = 14;
pub(super) const SIGNAL: u8 = 20;
pub(super) const PARTIAL: u8 = 23;
const VANISHED: u8 = 24;
const MAX_DELETE: u8 = 25;
const TIMED_OUT: u8 = 30;

/// rsync passes on the code of a remote shell that has failed.
pub(super) fn of_start(error: &StartError) -> u8 {
    match error {
        StartError::NoLogin { .. } => 255,
        StartError::NotFound { .. } => 127,
        StartError::NotExecutable { .. } => 126,
        StartError::Late { .. } => TIMED_OUT,
        StartError::Refused { .. } => UNSUPPORTED,
        StartError::NoFolder { .. } | StartError::NoSsh { .. } => NO_PROCESS,
        StartError::Ended { .. } | StartError::BrokeOff(_) => BROKEN_STREAM,
        StartError::Terminal { .. }
        | StartError::TooOld { .. }
        | StartError::OtherVersion { .. }
        | StartError::SomethingElse { .. } => INCOMPATIBLE,
    }
}

/// `has_lost_far_end` says that the connection ended before the transfer did.
pub(super) fn of_report(report: &Report, has_lost_far_end: bool) -> u8 {
    let receipt = &report.receipt;
    match &receipt.failure {
        Some(_) if has_lost_far_end => BROKEN_STREAM,
        Some(_) if was_interrupted(report) => SIGNAL,
        Some(why) if why.contains(NO_PROGRESS) => TIMED_OUT,
        Some(_) if report.error.is_some() => BROKEN_STREAM,
        Some(_) => FILE_ERROR,
        None if receipt.failed_entries > receipt.vanished_entries || receipt.erased_bytes > 0 => {
            PARTIAL
        }
        None if receipt.failed_entries > 0 => VANISHED,
        None if receipt.spared_entries > 0 => MAX_DELETE,
        None => 0,
    }
}
