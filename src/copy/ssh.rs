//! The user's ssh command, with their configuration and their agent.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use tokio::io::BufReader;
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::detour::Detour;
use super::error::StartError;
use super::install::{FarProgram, SURVEY_COMMAND, Survey};
use super::meeting::{Greeting, SERVER_COMMAND, read_greeting};
use super::settings::Settings;
use super::unshared::StandIn;
use crate::link::log_lines;
use crate::sys::{interruptible, program_of, tie_to_us};
use crate::text::{escape, escape_path, quote, shorten};
use crate::wire::VERSION;

/// How long ssh has to end by itself.
pub(super) const EXIT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long ssh has to print its configuration, for which it may run commands and look up names.
const SETTINGS_TIMEOUT: Duration = Duration::from_secs(10);
/// The time that sshd allows for a login by default.
const TIME_TO_LOG_IN: Duration = Duration::from_secs(120);
/// How long ssh's last lines of errors have to come. A shared connection may hold the pipe open for good.
const LAST_LINES: Duration = Duration::from_millis(20);

/// How to start vpec on another host.
pub(crate) struct Remote {
    /// A program and its first arguments.
    pub ssh: Vec<OsString>,
    pub user: Option<String>,
    pub host: String,
    pub vpec: FarProgram,
}

/// The far end stops when its input closes. Dropping this also kills the local process, in case its
/// connection is dead, unless that process may be carrying the user's other connections.
pub(super) struct Started {
    child: Child,
    may_be_killed: bool,
    log: JoinHandle<()>,
}

pub(super) type Pipes = (BufReader<ChildStdout>, ChildStdin);

impl Remote {
    fn command(&self, flags: &[&str]) -> Command {
        self.with_arguments(Command::new(&self.ssh[0]), flags)
    }

    /// The stand-in must be kept until the login is done.
    fn login(
        &self,
        settings: &Settings,
        detour: Option<&Detour>,
    ) -> io::Result<(Command, Option<StandIn>)> {
        if let Some(detour) = detour {
            // ssh expands % in the command, and has a shell run it. A shared connection may be on the dead way.
            let words: Vec<_> =
                detour.arguments().iter().map(|it| quote(it).replace('%', "%%")).collect();
            let proxy =
                format!("ProxyCommand={} {}", program_of(std::process::id()), words.join(" "));
            return Ok((self.command(&["-o", &proxy, "-o", "ControlPath=none"]), None));
        }
        // A master that persists is a process of its own, which nothing that ends this copy can end. But
        // its proxy would stay among this copy's processes, where Ctrl-C reaches it.
        if settings.is_proxied() {
            let stand_in = StandIn::new()?;
            return Ok((
                self.with_arguments(stand_in.command(&self.ssh[0])?.into(), &[]),
                Some(stand_in),
            ));
        }
        let apart: &[&str] =
            if settings.may_become_master() { &["-o", "ControlPersist=1"] } else { &[] };
        Ok((self.command(apart), None))
    }

    fn with_arguments(&self, mut command: Command, flags: &[&str]) -> Command {
        // ssh takes the first value that an option is given.
        command.args(flags).args(&self.ssh[1..]);
        command.args(self.user.iter().flat_map(|user| ["-l", user])).arg(&self.host);
        command
    }

