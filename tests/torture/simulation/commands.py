"""The origin's commands. Each runs the real code, and holds its outcome against the model."""

from contextlib import suppress
from typing import NamedTuple

from icat_plugin import enrolment
from icat_plugin.base.errors import IcatError, NotFoundError, TamperedError
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.treappad.format.records import KeyNote, LossNote
from tests.torture.disk import Died
from tests.torture.simulation import promises
from tests.torture.simulation.world import FIRST_ENTRIES, Traffic
from tests.torture.sites import values

_KEYS = [bytes([letter]) for letter in b"abcdefg"]


class Outcome(NamedTuple):
    """`result` is what the command returned, or else `error` is what it raised."""

    result: object = None
    error: BaseException | None = None

    @property
    def lines(self):
        if self.error:
            return (str(self.error),)
        return getattr(self.result, "warnings", None) or getattr(self.result, "lines", ())


class Commands:
    def __init__(self, world, model):
        self.world, self.model, self._log = world, model, world.log
        # Backups of the origin, each with the snapshot and the pending entries that it has.
        self.backups = []
        # How many steps the origin's disk takes in the next command before the power fails.
        self.crash_after = None
        held_state = Verifier(next(iter(world.peers.values())), "origin").state()
        model.pending = dict(FIRST_ENTRIES) if held_state.token else {}
        self.look_at_catalog()
        if held_state.token:
            model.witnessed = model.last_signed = model.local
            model.overhear([held_state.token])
        self.look_at_peers()

    def verify(self, deep=False):
        outcome, facts = self._run(lambda: self.world.verify(deep=deep))
        word = outcome.result.result if outcome.result else _word_for(outcome.error)
        self._log.note("verify", word, *outcome.lines)
        promises.check_verify(facts, outcome, deep)
        return outcome

    def seal(self, entries=0):
        """With entries it is a registration, and so starts a catalog in a new home."""
        if entries:
            self._write(entries)

        def seal():
            with Origin.open(self.world.origin, self.world.environment) as origin:
                return origin.seal()

        outcome, facts = self._run(seal)
        sealing = outcome.result
        word = "kept local" if sealing and sealing.inconclusive else "witnessed"
        word = word if sealing else _word_for(outcome.error)
        self._log.note("seal", word, self.model.local, *outcome.lines)
        promises.check_seal(facts, outcome)
        return outcome

    def recover(self, accept_loss=False):
        home = self.world.origin
        before = home.files.contents(home.catalog)
        outcome, facts = self._run(lambda: self.world.recover(accept_loss=accept_loss), True)
        if recovery := outcome.result:
            word = "with a loss" if recovery.loss else "whole"
            word = word if recovery.is_changed else "not needed"
        else:
            word = _word_for(outcome.error)
        self._log.note("recover", word, f"{accept_loss=}", self.model.local, *outcome.lines)
        # A power cut may bring back a journal that a seal had removed.
        after = home.files.contents(home.catalog)
        is_untouched = before.items() <= after.items() and bool(before) == bool(after)
        promises.check_recover(facts, outcome, accept_loss, is_untouched)
        assert accept_loss or self.world.roster.losses == facts.roster.losses
        return outcome

    def acknowledge(self):
        home = self.world.origin
        outcome, _ = self._run(lambda: enrolment.find_irregularities(home, self.world.environment))
        if outcome.result and outcome.lines:
            self._log.note("administrators", "acknowledge", *outcome.lines)
            enrolment.acknowledge(home, outcome.result)
        return outcome

    def back_up(self):
        if self.model.local:
            disk = self.world.origin.files.copy()
            self.backups.append((disk, self.model.local, dict(self.model.pending)))

    def restore(self, backup):
        """The configuration and the key stay as they are."""
        home, (disk, _, pending) = self.world.origin, backup
        for folder in (home.catalog, home.path / "peers"):
            home.files.restore(folder, disk)
        self.catalog_was_replaced(pending)

    def catalog_was_replaced(self, pending=()):
        self.model.pending, self.model.last_signed = dict(pending), None
        self.look_at_catalog()

    def look_at_catalog(self):
        """Learn the origin's new snapshots, which must hold just what was written."""
        model, origin = self.model, None
        with suppress(NotFoundError, TamperedError):
            origin = Origin.open(self.world.origin)
        if origin is None:
            home = self.world.origin
            assert not home.files.exists(home.catalog), "The catalog cannot be opened."
            model.local = None
            return
        with origin:
            before, model.local = model.local, self._learn(origin.pad, origin.pad.token.number)
            if model.local is not before:
                assert values(origin.pad.tree().scan()) == model.local.entries
            if model.local.parent is before and not origin.pad.pending:
                model.pending = {}
        if not any(
            snapshot.history[0] is model.local.history[0] for _, snapshot, _ in self.backups
        ):
            self.back_up()

    def look_at_peers(self):
        model, sightings = self.model, self.world.sightings
        for name, held, replayed in sightings:
            model.hold(name, held and model.snapshot(held))
            model.replayed[name] = replayed and model.snapshot(replayed)
            promises.check_replayed(model, name)
        sightings.clear()

    def _learn(self, pad, number):
        model, token = self.model, pad.history.token(number)
        if token in model.snapshots:
            return model.snapshots[token]
        if number == 0:
            return model.add(token, None, {})
        parent, record = self._learn(pad, number - 1), pad.history.record(number)
        if any(isinstance(note, LossNote) for note in record.notes):
            assert str(token) in self.world.roster.losses, "Nobody agreed to this loss."
            model.pending = {}
            return model.add(token, parent, {}, "loss", parent.history[record.base])
        changes, model.pending = model.pending, {}
        key = next((note.public_key for note in record.notes if isinstance(note, KeyNote)), None)
        return model.add(token, parent, changes, key=key)

    def _write(self, entries):
        model, chance = self.model, self.world.chance
        with suppress(TamperedError), self.world.open() as origin:
            if model.local is None:
                self.catalog_was_replaced()
            for key in chance.sample(_KEYS, entries):
                value = chance.randbytes(chance.choice([1, 1, 90]))
                is_amend = key in model.local.entries or key in model.pending
                origin.pad.write([(key, value, is_amend)])
                model.pending[key] = model.pending.get(key, b"") + value

    def _run(self, command, may_replace_catalog=False):
        world, model, disk = self.world, self.model, self.world.origin.files
        world.traffic = Traffic()
        key = Signer.load(world.origin).card.public_key
        facts = promises.Facts(model, world.roster, key, world.traffic, set(world.lies))
        replaced = self._replaced_catalogs()
        if self.crash_after is not None:
            disk.plan("death", self.crash_after)
        try:
            outcome = Outcome(command())
        except (IcatError, Died) as error:
            outcome = Outcome(error=error)
        if self.crash_after is not None:
            self.crash_after = None
            disk.cut_power(world.chance)
        if may_replace_catalog and self._replaced_catalogs() != replaced:
            self.catalog_was_replaced()
        else:
            self.look_at_catalog()
            assert promises.extends(model.local, facts.local), "The catalog went back."
        model.overhear(world.traffic.tokens)
        self.look_at_peers()
        if isinstance(outcome.error, TamperedError) and not may_replace_catalog:
            cause = facts.cause_for_alarm()
            assert cause, f"A false alarm: {outcome.error}"
            self._log.note("alarms", cause)
        promises.check_signing(facts, may_replace_catalog)
        return outcome, facts

    def _replaced_catalogs(self):
        home = self.world.origin
        return [name for name in home.files.names(home.path) if "replaced" in name]


def _word_for(error):
    if isinstance(error, Died):
        return "crashed"
    if isinstance(error, NotFoundError):
        return "nothing there"
    return {1: "tampered", 3: "inconclusive"}.get(error.exit_code) or repr(error)
