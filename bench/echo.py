"""The programs at the two ends of a tunnel, for tunnels.py. They run inside its namespaces.

echo.py serve PORT              echoes on PORT, reads and drops on PORT + 1, and serves downloads on PORT + 2
echo.py time HOST PORT COUNT    prints the milliseconds of COUNT one-byte echoes
echo.py connect HOST PORT COUNT the same, each on a new connection
echo.py bulk HOST PORT MIB      sends that much, and prints the seconds until it has all arrived
echo.py get HOST PORT SECONDS   downloads, and prints the Mbit/s after 3 s, and the longest pause
echo.py hold HOST PORT COUNT    echoes 256 KiB on each of COUNT connections, and keeps them open
"""

from __future__ import annotations

import contextlib
import json
import resource
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from functools import partial

PIECE = bytes(1 << 20)


def serve(port: int) -> None:
    def answer(peer: socket.socket, echoes: bool) -> None:
        buffer = memoryview(bytearray(1 << 16 if echoes else len(PIECE)))
        with peer:
            while length := peer.recv_into(buffer):
                peer.sendall(buffer[: length if echoes else 0])

    def download(peer: socket.socket) -> None:
        with peer, contextlib.suppress(OSError):
            peer.recv(1000)
            peer.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            time.sleep(0.05)
            while True:
                peer.sendall(PIECE)

    def accept(listener: socket.socket, handle: Callable[[socket.socket], None]) -> None:
        while True:
            threading.Thread(target=handle, args=(listener.accept()[0],)).start()

    handlers = [partial(answer, echoes=True), partial(answer, echoes=False), download]
    for offset, handle in enumerate(handlers):
        listener = socket.create_server(("", port + offset), backlog=4096)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=accept, args=(listener, handle)).start()
    print("ready", flush=True)
    signal.pause()


def connect(address: tuple[str, int]) -> socket.socket:
    peer = socket.create_connection(address)
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return peer


def echo(peer: socket.socket, length: int) -> None:
    for start in range(0, length, 1 << 15):
        piece = PIECE[: min(1 << 15, length - start)]
        peer.sendall(piece)
        assert peer.recv(len(piece), socket.MSG_WAITALL) == piece


def time_echoes(address: tuple[str, int], count: int, reconnects: bool) -> list[float]:
    peer, times = connect(address), []
    echo(peer, 1)
    for _ in range(count):
        time.sleep(0.02)
        start = time.perf_counter()
        peer = connect(address) if reconnects else peer
        echo(peer, 1)
        times.append((time.perf_counter() - start) * 1000)
    return times


def bulk(address: tuple[str, int], mib: int) -> float:
    start, peer = time.perf_counter(), connect(address)
    for _ in range(mib):
        peer.sendall(PIECE)
    peer.shutdown(socket.SHUT_WR)
    assert peer.recv(1) == b""
    return time.perf_counter() - start


def get(address: tuple[str, int], seconds: int) -> tuple[float, float]:
    peer, got, pause = connect(address), 0, 0.0
    peer.sendall(b"GET /file HTTP/1.0\r\n\r\n")
    start = last = time.perf_counter()
    while last < start + seconds:
        length, now = len(peer.recv(len(PIECE))), time.perf_counter()
        assert length
        got, pause, last = got + length * (now > start + 3), max(pause, now - last), now
    return got * 8e-6 / (last - start - 3), pause


def hold(address: tuple[str, int], count: int) -> None:
    peers = [connect(address) for _ in range(count)]
    for peer in peers:
        echo(peer, 256 << 10)
    print("ready", flush=True)
    signal.pause()


def main() -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    match sys.argv[1:]:
        case ["serve", port]:
            serve(int(port))
        case ["time" | "connect" as how, host, port, count]:
            print(json.dumps(time_echoes((host, int(port)), int(count), how == "connect")))
        case ["bulk", host, port, mib]:
            print(bulk((host, int(port)), int(mib)))
        case ["get", host, port, seconds]:
            print(json.dumps(get((host, int(port)), int(seconds))))
        case ["hold", host, port, count]:
            hold((host, int(port)), int(count))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
