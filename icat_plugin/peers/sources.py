"""Where a recovery gets change sets from. None is trusted: each must replay to a signed root."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Protocol

from icat_plugin.errors import InconclusiveError, NotFoundError, TamperedError, UsageError
from icat_plugin.peers.client import Client
from icat_plugin.peers.messages import PIECE_BYTES, Changes, FetchChanges, Place
from icat_plugin.peers.roster import Peer
from icat_plugin.peers.spool import Spool, inflate
from icat_plugin.peers.surroundings import Absence
from icat_plugin.treappad import History, Pad, Record
from icat_plugin.treappad.changesets import decode_changes
from icat_plugin.treappad.checks import check_growth
from icat_plugin.treappad.entries import ChangeFields


class Source(Protocol):
    """Its methods raise InconclusiveError if trying later may help, and otherwise any IcatError."""

    name: str

    def salt(self) -> bytes: ...

    def replay_onto(self, pad: Pad, record: Record) -> None: ...


class OldCatalog:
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
        return self._old.salt

    def replay_onto(self, pad: Pad, record: Record) -> None:
        if record.number > self._old.token.number:
            raise NotFoundError("It does not have that snapshot.")
        pad.replay(record, self._read(record.number))

    def _read(self, number: int) -> Iterator[ChangeFields]:
        try:
            yield from self._old.changes(number)
        except OSError as error:
            raise TamperedError(f"It cannot be read: {error.strerror}.") from None


class RemotePreserver:
    """Downloads into a spool, so that a broken transfer goes on where it stopped."""

    def __init__(self, client: Client, peer: Peer, spool: Spool) -> None:
        self.name = peer.name
        self._client, self._peer, self._spool = client, peer, spool

    def salt(self) -> bytes:
        return self._fetch(Place(0)).salt

    def replay_onto(self, pad: Pad, record: Record) -> None:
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
        """Fetches only as the replay asks for more, so that nonsense is noticed at once."""
        offset = 0
        while True:
            while data := self._spool.read(Place(number, offset)):
                yield data
                offset += len(data)
            if self._spool.has(number):
                return
            self._download(Place(number, offset))

    def _download(self, place: Place) -> None:
        pieces = self._fetch(place).pieces
        if not pieces:
            raise NotFoundError("It does not have that snapshot.")
        for piece in pieces:
            is_full = piece.is_last or len(piece.data) == PIECE_BYTES
            if Place(piece.snapshot, piece.offset) != place or not is_full:
                raise TamperedError("It sent something other than what was asked for.")
            self._spool.add(piece)
            place = piece.next_place

    def _fetch(self, place: Place) -> Changes:
        reply = self._client.call(self._peer, FetchChanges(place), Changes)
        if isinstance(reply, Absence):
            raise InconclusiveError(f"It {reply.reason}.")
        return reply
