//! Keeps an ssh that goes through a proxy, and each ssh that it starts on the way, from sharing its connection.
//!
//! A connection to a jump host ends with the one that it carries, and so would every login that shared it.
//! ssh passes no options to the jump's ssh, but finds it on `PATH`. So vpec stands in under the name `ssh`.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use tempfile::TempDir;

/// Where the stand-in finds the real ssh.
const REAL_SSH: &str = "VPEC_REAL_SSH";
const NAME: &str = "ssh";

/// The folder that holds the stand-in. It is needed until the login is done.
pub(super) struct StandIn(TempDir);

impl StandIn {
    pub fn new() -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix("vpec-").tempdir()?;
        std::os::unix::fs::symlink(env::current_exe()?, folder.path().join(NAME))?;
        Ok(Self(folder))
    }

    /// The command to run in place of `ssh`.
    pub fn command(&self, ssh: &OsStr) -> io::Result<Command> {
        let mut folders: Vec<PathBuf> =
            env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
        let on_path = folders.iter().map(|it| it.join(ssh)).find(|it| it.is_file());
        let real = on_path.filter(|_| ssh == NAME).unwrap_or(ssh.into());
        folders.insert(0, self.0.path().to_owned());
        let mut command = unshared(&real);
        command
            .env("PATH", env::join_paths(folders).map_err(io::Error::other)?)
            .env(REAL_SSH, real);
        Ok(command)
    }
}

fn unshared(ssh: &Path) -> Command {
    let mut command = Command::new(ssh);
    command.arg0(NAME).args(["-o", "ControlMaster=no"]);
    command
}

/// Becomes the real ssh, if this process was started as the stand-in.
pub(crate) fn stand_in_for_ssh() -> io::Result<()> {
    let mut arguments = env::args_os();
    let is_called = arguments.next().is_some_and(|it| Path::new(&it).ends_with(NAME));
    match env::var_os(REAL_SSH).filter(|_| is_called) {
        Some(real) => Err(unshared(real.as_ref()).args(arguments).exec()),
        None => Ok(()),
    }
}