    /// Returns once the far end has greeted.
    pub(super) async fn start(
        &self,
        settings: &Settings,
        detour: Option<&Detour>,
        patience: Duration,
    ) -> Result<(Started, Pipes), StartError> {
        let (ssh, host) = (escape_path(&self.ssh[0]), self.host.clone());
        let is_openssh = settings.host().is_some();
        let (mut command, _stand_in) = self
            .login(settings, detour)
            .map_err(|source| StartError::NoFolder { ssh: ssh.clone(), source })?;
        command.arg(self.vpec.line()).arg(SERVER_COMMAND);
        let (mut started, mut pipes) = Started::spawn(command, &host, is_openssh)
            .map_err(|source| StartError::NoSsh { ssh: ssh.clone(), source })?;
        // Where there is a terminal, ssh may be waiting for a password.
        let patience =
            if File::open("/dev/tty").is_ok() { patience + TIME_TO_LOG_IN } else { patience };
        let late = |_| StartError::Late { host: host.clone(), patience };
        let (text, greeting) =
            timeout(patience, read_greeting(&mut pipes.0)).await.map_err(late)?;
        if let Greeting::Version(theirs) = greeting
            && theirs != VERSION
        {
            drop((started, pipes));
            return Err(StartError::OtherVersion {
                host,
                theirs,
                advice: self.look_around(settings).await.0,
            });
        }
        if greeting == Greeting::ThroughTerminal {
            return Err(StartError::Terminal { ssh, host });
        }
        let printed = shorten(&escape(text.trim_ascii()), 200);
        if greeting != Greeting::Missing {
            started.may_be_killed = is_openssh;
            if !text.is_empty() {
                tracing::warn!(
                    "a login script on {host} prints text, which is ignored (\"{printed}\"); have it \
                     print only in interactive shells"
                );
            }
            return Ok((started, pipes));
        }
        drop(pipes);
        let (vpec, code) =
            (self.vpec.line(), started.exit(EXIT_TIMEOUT).await.and_then(|status| status.code()));
        // sudo exits 1 for a program that it does not find.
        let may_be_missing =
            code == Some(1) && !self.vpec.prefix.is_empty() && self.vpec.word == "vpec";
        let (advice, survey) = match code {
            Some(127 | 2) => self.look_around(settings).await,
            _ if may_be_missing => self.look_around(settings).await,
            _ => Default::default(),
        };
        Err(match code {
            Some(127) => StartError::NotFound { vpec, host, advice },
            Some(1) if survey.is_some_and(|it| !it.has_vpec) => {
                StartError::NotFound { vpec, host, advice }
            }
            Some(126) => StartError::NotExecutable { vpec, host },
            Some(2) => StartError::TooOld { vpec, host, advice },
            Some(255) => StartError::NoLogin { ssh, host },
            _ if text.is_empty() => StartError::Ended { ssh, host },
            _ => StartError::SomethingElse { vpec, host, printed },
        })
    }

    /// Asks the host what it is, if that needs no password, and says how to put this vpec there.
    async fn look_around(&self, settings: &Settings) -> (String, Option<Survey>) {
        let unasked: &[&str] = if settings.host().is_some() {
            &["-o", "BatchMode=yes", "-o", "ControlMaster=no"]
        } else {
            &[]
        };
        let mut command = self.command(unasked);
        let printing = command.arg(SURVEY_COMMAND).stdin(Stdio::null()).kill_on_drop(true).output();
        let printed = timeout(SETTINGS_TIMEOUT, printing).await.ok().and_then(Result::ok);
        let (survey, login) = (printed.and_then(|it| Survey::read(&it.stdout)), self.command(&[]));
        let words = [login.as_std().get_program()].into_iter().chain(login.as_std().get_args());
        let words: Vec<_> = words.map(|word| quote(&word.to_string_lossy())).collect();
        (self.vpec.advice(&words.join(" "), survey.as_ref()), survey)
    }

    /// Only OpenSSH is asked, since another program may take the flag for something else.
    pub(super) async fn settings(&self) -> Settings {
        let ask = async |flags| {
            let mut command = self.command(flags);
            let printing = command.stdin(Stdio::null()).kill_on_drop(true).output();
            timeout(SETTINGS_TIMEOUT, printing).await.ok()?.ok()
        };
        let is_openssh = Path::new(&self.ssh[0]).file_name().is_some_and(|name| name == "ssh");
        let printed = if is_openssh { ask(&["-G"]).await } else { None };
        let mut settings = Settings::from_lines(&String::from_utf8_lossy(
            &printed.map(|it| it.stdout).unwrap_or_default(),
        ));
        if settings.may_use_master()
            && let Some(answer) = ask(&["-O", "check"]).await.filter(|it| it.status.success())
        {
            let said = String::from_utf8_lossy(&answer.stderr);
            let pid =
                said.split_once("(pid=").and_then(|(_, rest)| rest.split_once(')')?.0.parse().ok());
            settings.follow_master(pid.unwrap_or(0));
        }
        settings
    }
}

impl Started {
    /// The child stays in our process group, so that it may ask for a password. With `is_tied` it ends with us.
    fn spawn(mut command: Command, name: &str, is_tied: bool) -> io::Result<(Self, Pipes)> {
        if is_tied {
            tie_to_us(command.as_std_mut())
        } else {
            interruptible(command.as_std_mut())
        };
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn()?;
        let Child { stdin, stdout, stderr, .. } = &mut child;
        let ((output, input), errors) =
            stdout.take().zip(stdin.take()).zip(stderr.take()).expect("all are piped");
        let log = tokio::spawn(log_lines(errors, escape(name)));
        Ok((Self { child, may_be_killed: true, log }, (BufReader::new(output), input)))
    }

    pub async fn exit(&mut self, limit: Duration) -> Option<ExitStatus> {
        let status = timeout(limit, self.child.wait()).await.ok()?.ok();
        let _ = timeout(LAST_LINES, &mut self.log).await;
        status
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        if self.may_be_killed {
            let _ = self.child.start_kill();
        }
    }
}
