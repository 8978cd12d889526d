"""One seed's run: storms of faults, each followed by a calm in which all must come right."""

import random
from contextlib import ExitStack
from unittest.mock import patch

from icat_plugin.peers.protocol import transfer
from icat_plugin.recovery import rebuilding
from tests.torture.limits import time_limit
from tests.torture.simulation import promises
from tests.torture.simulation.administrator import Administrator
from tests.torture.simulation.commands import Commands
from tests.torture.simulation.events import Events
from tests.torture.simulation.lies import LIES_TO_A_RECOVERY
from tests.torture.simulation.log import Log
from tests.torture.simulation.model import MAY_LIE, Model
from tests.torture.simulation.world import WIRE_FAULTS, World

_EVENTS = (
    Events.peer_goes_or_returns,
    Events.clock_jumps,
    Events.peer_loses_power,
    Events.origin_is_about_to_crash,
    Events.peer_starts_lying,
    Events.peer_is_rolled_back,
    Events.origin_is_rolled_back,
    Events.catalog_is_deleted,
    Events.catalog_is_forged,
    Events.machine_is_lost,
    Events.key_is_replaced,
    Events.thief_signs,
    Events.peer_is_added,
    Events.peer_is_removed,
)
# So that a few small snapshots are sent in many steps, as a large catalog is.
_SMALL_MESSAGES = (
    (transfer, "MAX_BATCH_ITEMS", 2),
    (transfer, "MAX_PIECES", 2),
    (transfer, "PIECE_BYTES", 100),
    (rebuilding, "PIECE_BYTES", 100),
)


class Story:
    def __init__(self, seed, trace=None):
        self._chance, self.log = random.Random(seed), Log(trace)
        self._partitions = 3 if seed % 4 == 2 else 1

    def play(self):
        chance = self._chance
        peers = chance.choice([1, 2, 3, 3, 4, 4, 4, 4, 4, 5, 6, 7, 7])
        enough = MAY_LIE[peers] + 1
        preservers = chance.choice([enough, enough, chance.randint(0, min(peers, 4))])
        self.log.note("sizes", f"with {peers}", f"peers, {preservers} of them preservers")
        self.log.note("partitions", str(self._partitions))
        founding = (peers, preservers, chance.random() < 0.9, self._partitions)
        self._world = World(founding, chance, self.log)
        self._model = Model()
        self._commands = Commands(self._world, self._model)
        self._events = Events(self._commands)
        with time_limit(30), ExitStack() as stack:
            for limit in _SMALL_MESSAGES if chance.random() < 0.15 else ():
                stack.enter_context(patch.object(*limit))
            for _ in range(chance.choice([1, 1, 2])):
                self._storm()
                self._calm()
            if chance.random() < 0.3:
                self._drill()

    def _storm(self):
        """It has a few kinds of fault only, since all at once would let nothing else happen."""
        world, chance = self._world, self._chance
        world.faults = chance.sample(WIRE_FAULTS, chance.choice([0, 1, 2, 4]))
        world.fault_rate = chance.choice([0.05, 0.15, 0.3])
        events = chance.sample(_EVENTS, chance.randint(2, 5))
        if chance.random() < 0.5:
            self._step(self._events.peer_starts_lying)
        outcome = None
        for _ in range(chance.randint(3, 9)):
            if chance.random() < 0.3:
                self._events.backups_are_made()
            for event in chance.choices(events, k=chance.choice([0, 1, 1, 2])):
                self._step(event, self._events)
            outcome = self._step(self._command, outcome)
            for name in world.peers:
                if chance.random() < 0.6:
                    self._step(world.work_at, name)

    def _drill(self):
        """What the calm left behind must be enough to recover from, whatever liars send."""
        for _ in range(2):
            self._events.peer_starts_lying(LIES_TO_A_RECOVERY)
        self._chance.choice([self._events.catalog_is_deleted, self._events.machine_is_lost])()
        self._commands.recover(accept_loss=True)

    def _command(self, last):
        commands, chance = self._commands, self._chance
        is_alarmed = self._model.local is None or (last and last.error)
        weights = [2, 2, 6, 1] if is_alarmed else [10, 5, 1, 0.2]
        match chance.choices(["seal", "verify", "recover", "acknowledge"], weights)[0]:
            case "seal":
                outcome = commands.seal(entries=chance.choice([0, 1, 1, 2]))
                if outcome.result and not outcome.result.inconclusive:
                    self._events.seal_was_witnessed()
                return outcome
            case "verify":
                return commands.verify(deep=chance.random() < 0.2)
            case "recover":
                return commands.recover(accept_loss=chance.random() < 0.4)
            case "acknowledge":
                return commands.acknowledge()

    def _step(self, act, *arguments):
        outcome = act(*arguments)
        self._commands.look_at_peers()
        promises.check_remembered(self._model, [peer.name for peer in self._world.roster.voters])
        return outcome

    def _calm(self):
        """Only the clocks stay wrong."""
        world = self._world
        world.faults, world.away, world.lies = (), set(), {}
        while world.delayed:
            self._step(world.deliver_late)
        self.log.note("storms", "ended")
        Administrator(self._commands).set_right()
        self.log.note("storms", "set right")
        self._model.suspects.clear()
        self._events.seal_was_witnessed()
