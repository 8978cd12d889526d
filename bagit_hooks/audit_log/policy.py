"""How the packages stand against `copies.minimum`, and which volumes are due.

Each package's count of good copies is kept up to date as results arrive, so that asking is quick.
"""

import sqlite3
from collections.abc import Callable, Iterable

import msgspec

from bagit_hooks.audit_log.database import Database
from bagit_hooks.packages.counting import CopyState, good_copies
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import is_in_doubt
from bagit_hooks.reading.results import decode_path, encode_path
from bagit_hooks.stores.settings import Stores, minimum_copies

_STATES = "SELECT place, result, checked, holds, shares_with, version FROM copies WHERE id = ?"
_SHORT = "FROM packages WHERE good < ? AND content IS NOT NULL"
_TWINS = "SELECT content FROM packages WHERE content IS NOT NULL GROUP BY 1 HAVING count(*) > 1"


class Volume(msgspec.Struct, frozen=True):
    """A tape or disk of an offline store. `label` is empty if the store has just the one.

    `due_at` is when the copy on it that has gone unread the longest falls due.
    """

    store: str
    label: str
    copies: int
    due_at: float
    is_due: bool


class PackageCopies(msgspec.Struct, frozen=True):
    """What is known of one package's copies.

    `good` counts towards the policy. `intact` are the places that others can be restored from.
    """

    states: list[CopyState]
    good_places: list[str]
    good: int
    intact: list[str]
    last_checked: float | None


class Policy:
    """Answers about copies, from the audit log. `AuditLog.policy` is one."""

    def __init__(self, database: Database, stores: Stores, clock: Callable[[], float]) -> None:
        self._database, self._stores, self._clock = database, stores, clock

    @property
    def minimum(self) -> int:
        """How many good copies each package should have."""
        return minimum_copies(self._stores.home)

    def copies_of(self, package: Package) -> PackageCopies:
        """The package's copies. The catalog says which there are, and the log how they fared."""
        number, now = package.version.number, self._clock()
        rows = self._database.all(_STATES, [encode_path(package.id)], _versioned_state)
        logged = {state.place: state for version, state in rows if version == number}
        states = [
            logged.get(copy.place)
            or CopyState(copy.place, "never", 0, copy.holds, copy.shares_with)
            for copy in package.copies
        ]
        groups = good_copies(states, number)
        good = [place for group in groups for place in group]
        last = max((state.checked for state in states if 0 < state.checked <= now), default=None)
        intact = [] if is_in_doubt(package.marks) else good
        return PackageCopies(states, good, len(groups), intact, last)

    def places(self, package_id: str) -> list[str]:
        """Where the index says that a package has copies."""
        query = "SELECT place FROM copies WHERE id = ?"
        return self._database.all(query, [encode_path(package_id)], decode_path)

    def count_short(self) -> int:
        """How many packages are held in fewer good copies than they should be."""
        return sum(self._database.all(f"SELECT count(*) {_SHORT}", [self.minimum], int))

    def short(self, limit: int = -1) -> list[str]:
        """The ids of those packages, the one with the fewest good copies first."""
        query = f"SELECT id {_SHORT} ORDER BY good, id LIMIT ?"
        return self._database.all(query, [self.minimum, limit], decode_path)

    def twins(self, limit: int | None = None) -> tuple[int, list[list[str]]]:
        """How many groups of ids have the same files in their current versions, and the first."""
        contents = self._database.all(_TWINS, [], str)
        query = "SELECT id FROM packages WHERE content = ? ORDER BY id"
        groups = [self._database.all(query, [one], decode_path) for one in contents[:limit]]
        return len(contents), groups

    def volumes(self) -> list[Volume]:
        """The volumes of all offline stores, the one that falls due first at the top."""
        now, found = self._clock(), []
        # A time in the future counts as never, since anybody may have edited it.
        query = """SELECT volume, count(*),
            min(max(iif(checked <= ?, checked, 0), iif(recorded <= ?, recorded, 0)))
            FROM copies WHERE store = ? GROUP BY volume"""
        for store in self._stores.configured:
            values = [now, now, encode_path(store.name)]
            rows = self._database.all(query, values, _typed_volume) if store.offline else []
            for label, copies, read in rows:
                due_at = read + self._stores.interval_of(store.name)
                found.append(Volume(store.name, label, copies, due_at, due_at <= now))
        return sorted(found, key=lambda volume: volume.due_at)


def recount(database: sqlite3.Connection, package_ids: Iterable[bytes]) -> None:
    """Count these packages' good copies again, after some of their rows have changed."""
    counts = []
    for package_id in package_ids:
        rows = [_versioned_state(*row) for row in database.execute(_STATES, [package_id])]
        good = len(good_copies([state for _, state in rows], rows[0][0])) if rows else 0
        counts.append((good, package_id))
    database.executemany("UPDATE packages SET good = ?1 WHERE id = ?2 AND good != ?1", counts)


def _versioned_state(
    place: bytes, result: str, checked: float, holds: int, shares_with: bytes, version: str
) -> tuple[int, CopyState]:
    state = CopyState(decode_path(place), result, float(checked), holds, decode_path(shares_with))
    return int(version.partition(":")[0]), state


def _typed_volume(label: str, copies: int, read: float) -> tuple[str, int, float]:
    return str(label), copies, float(read)
