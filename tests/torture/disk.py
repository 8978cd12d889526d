"""A disk in memory that fails, fills up, dies with its process, and loses power.

It promises only what POSIX does. Bytes are safe once their file is synced, and a name once its
folder is. A rename is atomic. As on Linux, what a failed sync should have stored is not retried.
"""

import errno
import os
from contextlib import contextmanager

from icat_plugin.base.files import Files

FAULTS = ("error", "full", "death")
_NEED_SPACE = ("create", "write")


class Died(BaseException):
    """The process is gone. Its `finally` blocks still run here, but no longer reach the disk."""


class _Content:
    """`unsynced` has (offset, bytes) for a write, and (size, None) for a truncation."""

    def __init__(self, data=b""):
        self.data = self.durable = data
        self.unsynced = []

    def change(self, offset, data):
        self.unsynced.append((offset, data))
        self.data = _changed(self.data, offset, data)

    def after_power_cut(self, chance):
        data, changes = self.durable, list(self.unsynced) if chance else []
        if changes and chance.random() < 0.5:
            chance.shuffle(changes)
        for offset, written in changes:
            if chance.random() < 0.7:
                data = _changed(
                    data, *(_torn(offset, written, chance) if written else (offset, None))
                )
        return data


class _Folder:
    """`durable` maps a name to when it was last changed, and to its node or None."""

    def __init__(self, names=()):
        self.names = dict(names)
        self.durable = {name: (0, node) for name, node in self.names.items()}


def _changed(old, offset, data):
    start = old[:offset].ljust(offset, b"\0")
    return start if data is None else start + data + old[offset + len(data) :]


def _torn(offset, data, chance):
    """All of a write, one end of it, or only its length, filled with whatever was there."""
    cut = chance.randrange(len(data))
    ends = [(offset, data[:cut]), (offset + cut, data[cut:])]
    return chance.choice([(offset, data), *ends, (offset, chance.randbytes(len(data)))])


def _error(number, path=None):
    return OSError(number, os.strerror(number), path and str(path))


