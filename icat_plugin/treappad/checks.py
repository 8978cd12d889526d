"""Checks of a whole catalog, from the quick one that every verify makes to a full replay."""

from collections.abc import Callable
from contextlib import closing, suppress
from hashlib import sha256

from icat_plugin.base.errors import ContradictedError, UsageError
from icat_plugin.treappad.format.hashing import damaged
from icat_plugin.treappad.format.records import Token
from icat_plugin.treappad.history import History
from icat_plugin.treappad.pad import Pad
from icat_plugin.treappad.snapshots import check_outcome
from icat_plugin.treappad.tree.segments import OFFSET_MASK, SEGMENT_BITS

_RECENT_SNAPSHOTS = 64
_RECENT_BYTES = 4 << 20

# Called with the snapshots done and their total.
SnapshotProgress = Callable[[int, int], None]


def check_recent(pad: Pad) -> None:
    """Check the files' ends and the newest bytes, in a time that does not grow with the catalog."""
    if pad.head.journal.size <= _RECENT_BYTES // 64:
        pad.check_journal()
    newest = pad.token.number
    ends = [placement.end for placement in pad.placements(newest)]
    for segments, end in zip(pad.segments, ends, strict=True):
        for segment in range(1, (end - 1 >> SEGMENT_BITS) + 1):
            segments.read(segment << SEGMENT_BITS, 1)
        if end & OFFSET_MASK and not segments.read(end - 1, 1):
            raise damaged("the tree's file is cut short")
    for number in range(newest, max(-1, newest - _RECENT_SNAPSHOTS), -1):
        pad.history.record(number)
        if sum(ends) - sum(one.start for one in pad.placements(number)) <= _RECENT_BYTES:
            _check_bytes(pad, number)


def contradiction(history: History, expected: Token) -> str:
    """Why the history does not hold the token's snapshot. Empty if it does."""
    if expected.number >= len(history):
        return f"it ends at snapshot {len(history) - 1}, so it was rolled back or replaced"
    if not history.extends(expected):
        return f"its own token for that snapshot is {history.token(expected.number)}"
    if history.is_void(expected.number):
        return "a later record declares that snapshot lost"
    return ""


def check_expected(pad: Pad, expected: Token, progress: SnapshotProgress | None = None) -> None:
    """Raise unless the catalog still holds all that a token kept elsewhere stands for."""
    if fault := contradiction(pad.history, expected):
        raise ContradictedError(
            f"The catalog does not extend the token {expected}: {fault}.",
            "If the token is this site's, keep the catalog's files as evidence, then run "
            "`icat recover` or restore a backup.",
        )
    check_growth(pad, expected.number, progress)


def check_growth(pad: Pad, after: int, progress: SnapshotProgress | None = None) -> None:
    """Replay the snapshots later than `after`, to show that the tree only grew.

    A consistent list of roots does not show this: any root at all can be appended to it.
    """
    total = pad.token.number - after
    void = pad.history.void_ranges()
    for record in pad.history.records(after + 1):
        if not any(record.number in lost for lost in void):
            if any(record.base in lost for lost in void):
                raise damaged(f"snapshot {record.number} goes on from one that was lost")
            replayed = pad.tree(record.base).merge(pad.changes(record.number), record.number)
            check_outcome(record, replayed)
        if progress:
            progress(record.number - after, total)


def check_deep(pad: Pad, progress: SnapshotProgress | None = None) -> None:
    """Read every byte, replay every snapshot, and read every entry of the newest."""
    pad.forget()
    _evict(pad)
    pad.check_journal()
    pad.check_pending()
    for number in range(pad.token.number + 1):
        _check_bytes(pad, number)
        for tree in pad.tree(number).trees if pad.has_tree(number) else ():
            tree.check_address()
    # A node in memory would hide a wrong address on the way to it.
    pad.forget()
    check_growth(pad, 0, progress)
    if sum(1 for _ in pad.tree().scan()) != pad.tree().count:
        raise damaged("the newest tree does not hold as many entries as its record says")


def _evict(pad: Pad) -> None:
    """Drop the catalog from the page cache, where a good copy would hide rot on the disk."""
    for name in pad.files.names(pad.folder):
        # If the catalog needs a file that cannot be opened, reading it will say so.
        with suppress(OSError, UsageError), closing(pad.files.open(pad.folder / name)) as file:
            file.evict()


def _check_bytes(pad: Pad, number: int) -> None:
    for segments, placement in zip(pad.segments, pad.placements(number), strict=True):
        checksum = sha256()
        for block in segments.between(placement.start, placement.end):
            checksum.update(block)
        if checksum.digest() != placement.checksum:
            raise damaged(f"the bytes of snapshot {number} do not match their checksum")
