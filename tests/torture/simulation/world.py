"""The sites on their disks, and a wire between them that loses, delays, repeats and forges."""

from dataclasses import dataclass, field
from functools import cache

from icat_plugin.base.home import Home
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.site import set_up_site
from icat_plugin.peers.protocol.environment import Environment, NoReply
from icat_plugin.peers.protocol.https import UNSIGNED_REFUSALS
from icat_plugin.peers.protocol.messages import (
    REPLY,
    Message,
    PeerReply,
    Witness,
    decode_body,
    enclose,
    encode_body,
    parse_envelope,
)
from icat_plugin.peers.serving.origins import origins_with_work, replay_changes
from icat_plugin.peers.serving.preserver import Preserver
from icat_plugin.peers.serving.service import Answer
from icat_plugin.peers.serving.verifier import Verifier
from tests.support.network import Network
from tests.torture.disk import Died, Disk
from tests.torture.simulation.memos import KnownPath
from tests.torture.sites import ROOT, copied

WIRE_FAULTS = (
    "lost request",
    "lost reply",
    "delayed request",
    "replayed request",
    "replayed reply",
    "garbled request",
    "garbled reply",
    "forged reply",
    "peer crash",
)
NAMES = ("anna", "boris", "clara", "dmitri", "erik", "fiona", "gustav", "hana", "ivan", "jana")
FIRST_ENTRIES = {b"a": b"A", b"b": b"B"}
_ROOT = KnownPath(ROOT)
_SILENCE = NoReply("did not answer")


@dataclass
class Traffic:
    """What passed during one command. Only the wire knows which replies were genuine."""

    # The signed token that each peer truly held, if its answer to `ask` got through.
    answered: dict = field(default_factory=dict)
    tokens: list = field(default_factory=list)
    disturbed: set = field(default_factory=set)


class _InMemory(Network):
    def new_home(self, folder, name=None):
        home = Home(_ROOT / folder, Disk())
        set_up_site(home, name or folder, random=self.environment.random)
        return home


@cache
def _founded(peers, preservers, is_sealed, partitions):
    roles = {NAMES[n]: "preserver" if n < preservers else "verifier" for n in range(peers)}
    network = _InMemory(_ROOT, roles)
    set_up_site(network.origin, partitions=partitions)
    network.open().close()
    if is_sealed:
        network.seal(*FIRST_ENTRIES.items())
    return network


