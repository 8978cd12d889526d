"""The in-process network, with each site on a faulty disk of its own."""

import copy
import random
from collections import Counter
from contextlib import closing
from functools import cache
from pathlib import Path

from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import set_up_site
from icat_plugin.peers.protocol.environment import Environment, NoReply
from icat_plugin.peers.protocol.messages import PeerReply, Witness, decode_body
from icat_plugin.treappad import Pad
from tests.support.network import Network
from tests.support.sites import ROLES
from tests.torture.disk import Died, Disk

# Not on the real disk, so that every site has the default settings.
ROOT = Path("/in-memory")


class MovedHome(Home):
    """As if `paths.catalog` were set. Settings are read from the real disk, so these have none."""

    @property
    def catalog(self):
        return ROOT / "elsewhere"


def copied(home):
    return type(home)(home.path, home.files.copy())


def pad_of(home):
    return closing(Pad(home.files, home.catalog))


def values(entries):
    return {entry.key: entry.value for entry in entries}


class Sites(Network):
    """It overhears every token that is sent to a peer, and every standing that a peer gives."""

    def __init__(self, roles=ROLES, partitions=None):
        self.signed, self.standings = [], []
        super().__init__(ROOT, roles, files=None)
        set_up_site(self.origin, partitions=partitions)

    def new_home(self, folder, name=None):
        home = Home(ROOT / folder, Disk())
        set_up_site(home, name or folder, random=self.environment.random)
        return home

    def copy(self, seed=1):
        """The same sites, all restarted, on disks that share nothing with these."""
        twin = copy.copy(self)
        twin.environment = Environment(lambda: twin.now, random.Random(seed).randbytes, twin)
        twin.signed, twin.standings = list(self.signed), list(self.standings)
        twin.away, twin.lies, twin.calls, twin.skews = set(), {}, [], Counter()
        twin.origin = copied(self.origin)
        twin.peers = {name: copied(home) for name, home in self.peers.items()}
        twin._services = {}
        for name in twin.peers:
            twin.restart(name)
        return twin

    def home(self, name):
        return self.origin if name == "origin" else self.peers[name]

    def lose_catalog(self):
        self.origin.files.restore(self.origin.catalog)

    def deliver(self, name, action, message):
        answer = super().deliver(name, action, message)
        if action in ("ask", "witness", "preserve") and not answer.refusal:
            self.standings.append((name, answer.message.body))
        return answer

    def held(self):
        """Each standing that was given, in order, with the peer's name."""
        return [(name, decode_body(body, PeerReply)) for name, body in self.standings]

    def exchange(self, calls, timeout):
        bodies = (call.message.body for call in calls if call.action == "witness")
        self.signed += [decode_body(body, Witness).token.token for body in dict.fromkeys(bodies)]
        return super().exchange(calls, timeout)

    def _outcome(self, call):
        try:
            return super()._outcome(call)
        except Died:
            return NoReply("has died")


@cache
def established(partitions=None):
    """Four peers that hold two snapshots. Work on a copy."""
    sites = Sites(partitions=partitions)
    sites.seal(b"apple", b"birch", b"cedar")
    sites.seal(b"damson", (b"birch", b"+", True))
    return sites
