"""Small catalogs for tests of the TreapPAD."""

from icat_plugin.base.files import File, Files
from icat_plugin.treappad import Pad, Record
from icat_plugin.treappad.format.layout import DEFAULT_SKIP
from icat_plugin.treappad.format.partitions import partition_of
from icat_plugin.treappad.pad import first_record

SALT = bytes(range(32))
TIME = 1_700_000_000


class _UnsyncedFile(File):
    def sync(self):
        pass


class UnsyncedFiles(Files):
    """Real files without the waits for the disk, for tests that make thousands of snapshots."""

    def open(self, path, **options):
        file = super().open(path, **options)
        file.__class__ = _UnsyncedFile
        return file

    def sync_folder(self, folder):
        pass


FAST = UnsyncedFiles()


def new_pad(folder, skip=DEFAULT_SKIP, salt=SALT, partitions=1):
    first = first_record("Example", salt, TIME, partitions=partitions)
    return Pad.create(FAST, folder, first, salt, skip)


def sealed(pad, *changes, notes=()):
    """Seal changes given as a key, (key, value) or (key, value, is_amend)."""
    given = [(c, c.upper()) if isinstance(c, bytes) else c for c in changes]
    pad.write([(*change, False)[:3] for change in given])
    return pad.seal(TIME, notes)


def as_dict(entries):
    return {entry.key: [(part.snapshot, part.value) for part in entry.parts] for entry in entries}


def append_forgery(pad, changes):
    """Append a well-formed snapshot that holds only `changes`, whatever the tree held before."""
    return append_runs(pad, 0, by_tree(changes, pad.partitions))


def append_runs(pad, base, runs):
    """Append a well-formed snapshot, giving each tree of snapshot `base` any changes at all."""
    with pad.lock():
        newest = pad.history.record(pad.token.number)
        pad._append(
            pad.tree(base), runs, lambda tree: Record.build(newest, TIME, tree.root, tree.count, ())
        )
    return pad.token


def by_tree(changes, partitions):
    return [[c for c in changes if partition_of(c[0], partitions) == n] for n in range(partitions)]


def flips(data):
    """`data` with one bit changed in each byte in turn."""
    for place in range(len(data)):
        yield data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :]


def damaged_copies(data):
    yield from flips(data)
    yield from (data[:length] for length in range(len(data)))
