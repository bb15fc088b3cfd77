#!/usr/bin/env python3
"""A ringport client that follows protocol.md and shared-memory.md, and uses nothing else.

    example-client.py ADDRESS SERVICE < BODY

It makes one request, writes its records and then its reply to stdout, and shuts the session down.
ADDRESS is a single entry. It leaves out uploads, blobs, cancel and TLS.

Python has no atomic operations, so the shared-memory link here is right only on x86-64, which keeps
loads in order and stores in order, and where taking a lock is a full fence.
"""

from __future__ import annotations

import contextlib
import enum
import fcntl
import io
import ipaddress
import mmap
import os
import platform
import select
import socket
import stat
import struct
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

VERSION = 1
ENVELOPE = struct.Struct("<8sHHI")
HEADER = struct.Struct("<IBBHII")
MAX_WELCOME = 2 << 20
MAX_FRAME = 65536
RECORD_OVERHEAD = 128

WRAP = 1 << 64
START = WRAP - 1024
# Indexes of 8-byte words in the segment.
SERVER_CURSOR, CLIENT_CURSOR, SERVER_BELL, CLIENT_BELL = 0, 16, 32, 48
FRAMES, ROOM = 1, 2


class RingportError(Exception):
    """A refusal, an error answer, a violation or a lost link."""


class Kind(enum.IntEnum):
    """The kinds of frame that this client knows."""

    REQUEST = 1
    REPLY = 2
    ERROR = 3
    RECORD = 4
    END = 5
    COMPLETE = 6
    CREDIT = 7
    SHUTDOWN = 9
    CLOSED = 10
    PIECE = 11
    LANE = 14
    PLACED = 15


class Frame(NamedTuple):
    """A header's fields after `len`, in their order, and the payload."""

    kind: int
    flags: int = 0
    code: int = 0
    id: int = 0
    value: int = 0
    payload: bytes = b""

    def pack(self) -> bytes:
        """Return the header and the payload."""
        return HEADER.pack(len(self.payload), *self[:5]) + self.payload


def read_frame(read: Callable[[int], bytes], max_payload: int) -> Frame:
    """Take one frame from `read`, which gives the next so many bytes."""
    length, kind, flags, code, request, value = HEADER.unpack(read(HEADER.size))
    if length > max_payload:
        raise RingportError(f"the server sent a frame of {length} bytes")
    return Frame(kind, flags, code, request, value, read(length))


def read_exactly(sock: socket.socket, count: int) -> bytes:
    """Read `count` bytes and no more."""
    data = b""
    while len(data) < count:
        more = sock.recv(count - len(data))
        if not more:
            raise RingportError("connection lost")
        data += more
    return data


def failure(code: int, message: bytes) -> RingportError:
    """Describe an error from the server, with its text escaped."""
    return RingportError(f"error {code}: {message.decode(errors='replace')!r}")


def map_sealed(descriptor: int, size: int, access: int) -> mmap.mmap:
    """Map a memfd that can never change its size, and close the descriptor."""
    seals = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW
    with open(descriptor, "rb") as file:
        is_sealed = fcntl.fcntl(file, fcntl.F_GET_SEALS) & seals == seals
        if not is_sealed or os.fstat(descriptor).st_size != size:
            raise RingportError("the server passed memory that is not sealed at its size")
        return mmap.mmap(descriptor, size, access=access)


FENCE_LOCK = threading.Lock()


def fence() -> None:
    """Keep earlier stores ahead of later loads, as the locked instruction inside a lock does."""
    with FENCE_LOCK:
        pass


def footprint(length: int) -> int:
    """Return the bytes of ring that a frame with this much payload takes."""
    return (24 + length + 63) // 64 * 64


