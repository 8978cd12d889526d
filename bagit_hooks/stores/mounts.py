"""What the kernel knows of the mounts. Asking touches none of them, so it cannot hang."""

import os
import re
import time
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.apart import ReaderLostError, ask_apart

_REMOTE = re.compile(r"nfs|cifs|smb|fuse|ceph|gluster|lustre|gpfs|beegfs|afs|autofs|9p|virtiofs")
# A virtual disk claims to spin, whatever lies behind it.
_VIRTUAL_DISK = re.compile(r"/(?:virtio\d+|virtual/block/loop\d+|vbd-\d+|VMBUS:\w+)/")
_RESOLVE_SECONDS = 2.0
_REMEMBER_SECONDS = 300
_MOST_LINKS = 40
# For each path on a remote mount: when it was last resolved, and to what.
_resolved: dict[str, tuple[float, str]] = {}


class Mount(NamedTuple):
    """A mount point, its kind of file system, and its device as `major:minor`."""

    path: str
    kind: str = ""
    device: str = ""

    @property
    def spins(self) -> bool:
        """Whether it is known to be on a spinning disk."""
        device = Path(os.path.realpath(f"/sys/dev/block/{self.device}"))
        # A partition has no queue of its own.
        flags = [folder / "queue/rotational" for folder in (device, device.parent)]
        is_rotational = any(flag.exists() and flag.read_bytes().strip() == b"1" for flag in flags)
        return is_rotational and not _VIRTUAL_DISK.search(f"{device}/")


def mount_of(path: str) -> Mount:
    """The mount that a path lies on, going by its spelling. Without /proc, that is always `/`."""
    mounts = _mounts(int(time.monotonic()))
    return next((mount for mount in mounts if is_under(path, mount.path)), Mount("/"))


def mounts_within(folder: str) -> list[str]:
    """The mount points below a folder, by what follows the folder in their paths."""
    paths = (mount.path for mount in _mounts(int(time.monotonic())))
    return [path[len(folder) :] for path in paths if path.startswith(f"{folder}/")]


def resolve_promptly(path: str) -> str:
    """The path with its links resolved, as far as a mount that hangs allows."""
    done, links = "/", 0
    steps = (path if os.path.isabs(path) else os.path.join(os.getcwd(), path)).split("/")
    while steps and links <= _MOST_LINKS:
        parent, done = done, os.path.normpath(os.path.join(done, steps.pop(0)))
        if _REMOTE.match(mount_of(done).kind):
            return _resolve_apart(os.path.join(done, *steps)) if any(steps) else done
        with suppress(OSError):
            target = os.readlink(done)
            done, links = "/" if target.startswith("/") else parent, links + 1
            steps[:0] = target.split("/")
    return os.path.normpath(os.path.join(done, *steps))


def _resolve_apart(path: str) -> str:
    when, found = _resolved.get(path, (-float("inf"), os.path.normpath(path)))
    if time.monotonic() - when > _REMEMBER_SECONDS:
        with suppress(ReaderLostError):
            (found,) = ask_apart(partial(_real_path, path), _RESOLVE_SECONDS, path)
        _resolved[path] = time.monotonic(), found
    return found


def _real_path(path: str, _: object) -> list[str]:
    return [os.path.realpath(path)]


@lru_cache(maxsize=1)
def _mounts(_second: int) -> list[Mount]:
    """Innermost first, and of two at one path the later first."""
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    except OSError:
        return []
    mounts = []
    for fields in (line.split(b" ") for line in reversed(lines)):
        path = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), fields[4])
        kind = fields[fields.index(b"-", 6) + 1]
        mounts.append(Mount(*map(os.fsdecode, (path, kind, fields[2]))))
    return sorted(mounts, key=lambda mount: -len(mount.path))
