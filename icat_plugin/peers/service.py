"""A peer's side of the conversation. It knows nothing of HTTP."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct

from icat_plugin.errors import IcatError, TamperedError, UsageError
from icat_plugin.home import Home
from icat_plugin.peers import messages
from icat_plugin.peers.envelope import REFUSAL, REPLY, Envelope, Message, enclose, parse_envelope
from icat_plugin.peers.gate import Gate, RefusedError
from icat_plugin.peers.keys import Signer
from icat_plugin.peers.messages import Changes, CopyStanding, Records, RefusalCode, Standing
from icat_plugin.peers.preserver import Preserver
from icat_plugin.peers.roster import Peer, load_roster
from icat_plugin.peers.settings import peer_settings
from icat_plugin.peers.spool import next_records
from icat_plugin.peers.statements import Receipt, ReceiptKind, sign_receipt
from icat_plugin.peers.surroundings import REAL, Surroundings
from icat_plugin.peers.verifier import Verifier
from icat_plugin.treappad import History, Token
from icat_plugin.units import format_size

_log = logging.getLogger(__name__)


class Answer(NamedTuple):
    """Nothing is signed for a sender that is not known, so then there is no message."""

    message: Message | None
    refusal: RefusalCode | None = None


@dataclass(frozen=True)
class Visit:
    """A request whose envelope has passed, and whose body may now be read."""

    envelope: Envelope
    origin: Peer
    signer: Signer

    def receipt(self, kind: ReceiptKind, token: Token | None, time: int) -> Receipt | None:
        return sign_receipt(self.signer, kind, self.origin.name, token, time) if token else None


class Service:
    """`on_changes` is called with an origin's name when there is something to replay."""

    def __init__(
        self, home: Home, on_changes: Callable[[str], None], around: Surroundings = REAL
    ) -> None:
        self._home, self._on_changes, self._clock = home, on_changes, around.clock
        self._settings = peer_settings(home)
        self._gate = Gate(self._settings.requests_per_minute, around.clock())

    def admit(self, action: str, head: bytes) -> Visit | Answer:
        try:
            envelope = parse_envelope(head)
        except UsageError:
            return Answer(None, "version")
        except TamperedError:
            return Answer(None, "stranger")
        try:
            origin = load_roster(self._home).origin(envelope.sender)
            if origin is None or envelope.action != action or action not in messages.REQUESTS:
                return Answer(None, "stranger")
            visit = Visit(envelope, origin, Signer.load(self._home))
        except (IcatError, OSError) as error:
            # The sender is not known yet, so it is told nothing of this site's files.
            _log.warning("No peer can be answered: %s", error)
            return Answer(None, "failed")
        try:
            envelope.check_signed(origin.card, visit.signer.card.name)
            self._gate.admit(envelope, self._clock())
        except TamperedError:
            return Answer(None, "stranger")
        except RefusedError as refused:
            return self._refuse(visit, refused)
        return visit

    def answer(self, visit: Visit, body: bytes) -> Answer:
        try:
            reply = self._serve(visit, _request(visit.envelope, body))
        except RefusedError as refused:
            return self._refuse(visit, refused)
        except (IcatError, OSError) as error:
            _log.warning("A request from %r failed: %s", visit.origin.name, error)
            return self._refuse(visit, RefusedError("failed", "It has a fault; its log says what."))
        return Answer(self._signed(visit, REPLY, reply))

    def _serve(self, visit: Visit, request: messages.Request) -> Struct:
        verifier = Verifier(self._home, visit.origin.name)
        match request:
            case messages.Witness():
                self._check_quota(verifier, sum(map(len, request.records)))
                verifier.witness(visit.origin.card, request, self._clock())
            case messages.Preserve():
                self._preserve(_preserver(visit, verifier), request.changes)
            case messages.FetchRecords():
                with verifier.history(verifier.ledger()) as history:
                    return Records(next_records(history, request.first, len(history)))
            case messages.FetchChanges():
                pieces = _preserver(visit, verifier).pieces(request.start)
                return Changes(verifier.ledger().salt or b"", pieces)
        return _standing(visit, verifier)

    def _preserve(self, preserver: Preserver, changes: Changes) -> None:
        self._check_quota(preserver.verifier, sum(len(piece.data) for piece in changes.pieces))
        preserver.receive(changes)
        if preserver.has_work():
            self._on_changes(preserver.verifier.origin)

    def _check_quota(self, verifier: Verifier, more: int) -> None:
        if more:
            with verifier.history(verifier.ledger()) as history:
                space = Preserver(verifier).space(history)
            if space + more > self._settings.quota:
                quota = format_size(self._settings.quota)
                raise RefusedError("quota", f"This origin's quota there, {quota}, is used up.")

    def _refuse(self, visit: Visit, refused: RefusedError) -> Answer:
        return Answer(self._signed(visit, REFUSAL, refused.refusal), refused.refusal.code)

    def _signed(self, visit: Visit, action: str, body: Struct) -> Message:
        data, nonce = messages.encode_body(body), visit.envelope.nonce
        return enclose(
            visit.signer, visit.origin.name, action, data, nonce=nonce, time=self._clock()
        )


def _request(envelope: Envelope, body: bytes) -> messages.Request:
    try:
        envelope.check_body(body)
        return messages.decode_body(body, messages.REQUESTS[envelope.action])
    except TamperedError as error:
        raise RefusedError("malformed", error.message) from None


def _preserver(visit: Visit, verifier: Verifier) -> Preserver:
    if visit.origin.role != "preserver":
        raise RefusedError("role", "It has accepted this origin only as its verifier.")
    return Preserver(verifier)


def _standing(visit: Visit, verifier: Verifier) -> Standing:
    try:
        ledger = verifier.ledger()
    except TamperedError:
        return Standing(None, None, 0, is_damaged=True)
    token = ledger.token.token if ledger.token else None
    if token:
        # The last witness may have died between renaming the ledger and making that durable.
        verifier.files.sync_folder(verifier.folder)
    receipt = visit.receipt("witnessed", token, ledger.held_since)
    with verifier.history(ledger) as history:
        is_preserver = visit.origin.role == "preserver"
        copy = _copy_standing(visit, Preserver(verifier), history) if is_preserver else None
        return Standing(ledger.token, receipt, len(history), copy=copy)


def _copy_standing(visit: Visit, preserver: Preserver, history: History) -> CopyStanding:
    state = preserver.state()
    return CopyStanding(
        visit.receipt("preserved", state.confirmed, state.confirmed_at),
        preserver.wanted(history),
        state.failed,
        state.voided_snapshots,
        list(state.differences),
    )
