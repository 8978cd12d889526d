"""Admit an origin's requests by their envelopes, and answer them. It knows nothing of HTTP."""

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

_log = logging.getLogger(__name__)


class Answer(NamedTuple):
    """What goes back to the sender, and the code of the refusal if it is one.

    Nothing is signed for a sender that is not known, so then there is no message.
    """

    message: Message | None
    refusal: RefusalCode | None = None


@dataclass(frozen=True)
class AdmittedRequest:
    """A request whose envelope has passed, and whose body may now be read."""

    envelope: Envelope
    origin: Peer
    signer: Signer

    def receipt(self, kind: ReceiptKind, token: Token | None, time: int) -> Receipt | None:
        """This site's receipt to the origin for that token, if there is a token."""
        return sign_receipt(self.signer, kind, self.origin.name, token, time) if token else None


class Service:
    """This site as verifier and preserver. Pass each request to `admit`, then to `answer`.

    `on_changes` is called with an origin's name when there is something to replay.
    """

    def __init__(
        self, home: Home, on_changes: Callable[[str], None], environment: Environment = REAL
    ) -> None:
        self._home, self._on_changes, self._clock = home, on_changes, environment.clock
        self._settings = peer_settings(home)
        self._gate = Gate(self._settings.requests_per_minute, environment.clock())

    def admit(self, action: str, head: bytes) -> AdmittedRequest | Answer:
        """Check a request's envelope before its body is read. An `Answer` is a refusal."""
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
            admitted = AdmittedRequest(envelope, origin, Signer.load(self._home))
        except (IcatError, OSError) as error:
            # The sender is not known yet, so it is told nothing of this site's files.
            _log.warning("No peer can be answered: %s", error)
            return Answer(None, "failed")
        try:
            envelope.check_signed(origin.card, admitted.signer.card.name)
            self._gate.admit(envelope, self._clock())
        except TamperedError:
            return Answer(None, "stranger")
        except RefusedError as refused:
            return self._refuse(admitted, refused)
        return admitted

    def answer(self, admitted: AdmittedRequest, body: bytes) -> Answer:
        """Carry out an admitted request, and sign the reply or the refusal."""
        try:
            reply = self._serve(admitted, _request(admitted.envelope, body))
        except RefusedError as refused:
            return self._refuse(admitted, refused)
        except (IcatError, OSError) as error:
            _log.warning("A request from %r failed: %s", admitted.origin.name, error)
            return self._refuse(
                admitted,
                RefusedError("failed", "It ran into an error, which its own log explains."),
            )
        return Answer(self._signed(admitted, REPLY, reply))

    def _serve(self, admitted: AdmittedRequest, request: messages.Request) -> Struct:
        verifier = Verifier(self._home, admitted.origin.name)
        match request:
            case messages.Witness():
                self._check_quota(verifier, sum(map(len, request.records)))
                verifier.witness(admitted.origin.card, request, self._clock())
            case messages.Preserve():
                self._preserve(_preserver(admitted, verifier), request.changes)
            case messages.FetchRecords():
                with verifier.history(verifier.state()) as history:
                    return Records(next_records(history, request.first, len(history)))
            case messages.FetchChanges():
                pieces = _preserver(admitted, verifier).pieces(request.start)
                return Changes(verifier.state().salt or b"", pieces)
        return _peer_reply(admitted, verifier)

    def _preserve(self, preserver: Preserver, changes: Changes) -> None:
        self._check_quota(preserver.verifier, sum(len(piece.data) for piece in changes.pieces))
        preserver.receive(changes)
        if preserver.has_work():
            self._on_changes(preserver.verifier.origin)

    def _check_quota(self, verifier: Verifier, more: int) -> None:
        if more:
            with verifier.history(verifier.state()) as history:
                space = Preserver(verifier).space(history)
            if space + more > self._settings.quota:
                quota = format_size(self._settings.quota)
                raise RefusedError("quota", f"This origin's quota there, {quota}, is used up.")

    def _refuse(self, admitted: AdmittedRequest, refused: RefusedError) -> Answer:
        return Answer(self._signed(admitted, REFUSAL, refused.refusal), refused.refusal.code)

    def _signed(self, admitted: AdmittedRequest, action: str, body: Struct) -> Message:
        data, nonce = messages.encode_body(body), admitted.envelope.nonce
        return enclose(
            admitted.signer, admitted.origin.name, action, data, nonce=nonce, time=self._clock()
        )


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
        """Count the request against its sender's allowance, or raise RefusedError."""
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


def _request(envelope: Envelope, body: bytes) -> messages.Request:
    try:
        envelope.check_body(body)
        return messages.decode_body(body, messages.REQUESTS[envelope.action])
    except TamperedError as error:
        raise RefusedError("malformed", error.message) from None


def _preserver(admitted: AdmittedRequest, verifier: Verifier) -> Preserver:
    if admitted.origin.role != "preserver":
        raise RefusedError("role", "It has accepted this origin only as its verifier.")
    return Preserver(verifier)


def _peer_reply(admitted: AdmittedRequest, verifier: Verifier) -> PeerReply:
    try:
        held = verifier.state()
    except TamperedError:
        return PeerReply(None, None, 0, is_damaged=True)
    token = held.token.token if held.token else None
    if token:
        # The last writer may have died between renaming the state and making that durable.
        verifier.files.sync_folder(verifier.folder)
    receipt = admitted.receipt("witnessed", token, held.held_since)
    with verifier.history(held) as history:
        is_preserver = admitted.origin.role == "preserver"
        copy = _preserver_reply(admitted, Preserver(verifier), history) if is_preserver else None
        return PeerReply(held.token, receipt, len(history), copy=copy)


def _preserver_reply(
    admitted: AdmittedRequest, preserver: Preserver, history: History
) -> PreserverReply:
    state = preserver.state()
    return PreserverReply(
        admitted.receipt("preserved", state.confirmed, state.confirmed_at),
        preserver.wanted(history),
        state.failed,
        state.voided_snapshots,
        list(state.differences),
    )
