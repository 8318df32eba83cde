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

from harness import Bench, Words, background, run, wait_for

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
    """Each method gives the command that copies `source` into the folder `out`."""

    config: Path
    place: Words

    def scp(self, source: Path, out: Path) -> Words:
        return [*self.place, "scp", "-F", self.config, source, f"peer:{out}/"]

    def qcp(self, source: Path, out: Path) -> Words:
        if not shutil.which("qcp"):
            run(["cargo", "install", "--locked", "qcp"])
        ssh: Words = ["--ssh-config", self.config, "-S", f"-F{self.config}"]
        far = ["--remote-qcp-binary", str(shutil.which("qcp"))]
        link = ["--rx", "5G", "--tx", "5G", "--rtt", "3"]
        return [*self.place, "qcp", "-q", *link, *ssh, *far, source, f"peer:{out}/"]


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
