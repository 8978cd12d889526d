"""An origin's side of the conversation: sign requests, and believe only the replies to them."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import NamedTuple

from icat_plugin.base.errors import IcatError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import Peer
from icat_plugin.peers.identity.settings import PeerSettings, peer_settings
from icat_plugin.peers.protocol.environment import (
    Call,
    Environment,
    NoReply,
    PeerTransport,
    unbelievable,
)
from icat_plugin.peers.protocol.messages import (
    NONCE_BYTES,
    REFUSAL,
    REPLY,
    Ask,
    BodyT,
    Message,
    PeerReply,
    Refusal,
    Request,
    decode_body,
    enclose,
    encode_body,
    parse_envelope,
)


class _Reply(NamedTuple):
    body: bytes
    refusal: Refusal | None
    time: float


class PeerClient:
    """Sends signed requests to peers. Whatever goes wrong with a peer becomes a `NoReply`."""

    def __init__(
        self,
        signer: Signer,
        settings: PeerSettings,
        environment: Environment,
        transport: PeerTransport,
    ) -> None:
        self.signer = signer
        self.settings = settings
        self.clock = environment.clock
        self._random = environment.random
        self._transport = transport
        # How far each peer's clock is ahead of ours, for those that have objected to it.
        self.skews: dict[Peer, float] = {}

    def ask(self, peers: tuple[Peer, ...]) -> dict[Peer, PeerReply | NoReply]:
        """Ask all those peers, at once, what they hold for this site."""
        return self.call_each(dict.fromkeys(peers, Ask()), PeerReply)

    def call(self, peer: Peer, request: Request, kind: type[BodyT]) -> BodyT | NoReply:
        """Send one peer a request, and read its reply as a `kind`."""
        return self.call_each({peer: request}, kind)[peer]

    def call_each(
        self, requests: Mapping[Peer, Request], kind: type[BodyT]
    ) -> dict[Peer, BodyT | NoReply]:
        """Send each peer its request, all at once, and read each reply as a `kind`.

        A peer that objects to this site's clock is asked once more, with its own time.
        """
        replies = self._exchange(requests)
        skews = {
            peer: reply.time - self.clock()
            for peer, reply in replies.items()
            if isinstance(reply, _Reply) and reply.refusal and reply.refusal.code == "clock"
        }
        if skews:
            self.skews |= skews
            replies |= self._exchange({peer: requests[peer] for peer in skews})
        return {peer: _understood(reply, kind) for peer, reply in replies.items()}

    def _exchange(self, requests: Mapping[Peer, Request]) -> dict[Peer, _Reply | NoReply]:
        nonces = {peer: self._random(NONCE_BYTES) for peer in requests}
        calls = [self._signed(peer, request, nonces[peer]) for peer, request in requests.items()]
        outcomes = self._transport.exchange(calls, self.settings.timeout)
        return {
            peer: self._opened(peer, outcome, nonces[peer])
            for peer, outcome in zip(requests, outcomes, strict=True)
        }

    def _signed(self, peer: Peer, request: Request, nonce: bytes) -> Call:
        time = self.clock() + self.skews.get(peer, 0)
        body = encode_body(request)
        message = enclose(self.signer, peer.name, request.action, body, nonce=nonce, time=time)
        return Call(peer.card, request.action, message)

    def _opened(self, peer: Peer, outcome: Message | NoReply, nonce: bytes) -> _Reply | NoReply:
        if isinstance(outcome, NoReply):
            return outcome
        try:
            envelope = parse_envelope(outcome.head)
            envelope.check_signed(peer.card, self.signer.card.name)
            envelope.check_body(outcome.body)
            if envelope.nonce != nonce or envelope.action not in (REPLY, REFUSAL):
                raise TamperedError("The message answers another request.")
            refusal = decode_body(outcome.body, Refusal) if envelope.action == REFUSAL else None
        except IcatError as error:
            return unbelievable(error)
        return _Reply(outcome.body, refusal, envelope.milliseconds / 1000)


@contextmanager
def connect(home: Home, environment: Environment) -> Iterator[PeerClient]:
    """Open a client that signs as this site, and close its connections afterwards."""
    signer, settings = Signer.load(home), peer_settings(home)
    if environment.transport:
        yield PeerClient(signer, settings, environment, environment.transport)
        return
    from icat_plugin.peers.protocol.https import HttpsTransport

    with closing(HttpsTransport(settings.ca_file)) as transport:
        yield PeerClient(signer, settings, environment, transport)


def _understood(reply: _Reply | NoReply, kind: type[BodyT]) -> BodyT | NoReply:
    if isinstance(reply, NoReply):
        return reply
    if reply.refusal:
        return NoReply(f"refused ({reply.refusal.reason.rstrip('.')})")
    try:
        return decode_body(reply.body, kind)
    except TamperedError as error:
        return unbelievable(error)
