"""Put tokens and snapshots into a bucket, and find out whether it really has them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from io import BytesIO
from itertools import islice
from tempfile import SpooledTemporaryFile
from typing import IO, NamedTuple, TypeVar

from icat_plugin.base.errors import InconclusiveError, TamperedError
from icat_plugin.base.times import format_date
from icat_plugin.buckets import layout, rules
from icat_plugin.buckets.settings import Bucket
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.protocol.environment import BucketStore, ObjectVersion
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.peers.protocol.transfer import deflate, inflate
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.checks import SnapshotProgress
from icat_plugin.treappad.format.changesets import encode_changes

_MOST_VERSIONS = 256  # Of one name. If none of these will do, a seal stores it again.
_BATCH = 32
_IN_MEMORY = 1 << 20

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class LockedVersion(NamedTuple):
    """A version, and when its lock ends."""

    version: ObjectVersion
    until: float


class _Expected(NamedTuple):
    """What a snapshot's object must hold. The change set is measured uncompressed."""

    token: Token
    salt: bytes
    changes: tuple[int, bytes] | None


class Contents:
    """One bucket's objects, beside the catalog that they should be a copy of."""

    def __init__(
        self, bucket: Bucket, store: BucketStore, pad: Pad, clock: Callable[[], float]
    ) -> None:
        self._bucket, self._store, self._pad, self._clock = bucket, store, pad, clock

    def best_locked(self, versions: Iterable[ObjectVersion]) -> LockedVersion | None:
        """The first version with a fresh lock, or else the one whose lock lasts longest."""
        best, now = None, self._clock()
        for version in versions:
            until = self._store.locked_until(version)
            if until > (best.until if best else now):
                best = LockedVersion(version, until)
                if rules.is_fresh_lock(self._bucket, until, now):
                    break
        return best

    def locked_token(self, versions: Sequence[ObjectVersion]) -> LockedVersion | None:
        """`best_locked` for the versions of one token, however many there are."""
        return self.best_locked(_some_of(versions))

    def put_token(self, signer: Signer, token: Token) -> LockedVersion:
        """Sign a token and store it."""
        name = layout.token_name(self._bucket.series, sign_token(signer, token))
        return self._put(name, BytesIO())

    def put_snapshots(self, numbers: Sequence[int]) -> list[LockedVersion]:
        """Store those snapshots, whether or not the bucket has them."""
        stored, void = [], self._pad.history.void_ranges()
        for batch in _batches(numbers):
            objects = [self._object(number, void) for number in batch]
            try:
                stored += self.each(lambda one: self._put(*one), objects)
            finally:
                for _, body in objects:
                    body.close()
        return stored

    def read_back(
        self, numbers: Sequence[int], progress: SnapshotProgress | None = None
    ) -> Iterator[tuple[int, LockedVersion | None]]:
        """Each snapshot, with a locked version that holds just what the catalog does, if any."""
        void = self._pad.history.void_ranges()
        for batch in _batches(numbers):
            expected = [self._expected(number, void) for number in batch]
            yield from zip(batch, self.each(self._find, expected), strict=True)
            if progress:
                progress(batch[-1] - numbers[0] + 1, len(numbers))

    def complete(
        self, numbers: Sequence[int], progress: SnapshotProgress | None, *, must_last: bool = False
    ) -> Iterator[LockedVersion]:
        """A locked version of each snapshot. Those that the bucket lacks are stored.

        With `must_last`, so are those whose lock is running out.
        """
        for batch in _batches(numbers):
            now = self._clock()
            found = {
                number: locked
                for number, locked in self.read_back(batch)
                if locked
                and not (must_last and rules.is_lock_ending(self._bucket, locked.until, now))
            }
            yield from found.values()
            yield from self.put_snapshots([number for number in batch if number not in found])
            if progress:
                progress(batch[-1] - numbers[0] + 1, len(numbers))

    def extend(self, locked: LockedVersion, until: float) -> float:
        """Have a version locked at least until then, and say when its lock now ends."""
        if locked.until >= until:
            return locked.until
        self._store.lock(locked.version, until)
        if (reached := self._store.locked_until(locked.version)) < until:
            raise InconclusiveError(f"The bucket {self._bucket.address} did not extend a lock.")
        return reached

    def each(self, request: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """Make a request for each item, several at once. It must not read the catalog."""
        if min(self._store.parallel, len(items)) <= 1:
            return list(map(request, items))
        with ThreadPoolExecutor(self._store.parallel) as threads:
            return list(threads.map(request, items))

    def _put(self, name: str, body: IO[bytes]) -> LockedVersion:
        """Store a new version, since whoever put that name first may have chosen a weak lock."""
        started = self._clock()
        version = self._store.put(name, body)
        until = self._store.locked_until(version)
        if not rules.is_full_lock(self._bucket, until, started):
            lock = f"locked it only until {format_date(until)}" if until else "did not lock it"
            raise InconclusiveError(
                f"The bucket {self._bucket.address} took an object, but {lock}.",
                "Restore its default retention, and check this machine's clock.",
            )
        return LockedVersion(version, until)

    def _changes(self, number: int, void: list[range]) -> Iterator[bytes] | None:
        if not number or any(number in lost for lost in void):
            return None
        return encode_changes(self._pad.changes(number))

    def _object(self, number: int, void: list[range]) -> tuple[str, IO[bytes]]:
        history = self._pad.history
        body = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - `put_snapshots` closes it
        body.write(layout.encode_start(history, self._pad.salt, number))
        if changes := self._changes(number, void):
            for chunk in deflate(changes):
                body.write(chunk)
        return layout.snapshot_name(history.token(number)), body

    def _expected(self, number: int, void: list[range]) -> _Expected:
        changes = self._changes(number, void)
        measured = _measure(changes) if changes else None
        return _Expected(self._pad.history.token(number), self._pad.salt, measured)

    def _find(self, expected: _Expected) -> LockedVersion | None:
        versions = list(islice(versions_of(self._store, expected.token), _MOST_VERSIONS**2))
        return self.best_locked(one for one in _some_of(versions) if self._holds(one, expected))

    def _holds(self, version: ObjectVersion, expected: _Expected) -> bool:
        with suppress(TamperedError), closing(self._store.read(version)) as chunks:
            start, rest = layout.split_object(expected.token, chunks)
            return start.salt == expected.salt and (
                not expected.changes
                or _measure(inflate(rest), expected.changes[0]) == expected.changes
            )
        return False


def versions_of(store: BucketStore, token: Token) -> Iterator[ObjectVersion]:
    """The versions that claim to hold a snapshot. Junk under other names costs nothing."""
    name, has_any = layout.snapshot_name(token), False
    for version in store.versions(name):
        if version.name == name and not version.is_marker:
            has_any = True
            yield version
        elif has_any and version.name != name:
            return


def _some_of(versions: Sequence[ObjectVersion]) -> Sequence[ObjectVersion]:
    """The newest and the oldest, where an honest one is most likely to be."""
    half = _MOST_VERSIONS // 2
    return [*versions[:half], *versions[half:][-half:]]


def _measure(chunks: Iterable[bytes], most: float = float("inf")) -> tuple[int, bytes]:
    size, digest = 0, hashlib.sha256()
    for chunk in chunks:
        size += len(chunk)
        digest.update(chunk)
        if size > most:
            break
    return size, digest.digest()


def _batches(numbers: Sequence[int]) -> Iterator[Sequence[int]]:
    return (numbers[start : start + _BATCH] for start in range(0, len(numbers), _BATCH))
