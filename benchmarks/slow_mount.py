"""A read-only FUSE mount of a folder, which answers each call late, and can be made to hang.

It speaks the kernel's protocol itself, in one thread of a process of its own. So it needs no
library, and delays any number of calls at once at little cost. Mounting takes root or fusermount3.
"""

import ctypes
import errno
import json
import os
import select
import shutil
import socket
import struct
import subprocess
import sys
import time
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path
from typing import Self

_REQUEST, _REPLY = struct.Struct("=IIQQ16x"), struct.Struct("=IiQ")
_ATTRIBUTES = struct.Struct("=6Q10I")
_CALLS = {1: "lookup", 3: "getattr", 5: "readlink", 14: "open", 15: "read", 18: "release"}
_CALLS |= {25: "flush", 26: "init", 27: "opendir", 28: "readdir", 29: "releasedir"}
_UNANSWERED = (2, 36, 42)  # Forget, interrupt, and forget many.
# How long the kernel may trust a name or its attributes, as with most FUSE file systems.
CACHE_SECONDS = 1
_ASYNC_READ, _PARALLEL_FOLDERS = 1, 1 << 18
_READ_ONLY, _DETACH = 1, 2
_LIBC = ctypes.CDLL(None, use_errno=True)


class CannotMountError(Exception):
    """This machine or this user cannot have a FUSE mount."""


