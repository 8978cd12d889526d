"""Each run's totals and digest go into the catalog, so that the audit log can be shown unedited."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

import msgspec
from msgspec.structs import replace

from bagit_hooks.audit_log.log import AuditLog, columns_of
from bagit_hooks.audit_log.results import Check, RunDigest
from bagit_hooks.packages import keys, records
from icat_plugin.base import formats
from icat_plugin.base.times import HOUR
from icat_plugin.origin import Origin
from icat_plugin.treappad.format.entries import key_after

_SMALL_RUN = 5000


class AuditRun(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the catalog keeps of one audit run.

    `key` and `snapshot` come from the entry, not its value. A pending run has no snapshot.
    """

    FORMAT = formats.AUDIT_RESULT

    who: str
    started: records.Time
    finished: records.Time
    totals: dict[str, int]
    digest: str
    spot_checked: bool = False
    key: str = ""
    snapshot: int | None = None


class LogCheck(msgspec.Struct):
    """How the audit log compares with the digests in the catalog.

    Runs that agree, sealed or still pending; runs whose results were edited or are absent;
    and the results that no run vouches for, as a run that was killed or is under way leaves.
    """

    agreeing: int = 0
    pending: int = 0
    edited: list[AuditRun] = []
    absent: list[AuditRun] = []
    uncovered: int = 0

    @property
    def agrees(self) -> bool:
        """Whether no run's results were edited or lost."""
        return not self.edited and not self.absent


def new_run_key(now: float) -> str:
    """Make a name for a run that sorts by its starting time."""
    return f"{_moment(now)}-{os.urandom(4).hex()}"


def add_run(origin: Origin, key: str, run: AuditRun) -> None:
    """Write a run's totals and digest to the catalog.

    It waits in the open epoch for the next seal: an audit makes no snapshot.
    """
    with origin.lock():
        origin.write([(keys.run_key(key), records.encode(run), False)])


def runs_started_since(origin: Origin, since: float) -> Iterator[AuditRun]:
    """The catalog's audit runs from that time on, oldest first."""
    return _runs(origin, keys.run_key(_moment(since)), keys.all_runs()[1])


def newest_runs(origin: Origin, now: float, most: int) -> list[AuditRun]:
    """The last few runs, oldest first. The tree scans only forwards, so it tries ever earlier."""
    span = float(HOUR)
    while len(found := list(runs_started_since(origin, now - span))) < most and span < now:
        span *= 8
    return found[-most:]


def find_run(origin: Origin, key: str) -> AuditRun | None:
    """The run with this key, if the catalog has it."""
    if not key.isascii():
        return None
    return next(_runs(origin, keys.run_key(key), key_after(keys.run_key(key))), None)


def is_small(run: AuditRun) -> bool:
    """Whether the run's results can be read again in a moment."""
    return sum(run.totals.values()) <= _SMALL_RUN


def state_of(
    audit_log: AuditLog, run: AuditRun, *, is_read: bool
) -> Literal["whole", "lost", "edited"]:
    """Whether the log bears out a run: by the number of results, and if `is_read` by its digest."""
    stored, expected = audit_log.size_of_run(run.key), sum(run.totals.values())
    if stored < expected:
        return "lost"
    if stored == expected and not is_read:
        return "whole"
    return "whole" if _stored_digest(audit_log, run) == run.digest else "edited"


def _runs(origin: Origin, low: bytes, high: bytes) -> Iterator[AuditRun]:
    start = len(keys.run_key(""))
    for entry in origin.scan(low, high):
        snapshot = entry.parts[0].snapshot
        # Anything else here was planted, and vouches for nothing.
        with suppress(ValueError):
            yield replace(
                records.decode(entry.value.partition(b"\n")[0], AuditRun),
                key=entry.key[start:].decode("ascii"),
                snapshot=snapshot if snapshot <= origin.token.number else None,
            )


def check_log(
    origin: Origin, audit_log: AuditLog, since: float | None = None, until: float | None = None
) -> LogCheck:
    """Compare the period's stored results with the digests that the catalog has for them."""
    found = LogCheck()
    uncovered = audit_log.run_sizes(since or 0, math.inf if until is None else until)
    for run in runs_started_since(origin, 0):
        # A result whose time was edited into the period brings its run with it.
        is_outside = run.finished < (since or 0) or (until is not None and run.started >= until)
        if uncovered.pop(run.key, None) is None and is_outside:
            continue
        digest = _stored_digest(audit_log, run)
        if digest == RunDigest().digest:
            found.absent.append(run)
        elif digest != run.digest:
            found.edited.append(run)
        elif run.snapshot is None:
            found.pending += 1
        else:
            found.agreeing += 1
    found.uncovered = sum(uncovered.values())
    return found


def _stored_digest(audit_log: AuditLog, run: AuditRun) -> str | None:
    """None if a row is not a check, or could be found under other terms than its own."""
    stored, newest = RunDigest(), 1
    for line, *columns in audit_log.rows_of(run.key):
        try:
            stored.add_line(line)
            if tuple(columns) != columns_of(records.decode(line, Check)):
                return None
        except records.NewerFormatError as error:
            newest = error.found
        except (ValueError, TypeError):
            return None
    # Only if the catalog vouches for it, or an edit could hide behind a version number.
    if stored.digest == run.digest:
        formats.AUDIT_RESULT.refuse_newer(newest, "A result in the audit log")
    return stored.digest


def _moment(time: float) -> str:
    return f"{max(0, int(time * records.MICROSECONDS)):018d}"
