"""OpenSSH, rsync and qcp, with their best ordinary settings."""

from __future__ import annotations

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import Bench, Words, background, check_and_remove, run, timed, wait_for

PACKAGES = [
    "openssh-server",
    "openssh-client",
    "rsync",
    "restic",
    "iperf3",
    "mptcpize",
    "wireguard-go",
    "wireguard-tools",
    "libisal-dev",
    "iproute2",
    "gcc",
    "netcat-openbsd",
    "nftables",
    "time",
    "srt-tools",
    "ffmpeg",
    "libfaketime",
]
PORT = 4722


def install() -> None:
    if subprocess.run(["dpkg", "-s", *PACKAGES], capture_output=True, check=False).returncode != 0:
        run(["apt-get", "update"])
        run(["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-y", *PACKAGES])


@dataclass(frozen=True)
class Ssh:
    """Each method copies `source` into `out`, checks it, and returns the seconds that it took."""

    config: Path
    place: Words

    def _copy(self, words: Words, source: Path, out: Path) -> float:
        out.mkdir(exist_ok=True)
        seconds = timed([*self.place, *words, source, f"peer:{out}/"])
        check_and_remove(source, out / source.name)
        return seconds

    def scp(self, source: Path, out: Path) -> float:
        return self._copy(["scp", "-F", self.config], source, out)

    def rsync(self, source: Path, out: Path, *flags: str) -> float:
        return self._copy(
            ["rsync", "-a", "--whole-file", *flags, "-e", f"ssh -F {self.config}"], source, out
        )

    def qcp(self, source: Path, out: Path) -> float:
        if not shutil.which("qcp"):
            run(["cargo", "install", "--locked", "qcp"])
        ssh = [
            "--ssh-config",
            str(self.config),
            "-S",
            f"-F{self.config}",
            "--remote-qcp-binary",
            str(shutil.which("qcp")),
        ]
        return self._copy(
            ["qcp", "-q", "--rx", "5G", "--tx", "5G", "--rtt", "3", *ssh], source, out
        )


@contextmanager
def ssh_server(
    bench: Bench, host: str = "127.0.0.1", places: tuple[Words, Words] = ((), ())
) -> Iterator[Ssh]:
    home = bench.memory / f"ssh-{time.monotonic_ns()}"
    home.mkdir()
    for key in ("host", "user"):
        run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", home / key])
    (home / "known").write_text(f"[{host}]:{PORT} {(home / 'host.pub').read_text()}")
    (home / "server").write_text(
        f"ListenAddress {host}:{PORT}\nHostKey {home}/host\nAuthorizedKeysFile {home}/user.pub\nPidFile none\n"
        # An empty home keeps the user's start-up scripts out of the peers' times.
        f"StrictModes no\nUsePAM no\nPasswordAuthentication no\nSubsystem sftp internal-sftp\nSetEnv HOME={home}\n"
    )
    (home / "client").write_text(
        f"Host peer\nHostName {host}\nPort {PORT}\nIdentityFile {home}/user\nUserKnownHostsFile {home}/known\n"
        "BatchMode yes\nCiphers aes128-gcm@openssh.com\nKexAlgorithms curve25519-sha256\n"
    )
    os.makedirs("/run/sshd", exist_ok=True)
    with background([*places[1], "/usr/sbin/sshd", "-D", "-f", home / "server"]):
        probe: Words = [*places[0], "ssh", "-F", home / "client", "peer", "true"]
        wait_for(
            "sshd", lambda: subprocess.run(probe, capture_output=True, check=False).returncode == 0
        )
        yield Ssh(home / "client", places[0])
