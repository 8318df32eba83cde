"""The programs at the two ends of a tunnel, for tunnels.py. They run inside its namespaces.

echo.py serve PORT              echoes on PORT, and reads and drops on PORT + 1
echo.py time HOST PORT COUNT    prints the milliseconds of COUNT one-byte echoes
echo.py connect HOST PORT COUNT the same, each on a new connection
echo.py bulk HOST PORT MIB      sends that much, and prints the seconds until it has all arrived
echo.py hold HOST PORT COUNT    echoes 256 KiB on each of COUNT connections, and keeps them open
"""

from __future__ import annotations

import json
import resource
import signal
import socket
import sys
import threading
import time

PIECE = bytes(1 << 20)


def serve(port: int) -> None:
    def answer(peer: socket.socket, echoes: bool) -> None:
        buffer = memoryview(bytearray(1 << 16 if echoes else len(PIECE)))
        with peer:
            while length := peer.recv_into(buffer):
                peer.sendall(buffer[: length if echoes else 0])

    def accept(listener: socket.socket, echoes: bool) -> None:
        while True:
            threading.Thread(target=answer, args=(listener.accept()[0], echoes)).start()

    for offset in (0, 1):
        listener = socket.create_server(("", port + offset), backlog=4096)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=accept, args=(listener, offset == 0)).start()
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
        case ["hold", host, port, count]:
            hold((host, int(port)), int(count))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
