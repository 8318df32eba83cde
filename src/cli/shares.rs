//! `vpec encode` and `vpec decode`.

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;

use super::output::path_numbers;
use super::plan::CodeArgs;
use super::{Exit, Failure, Outcome, Output, progress, services};
use crate::code::{Params, PathSet};
use crate::files::outputs::is_stdout;
use crate::shares::{
    Encoding, Health, Progress, Report, ShareError, ShareSet, Source, Target, share_name,
};
use crate::sys::notice_interrupts;
use crate::text::{count, escape_path};

/// How long a write to a stream may go on after Ctrl-C.
const STREAM_GRACE: Duration = Duration::from_secs(2);
const RENAME: &str = "rename each share to the name that it is labelled with, and run this again";

#[derive(clap::Args)]
pub(super) struct EncodeArgs {
    /// The file to split, or - for standard input
    file: PathBuf,
    /// With -, split the output of this shell command, which counts only if its whole pipeline succeeds
    #[arg(long, value_name = "CMD")]
    from_command: Option<OsString>,
    /// The folder to write share-1 to share-N in
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    code: CodeArgs,
    /// Use the code alone, with no hash of each block and no encryption
    #[arg(long)]
    pure: bool,
    /// Replace shares that are already in the folder
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub(super) struct DecodeArgs {
    /// The folder that holds share-1 to share-N, or links to them
    dir: PathBuf,
    /// The N that encode was given
    #[arg(long, value_name = "N")]
    paths: usize,
    /// The T that encode was given
    #[arg(long, value_name = "T")]
    tolerate: usize,
    /// The file to write, - for standard output, or /dev/null to only check the shares
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Write a ddrescue map of the correct and the erased bytes here
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    /// Rewrite the shares that are missing or bad, if the whole file can be rebuilt
    #[arg(long)]
    repair: bool,
}

impl DecodeArgs {
    /// Whether standard output carries the data or its map, and so must carry nothing else.
    pub fn uses_stdout(&self) -> bool {
        self.map.iter().chain([&self.out]).any(|name| is_stdout(name))
    }
}

impl From<ShareError> for Failure {
    fn from(error: ShareError) -> Self {
        if error.is_usage() { Self::usage(error) } else { Self::failed(error) }
    }
}

pub(super) fn encode(args: EncodeArgs, output: &Output) -> Outcome {
    let code = args.code.choose()?;
    let source = match &args.from_command {
        None => Source::open(&args.file)?,
        Some(script) if args.file == *"-" => Source::from_command(script)?,
        Some(_) => return Err(Failure::usage("with --from-command, write - for the file")),
    };
    notice_interrupts().map_err(Failure::failed)?;
    let encoding = Encoding { code, pure: args.pure, dir: &args.out, replace: args.force };
    let encoded = watched(source.known_len(), false, |progress| encoding.run(source, progress))?;

    let (paths, tolerate) = (code.params().paths(), code.params().tolerate());
    if tolerate == 0 {
        tracing::warn!("with --tolerate 0 nothing is secret: each share holds the key");
    }
    output.event(
        "encoded",
        json!({
            "bytes": encoded.bytes,
            "wire_bytes": encoded.share_bytes,
            "paths": paths,
            "tolerate": tolerate,
            "rate": code.rate().to_f64(),
            "max_erasure": code.max_erasure().to_f64(),
            "hash": encoded.hash.to_string(),
        }),
    );
    output.say(format_args!(
        "wrote {} to {}, {} in all for {}\nBLAKE3 {}\n\
         to rebuild it: vpec decode DIR --paths {paths} --tolerate {tolerate} --out FILE",
        count(paths as u64, "share"),
        escape_path(&args.out),
        ByteSize(encoded.share_bytes),
        ByteSize(encoded.bytes),
        encoded.hash,
    ));
    Ok(Exit::Complete)
}

pub(super) fn decode(args: DecodeArgs, output: &Output) -> Outcome {
    let output = Output::new(output.json, args.uses_stdout());
    let mut shares = ShareSet::open(&args.dir, Params::new(args.paths, args.tolerate)?)?;
    args.map.iter().chain([&args.out]).try_for_each(|name| shares.protect(name))?;
    // A named pipe opens only once it has a reader, so open the target while Ctrl-C still kills the process.
    let target = Target::create(&args.out, args.map.as_deref())?;
    let len = Some(shares.source_len());
    let report = watched(len, target.is_stream(), |progress| shares.decode(target, progress))?;

    let bad = report.shares(Health::is_bad);
    bad.iter().for_each(|path| tracing::warn!("{} {}", share_name(path), report.health[path]));
    if report.erased_bytes > 0 && !report.shares(Health::is_misnamed).is_empty() && output.json {
        tracing::warn!("{RENAME}");
    }
    let repairing = args.repair && report.erased_bytes == 0 && !bad.is_empty();
    let repair =
        repairing.then(|| watched(len, false, |progress| shares.repair(&report, progress)));
    let rewritten = if matches!(repair, Some(Ok(_))) { bad } else { PathSet::default() };

    output.event("done", done_event(&report, rewritten));
    output.say(describe(&args, &report, rewritten));
    for kept in repair.transpose()?.unwrap_or_default() {
        tracing::info!("kept the share of another set as {}", escape_path(kept));
    }
    Ok(if report.erased_bytes == 0 { Exit::Complete } else { Exit::Erased })
}

/// Runs `work` under a progress bar. Ctrl-C stops `work` at the next block, so that it can clean up. With
/// `writes_stream` a write may block for ever, so the process then exits after `STREAM_GRACE`.
fn watched<T>(
    len: Option<u64>,
    writes_stream: bool,
    work: impl FnOnce(Progress<'_>) -> Result<T, ShareError>,
) -> Result<T, Failure> {
    // The runtime's own threads watch for signals, so this thread is free to block.
    services::block_on(async {
        let (stop, bar) = (services::stop_signal()?, progress::bar(len));
        if writes_stream {
            let stopped = stop.clone().cancelled_owned();
            tokio::spawn(async {
                stopped.await;
                tokio::time::sleep(STREAM_GRACE).await;
                tracing::error!("{}", ShareError::Interrupted);
                std::process::exit(Exit::Failed.code().into());
            });
        }
        Ok(work(&|done| {
            bar.set_position(done);
            if stop.is_cancelled() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?)
    })
}

fn done_event(report: &Report, rewritten: PathSet) -> serde_json::Value {
    let partial = report.partial.as_ref();
    json!({
        "bytes": report.bytes,
        "wire_bytes": report.share_bytes,
        "erased_bytes": report.erased_bytes,
        "repaired_blocks": 0,
        "liars": path_numbers(report.shares(Health::lied)),
        "suspects": path_numbers(report.shares(Health::is_suspect)),
        "late": path_numbers(report.shares(Health::is_lacking)),
        "rewritten": path_numbers(rewritten),
        "hash": report.hash.map(|hash| hash.to_string()),
        "partial": partial.map(|partial| escape_path(&partial.file)),
        "map": partial.map(|partial| escape_path(&partial.map)),
    })
}

fn describe(args: &DecodeArgs, report: &Report, rewritten: PathSet) -> String {
    let size = ByteSize(report.bytes);
    let mut lines = vec![match report.hash {
        Some(hash) => format!("rebuilt and verified {size}\nBLAKE3 {hash}"),
        None => format!(
            "INCOMPLETE: {} of {size} could not be rebuilt, and reads as zeros",
            ByteSize(report.erased_bytes)
        ),
    }];
    lines.extend(report.partial.iter().map(|partial| {
        format!(
            "the rest is in {}, and its map in {}",
            escape_path(&partial.file),
            escape_path(&partial.map)
        )
    }));
    if report.erased_bytes > 0 {
        lines.push(match report.shares(Health::is_misnamed).is_empty() {
            true => "find other copies of the shares, and run this again".to_owned(),
            false => RENAME.to_owned(),
        });
        lines.extend(args.repair.then(|| "no share was rewritten".to_owned()));
    } else if !rewritten.is_empty() {
        let names: Vec<String> = rewritten.iter().map(share_name).collect();
        lines.push(format!("rewrote {} in {}", names.join(", "), escape_path(&args.dir)));
    } else if !args.repair && !report.shares(Health::is_bad).is_empty() {
        lines.push("add --repair to rewrite the bad shares".to_owned());
    }
    lines.join("\n")
}
