"""Once the faults have stopped, get back to a clean verify by doing only what the messages say.

Where a message leaves a question to people, such as which branch of a fork is the right one, the
model answers it.
"""

import re

from msgspec.structs import replace

from icat_plugin.enrolment import accept_origin
from icat_plugin.peers.identity.roster import change_roster
from icat_plugin.peers.identity.site import replace_key
from icat_plugin.peers.serving.origins import leave_fork
from tests.support.sites import card_of
from tests.torture.simulation.model import extends

_ROUNDS = 8
# These stay for as long as they are true, and ask for nothing.
_FOR_THE_RECORD = re.compile(r"declared lost|The clock of|It takes \d+ preserver")
_GIVEN_UP = r"(\w+) holds a history that [^.]* delete (\S+) from `dead_branches`"
_TO_A_PEER = r"The (?:verifier|preserver) (\w+) [^.]*`icat peer {}"


class Administrator:
    def __init__(self, commands):
        self._commands, self._world, self._model = commands, commands.world, commands.model

    def set_right(self):
        # A seal and a deep verify are what the schedule runs.
        for _ in range(_ROUNDS):
            outcome = self._commands.seal()
            if outcome.result and not outcome.result.inconclusive:
                for name in self._world.peers:
                    self._world.work_at(name)
                self._commands.look_at_peers()
                outcome = self._commands.verify(deep=True)
                if self._is_all_well(outcome):
                    return
            self._follow(" ".join(outcome.lines))
        raise AssertionError(f"The messages lead nowhere: {outcome.lines}")

    def _is_all_well(self, outcome):
        model, roster = self._model, self._world.roster
        preservers = [peer.name for peer in roster.peers if peer.role == "preserver"]
        return (
            outcome.result
            and outcome.result.result == "ok"
            and all(map(_FOR_THE_RECORD.search, outcome.lines))
            and roster.voters == roster.peers
            and model.witnessed is model.local
            and all(model.held[peer.name] is model.local for peer in roster.peers)
            and all(model.replayed[name] is model.local for name in preservers)
        )

    def _follow(self, said):
        if self._hand_out_card(said):
            return
        is_new_or_restored = not extends(self._model.local, self._model.witnessed)
        told_to_leave = re.findall(_TO_A_PEER.format("leave-fork"), said)
        if told_to_leave and not is_new_or_restored:
            self._leave_fork(told_to_leave)
        elif "`icat recover`" in said:
            self._recover()
        elif "`icat peer acknowledge`" in said:
            self._commands.acknowledge()

    def _recover(self, accept_loss=False):
        said = " ".join(self._commands.recover(accept_loss).lines)
        if self._hand_out_card(said):
            self._recover(accept_loss)
        elif "key was stolen" in said and self._can_stand_by_catalog():
            self._note("new-key")
            replace_key(self._world.origin, self._world.chance.randbytes)
            self._accept([peer.name for peer in self._world.roster.peers])
            self._commands.acknowledge()
        elif "`icat recover --accept-loss`" in said and not accept_loss:
            self._note("accept a thief's loss" if "key was stolen" in said else "accept a loss")
            self._recover(accept_loss=True)
        elif "from a backup" in said:
            self._restore_backup()
        elif given_up := re.findall(_GIVEN_UP, said):
            self._reconsider(dict(given_up))
        elif "find out which history is right" in said and not self._can_stand_by_catalog():
            self._leave_other_forks(re.findall(r"(\w+) holds \d+:", said))
        elif "`icat peer acknowledge`" in said:
            self._commands.acknowledge()

    def _reconsider(self, given_up):
        witnessed = self._model.witnessed
        held = {token: self._model.held[name] for name, token in given_up.items()}
        mistakes = {token for token, s in held.items() if witnessed and s.extends(witnessed)}
        if mistakes and not self._can_stand_by_catalog():
            self._note("take back an acknowledgement")
            dead = tuple(t for t in self._world.roster.dead_branches if t not in mistakes)
            change_roster(self._world.origin, lambda was: replace(was, dead_branches=dead))
        else:
            self._leave_fork(given_up)

    def _leave_other_forks(self, names):
        held = {name: self._model.held[name] for name in names}
        candidates = [s for s in held.values() if s.extends(self._model.witnessed)]
        right = max(candidates, key=lambda s: (not s.is_intruders, s.number))
        self._leave_fork([name for name in names if not right.extends(held[name])])

    def _can_stand_by_catalog(self):
        local = self._model.local
        return (
            local
            and local.extends(self._model.witnessed)
            and not local.forgeries
            and not local.losses_beyond(self._world.roster.losses)
        )

    def _restore_backup(self):
        self._note("restore a backup")
        held = [self._model.held[peer.name] for peer in self._world.roster.peers]
        known = self._model.witnessed or next(filter(None, held), None)
        backups = self._commands.backups
        self._commands.restore(next(b for b in backups if not known or known.extends(b[1])))

    def _hand_out_card(self, said):
        names = re.findall(_TO_A_PEER.format("accept"), said)
        self._accept(names)
        return names

    def _accept(self, names):
        for name in names:
            self._note("accept", name)
            role = self._world.roster.peer(name).role
            accept_origin(self._world.peers[name], card_of(self._world.origin), role)

    def _leave_fork(self, names):
        for name in names:
            self._note("leave-fork", name)
            leave_fork(self._world.peers[name], "origin")
            self._model.forget(name)

    def _note(self, what, *details):
        self._world.log.note("administrators", what, *details)