class SlowMount:
    """Shows `source` at `path` within a `with` block, with `delay` seconds added to each call."""

    def __init__(self, source: Path, path: Path, delay: float = 0) -> None:
        self.path = path
        self._arguments = [str(source), str(delay)]

    def __enter__(self) -> Self:
        self.path.mkdir(exist_ok=True)
        device = _mount(self.path)
        self._server = subprocess.Popen(
            [sys.executable, "-I", __file__, str(device), *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[device],
            text=True,
        )
        os.close(device)
        return self

    def hang(self, under: str = "") -> None:
        """Answer no call about the paths that start like this, until `resume`."""
        self._ask(under)

    def resume(self) -> None:
        """Answer every call again, also those that have waited."""
        self._ask(None)

    def calls(self) -> Counter[str]:
        """The calls of each kind since this was last asked, and as "peak" the most under way."""
        return Counter(self._ask(False))

    def __exit__(self, *_: object) -> None:
        # With the server gone, the kernel fails the calls that still hang.
        with self._server:
            self._server.kill()
        if _LIBC.umount2(bytes(self.path), _DETACH):
            subprocess.run(["fusermount3", "-uz", self.path], check=True)

    def _ask(self, command: str | bool | None) -> dict[str, int]:
        assert self._server.stdin
        assert self._server.stdout
        print(json.dumps(command), file=self._server.stdin, flush=True)
        answer: dict[str, int] = json.loads(self._server.stdout.readline())
        return answer


def _mount(path: Path) -> int:
    """The descriptor on which the mount's calls arrive."""
    if os.geteuid() == 0 and os.access("/dev/fuse", os.W_OK):
        device = os.open("/dev/fuse", os.O_RDWR)
        options = f"fd={device},rootmode=40000,user_id=0,group_id=0".encode()
        if _LIBC.mount(b"slow", bytes(path), b"fuse.slow", _READ_ONLY, options) == 0:
            return device
        os.close(device)
        raise CannotMountError(f"mounting was refused: {os.strerror(ctypes.get_errno())}")
    if not shutil.which("fusermount3"):
        raise CannotMountError("a FUSE mount needs /dev/fuse, and root or fusermount3")
    ours, theirs = socket.socketpair()
    with ours, theirs:
        variables = os.environ | {"_FUSE_COMMFD": str(theirs.fileno())}
        command = ["fusermount3", "-o", "ro", str(path)]
        if subprocess.run(
            command, env=variables, pass_fds=[theirs.fileno()], check=False
        ).returncode:
            raise CannotMountError("fusermount3 failed")
        return socket.recv_fds(ours, 1, 1)[1][0]


class _Server:
    """Answers the kernel's calls from the source folder, each once its delay has passed."""

    def __init__(self, device: int, source: bytes, delay: float) -> None:
        self._device, self._source, self._delay = device, source, delay
        self._paths = [b"", source]
        self._nodes = {source: 1}
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._hung: list[bytes] = []
        self._hanging: bytes | None = None
        self._calls: Counter[str] = Counter()

    def serve(self) -> None:
        os.set_blocking(self._device, False)
        while True:
            wait = max(self._waiting[0][0] - time.monotonic(), 0) if self._waiting else None
            if sys.stdin in select.select([self._device, sys.stdin], [], [], wait)[0]:
                self._obey(json.loads(sys.stdin.readline() or sys.exit()))
            with suppress(BlockingIOError):
                while True:
                    self._take(os.read(self._device, 1 << 14))
            while self._waiting and self._waiting[0][0] <= time.monotonic():
                with suppress(FileNotFoundError):  # The caller has been killed.
                    os.write(self._device, self._waiting.popleft()[1])

    def _obey(self, command: str | bool | None) -> None:
        print(json.dumps(self._calls), flush=True)
        if isinstance(command, bool):
            self._calls.clear()
            return
        self._hanging = (
            None if command is None else self._source + os.fsencode(command and f"/{command}")
        )
        hung, self._hung = self._hung, []
        for request in hung:
            self._take(request)

    def _take(self, request: bytes) -> None:
        _, code, ticket, node = _REQUEST.unpack_from(request)
        if code in _UNANSWERED:
            return
        call, path, body = _CALLS.get(code, "other"), self._paths[node], request[_REQUEST.size :]
        path = path + b"/" + body.rstrip(b"\0") if call == "lookup" else path
        if self._hanging is not None and path.startswith(self._hanging):
            self._hung.append(request)
            return
        try:
            error, answer = 0, self._answer(call, path, body)
        except OSError as failure:
            error, answer = -(failure.errno or errno.EIO), b""
        reply = _REPLY.pack(_REPLY.size + len(answer), error, ticket) + answer
        self._waiting.append((time.monotonic() + self._delay, reply))
        self._calls[call] += 1
        self._calls["peak"] = max(self._calls["peak"], len(self._waiting))

    def _answer(self, call: str, path: bytes, body: bytes) -> bytes:
        match call:
            case "init":
                flags = _ASYNC_READ | _PARALLEL_FOLDERS
                return struct.pack("=4I2H2I32x", 7, 26, 1 << 17, flags, 256, 256, 4096, 1)
            case "lookup":
                attributes = _attributes(path)
                if path not in self._nodes:
                    self._nodes[path] = len(self._paths)
                    self._paths.append(path)
                times = (CACHE_SECONDS, CACHE_SECONDS)
                return struct.pack("=4Q8x", self._nodes[path], 0, *times) + attributes
            case "getattr":
                return struct.pack("=Q8x", CACHE_SECONDS) + _attributes(path)
            case "readlink":
                return os.readlink(path)
            case "open" | "opendir":
                return bytes(16)
            case "read":
                offset, size = struct.unpack_from("=8xQI", body)
                with open(path, "rb", buffering=0) as file:
                    return os.pread(file.fileno(), size, offset)
            case "readdir":
                return _listing(path, *struct.unpack_from("=8xQI", body))
            case "flush" | "release" | "releasedir":
                return b""
        raise OSError(errno.ENOSYS, "not offered")


def _attributes(path: bytes) -> bytes:
    s = os.lstat(path)
    times = [divmod(each, 10**9) for each in (s.st_atime_ns, s.st_mtime_ns, s.st_ctime_ns)]
    seconds, nanoseconds = zip(*times, strict=True)
    access = (s.st_mode, s.st_nlink, s.st_uid, s.st_gid, 0, s.st_blksize, 0)
    return _ATTRIBUTES.pack(s.st_ino, s.st_size, s.st_blocks, *seconds, *nanoseconds, *access)


def _listing(path: bytes, offset: int, size: int) -> bytes:
    listing = b""
    for number, name in enumerate(sorted(os.listdir(path))[offset:], offset + 1):
        status = os.lstat(path + b"/" + name)
        entry = struct.pack("=2Q2I", status.st_ino, number, len(name), status.st_mode >> 12) + name
        entry += bytes(-len(entry) % 8)
        if len(listing) + len(entry) > size:
            break
        listing += entry
    return listing


if __name__ == "__main__":
    _Server(int(sys.argv[1]), os.fsencode(sys.argv[2]), float(sys.argv[3])).serve()
