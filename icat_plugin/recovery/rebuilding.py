"""Build a catalog beside the old one, snapshot by snapshot, from whichever source has each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Protocol, TypeVar

from icat_plugin.base import stored
from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    NotFoundError,
    TamperedError,
    UsageError,
)
from icat_plugin.base.files import Files
from icat_plugin.peers.identity.roster import Peer
from icat_plugin.peers.protocol.client import PeerClient
from icat_plugin.peers.protocol.environment import NoReply
from icat_plugin.peers.protocol.messages import PIECE_BYTES, Changes, FetchChanges, Position
from icat_plugin.peers.protocol.transfer import ChangeSetFolder, inflate
from icat_plugin.treappad import History, Pad, Record
from icat_plugin.treappad.checks import SnapshotProgress, check_deep, check_growth
from icat_plugin.treappad.format.changesets import decode_changes
from icat_plugin.treappad.format.entries import ChangeFields
from icat_plugin.treappad.snapshots import check_salt

_ResultT = TypeVar("_ResultT")


class NoSourceError(TamperedError):
    """Every source was tried, and none has what is needed."""


class ChangeSource(Protocol):
    """Somewhere that a recovery can get the salt and the change sets from.

    Its methods raise InconclusiveError if trying later may help, and otherwise any IcatError.
    """

    name: str

    def salt(self) -> bytes:
        """The catalog's salt, not yet checked. It is empty if the source has none."""

    def replay_onto(self, pad: Pad, record: Record) -> None:
        """Add that record's snapshot to the pad, which checks it against the record."""


class OldCatalog:
    """The catalog that is being replaced, as a source of the snapshots still sound in it."""

    name = "the old catalog"

    def __init__(self, old: Pad) -> None:
        self._old = old

    def reach(self, history: History, after: int) -> int:
        """How far past snapshot `after` it seems able to supply that history."""
        reached = after

        def advance(done: int, _total: int) -> None:
            nonlocal reached
            if history.extends(self._old.history.token(after + done)):
                reached = after + done

        with suppress(TamperedError, OSError):
            check_growth(self._old, after, advance)
        return reached

    def salt(self) -> bytes:
        """The salt that the old catalog stores."""
        return self._old.salt

    def replay_onto(self, pad: Pad, record: Record) -> None:
        """Add that record's snapshot to the pad, from the old catalog's own changes."""
        if record.number > self._old.token.number:
            raise NotFoundError("It does not have that snapshot.")
        pad.replay(record, self._read(record.number))

    def _read(self, number: int) -> Iterator[ChangeFields]:
        try:
            yield from self._old.changes(number)
        except OSError as error:
            raise TamperedError(f"It cannot be read: {error.strerror}.") from None


class RemotePreserver:
    """A preserver as a source.

    It downloads into a spool, so that a broken transfer goes on where it stopped.
    """

    def __init__(self, client: PeerClient, peer: Peer, spool: ChangeSetFolder) -> None:
        self.name = peer.name
        self._client, self._peer, self._spool = client, peer, spool

    def salt(self) -> bytes:
        """Ask the preserver for the salt."""
        return self._fetch(Position(0)).salt

    def replay_onto(self, pad: Pad, record: Record) -> None:
        """Download that record's change set, and add its snapshot to the pad."""
        try:
            self._replay(pad, record)
        except TamperedError:
            # What an interrupted run left in the spool may be at fault, and not the preserver.
            self._replay(pad, record)

    def _replay(self, pad: Pad, record: Record) -> None:
        try:
            pad.replay(record, decode_changes(inflate(self._stream(record.number))))
        except (TamperedError, UsageError):
            self._spool.discard(record.number)
            raise
        self._spool.discard(record.number)

    def _stream(self, number: int) -> Iterator[bytes]:
        """A change set, fetched only as the replay asks, so that nonsense is noticed at once."""
        offset = 0
        while True:
            while data := self._spool.read(Position(number, offset)):
                yield data
                offset += len(data)
            if self._spool.has(number):
                return
            self._download(Position(number, offset))

    def _download(self, position: Position) -> None:
        pieces = self._fetch(position).pieces
        if not pieces:
            raise NotFoundError("It does not have that snapshot.")
        for piece in pieces:
            is_full = piece.is_last or len(piece.data) == PIECE_BYTES
            if Position(piece.snapshot, piece.offset) != position or not is_full:
                raise TamperedError("It sent something other than what was asked for.")
            self._spool.add(piece)
            position = piece.next_position

    def _fetch(self, position: Position) -> Changes:
        reply = self._client.call(self._peer, FetchChanges(position), Changes)
        if isinstance(reply, NoReply):
            raise InconclusiveError(f"It {reply.reason}.")
        return reply


class Rebuilding:
    """Builds the catalog of one history, trying the sources in turn for each snapshot."""

    def __init__(self, history: History, sources: Sequence[ChangeSource]) -> None:
        self._history = history
        self._sources = list(sources)
        self._void = history.void_ranges()
        # The sources that gave bad data, and the first fault of each.
        self.faults: dict[str, str] = {}

    def open(self, files: Files, folder: Path, skip: int) -> Pad:
        """What an interrupted run has built, if it is sound and on the way; else a new start."""
        with suppress(TamperedError), ExitStack() as unless_kept:
            pad = unless_kept.enter_context(closing(Pad(files, folder)))
            if self._history.extends(pad.token) and not pad.pending:
                check_deep(pad)
                unless_kept.pop_all()
                return pad
        stored.remove_tree(files, folder)
        first = self._history.record(0)

        def salt_of(source: ChangeSource) -> bytes:
            salt = source.salt()
            if not salt:
                raise NotFoundError("It has none.")
            check_salt(first, salt)
            return salt

        return Pad.create(files, folder, first, self._from_any("the salt", salt_of), skip)

    def replay(self, pad: Pad, progress: SnapshotProgress | None) -> None:
        """Go on to the end of the history. NoSourceError leaves the pad as far as it got."""
        for record in self._history.records(pad.token.number + 1):
            if progress:
                progress(record.number - 1, len(self._history) - 1)
            self._replay_one(pad, record)
        if progress:
            progress(pad.token.number, pad.token.number)

    def _replay_one(self, pad: Pad, record: Record) -> None:
        if any(record.number in lost for lost in self._void):
            pad.replay(record, None)
        elif any(record.base in lost for lost in self._void):
            raise NoSourceError(f"Snapshot {record.number} goes on from one that was lost.")
        else:
            self._from_any(f"snapshot {record.number}", lambda s: s.replay_onto(pad, record))

    def _from_any(self, what: str, take: Callable[[ChangeSource], _ResultT]) -> _ResultT:
        failures: dict[str, IcatError] = {}
        for source in list(self._sources):
            try:
                return take(source)
            except (TamperedError, UsageError, InconclusiveError) as error:
                failures[source.name] = error
                self._sources.remove(source)
                self._sources.append(source)
                if not isinstance(error, NotFoundError):
                    self.faults.setdefault(source.name, f"{what}. {error.message}")
        causes = "".join(f" From {name}: {error.message}" for name, error in failures.items())
        # A preserver that went away in the middle may well have it, so nothing is given up yet.
        if any(isinstance(error, InconclusiveError) for error in failures.values()):
            raise InconclusiveError(
                f"The transfer of {what} broke off.{causes}",
                "Nothing was changed. Run `icat recover` again, and it goes on from here. If "
                "that preserver will not supply it, run `icat peer remove` or `icat bucket remove` "
                "first.",
            )
        raise NoSourceError(f"No source has {what}.{causes}")