class World(_InMemory):
    """`faults` are those of `WIRE_FAULTS` that now strike, each call with the odds `fault_rate`."""

    def __init__(self, founding, chance, log):
        founded = _founded(*founding)
        self.chance, self.log = chance, log
        self.now, self.skews = founded.now + 1, dict.fromkeys(("origin", *NAMES), 0)
        self.environment = Environment(
            lambda: self.now + self.skews["origin"], chance.randbytes, self
        )
        self.origin = copied(founded.origin)
        self.peers = {name: copied(home) for name, home in founded.peers.items()}
        self.away, self.lies, self.faults, self.fault_rate = set(), {}, (), 0
        self.traffic, self.delayed = Traffic(), []
        # What peers were seen to store, in order, until the model has been told.
        self.sightings = []
        self._services, self._sent, self._replies, self._admitted = {}, [], {}, {}
        for name in self.peers:
            self.restart(name)
            self._look_at(name)

    @property
    def roster(self):
        return load_roster(self.origin)

    def restart(self, name):
        super().restart(name)
        self._admitted[name] = set()

    def set_clock(self, name, skew):
        self.skews[name] = skew
        # A peer forgets a nonce once it is old, which a clock that jumps can make it seem.
        self._admitted[name] = set()

    def cut_power(self, name):
        self.peers[name].files.cut_power(self.chance)
        self.restart(name)
        self._look_at(name)

    def stored_by(self, name):
        """The newest token on a peer's disk, and the newest that it has replayed."""
        verifier = Verifier(self.peers[name], "origin")
        signed = verifier.state().token
        return signed and signed.token, Preserver(verifier).state().confirmed

    def work_at(self, name):
        for origin in origins_with_work(self.peers[name]):
            replay_changes(self.peers[name], origin, self.environment)
            self._look_at(name)

    def exchange(self, calls, timeout):
        self.now += 0.01
        bodies = dict.fromkeys(call.message.body for call in calls if call.action == "witness")
        self.traffic.tokens += [decode_body(body, Witness).token for body in bodies]
        if self.delayed and self.chance.random() < 0.2:
            self.deliver_late()
        outcomes = [self._outcome(call) for call in calls]
        self._sent += calls
        if _SILENCE in outcomes:
            self.now += timeout
        return outcomes

    def deliver_late(self):
        call = self.delayed.pop(self.chance.randrange(len(self.delayed)))
        answer = self._answer(call)
        self.log.note("late and replayed requests", answer.refusal or "served", call.card.name)

    def _outcome(self, call):
        name, chance = call.card.name, self.chance
        is_struck = self.faults and chance.random() < self.fault_rate
        fault = "absence" if name in self.away else chance.choice(self.faults) if is_struck else ""
        if not fault:
            return self._undisturbed(call)
        self.log.note("wire", fault, name, call.action)
        if fault == "replayed request":
            self.delayed.append(chance.choice([*self._sent, call]))
            return self._undisturbed(call)
        self.traffic.disturbed.add(name)
        match fault:
            case "delayed request":
                self.delayed.append(call)
            case "lost reply":
                self._answer(call)
            case "replayed reply":
                return chance.choice(self._replies.get(name, [_SILENCE]))
            case "garbled request":
                garbled = call._replace(message=self._garbled(call.message))
                assert self._answer(garbled).refusal, f"{name} served a garbled request."
            case "garbled reply":
                reply = self._answer(call).message
                return self._garbled(reply) if reply else _SILENCE
            case "forged reply":
                # A peer that holds nothing agrees with any history.
                return self._signed(Signer(name, None, bytes(32)), call, PeerReply(None, None, 0))
            case "peer crash":
                self.crash(name, lambda: self._answer(call))
        return _SILENCE

    def crash(self, name, work):
        self.peers[name].files.plan("death", self.chance.randrange(16))
        try:
            work()
        except Died:
            self.log.note("crashes", "of a peer in mid-write", name)
        self.cut_power(name)

    def _undisturbed(self, call):
        name, answer = call.card.name, self._answer(call)
        if answer.refusal:
            self.log.note("refusals", answer.refusal, name)
        if not answer.message:
            return NoReply(UNSIGNED_REFUSALS[401])
        message = answer.message
        if name in self.lies and answer.refusal != "clock":
            lie = self.lies[name].told(call, answer)
            message = self._signed(Signer.load(self.peers[name]), call, lie) if lie else message
        if call.action == "ask" and not answer.refusal:
            self.traffic.answered[name] = decode_body(answer.message.body, PeerReply).token
        self._replies.setdefault(name, []).append(message)
        return message

    def _answer(self, call):
        name, message = call.card.name, call.message
        visit = self._services[name].admit(call.action, message.head)
        if isinstance(visit, Answer):
            return visit
        assert visit.envelope.nonce not in self._admitted[name], f"{name} let a replay in."
        self._admitted[name].add(visit.envelope.nonce)
        answer = self._services[name].answer(visit, message.body)
        assert answer.refusal != "failed", f"{name} has a fault of its own."
        if call.action == "witness":
            self._look_at(name)
        return answer

    def _look_at(self, name):
        self.sightings.append((name, *self.stored_by(name)))

    def _signed(self, signer, call, body):
        nonce = parse_envelope(call.message.head).nonce
        return enclose(signer, "origin", REPLY, encode_body(body), nonce=nonce, time=self.now)

    def _garbled(self, message):
        body = bytearray(message.body)
        body[self.chance.randrange(len(body))] ^= 1 << self.chance.randrange(8)
        return Message(message.head, bytes(body))
