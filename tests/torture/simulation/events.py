"""What can befall the sites in a storm. An event that cannot happen just then does nothing.

Peers lie and forget only within the policy's limits, and administrators change the peers one at a
time, as docs/peers.md tells them to.
"""

from contextlib import closing

from icat_plugin import enrolment
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.roster import change_roster
from icat_plugin.peers.identity.site import replace_key
from icat_plugin.peers.protocol.client import connect
from icat_plugin.peers.protocol.messages import PeerReply
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.peers.witnessing.sealing import send_changes, send_token
from icat_plugin.treappad import Pad
from icat_plugin.treappad.format.records import LossNote
from tests.support.pads import append_forgery
from tests.support.sites import card_of
from tests.torture.simulation.lies import LIES, Liar
from tests.torture.simulation.model import MAY_LIE
from tests.torture.simulation.world import NAMES, Traffic
from tests.torture.sites import copied


class Events:
    def __init__(self, commands):
        self._commands, self._world, self._model = commands, commands.world, commands.model
        self._chance, self._log = self._world.chance, self._world.log
        self._thief = None
        self._peer_backups = [(name, home.files.copy()) for name, home in self._world.peers.items()]
        self.seal_was_witnessed()

    def seal_was_witnessed(self):
        self._are_peers_settled, self._is_machine_new = True, False

    def peer_goes_or_returns(self):
        name = self._any_peer()
        self._world.away ^= {name}
        self._note("peer goes away" if name in self._world.away else "peer returns", name)

    def clock_jumps(self):
        name = self._chance.choice(["origin", self._any_peer()])
        skew = self._chance.choice([-1, 1]) * self._chance.choice([2, 200, 400, 86400, 10**9])
        self._world.set_clock(name, skew)
        self._note("clock jumps", name, skew)

    def peer_loses_power(self):
        name = self._any_peer()
        self._note("peer loses power", name)
        self._world.crash(name, lambda: self._world.work_at(name))

    def origin_is_about_to_crash(self):
        self._commands.crash_after = self._chance.randrange(self._chance.choice([15, 40, 120]))
        self._note("origin loses power", "after", self._commands.crash_after)

    def peer_starts_lying(self, lies=LIES):
        if name := self._new_suspect():
            kinds = self._chance.sample(lies, self._chance.choice([1, 1, 2, 3]))
            self._world.lies[name] = Liar(name, kinds, self._world, self._model)
            self._note("peer starts lying", name, kinds)

    def peer_is_rolled_back(self):
        if name := self._new_suspect():
            home = self._world.peers[name]
            disks = [disk for owner, disk in self._peer_backups if owner == name]
            home.files.restore(home.path / "held", self._chance.choice([None, *disks, *disks]))
            self._model.forget(name)
            self._world.cut_power(name)
            self._note("peer is rolled back", name)

    def backups_are_made(self):
        self._commands.back_up()
        name = self._any_peer()
        self._peer_backups.append((name, self._world.peers[name].files.copy()))

    def origin_is_rolled_back(self):
        self._commands.restore(self._chance.choice(self._commands.backups[-3:]))
        self._note("origin is rolled back", self._model.local)

    def catalog_is_deleted(self):
        home = self._world.origin
        home.files.restore(home.catalog)
        if self._chance.random() < 0.5:
            home.files.restore(home.path / "peers")
        self._commands.catalog_was_replaced()
        self._note("catalog is deleted")

    def catalog_is_forged(self):
        if self._model.local and not self._model.pending:
            snapshot = self._tamper(self._world.origin, self._model.local)
            self._commands.look_at_catalog()
            self._note(f"intruder appends a {snapshot.kind}", snapshot)

    def machine_is_lost(self):
        world, voters = self._world, self._world.roster.voters
        world.origin = world.new_home("origin")
        self._commands.catalog_was_replaced()
        for peer in voters:
            enrolment.add_peer(world.origin, peer.card, peer.role)
        self._are_peers_settled, self._is_machine_new = False, True
        self._note("machine is lost")
        self._hand_out_card()

    def key_is_replaced(self):
        replace_key(self._world.origin, self._chance.randbytes)
        self._note("key is replaced")
        self._hand_out_card()

    def thief_signs(self):
        """With the key that was first stolen, on the catalog itself or on a copy of any age."""
        world, model, chance = self._world, self._model, self._chance
        self._thief = self._thief or copied(world.origin)
        if model.local and not model.pending and chance.random() < 0.5:
            disk, base = chance.choice([world.origin.files, world.origin.files.copy()]), model.local
        else:
            backup, base, pending = chance.choice(self._commands.backups)
            if pending:
                return
            disk = backup.copy()
        home = Home(world.origin.path, disk)
        snapshot = self._tamper(home, base)
        peers = world.roster.peers
        peers = tuple(chance.sample(peers, chance.choice([1, chance.randint(1, len(peers))])))
        self._note(f"thief signs a {snapshot.kind}", snapshot, [peer.name for peer in peers])
        world.traffic = Traffic()
        with (
            closing(Pad(disk, home.catalog)) as pad,
            connect(self._thief, world.environment) as client,
        ):
            replies = send_token(client, pad, pad.token, _standings(client.ask(peers)))
            wanted = {peer: s.copy.wanted for peer, s in _standings(replies).items() if s.copy}
            send_changes(client, pad, pad.token, {p: w for p, w in wanted.items() if w.snapshot})
            # Even if no honest peer takes it, a liar may have it.
            tokens = [*world.traffic.tokens, sign_token(client.signer, pad.token)]
        model.overhear(tokens)
        model.stolen += [model.snapshot(signed.token) for signed in tokens]
        self._commands.look_at_catalog()

    def peer_is_added(self):
        world = self._world
        has_room = len(world.roster.peers) < 7 and len(world.peers) < len(NAMES)
        if has_room and not self._is_machine_new:
            name, role = NAMES[len(world.peers)], self._chance.choice(["verifier", "preserver"])
            world.add(name, role)
            self._model.forget(name)
            self._are_peers_settled = False
            self._note("peer is added", name, role)

    def peer_is_removed(self):
        roster, name = self._world.roster, self._any_peer()
        if self._are_peers_settled and roster.voters == roster.peers and len(roster.peers) > 1:
            suspects = self._model.suspects - {name}
            if len(suspects) <= MAY_LIE[len(roster.peers) - 1]:
                change_roster(self._world.origin, lambda roster: roster.without_peer(name))
                self._model.suspects, self._are_peers_settled = suspects, False
                self._note("peer is removed", name)

    def _tamper(self, home, parent):
        kind, base = self._chance.choice(["growth", "forgery", "loss"]), None
        changes = {self._chance.randbytes(4).hex().encode(): b"planted"}
        planted = [(key, value, False) for key, value in changes.items()]
        with closing(Pad(home.files, home.catalog)) as pad:
            if kind == "forgery" and parent.entries:
                append_forgery(pad, planted)
            elif kind == "loss":
                base, changes = self._chance.choice(parent.live), {}
                pad.seal(self._world.now, [LossNote(base.number)])
            else:
                kind = "growth"
                pad.write(planted)
                pad.seal(self._world.now)
            return self._model.add(pad.token, parent, changes, kind, base, is_intruders=True)

    def _hand_out_card(self):
        card = card_of(self._world.origin)
        for peer in self._world.roster.peers:
            if self._chance.random() < 0.9:
                enrolment.accept_origin(self._world.peers[peer.name], card, peer.role)

    def _new_suspect(self):
        # A recovery turns to the first preserver first.
        name = self._chance.choice([self._world.roster.peers[0].name, self._any_peer()])
        suspects = self._model.suspects
        if len(suspects | {name}) > MAY_LIE[len(self._world.roster.voters)]:
            return self._chance.choice(sorted(suspects)) if suspects else None
        suspects.add(name)
        return name

    def _any_peer(self):
        return self._chance.choice(self._world.roster.peers).name

    def _note(self, what, *details):
        self._log.note("events", what, *details)


def _standings(replies):
    return {peer: reply for peer, reply in replies.items() if isinstance(reply, PeerReply)}
