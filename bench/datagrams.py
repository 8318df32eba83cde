"""Sends numbered datagrams at a steady pace, or takes them and says what came.

datagrams.py send PORT COUNT PER_SECOND
datagrams.py take PORT COUNT

Both run on one machine, so they share a clock.
"""

from __future__ import annotations

import json
import random
import socket
import struct
import sys
import time

HEAD = struct.Struct("<Qd")
SIZE = 1316
NOISE = random.Random(1).randbytes(SIZE + 4096)


def body(number: int) -> bytes:
    return NOISE[number % 4096 :][: SIZE - HEAD.size]


def send(port: int, count: int, per_second: int) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as out:
        start = time.monotonic()
        for number in range(count):
            if (early := start + number / per_second - time.monotonic()) > 0:
                time.sleep(max(early, 0.001))
            out.sendto(HEAD.pack(number, time.monotonic()) + body(number), ("127.0.0.1", port))


def take(port: int, count: int) -> None:
    delays: list[float] = []
    last, wrong = -1, 0
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as incoming:
        incoming.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        incoming.bind(("127.0.0.1", port))
        incoming.settimeout(10)
        print("ready", flush=True)
        while last < count - 1:
            try:
                datagram = incoming.recv(1 << 16)
            except TimeoutError:
                break
            number, sent = HEAD.unpack_from(datagram)
            delays.append((time.monotonic() - sent) * 1000)
            wrong += number <= last or datagram[HEAD.size :] != body(number)
            last = number
    delays.sort()
    median, p99 = (delays[int(len(delays) * share)] if delays else 0 for share in (0.5, 0.99))
    print(json.dumps({"lost": count - len(delays), "wrong": wrong, "median": median, "p99": p99}))


if __name__ == "__main__":
    figures = [int(word) for word in sys.argv[2:]]
    if sys.argv[1] == "send":
        send(*figures)
    else:
        take(*figures)
