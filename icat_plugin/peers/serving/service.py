"""Answer an origin's requests, once their envelopes have passed. It knows nothing of HTTP."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from icat_plugin.base.errors import IcatError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.units import format_size
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import Peer, load_roster
from icat_plugin.peers.identity.settings import peer_settings
from icat_plugin.peers.protocol import messages
from icat_plugin.peers.protocol.environment import REAL, Environment
from icat_plugin.peers.protocol.messages import (
    MAX_BODY_BYTES,
    REFUSAL,
    REPLY,
    Changes,
    Envelope,
    Message,
    PeerReply,
    PreserverReply,
    Records,
    RefusalCode,
    RefusedError,
    enclose,
    parse_envelope,
)
from icat_plugin.peers.protocol.statements import Receipt, ReceiptKind, sign_receipt
from icat_plugin.peers.protocol.transfer import next_records
from icat_plugin.peers.serving.preserver import Preserver
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.treappad import History, Token

MAX_SKEW_MILLISECONDS = 300_000


@dataclass
class _Sender:
    allowance: float
    counted_at: int
    nonces: OrderedDict[bytes, int] = field(default_factory=OrderedDict)


class Gate:
    """Refuses replays, floods and oversized bodies from senders whose signature was checked."""

    def __init__(self, requests_per_minute: int, now: float) -> None:
        self._rate = requests_per_minute
        # Nonces from before the start are unknown, so requests dated before it are refused.
        self._started = round(now * 1000)
        self._senders: dict[str, _Sender] = {}
        self._lock = threading.Lock()

    def admit(self, envelope: Envelope, now: float) -> None:
        if envelope.length > MAX_BODY_BYTES:
            raise RefusedError("size", f"A body may have at most {MAX_BODY_BYTES} bytes.")
        milliseconds = round(now * 1000)
        with self._lock:
            self._started = min(self._started, milliseconds)
            earliest = max(self._started, milliseconds - MAX_SKEW_MILLISECONDS)
            if not earliest <= envelope.milliseconds <= milliseconds + MAX_SKEW_MILLISECONDS:
                raise RefusedError("clock", "The request is old, or the two clocks differ.")
            sender = self._senders.setdefault(envelope.sender, _Sender(self._rate, milliseconds))
            while sender.nonces and next(iter(sender.nonces.values())) < earliest:
                sender.nonces.popitem(last=False)
            # Before the rate, so that an eavesdropper cannot spend an origin's allowance.
            if envelope.nonce in sender.nonces:
                raise RefusedError("replay", "This request was seen before.")
            self._spend(sender, milliseconds)
            sender.nonces[envelope.nonce] = envelope.milliseconds

    def _spend(self, sender: _Sender, milliseconds: int) -> None:
        earned = max(milliseconds - sender.counted_at, 0) * self._rate / 60_000
        sender.allowance = min(sender.allowance + earned, self._rate)
        sender.counted_at = milliseconds
        if sender.allowance < 1:
            raise RefusedError("rate", f"An origin may send {self._rate} requests a minute.")
        sender.allowance -= 1


_log = logging.getLogger(__name__)


class Answer(NamedTuple):
    """Nothing is signed for a sender that is not known, so then there is no message."""

    message: Message | None
    refusal: RefusalCode | None = None


@dataclass(frozen=True)
class AdmittedRequest:
    """A request whose envelope has passed, and whose body may now be read."""

    envelope: Envelope
    origin: Peer
    signer: Signer

    def receipt(self, kind: ReceiptKind, token: Token | None, time: int) -> Receipt | None:
        return sign_receipt(self.signer, kind, self.origin.name, token, time) if token else None


class Service:
    """`on_changes` is called with an origin's name when there is something to replay."""

    def __init__(
        self, home: Home, on_changes: Callable[[str], None], environment: Environment = REAL
    ) -> None:
        self._home, self._on_changes, self._clock = home, on_changes, environment.clock
        self._settings = peer_settings(home)
        self._gate = Gate(self._settings.requests_per_minute, environment.clock())

    def admit(self, action: str, head: bytes) -> AdmittedRequest | Answer:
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
            visit = AdmittedRequest(envelope, origin, Signer.load(self._home))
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

    def answer(self, visit: AdmittedRequest, body: bytes) -> Answer:
        try:
            reply = self._serve(visit, _request(visit.envelope, body))
        except RefusedError as refused:
            return self._refuse(visit, refused)
        except (IcatError, OSError) as error:
            _log.warning("A request from %r failed: %s", visit.origin.name, error)
            return self._refuse(visit, RefusedError("failed", "It has a fault; its log says what."))
        return Answer(self._signed(visit, REPLY, reply))

    def _serve(self, visit: AdmittedRequest, request: messages.Request) -> Struct:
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

    def _refuse(self, visit: AdmittedRequest, refused: RefusedError) -> Answer:
        return Answer(self._signed(visit, REFUSAL, refused.refusal), refused.refusal.code)

    def _signed(self, visit: AdmittedRequest, action: str, body: Struct) -> Message:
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


def _preserver(visit: AdmittedRequest, verifier: Verifier) -> Preserver:
    if visit.origin.role != "preserver":
        raise RefusedError("role", "It has accepted this origin only as its verifier.")
    return Preserver(verifier)


def _standing(visit: AdmittedRequest, verifier: Verifier) -> PeerReply:
    try:
        ledger = verifier.ledger()
    except TamperedError:
        return PeerReply(None, None, 0, is_damaged=True)
    token = ledger.token.token if ledger.token else None
    if token:
        # The last witness may have died between renaming the ledger and making that durable.
        verifier.files.sync_folder(verifier.folder)
    receipt = visit.receipt("witnessed", token, ledger.held_since)
    with verifier.history(ledger) as history:
        is_preserver = visit.origin.role == "preserver"
        copy = _copy_standing(visit, Preserver(verifier), history) if is_preserver else None
        return PeerReply(ledger.token, receipt, len(history), copy=copy)


def _copy_standing(
    visit: AdmittedRequest, preserver: Preserver, history: History
) -> PreserverReply:
    state = preserver.state()
    return PreserverReply(
        visit.receipt("preserved", state.confirmed, state.confirmed_at),
        preserver.wanted(history),
        state.failed,
        state.voided_snapshots,
        list(state.differences),
    )