class TcpLink:
    """Frames back to back on a socket."""

    max_payload = MAX_FRAME

    def __init__(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sock = sock

    def send(self, frame: Frame) -> None:
        """Send a frame. If the link has ended, `receive` will say so."""
        with contextlib.suppress(ConnectionError):
            self.sock.sendall(frame.pack())

    def receive(self) -> Frame:
        """Wait for the next frame."""
        return read_frame(lambda count: read_exactly(self.sock, count), MAX_FRAME)

    def take_descriptor(self) -> int:
        """Refuse, since TCP passes none."""
        raise RingportError("the server sent a lane over TCP")


class RingLink:
    """Frames in two rings, with a socket for wake-ups and descriptors."""

    def __init__(self, sock: socket.socket, ring_size: int) -> None:
        self.sock, self.size = sock, ring_size
        self.max_payload = min(ring_size // 4, MAX_FRAME) - 24
        self.descriptors: deque[int] = deque()
        self.has_ended = False
        self._read_socket()
        sock.setblocking(False)
        length = 4096 + 2 * ring_size
        segment = memoryview(map_sealed(self.take_descriptor(), length, mmap.ACCESS_WRITE))
        self.control = segment[:4096].cast("Q")
        self.outbound, self.inbound = segment[4096:][:ring_size], segment[4096:][ring_size:]
        self.write_at = self.read_at = self.released = START

    def send(self, frame: Frame) -> None:
        """Publish a frame, once there is room. If the link has ended, `receive` will say so."""
        at, needed = self.write_at, footprint(len(frame.payload))

        def fits() -> bool:
            return (at - self.control[SERVER_CURSOR]) % WRAP + needed <= self.size

        if not self._wait(ROOM, fits):
            return
        words, following = self.outbound.cast("Q"), (at + needed) % WRAP
        if words[following % self.size // 8] == following + 1:
            words[following % self.size // 8] = 0
        data, offset = frame.pack(), at % self.size + 8
        head, tail = data[: self.size - offset], data[self.size - offset :]
        self.outbound[offset : offset + len(head)] = head
        self.outbound[: len(tail)] = tail
        words[at % self.size // 8] = at + 1
        self.write_at = following
        self._wake(FRAMES)

    def receive(self) -> Frame:
        """Wait for the next frame, and copy it out."""
        at, words = self.read_at, self.inbound.cast("Q")
        if not self._wait(FRAMES, lambda: words[at % self.size // 8] == at + 1):
            raise RingportError("connection lost")
        offset = at % self.size + 8

        def read(count: int) -> bytes:
            nonlocal offset
            head = bytes(self.inbound[offset : offset + count])
            offset += count
            return head + self.inbound[: count - len(head)]

        frame = read_frame(read, self.max_payload)
        self.read_at = (at + footprint(len(frame.payload))) % WRAP
        if (self.read_at - self.released) % WRAP >= self.size // 8:
            self.control[CLIENT_CURSOR] = self.released = self.read_at
            self._wake(ROOM)
        return frame

    def take_descriptor(self) -> int:
        """Return the oldest descriptor that the server has passed."""
        while not self.descriptors:
            if not self._read_socket():
                raise RingportError("the server passed no descriptor")
        return self.descriptors.popleft()

    def _read_socket(self) -> bool:
        try:
            data, descriptors, _, _ = socket.recv_fds(self.sock, 512, 1)
        except BlockingIOError:
            return False
        except ConnectionError:
            data, descriptors = b"", []
        self.descriptors.extend(descriptors)
        self.has_ended = not data
        return bool(data)

    def _wait(self, event: int, is_ready: Callable[[], bool]) -> bool:
        while not is_ready():
            while self._read_socket():
                pass
            if self.has_ended:
                return is_ready()
            self.control[CLIENT_BELL] = event
            fence()
            if not is_ready():
                select.select([self.sock], [], [])
            self.control[CLIENT_BELL] = 0
        return True

    def _wake(self, event: int) -> None:
        fence()
        if self.control[SERVER_BELL] & event:
            # A store does for the swap, because the byte is then sent whatever the bell held.
            self.control[SERVER_BELL] = 0
            with contextlib.suppress(OSError):
                self.sock.send(b"\0")


def socket_path(entry: str) -> Path:
    """Find the socket that a name or a path stands for."""
    if "/" in entry:
        return Path(entry)
    if folder := os.environ.get("RINGPORT_DIR"):
        return Path(folder, entry)
    if folder := os.environ.get("XDG_RUNTIME_DIR"):
        return Path(folder, "ringport", entry)
    fallback = Path(f"/tmp/ringport-{os.geteuid()}")
    found = fallback.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise RingportError(f"{fallback} is not this user's private folder")
    return fallback / entry


def connect(entry: str) -> socket.socket:
    """Open the socket of one entry of an address."""
    if entry.startswith("tcp://"):
        host, _, port = entry.removeprefix("tcp://").rpartition(":")
        sock = socket.create_connection((host.strip("[]"), int(port)))
        if not ipaddress.ip_address(sock.getpeername()[0]).is_loopback:
            raise RingportError("plain TCP off loopback would show the token to the network")
        return sock
    if platform.machine() != "x86_64":
        raise RingportError("this client's shared-memory link needs x86-64; use tcp://")
    sock = socket.socket(socket.AF_UNIX)
    sock.connect(str(socket_path(entry)))
    return sock


def counted(data: bytes) -> bytes:
    """Encode a `string` or `bytes`."""
    return struct.pack("<Q", len(data)) + data


class Session:
    """A session that has one request in flight at a time, always in slot 0."""

    def __init__(self, entry: str, token: bytes) -> None:
        sock = connect(entry)
        shown = b"\1" + counted(token) if token else b"\0"
        hello = counted(b"example-client") + shown + struct.pack("<?Q", False, 0)
        with contextlib.suppress(ConnectionError):
            sock.sendall(ENVELOPE.pack(b"RINGPORT", VERSION, VERSION, len(hello)) + hello)

        magic, oldest, newest, length = ENVELOPE.unpack(read_exactly(sock, ENVELOPE.size))
        if magic != b"RINGPORT" or length > MAX_WELCOME:
            raise RingportError("the server does not speak ringport")
        if not oldest <= VERSION <= newest:
            raise RingportError(f"the server speaks versions {oldest} to {newest}, not {VERSION}")
        answer = io.BytesIO(read_exactly(sock, length))

        def number(width: int) -> int:
            return int.from_bytes(answer.read(width), "little")

        if number(4) == 1:
            raise failure(number(2), answer.read(number(8)))
        _, _, self.max_message, self.window, ring_size, _, _ = map(number, (8, 4, 4, 4, 4, 4, 8))
        self.services = [answer.read(number(8)).decode() for _ in range(number(8))]
        self.link = RingLink(sock, ring_size) if sock.family == socket.AF_UNIX else TcpLink(sock)
        self.generation = 0

    def request(self, service: str, body: bytes) -> Iterator[bytes]:
        """Yield the request's records, and last its reply."""
        if service not in self.services:
            raise RingportError(f"the server has no service {service!r}")
        if len(body) > self.max_message:
            raise RingportError(f"a request has at most {self.max_message} bytes")
        self.generation = (self.generation + 1) % 65536
        request, step = self.generation << 16, self.link.max_payload
        index = self.services.index(service)
        self.link.send(Frame(Kind.REQUEST, 0, index, request, len(body), body[:step]))
        for start in range(step, len(body), step):
            self.link.send(Frame(Kind.PIECE, id=request, payload=body[start : start + step]))

        lane: mmap.mmap | bytes = b""
        owed = 0
        while (frame := self._receive()).kind != Kind.REPLY:
            if frame.kind in (Kind.RECORD, Kind.PLACED):
                record = frame.payload
                if frame.kind == Kind.PLACED:
                    end = frame.value + int.from_bytes(frame.payload, "little")
                    if end > len(lane):
                        raise RingportError("the server placed a record outside its lane")
                    record = lane[frame.value : end]
                yield record
                owed += len(record) + RECORD_OVERHEAD
                if owed >= self.window // 2:
                    self.link.send(Frame(Kind.CREDIT, id=request, value=owed))
                    owed = 0
            elif frame.kind == Kind.LANE:
                lane = map_sealed(self.link.take_descriptor(), 2 * self.window, mmap.ACCESS_READ)
            elif frame.kind == Kind.END:
                self.link.send(Frame(Kind.COMPLETE, id=request))
            elif frame.kind == Kind.ERROR:
                raise failure(frame.code, frame.payload)
            elif frame.kind == Kind.CLOSED:
                raise RingportError("session closed")
            else:
                raise RingportError(f"this client takes no frame of kind {frame.kind}")
        yield frame.payload

    def shut_down(self) -> None:
        """End the session gracefully."""
        self.link.send(Frame(Kind.SHUTDOWN))
        if self._receive().kind != Kind.CLOSED:
            raise RingportError("the server sent a frame for no request")

    def _receive(self) -> Frame:
        """Return the next frame, with a message's pieces joined."""
        frame = self.link.receive()
        if frame.kind in (Kind.REPLY, Kind.ERROR, Kind.RECORD, Kind.CLOSED):
            whole = bytearray(frame.payload)
            # Credit is the one frame that a server sends between pieces, and only for an upload.
            while len(whole) < frame.value:
                piece = self.link.receive()
                if (piece.kind, piece.id) != (Kind.PIECE, frame.id):
                    raise RingportError("the server broke off a message")
                whole += piece.payload
            frame = frame._replace(payload=bytes(whole))
        if frame.kind == Kind.CLOSED and frame.code != 0:
            raise failure(frame.code, frame.payload)
        return frame


def main() -> None:
    """Make the request that the command line names."""
    if len(sys.argv) != 3:
        sys.exit("usage: example-client.py ADDRESS SERVICE < BODY")
    try:
        session = Session(sys.argv[1], os.environb.get(b"RINGPORT_TOKEN", b"").strip())
        sys.stdout.buffer.writelines(session.request(sys.argv[2], sys.stdin.buffer.read()))
        session.shut_down()
    except (RingportError, OSError, ValueError) as error:
        sys.exit(f"example-client: {error}")


if __name__ == "__main__":
    main()
