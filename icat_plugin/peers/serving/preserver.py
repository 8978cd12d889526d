"""What this site holds for one origin as its preserver: change sets, and their replay.

The web server only spools them, through `Preserver`. A worker replays them with `Replayer`, and
only what was replayed is ever confirmed.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from itertools import zip_longest

from msgspec.structs import replace

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import TamperedError, UsageError
from icat_plugin.peers.protocol.differences import differences_in
from icat_plugin.peers.protocol.messages import (
    MAX_DIFFERENCES,
    MAX_TEXT,
    ChangedEntry,
    Changes,
    FailedReplay,
    Piece,
    Position,
)
from icat_plugin.peers.protocol.transfer import ChangeSetFolder, cut_into_pieces, next_batch
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.treappad import History, Pad, Record, Token
from icat_plugin.treappad.checks import check_deep
from icat_plugin.treappad.format.changesets import decode_changes, encode_changes

_SNAPSHOTS_BETWEEN_SAVES = 256


class ReplayState(stored.Versioned, frozen=True):
    """How far a preserver has replayed an origin's catalog, and what it found.

    It can all be worked out again, so if it is lost the copy is just looked over anew.
    """

    FORMAT = formats.PRESERVER_STATE

    reached: int = 0
    confirmed: Token | None = None
    confirmed_at: int = 0
    failed: FailedReplay | None = None
    changes_size: int = 0
    voided_snapshots: int = 0
    differences: tuple[ChangedEntry, ...] = ()


class Preserver:
    """Receives and hands back one origin's change sets. It replays none of them."""

    def __init__(self, verifier: Verifier) -> None:
        self.verifier = verifier
        self.files = verifier.files
        self.spool = ChangeSetFolder(verifier.files, verifier.folder / "changes")
        self.copy_folder = verifier.folder / "copy"
        self._state_file = verifier.folder / "copy.json"

    def state(self) -> ReplayState:
        """How far the replay has got. A lost or damaged file counts as not having begun."""
        return stored.load_if_sound(self.files, self._state_file, ReplayState) or ReplayState()

    def save(self, state: ReplayState) -> None:
        """Store how far the replay has got."""
        stored.save(self.files, self._state_file, state)

    def wanted(self, history: History) -> Position:
        """The first byte that is neither here nor void."""
        return self._wanted_after(self.state().reached, history.void_ranges())

    def space(self, history: History) -> int:
        """The bytes that the origin takes up here, its records included."""
        state, wanted = self.state(), self.wanted(history)
        waiting = sum(map(self.spool.size, range(state.reached + 1, wanted.snapshot)))
        return self.verifier.records_size() + self.replayed_size(state) + waiting + wanted.offset

    def replayed_size(self, state: ReplayState) -> int:
        """The bytes taken up by the copy and by the change sets that went into it."""
        return state.changes_size + stored.flat_size(self.files, self.copy_folder)

    def has_work(self) -> bool:
        """Whether a whole change set waits to be replayed."""
        with self.verifier.history(self.verifier.state()) as history:
            return self.wanted(history).snapshot > self.state().reached + 1

    def receive(self, changes: Changes) -> None:
        """Spool the pieces that come next, if their snapshots have been witnessed."""
        with self.verifier.lock():
            witnessed = self.verifier.state()
            with self.verifier.history(witnessed) as history:
                if not history:
                    return
                self.verifier.keep_salt(witnessed, history, changes.salt)
                wanted, void = self.wanted(history), history.void_ranges()
            for piece in changes.pieces:
                is_next = Position(piece.snapshot, piece.offset) == wanted
                if is_next and piece.snapshot < len(history):
                    self.spool.add(piece)
                    wanted = self._wanted_after(piece.snapshot - 1, void)

    def pieces(self, start: Position) -> list[Piece]:
        """One message's worth of change sets, up to the first that is not here."""

        def onwards(position: Position) -> Iterator[Piece]:
            while self.spool.has(position.snapshot):
                yield from self.spool.pieces(position)
                position = Position(position.snapshot + 1)

        return next_batch(onwards(start))

    def _wanted_after(self, snapshot: int, void: list[range]) -> Position:
        number = snapshot + 1
        while self.spool.has(number) or any(number in lost for lost in void):
            number += 1
        return self.spool.position_in(number)


