//! The log on standard error. Every line is escaped here, whoever wrote it.

use std::fmt;
use std::io::{self, Write};
use std::sync::{LazyLock, OnceLock};
use std::time::SystemTime;

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::progress;
use crate::text::escape;

#[derive(clap::Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Output")]
pub(super) struct Args {
    /// Log more. With cp, list what changes, and log more if it is given twice
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    pub verbose: u8,
    /// Log only warnings and errors, and show no progress. It overrides -v
    #[arg(short, long, global = true)]
    pub quiet: bool,
    /// The form of the log on standard error
    #[arg(long, global = true, value_enum, default_value_t = Format::Text)]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// How much a command logs, for the commands that differ from the usual.
#[derive(Clone, Copy)]
pub(super) enum Voice {
    Usual,
    /// A drill provokes warnings on purpose, and so leaves them out.
    Drill,
    /// The first `-v` of `cp` lists changes, as in rsync, and only a second one logs more.
    Copy,
    /// As rsync, which says nothing when all goes well.
    Rsync,
    /// The far end of `cp` logs little, since the near end tells the user of the transfer.
    FarEnd,
}

/// Starts the log. `beside_events` says that it shares a stream with events, and makes it JSON so
/// that every line there parses.
pub(super) fn start(args: &Args, beside_events: bool, voice: Voice) {
    let level = match (voice, if args.quiet { 0 } else { args.verbose }) {
        (Voice::Rsync, ..=2) => Level::WARN,
        (Voice::Copy, 1) => Level::INFO,
        (_, 1..) => Level::DEBUG,
        (Voice::Drill | Voice::FarEnd, _) => Level::ERROR,
        _ if args.quiet => Level::WARN,
        _ => Level::INFO,
    };
    let format = if beside_events { Format::Json } else { args.log_format };
    if args.quiet || format == Format::Json {
        progress::hide();
    }
    let mut ours = Targets::new().with_target("vpec", level);
    if let Voice::FarEnd = voice {
        ours = ours.with_target("vpec::transfer::send::removal", Level::WARN);
    }
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(format.with_filter(ours)),
    );
}

type Copier = Box<dyn Fn(&str) + Send + Sync>;

static TROUBLE_COPIER: OnceLock<Copier> = OnceLock::new();

/// Has `copy` called with each warning and error, as one line without its end.
pub(super) fn copy_trouble_to(copy: impl Fn(&str) + Send + Sync + 'static) {
    let _ = TROUBLE_COPIER.set(Box::new(copy));
}

/// systemd names the journal's stream in `JOURNAL_STREAM`. Children inherit that variable even
/// where their output goes elsewhere, so it is compared with standard error.
static STDERR_IS_JOURNAL: LazyLock<bool> = LazyLock::new(|| {
    let named = std::env::var("JOURNAL_STREAM").ok();
    let stderr = rustix::fs::fstat(io::stderr()).ok();
    named.is_some() && named == stderr.map(|file| format!("{}:{}", file.st_dev, file.st_ino))
});

/// The prefix from which the journal takes a line's level. The journal strips it.
fn journal_prefix(level: Level) -> &'static str {
    match level {
        _ if !*STDERR_IS_JOURNAL => "",
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// Marks the next line as an error for the journal. This is for errors printed before the log has started.
pub(super) fn begin_error() {
    let _ = io::stderr().write_all(journal_prefix(Level::ERROR).as_bytes());
}

impl<S: Subscriber> Layer<S> for Format {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let (mut fields, level) = (fields.0, *event.metadata().level());
        let line = match self {
            Self::Json => {
                fields.insert("event".into(), "log".into());
                fields.insert("level".into(), level.as_str().to_lowercase().into());
                fields.insert(
                    "time".into(),
                    humantime::format_rfc3339_millis(SystemTime::now()).to_string().into(),
                );
                format!("{}\n", Value::Object(fields))
            }
            Self::Text => {
                let label = match level {
                    Level::ERROR => "error: ",
                    Level::WARN => "warning: ",
                    _ => "",
                };
                format!(
                    "{label}{}\n",
                    fields.get("message").and_then(Value::as_str).unwrap_or_default()
                )
            }
        };
        TROUBLE_COPIER
            .get()
            .filter(|_| level <= Level::WARN)
            .into_iter()
            .for_each(|copy| copy(line.trim_end()));
        let line = [journal_prefix(level), &line].concat();
        let _ = progress::suspend(|| io::stderr().write_all(line.as_bytes()));
    }
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), escape(value).into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
