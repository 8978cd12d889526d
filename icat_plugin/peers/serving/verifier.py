"""What this site holds for one origin as its verifier: one history, which only grows."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import TypeVar

from msgspec.structs import replace

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import TamperedError, UpgradeNeededError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.messages import RefusedError, Witness
from icat_plugin.peers.protocol.statements import SignedToken, check_token
from icat_plugin.treappad import History, Record, Token
from icat_plugin.treappad.snapshots import check_salt

_RecordT = TypeVar("_RecordT", Record, bytes)
_FORK = "The token contradicts the history held here."


class VerifierState(stored.Versioned, frozen=True):
    """What a verifier holds for one origin, apart from the records. Saving it commits."""

    FORMAT = formats.VERIFIER_STATE

    token: SignedToken | None = None
    held_since: int = 0
    # How far the stored records reach. Short of `token` only while rotted ones are sent again.
    records_end: Token | None = None
    heard_at: float | None = None
    # The last token that the origin's key signed against this history.
    rival: SignedToken | None = None
    rival_at: float | None = None
    loss_at: float | None = None
    salt: bytes | None = None


class Verifier:
    """Holds one origin's newest token and the records that lead to it."""

    def __init__(self, home: Home, origin: str) -> None:
        self.origin = origin
        self.files = home.files
        self.folder = home.path / "held" / stored.file_name_for(origin)
        self._state_file = self.folder / "ledger.json"
        self._records_folder = self.folder / "history"

    def state(self) -> VerifierState:
        """Read what is held.

        Raises TamperedError if that is lost: claiming to hold nothing would be going back.
        """
        # In this order, since the first state is saved before the first record.
        has_records = self.files.exists(self._records_folder)
        try:
            state = stored.load(self.files, self._state_file, VerifierState)
            if state is None and has_records:
                raise ValueError("it is missing")
        except ValueError as error:
            raise TamperedError(
                f"The record of what is held for {self.origin} is damaged: {error}.",
                f"Restore {self._state_file}, or start again with `icat peer leave-fork`.",
            ) from None
        return state or VerifierState()

    @contextmanager
    def history(self, state: VerifierState) -> Iterator[History]:
        """The stored records, or none of them if their end has rotted."""
        with closing(History(self.files, self._records_folder, state.records_end)) as history:
            try:
                history.token_after([])
            except TamperedError:
                history.newest = None
            yield history

    def records_size(self) -> int:
        """The bytes that the stored records take up."""
        return stored.flat_size(self.files, self._records_folder)

    def witness(self, card: Card, request: Witness, now: float) -> None:
        """Hold the request's token durably, if it extends what is held."""
        signed = request.token
        _check_signed(card, signed)
        try:
            records = _checked_records(request)
        except UpgradeNeededError as error:
            self._refuse_unreadable_fork(request, now)
            raise _upgrade_refusal(error) from None
        with self.lock():
            state = self.state()
            with self.history(state) as history:
                if request.first > len(history):
                    return
                lacking = records[len(history) - request.first :]
                if not _continues(history, lacking, history.token_after, signed.token, state.token):
                    self._note_fork(state, signed, now)
                    raise RefusedError("fork", _FORK)
                self._append(state, history, lacking)
            state = replace(state, records_end=history.newest, heard_at=now)
            if any(record.base < record.number - 1 for record in lacking):
                state = replace(state, loss_at=now)
            if state.token is None or signed.snapshot > state.token.snapshot:
                state = replace(state, token=signed, held_since=max(int(now), 0))
            self._save(state)

    def keep_salt(self, state: VerifierState, history: History, salt: bytes) -> None:
        """Store the catalog's salt, if it matches the first record. The caller holds the lock."""
        if state.salt != salt:
            first = history.record(0)
            try:
                check_salt(first, salt)
            except TamperedError as error:
                raise RefusedError("malformed", error.message) from None
            self._save(replace(state, salt=salt))

    def scrub(self) -> bool:
        """Read every record. If one has rotted, ask for all of them again, and say so."""
        state = self.state()
        try:
            with closing(History(self.files, self._records_folder, state.records_end)) as history:
                for _ in history.records():
                    pass
        except TamperedError:
            with self.lock():
                self._save(replace(self.state(), records_end=None))
            return True
        return False

    def lock(self, purpose: str = "ledger") -> AbstractContextManager[None]:
        """Lock the state, or with the purpose "copy" the preserver's copy.

        The lock's file lies beside the folder, so that it also guards setting the folder aside.
        """
        self.files.ensure_folder(self.folder.parent)
        return self.files.lock(self.folder.with_name(f"{self.folder.name}.{purpose}.lock"))

    def _append(self, state: VerifierState, history: History, records: list[Record]) -> None:
        if records:
            if not self.files.exists(self._state_file):
                self._save(state)
            self.files.ensure_folder(self._records_folder)
            history.append(records)

    def _refuse_unreadable_fork(self, request: Witness, now: float) -> None:
        """Refuse a fork whose records are too new to read. Their hashes still show it."""
        with self.lock():
            state = self.state()
            with self.history(state) as history:
                if request.first > len(history):
                    return
                lacking = request.records[len(history) - request.first :]
                token, after = request.token.token, history.token_after_encoded
                if not _continues(history, lacking, after, token, state.token):
                    self._note_fork(state, request.token, now)
                    raise RefusedError("fork", _FORK)

    def _note_fork(self, state: VerifierState, rival: SignedToken, now: float) -> None:
        # Records short of the token are not yet tied to it, so they may be the ones at fault.
        is_whole = state.token and state.records_end == state.token.token
        records_end = state.records_end if is_whole else None
        self._save(replace(state, rival=rival, rival_at=now, records_end=records_end))

    def _save(self, state: VerifierState) -> None:
        stored.save(self.files, self._state_file, state)


def _check_signed(card: Card, signed: SignedToken) -> None:
    try:
        check_token(signed, card.name)
        if signed.public_key != card.public_key:
            raise TamperedError("The token is not signed with the key on the origin's card.")
    except TamperedError as error:
        raise RefusedError("malformed", error.message) from None
    except UpgradeNeededError as error:
        raise _upgrade_refusal(error) from None


def _checked_records(request: Witness) -> list[Record]:
    try:
        if request.first + len(request.records) == request.token.snapshot + 1:
            records = [Record.decode(data) for data in request.records]
            if all(record.number == n for n, record in enumerate(records, request.first)):
                return records
    except TamperedError as error:
        raise RefusedError("malformed", error.message) from None
    raise RefusedError("malformed", "The records do not lead up to the token.")


def _upgrade_refusal(error: UpgradeNeededError) -> RefusedError:
    return RefusedError("version", f"{error.message} Its administrator must upgrade ICAT.")


def _continues(
    history: History,
    lacking: list[_RecordT],
    token_after: Callable[[list[_RecordT]], Token | None],
    token: Token,
    held: SignedToken | None,
) -> bool:
    """Whether the stored and the lacking records lead to `token`, by way of the one held."""
    if not lacking:
        return history.extends(token)
    is_on_the_way = held and len(history) <= held.snapshot <= token.number
    goals = [held.token, token] if held and is_on_the_way else [token]
    try:
        return all(token_after(lacking[: goal.number + 1 - len(history)]) == goal for goal in goals)
    except TamperedError:
        return False
