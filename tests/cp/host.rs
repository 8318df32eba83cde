//! A real sshd on loopback, whose home folder is the site.

use std::ops::Deref;
use std::process::Command;

use crate::common::{Process, Site, VPEC, is_root, needs};
use crate::sh;

pub struct Host {
    _sshd: Process,
    pub site: Site,
}

impl Deref for Host {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Host {
    /// ssh knows it as `far`.
    pub fn start() -> Self {
        needs::programs("/usr/sbin/sshd ssh ssh-keygen");
        let site = Site::empty();
        let (ip, home) = (site.ip, site.dir.path().display());
        sh(
            &site,
            "mkdir ssh; for key in host user; do ssh-keygen -q -t ed25519 -N '' -f ssh/$key; done",
        );
        site.write("ssh/known", format!("far {}", site.text("ssh/host.pub")));
        // A test may put what a login script would do in `ssh/login`.
        site.write("ssh/login", "");
        let server = format!(
            "ListenAddress {ip}:2222\nHostKey {home}/ssh/host\nAuthorizedKeysFile {home}/ssh/user.pub\n\
             PidFile none\nStrictModes no\nUsePAM no\nSetEnv HOME={home}\n\
             ForceCommand cd {home}; umask 022; . ssh/login; eval \"exec $SSH_ORIGINAL_COMMAND\"\n"
        );
        site.write("ssh/server", server);
        let client = format!(
            "Hostname {ip}\nPort 2222\nHostKeyAlias far\nIdentityFile {home}/ssh/user\n\
             UserKnownHostsFile {home}/ssh/known\nBatchMode yes\nKexAlgorithms curve25519-sha256\n"
        );
        site.write("ssh/client", client);
        if is_root() {
            // As root, sshd confines its network side to this folder, as another user.
            needs::root();
            needs::script(
                "the right to use chroot",
                "mkdir -p /run/sshd; PATH=$PATH:/usr/sbin chroot / true",
            );
        }
        let mut command = Command::new("/usr/sbin/sshd");
        let mut sshd =
            Process::spawn(command.args(["-D", "-e", "-f"]).arg(site.path("ssh/server")));
        sshd.says("listening");
        // sshd refuses an account that is locked or has no shell.
        needs::script("an account that can log in", &format!("ssh -F {home}/ssh/client far true"));
        Self { _sshd: sshd, site }
    }

    /// `program`, in the site, with the far end's umask and this host as its remote shell.
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new("sh");
        command.current_dir(self.path("")).args(["-c", "umask 022; exec \"$@\"", "sh", program]);
        command.env("RSYNC_RSH", format!("ssh -F {}", self.path("ssh/client").display()));
        command
    }

    pub fn cp_command(&self, words: &str) -> Command {
        let mut command = self.program(VPEC);
        command.args(["--json", "cp", "--remote-vpec", VPEC]).args(words.split_whitespace());
        command
    }

    /// The program under a name that makes it stand in for rsync.
    pub fn vpec_rsync(&self) -> Command {
        let link = self.path("vpec-rsync");
        let _ = std::os::unix::fs::symlink(VPEC, &link);
        let mut command = self.program(link.to_str().unwrap());
        command.args(["--remote-vpec", VPEC]);
        command
    }

    pub fn cp(&self, words: &str) -> Process {
        Process::spawn(&mut self.cp_command(words))
    }

    /// The processes that this sshd has started for `vpec cp`.
    pub fn far_ends(&self) -> Vec<u32> {
        let is_far_end = |pid: &u32| {
            let line = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let home = std::fs::read_link(format!("/proc/{pid}/cwd"));
            line.ends_with(b"cp-server\0") && home.is_ok_and(|home| home == self.dir.path())
        };
        let names = std::fs::read_dir("/proc").unwrap().flatten().map(|it| it.file_name());
        names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_far_end).collect()
    }
}
