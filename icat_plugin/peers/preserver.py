"""What this site holds for one origin as its preserver: each snapshot's change set.

The web server only spools them. `replica` replays them, and only that is ever confirmed.
"""

from collections.abc import Iterator

from icat_plugin.peers import stored
from icat_plugin.peers.messages import Changes, Difference, FailedReplay, Piece, Place
from icat_plugin.peers.spool import Spool, next_batch
from icat_plugin.peers.verifier import Verifier
from icat_plugin.treappad import History, Token


class CopyState(stored.Versioned, frozen=True):
    """It can all be worked out again, so if it is lost the copy is just looked over anew."""

    reached: int = 0
    confirmed: Token | None = None
    confirmed_at: int = 0
    failed: FailedReplay | None = None
    changes_size: int = 0
    voided_snapshots: int = 0
    differences: tuple[Difference, ...] = ()


class Preserver:
    def __init__(self, verifier: Verifier) -> None:
        self.verifier = verifier
        self.files = verifier.files
        self.spool = Spool(verifier.files, verifier.folder / "changes")
        self.copy_folder = verifier.folder / "copy"
        self._state_file = verifier.folder / "copy.json"

    def state(self) -> CopyState:
        try:
            return stored.load(self.files, self._state_file, CopyState) or CopyState()
        except ValueError:
            return CopyState()

    def save(self, state: CopyState) -> None:
        stored.save(self.files, self._state_file, state)

    def wanted(self, history: History) -> Place:
        """The first byte that is neither here nor void."""
        return self._wanted_after(self.state().reached, history.void_ranges())

    def space(self, history: History) -> int:
        """The bytes that the origin takes up here, its records included."""
        state, wanted = self.state(), self.wanted(history)
        waiting = sum(map(self.spool.size, range(state.reached + 1, wanted.snapshot)))
        return self.verifier.records_size() + self.replayed_size(state) + waiting + wanted.offset

    def replayed_size(self, state: CopyState) -> int:
        return state.changes_size + stored.flat_size(self.files, self.copy_folder)

    def has_work(self) -> bool:
        with self.verifier.history(self.verifier.ledger()) as history:
            return self.wanted(history).snapshot > self.state().reached + 1

    def receive(self, changes: Changes) -> None:
        """Spool the pieces that come next, if their snapshots have been witnessed."""
        with self.verifier.lock():
            ledger = self.verifier.ledger()
            with self.verifier.history(ledger) as history:
                if not history:
                    return
                self.verifier.keep_salt(ledger, history, changes.salt)
                wanted, void = self.wanted(history), history.void_ranges()
            for piece in changes.pieces:
                if Place(piece.snapshot, piece.offset) == wanted and piece.snapshot < len(history):
                    self.spool.add(piece)
                    wanted = self._wanted_after(piece.snapshot - 1, void)

    def pieces(self, start: Place) -> list[Piece]:
        """One message's worth of change sets, up to the first that is not here."""

        def onwards(place: Place) -> Iterator[Piece]:
            while self.spool.has(place.snapshot):
                yield from self.spool.pieces(place)
                place = Place(place.snapshot + 1)

        return next_batch(onwards(start))

    def _wanted_after(self, snapshot: int, void: list[range]) -> Place:
        number = snapshot + 1
        while self.spool.has(number) or any(number in lost for lost in void):
            number += 1
        return self.spool.place_in(number)
