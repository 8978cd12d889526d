"""An origin and its peers in one thread: the real protocol code, without HTTP or a worker."""

import random
import shutil
from collections import Counter
from contextlib import contextmanager

from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.site import set_up_site
from icat_plugin.peers.protocol.environment import Environment, NoReply
from icat_plugin.peers.protocol.messages import (
    REPLY,
    Changes,
    PeerReply,
    Records,
    decode_body,
    enclose,
    encode_body,
)
from icat_plugin.peers.serving.origins import origins_with_work, replay_changes, served_origins
from icat_plugin.peers.serving.service import Answer, Service
from icat_plugin.recovery import restore
from tests.support.pads import FAST, TIME
from tests.support.sites import ROLES, enrol

_REPLIES = {"records": Records, "changes": Changes}


class Network:
    """It is the origin's transport too. Peers named in `away` do not answer.

    `lies[name](action, reply)` gives what that peer signs and sends in place of its true reply.
    """

    def __init__(self, folder, roles=ROLES, files=FAST, seed=0):
        self.folder, self.files = folder, files
        self.now = float(TIME)
        self.skews = Counter()
        self.environment = Environment(lambda: self.now, random.Random(seed).randbytes, self)
        self.peers, self.away, self.lies, self.calls = {}, set(), {}, []
        self._services = {}
        self.origin = self.new_home("origin")
        for name, role in roles.items():
            self.add(name, role)

    def new_home(self, folder, name=None):
        home = Home(self.folder / folder, self.files)
        set_up_site(home, name or folder, random=self.environment.random)
        return home

    def add(self, name, role):
        self.peers[name] = self.new_home(name)
        enrol(self.origin, {self.peers[name]: (f"https://{name}.example", role)})
        self.restart(name)

    def restart(self, name):
        environment = Environment(lambda: self.now + self.skews[name])
        self._services[name] = Service(self.peers[name], lambda origin: None, environment)

    def exchange(self, calls, timeout):
        self.now += 0.01
        self.calls += calls
        return [self._outcome(call) for call in calls]

    def deliver(self, name, action, message):
        visit = self._services[name].admit(action, message.head)
        if isinstance(visit, Answer):
            return visit
        answer = self._services[name].answer(visit, message.body)
        if name not in self.lies or answer.refusal:
            return answer
        reply = decode_body(answer.message.body, _REPLIES.get(action, PeerReply))
        body, nonce = encode_body(self.lies[name](action, reply)), visit.envelope.nonce
        sender = visit.origin.name
        return Answer(enclose(visit.signer, sender, REPLY, body, nonce=nonce, time=self.now))

    def _outcome(self, call):
        if call.card.name in self.away:
            return NoReply("is away")
        answer = self.deliver(call.card.name, call.action, call.message)
        return answer.message or NoReply("does not know this site")

    @contextmanager
    def without(self, *names):
        self.away.update(names)
        yield
        self.away.difference_update(names)

    def work(self):
        """Do what the peers' workers would."""
        for home in self.peers.values():
            for origin in origins_with_work(home):
                replay_changes(home, origin, self.environment)

    def open(self):
        return Origin.open_or_create(self.origin, self.environment)

    def seal(self, *entries, work=True):
        """Seal entries given as a key, (key, value) or (key, value, is_amend)."""
        given = [(e, e.upper()) if isinstance(e, bytes) else e for e in entries]
        with self.open() as origin:
            origin.pad.write([(*entry, False)[:3] for entry in given])
            sealing = origin.seal()
        if work:
            self.work()
        return sealing

    def verify(self, **options):
        with Origin.open(self.origin, self.environment) as origin:
            return origin.verify(**options)

    def plan(self):
        return restore.plan_recovery(self.origin, self.environment)

    def recover(self, **options):
        return restore.recover(self.origin, environment=self.environment, **options)

    def entries(self):
        with self.open() as origin:
            return {entry.key: entry.value for entry in origin.pad.tree().scan()}

    def held_by(self, name):
        return served_origins(self.peers[name], self.now)[0]

    def back_up(self, folder=None):
        """Gives a function that restores the folder, by default the origin's whole home."""
        folder = folder or self.origin.path
        backup = self.folder / f"backup-{self.environment.random(8).hex()}"
        shutil.copytree(folder, backup)

        def restore():
            shutil.rmtree(folder, ignore_errors=True)
            shutil.copytree(backup, folder)

        return restore

    def lose_catalog(self):
        shutil.rmtree(self.origin.catalog)
