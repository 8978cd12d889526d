"""The small catalog that is forged, and what is true of it."""

from contextlib import contextmanager

from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.treappad.format.records import KeyNote
from icat_plugin.treappad.pad import first_record
from tests.support.pads import SALT, TIME
from tests.torture.disk import Disk
from tests.torture.sites import ROOT

PUT, AMEND = 0, 1
# The changes of snapshots 1 to 4. The third has only a note.
EPOCHS = [
    [(PUT, key, key.upper()) for key in (b"ash", b"birch", b"elm", b"fir", b"oak", b"yew")],
    [(AMEND, b"birch", b"+"), (PUT, b"cedar", b"C" * 400), (PUT, b"pine", b"")],
    [],
    [(AMEND, b"birch", b"++"), (PUT, b"larch", b"L"), (AMEND, b"larch", b"+")],
]
WAITING = [(PUT, b"hazel", b"H"), (AMEND, b"oak", b"+")]
ABSENT = [b"a", b"f", b"zz"]


def first(partitions=1):
    return first_record("Example", SALT, TIME, partitions=partitions)


def applied(entries, changes, snapshot):
    """Each key's (snapshot, value) parts after the changes, or None if they break a rule."""
    entries = dict(entries)
    for kind, key, value in sorted(changes, key=lambda change: (change[1], change[0])):
        if not key or kind != (AMEND if key in entries else PUT):
            return None
        entries[key] = [*entries.get(key, ()), (snapshot, value)]
    return entries


SNAPSHOTS = [{}]
for _changes in EPOCHS:
    SNAPSHOTS.append(applied(SNAPSHOTS[-1], _changes, len(SNAPSHOTS)))
KEYS = sorted([*SNAPSHOTS[-1], *ABSENT])


def write(pad, changes):
    pad.write([(key, value, kind == AMEND) for kind, key, value in changes])


def grow(pad, epochs):
    for changes in epochs:
        write(pad, changes)
        pad.seal(TIME, () if changes else [KeyNote(bytes(32))])


def new_home():
    return Home(ROOT / "home", Disk())


def within(entries, low, high):
    return {key: parts for key, parts in entries.items() if low <= key < high}


@contextmanager
def or_error(counts):
    """What is read inside must be true, unless ICAT refuses with an error of its own."""
    try:
        yield
    except IcatError:
        counts["refusals"] += 1
    else:
        counts["true answers"] += 1