class _OpenFile:
    def __init__(self, disk, path, content, may_write):
        self._disk, self._path, self._content, self._may_write = disk, path, content, may_write

    def read(self, size, offset):
        return self._content.data[offset : offset + size]

    def size(self):
        return len(self._content.data)

    def write(self, data, offset):
        assert self._may_write
        if data:
            half = data[: len(data) // 2]
            self._disk.step(
                "write", self._path, lambda: half and self._content.change(offset, half)
            )
            self._content.change(offset, data)

    def truncate(self, size):
        assert self._may_write
        if size != len(self._content.data):
            self._disk.step("truncate", self._path)
            self._content.change(size, None)

    def sync(self):
        content = self._content
        try:
            self._disk.step("sync", self._path)
        except OSError:
            content.unsynced.clear()
            raise
        while content.unsynced:
            content.durable = _changed(content.durable, *content.unsynced.pop(0))

    def evict(self):
        pass

    def close(self):
        self._content = None


class Disk(Files):
    """`steps` lists every change and sync that was asked of it. Each is a point to fail at."""

    def __init__(self, root=None):
        self._root = root or _Folder()
        self._unsynced = []
        self._locks = set()
        self._time = 0
        self.steps = []
        self.mend()

    def plan(self, fault, after):
        """Have one of `FAULTS` strike once `after` more steps have been taken."""
        self._fault, self._due = fault, len(self.steps) + after

    def mend(self):
        """Start a new process, with space to spare. What was not synced still is not."""
        self._fault, self._due, self.has_struck = None, None, False
        self._locks.clear()

    def step(self, kind, path, in_part=lambda: None):
        is_due = len(self.steps) == self._due
        self.steps.append((kind, path))
        if is_due:
            self.has_struck = True
            in_part()
        if self.has_struck and self._fault == "death":
            raise Died
        if is_due or (self.has_struck and self._fault == "full" and kind in _NEED_SPACE):
            raise _error(errno.ENOSPC if self._fault == "full" else errno.EIO, path)

    def cut_power(self, chance=None, keep_names=False):
        """Drop, tear and reorder what is unsynced. Without `chance`, all of it is dropped."""
        for time, changes in self._unsynced:
            if keep_names or (chance and chance.random() < 0.5):
                _make_durable(time, changes)
        self._root, self._unsynced = _after_power_cut(self._root, chance), []
        self.mend()

    def copy(self):
        """Another disk, on which all that is visible here is durable."""
        return Disk(_copied(self._root))

    def contents(self, path):
        """The bytes of every file under a folder."""
        node = self._find(path)
        if not isinstance(node, _Folder):
            return {path: node.data} if node else {}
        return {f: data for n in sorted(node.names) for f, data in self.contents(path / n).items()}

    def put(self, path, data):
        """Change a file behind the program's back, as rot or an intruder does."""
        self._plant(path, _Content(data))

    def restore(self, path, backup=None):
        """Make a file or a folder what it is on another disk, or with none, delete it."""
        node = backup and backup._find(path)
        self._plant(path, node and _copied(node))

    def guard(self, folder):
        pass

    def status(self, path):
        """This disk has no links and no permissions."""
        return

    def open(self, path, *, write=False, new=False, private=False):
        node = self._find(path)
        if node and new:
            raise _error(errno.EEXIST, path)
        if node is None and write:
            node = _Content()
            self._relink("create", (path, node))
        if not isinstance(node, _Content):
            raise _error(errno.EISDIR if node else errno.ENOENT, path)
        return _OpenFile(self, path, node, write)

    def exists(self, path):
        return self._find(path) is not None

    def names(self, folder):
        return sorted(self._folder(folder).names)

    def make_folder(self, folder):
        if not self.exists(folder):
            self._relink("create", (folder, _Folder()))

    def sync_folder(self, folder):
        node, unsynced = self._folder(folder), []
        self.step("sync", folder)
        for time, changes in self._unsynced:
            if any(change[0] is node for change in changes):
                _make_durable(time, changes)
            else:
                unsynced.append((time, changes))
        self._unsynced = unsynced

    def rename(self, source, target):
        if not self.exists(source):
            raise _error(errno.ENOENT, source)
        self._check_not_filled(target)
        self._relink("rename", (source, None), (target, self._find(source)))

    def remove(self, path):
        if self.exists(path):
            self._check_not_filled(path)
            self._relink("remove", (path, None))

    @contextmanager
    def lock(self, path, *, wait=True, shared=False):
        assert not shared
        self._folder(path.parent)
        if path in self._locks:
            assert not wait, f"Waiting for {path} would never end."
            raise _error(errno.EAGAIN, path)
        self._locks.add(path)
        try:
            yield
        finally:
            self._locks.discard(path)

    def _find(self, path):
        node = self._root
        try:
            for name in path.parts[1:]:
                node = node.names[name]
        except (KeyError, AttributeError):
            return None
        return node

    def _folder(self, path):
        node = self._find(path)
        if not isinstance(node, _Folder):
            raise _error(errno.ENOTDIR if node else errno.ENOENT, path)
        return node

    def _check_not_filled(self, path):
        if getattr(self._find(path), "names", None):
            raise _error(errno.ENOTEMPTY, path)

    def _relink(self, kind, *links):
        changes = [(self._folder(path.parent), path.name, node) for path, node in links]
        self.step(kind, links[-1][0])
        self._show(changes)
        self._unsynced.append((self._time, changes))

    def _plant(self, path, node):
        changes = [(self._folder(path.parent), path.name, node)]
        self._show(changes)
        _make_durable(self._time, changes)

    def _show(self, changes):
        self._time += 1
        for folder, name, node in changes:
            folder.names.pop(name, None)
            if node:
                folder.names[name] = node


def _make_durable(time, changes):
    for folder, name, node in changes:
        if folder.durable.get(name, (0, None))[0] < time:
            folder.durable[name] = (time, node)


def _after_power_cut(node, chance):
    if isinstance(node, _Content):
        return _Content(node.after_power_cut(chance))
    kept = ((name, child) for name, (_, child) in node.durable.items() if child)
    return _Folder((name, _after_power_cut(child, chance)) for name, child in kept)


def _copied(node):
    if isinstance(node, _Content):
        return _Content(node.data)
    return _Folder((name, _copied(child)) for name, child in node.names.items())