class Replayer:
    """Builds a copy of an origin's catalog from its change sets, checking each snapshot."""

    def __init__(self, preserver: Preserver, quota: int, clock: Callable[[], float]) -> None:
        self._preserver, self._quota, self._clock = preserver, quota, clock
        self._verifier, self._spool = preserver.verifier, preserver.spool
        self._files, self._folder = preserver.files, preserver.copy_folder

    def replay(self) -> ReplayState:
        """Replay all that is spooled, up to the first snapshot that is missing or fails."""
        with self._verifier.lock("copy"):
            before = self._preserver.state().failed
            try:
                state = self._replay_spooled()
            except TamperedError:
                self._verifier.scrub()
                state = self._replay_if_rotted()
            # The fault may be this site's own, so look once before blaming the origin.
            if state.failed not in (None, before):
                state = self._replay_if_rotted()
            if state.failed and self._spool.has(state.failed.snapshot):
                refused = self._spool.path(state.failed.snapshot)
                self._files.rename(refused, self._verifier.folder / "refused-changes")
            return state

    def scrub(self) -> list[str]:
        """Read everything; mend the copy from the change sets, or them from it. Says what."""
        with self._verifier.lock("copy"):
            # The state first, so that nothing is "mended" that a later release has written.
            if not self._preserver.state().reached and not self._files.exists(self._folder):
                return []
            if self._is_sound():
                with closing(Pad(self._files, self._folder)) as copy:
                    held = filter(copy.has_tree, range(1, copy.token.number + 1))
                    mended = [number for number in held if self._mend_changes(copy, number)]
                return [
                    f"The change set of snapshot {number} was damaged, and is mended."
                    for number in mended
                ]
            self._start_again()
        self.replay()
        return [
            "The copy of the catalog was damaged, and was built anew. The origin sends the rest."
        ]

    def _replay_if_rotted(self) -> ReplayState:
        if self._is_sound():
            return self._preserver.state()
        self._start_again()
        return self._replay_spooled()

    def _replay_spooled(self) -> ReplayState:
        witnessed = self._verifier.state()
        with self._verifier.history(witnessed) as history:
            # Records that are being sent again are not yet tied to the token that is held.
            if not (witnessed.salt and witnessed.token and history.newest == witnessed.token.token):
                return self._preserver.state()
            with closing(self._open(history, witnessed.salt)) as copy:
                state, void = self._preserver.state(), history.void_ranges()
                voided = [number for lost in void for number in lost]
                for record in history.records(state.reached + 1):
                    state = self._take(copy, record, void, state)
                    if state.reached < record.number:
                        break
                    if record.number % _SNAPSHOTS_BETWEEN_SAVES == 0:
                        self._preserver.save(state)
                held = {n for n in voided if n <= copy.token.number and copy.has_tree(n)}
        state = replace(state, voided_snapshots=len(held))
        self._preserver.save(state)
        return state

    def _take(
        self, copy: Pad, record: Record, void: list[range], state: ReplayState
    ) -> ReplayState:
        """Add one snapshot. After a crash the copy may have it already."""
        number = record.number
        is_void = any(number in lost for lost in void)
        if number > copy.token.number and self._spool.has(number):
            try:
                if not is_void and any(record.base in lost for lost in void):
                    raise TamperedError(f"Snapshot {number} goes on from one that was lost.")
                self._spool.make_durable(number)
                room = self._quota - self._preserver.replayed_size(state)
                copy.replay(record, decode_changes(_at_most(room, self._spool.inflated(number))))
            except (TamperedError, UsageError) as error:
                if not is_void:
                    return replace(state, failed=FailedReplay(number, error.message[:MAX_TEXT]))
        if number > copy.token.number:
            if not is_void:
                return state
            copy.replay(record, None)
        size = state.changes_size + self._spool.size(number)
        state = replace(state, reached=number, failed=None, changes_size=size)
        if not copy.has_tree(number):
            return state
        found = [] if is_void else differences_in(copy, number, void)
        return replace(
            state,
            confirmed=copy.history.token(number),
            confirmed_at=max(int(self._clock()), 0),
            differences=(*found, *state.differences)[:MAX_DIFFERENCES],
        )

    def _open(self, history: History, salt: bytes) -> Pad:
        with suppress(TamperedError):
            copy = Pad(self._files, self._folder)
            if copy.token.number >= self._preserver.state().reached and history.extends(copy.token):
                return copy
            copy.close()
        self._start_again()
        return Pad.create(self._files, self._folder, history.record(0), salt)

    def _start_again(self) -> None:
        self._preserver.save(ReplayState())
        stored.remove_tree(self._files, self._folder)

    def _is_sound(self) -> bool:
        try:
            with closing(Pad(self._files, self._folder)) as copy:
                check_deep(copy)
        except TamperedError:
            return False
        return True

    def _mend_changes(self, copy: Pad, number: int) -> bool:
        with suppress(TamperedError, UsageError, FileNotFoundError):
            pairs = zip_longest(decode_changes(self._spool.inflated(number)), copy.changes(number))
            if all(kept == true for kept, true in pairs):
                return False
        self._spool.discard(number)
        for piece in cut_into_pieces(Position(number), encode_changes(copy.changes(number))):
            self._spool.add(piece)
        self._spool.make_durable(number)
        return True


def _at_most(room: int, blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The blocks, up to the quota. A small upload can inflate a thousandfold."""
    for block in blocks:
        room -= len(block)
        if room < 0:
            raise UsageError("It would exceed the storage quota that the preserver allows.")
        yield block
