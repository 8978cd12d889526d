"""`Catalog`, the paper's one public class."""

import logging
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Generic, Self, TypeVar, overload

import msgspec

from icat_plugin.base.errors import (
    InconclusiveError,
    UsageError,
    naming_storage_failures,
    storage_failure,
)
from icat_plugin.base.home import Home, HomeLike
from icat_plugin.base.text import visible
from icat_plugin.origin import Origin
from icat_plugin.treappad import Forest, Token, prefix_end
from icat_plugin.treappad.format.layout import DEFAULT_SKIP
from icat_plugin.treappad.format.partitions import check_partitions

_KeyT = TypeVar("_KeyT", str, bytes)


class Entry(msgspec.Struct, Generic[_KeyT], frozen=True, gc=False):
    """A key, as text if it was asked for as text, and its parts joined."""

    key: _KeyT
    value: bytes


class Part(msgspec.Struct, frozen=True):
    """What one put or amend added, and the snapshot that sealed it."""

    value: bytes
    snapshot: int
    time: datetime


class Catalog:
    """A dictionary that only grows, and whose every answer is verified.

    Writes are durable by `seal` or `close`; until then other writers wait. Reads answer from
    sealed snapshots, up to the one last verified or sealed here. Use a handle in one thread at a
    time. Every error derives from `IcatError`.
    """

    def __init__(self, origin: Origin) -> None:
        self._origin: Origin | None = origin
        self._verified: Token | None = None

    @classmethod
    @naming_storage_failures
    def create(
        cls, home: HomeLike = None, *, skip: int = DEFAULT_SKIP, partitions: int = 1
    ) -> Self:
        """Start a catalog. A higher `skip`, from 0 to 6, makes it smaller and slower.

        With more `partitions`, up to 64, it has so many trees and works on them in parallel.
        Release 0.1 cannot read such a catalog, or be its peer.
        """
        return cls(Origin.create(Home.find(home), skip, partitions=check_partitions(partitions)))

    @classmethod
    @naming_storage_failures
    def open(cls, home: HomeLike = None) -> Self:
        """Open the home's catalog. Raises `NotFoundError` if it has none."""
        return cls(Origin.open(Home.find(home)))

    @staticmethod
    @naming_storage_failures
    def recover(home: HomeLike = None, *, accept_loss: bool = False) -> Token:
        """Restore a damaged or missing catalog from the preservers, and return its token.

        A sound catalog is left alone. Snapshots that no source has are given up only with
        `accept_loss`. What no peer witnessed is dropped, and stays in the old catalog's files.
        The report is logged as a warning. Close the home's other handles first.
        """
        from icat_plugin.recovery.restore import recover

        recovery = recover(Home.find(home), accept_loss)
        logging.getLogger(__name__).warning("%s", visible(" ".join(recovery.lines)))
        return recovery.token

    @naming_storage_failures
    def put(self, key: str | bytes, value: bytes) -> None:
        """Add an entry. Raises `KeyExistsError` if the key is there, sealed or not."""
        self._live.pad.write([(_key_bytes(key), _value_bytes(value), False)])

    @naming_storage_failures
    def put_many(self, items: Iterable[tuple[str | bytes, bytes]]) -> None:
        """Add all the entries or none."""
        self._live.pad.write(
            (
                key if type(key) is bytes else _key_bytes(key),
                value if type(value) is bytes else _value_bytes(value),
                False,
            )
            for key, value in items
        )

    @naming_storage_failures
    def amend(self, key: str | bytes, value: bytes) -> None:
        """Append a part to an entry. Raises `NotFoundError` if there is none."""
        self._live.pad.write([(_key_bytes(key), _value_bytes(value), True)])

    @naming_storage_failures
    def seal(self) -> Token:
        """Take a snapshot of what was written, if anything, and send its token to the peers.

        Raises `InconclusiveError` if too few verifiers take it. The snapshot is durable even
        then, and a later seal publishes it.
        """
        sealing = self._live.seal()
        follows_verified = self._verified and self._verified.number + 1 == sealing.token.number
        if sealing.is_new and follows_verified:
            self._verified = sealing.token
        if sealing.inconclusive:
            raise InconclusiveError(" ".join(sealing.warnings))
        return sealing.token

    @naming_storage_failures
    def verify(self, *, deep: bool = False, expect: Token | str | None = None) -> Token:
        """Check the catalog against the verifiers and `expect`, and return its newest token.

        Raises `TamperedError`, or `InconclusiveError` if too few verifiers answer. With neither
        verifiers nor a token, the catalog vouches only for itself.
        """
        self._verified = None
        found = self._live.verify(deep, None if expect is None else Token.parse(str(expect)))
        if found.result == "inconclusive":
            raise InconclusiveError(" ".join(found.warnings))
        self._verified = found.token
        return found.token

    @overload
    def get(self, key: str, snapshot: int | None = None) -> Entry[str] | None: ...
    @overload
    def get(self, key: bytes, snapshot: int | None = None) -> Entry[bytes] | None: ...
    @naming_storage_failures
    def get(self, key: _KeyT, snapshot: int | None = None) -> Entry[_KeyT] | None:
        """The entry, or None for a key proved absent."""
        entry = self._tree(snapshot).get(_key_bytes(key))
        return Entry(key, entry.value) if entry else None

    @overload
    def get_many(
        self, keys: Iterable[str], snapshot: int | None = None
    ) -> list[Entry[str] | None]: ...
    @overload
    def get_many(
        self, keys: Iterable[bytes], snapshot: int | None = None
    ) -> list[Entry[bytes] | None]: ...
    @naming_storage_failures
    def get_many(
        self, keys: Iterable[_KeyT], snapshot: int | None = None
    ) -> list[Entry[_KeyT] | None]:
        """What `get` gives for each key, in the order asked. Partitions are searched at once."""
        if isinstance(keys, str | bytes):
            raise UsageError("`get_many` takes a list of keys.", "For one key, use `get`.")
        asked = list(keys)
        values = self._tree(snapshot).values(list(map(_key_bytes, asked)))
        return [
            None if value is None else Entry(key, value)
            for key, value in zip(asked, values, strict=True)
        ]

    @naming_storage_failures
    def history(self, key: str | bytes) -> list[Part]:
        """The entry's parts, oldest first. Empty for a key proved absent."""
        entry = self._tree(None).get(_key_bytes(key))
        record = self._live.pad.history.record
        return [
            Part(part.value, part.snapshot, datetime.fromtimestamp(record(part.snapshot).time, UTC))
            for part in (entry.parts if entry else ())
        ]

    @overload
    def scan(self, prefix: str = "", snapshot: int | None = None) -> Iterator[Entry[str]]: ...
    @overload
    def scan(self, prefix: bytes, snapshot: int | None = None) -> Iterator[Entry[bytes]]: ...
    @naming_storage_failures
    def scan(
        self, prefix: str | bytes = "", snapshot: int | None = None
    ) -> Iterator[Entry[str] | Entry[bytes]]:
        """Every entry whose key starts with `prefix`, in the order of the keys' bytes."""
        return _entries(self._tree(snapshot), _key_bytes(prefix), isinstance(prefix, str))

    @naming_storage_failures
    def close(self) -> None:
        """Make what was written durable, without sealing it, and release the files."""
        origin, self._origin = self._origin, None
        if origin:
            origin.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _live(self) -> Origin:
        if not self._origin:
            raise UsageError("The catalog is closed.", "Open it again.")
        return self._origin

    def _tree(self, snapshot: int | None) -> Forest:
        pad, verified = self._live.pad, self._verified
        if not verified or verified.number < max(pad.token.number, snapshot or 0):
            verified = self.verify()
        return pad.tree(verified.number if snapshot is None else snapshot)


def _entries(tree: Forest, prefix: bytes, as_text: bool) -> Iterator[Entry[str] | Entry[bytes]]:
    try:
        for batch in tree.batches(prefix, prefix_end(prefix)):
            if as_text:
                yield from [Entry(e.key.decode("utf-8", "surrogateescape"), e.value) for e in batch]
            else:
                yield from [Entry(entry.key, entry.value) for entry in batch]
    except OSError as error:
        raise storage_failure(error) from error


def _key_bytes(key: str | bytes) -> bytes:
    try:
        return key.encode("utf-8", "surrogateescape") if isinstance(key, str) else _as_bytes(key)
    except (TypeError, UnicodeEncodeError):
        raise UsageError(f"A key is Unicode text or bytes, not {key!r:.100}.") from None


def _value_bytes(value: bytes) -> bytes:
    try:
        return _as_bytes(value)
    except TypeError:
        raise UsageError(f"A value is bytes, not {type(value).__name__}.", "Encode it.") from None


def _as_bytes(data: bytes) -> bytes:
    # Through a view, since `bytes(3)` would quietly give three zeros.
    return data if type(data) is bytes else bytes(memoryview(data))
