"""One seed's run with a locked bucket: a thief's storm, a calm, and then the machine is lost.

The promises:

- No verify, seal or recovery passes a catalog that lacks a snapshot which a seal reported as
  held, while that lock lasts. None passes a forgery, or a loss that nobody agreed to.
- The site signs no such catalog either.
- Every alarm has a cause, and without one an undisturbed seal succeeds.
- A failed recovery changes nothing, and one that meets no fork or expired lock succeeds.
- Once an administrator has done what the messages say, the bucket and a card restore everything.
"""

from contextlib import suppress

from icat_plugin import pin
from icat_plugin.base.errors import IcatError, InconclusiveError, NotFoundError, TamperedError
from icat_plugin.base.times import DAY, HOUR
from icat_plugin.bucket_enrolment import extend_locks, remove_bucket
from icat_plugin.buckets import layout
from icat_plugin.buckets.settings import Location
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.site import replace_key, set_up_site
from icat_plugin.pinning import set_pin
from icat_plugin.recovery.from_bucket import BucketChoice
from icat_plugin.treappad.format.records import LossNote
from tests.support.buckets import ADDRESS, LOCK, LoneSite, be_away, open_pad
from tests.torture.disk import Died
from tests.torture.limits import time_limit
from tests.torture.simulation.bucket_thief import DEEDS, Thief
from tests.torture.simulation.log import Log
from tests.torture.simulation.model import Model
from tests.torture.sites import values


class BucketStory:
    def __init__(self, seed, trace=None):
        self.log, self.model = Log(trace), Model()
        self.site = LoneSite(None, seed, partitions=3 if seed % 4 == 2 else 1)
        self._chance = self.site.chance
        self._role = self._chance.choice(["preserver"] * 4 + ["verifier"])
        self._fault_rate, self._is_disturbed = 0, False
        # What seals have reported as held, with the end of each lock, and all that was signed.
        self._promised, self._signed = [], []

    def play(self):
        site, chance = self.site, self._chance
        with time_limit(30):
            pin._replayed.clear()
            site.add(self._role)
            self._enrolled()
            site.store.disturb = self._disturb
            site.store.arrange = lambda listing: chance.sample(listing * 2, len(listing) * 2)
            for _ in range(chance.randint(0, 2)):
                self._seal()
            for _ in range(chance.choice([1, 1, 2])):
                self._storm()
                self._calm()
            self._drill()

    def catalog_in(self, home):
        """The newest snapshot in a home, or None if it has no catalog."""
        if not home.files.exists(home.catalog):
            return None
        with open_pad(home) as pad:
            return self._learn(pad, pad.token.number)

    def _storm(self):
        chance, thief = self._chance, Thief(self)
        deeds = chance.sample(DEEDS, chance.randint(2, 5))
        self._fault_rate = chance.choice([0, 0, 0.02, 0.1])
        commands = [self._seal, self._verify, self._recover, self._pin, self._extend]
        is_alarmed = False
        for _ in range(chance.randint(3, 8)):
            if chance.random() < 0.25:
                self.site.now += chance.choice([HOUR, 20 * DAY, 60 * DAY])
                self.log.note("events", "time passes", self.site.now)
            if chance.random() < 0.5:
                self.site.restart()
                pin._replayed.clear()
            for deed in chance.choices(deeds, k=chance.choice([0, 1, 1, 2])):
                deed(thief)
                self.log.note("thief", deed.__name__, self.catalog_in(self.site.home))
            [command] = chance.choices(commands, [2, 2, 6, 1, 0] if is_alarmed else [9, 5, 1, 1, 1])
            is_alarmed = not command()

    def _calm(self):
        """The administrator has a token and a backup of the last seal that was reported as held."""
        site, self._fault_rate = self.site, 0
        if not self._recover(accept_loss=True, token=self._true.token) or (
            self.catalog_in(site.home) is not self._true
        ):
            assert self._role == "verifier" or not self._are_locks_in_force(), (
                "It had all it needs."
            )
            self.log.note("administrators", "restore a backup")
            site.put_back(self._true_backup)
        set_up_site(site.home, "origin", random=self._chance.randbytes)
        replace_key(site.home, self._chance.randbytes)
        stale = pin.load_pin(site.home)
        if stale and not self._true.extends(self.model.snapshot(stale.token)):
            self.log.note("administrators", "replace the pin")
            remove_bucket(site.home, ADDRESS)
            set_pin(site.home, lambda given_up: None, environment=site.environment)
        site.add(self._role, is_replacing=True)
        self._enrolled()
        assert self._seal()
        found = self._verify(deep=True)
        assert all("lies in the home" in w or "declared lost" in w for w in found.warnings), found
        self.log.note("storms", "set right")

    def _drill(self):
        site, true = self.site, self._true
        if self._role == "preserver":
            site.store.vandalise()
            site.home = site.new_home()
            choice = BucketChoice(Location(ADDRESS), site.signer.card)
            assert site.recover(accept_loss=True, choice=choice).token == true.token
            assert site.entries() == true.entries
            self.log.note("drills", "recovered from a card alone")

    def _enrolled(self):
        site = self.site
        site.signer, self.model.stolen = Signer.load(site.home), []
        self._promised, self._signed, self.backups = [], [], []
        self._note_held(site.now + LOCK)
        self._signed.append(self._true)
        # Snapshots that were there before may have as little as a quarter of their lock left.
        self._restorable_until = site.now + LOCK / 4

    def _note_held(self, until):
        self._true, self._true_backup = self.catalog_in(self.site.home), self.site.backup()
        self._promised.append((self._true, until))
        self.backups.append(self._true_backup)

    def _seal(self):
        keys = [self._chance.randbytes(4) for _ in range(self._chance.choice([0, 1, 1, 2]))]
        has_key = self._has_enrolled_key()
        sealing = self._run("seal", lambda: self.site.seal(*keys))
        if sealing and sealing.inconclusive:
            assert self._is_disturbed or not has_key, f"Nothing kept it from succeeding: {sealing}"
        elif sealing:
            self._check_passed(self.catalog_in(self.site.home))
            [held] = sealing.buckets
            assert held.until >= self.site.now + LOCK / 2, "It reported a weak lock as held."
            self._note_held(held.until)
        return sealing

    def _verify(self, deep=None):
        deep = self._chance.random() < 0.25 if deep is None else deep
        found = self._run("verify", lambda: self.site.verify(deep))
        if found and found.result == "ok":
            local = self.catalog_in(self.site.home)
            self._check_passed(local)
            assert not deep or all(map(local.extends, self._in_bucket())), "A fork passed."
            assert any(map(local.extends, self._in_bucket(is_locked=True))), "Nothing is locked."
        return found

    def _recover(self, accept_loss=None, token=None):
        site, home = self.site, self.site.home
        accept_loss = self._chance.random() < 0.4 if accept_loss is None else accept_loss
        before, choice = self.catalog_in(home), token and BucketChoice(token=token)
        must_succeed = (
            self._role == "preserver" and not self.model.stolen and self._are_locks_in_force()
        )
        recovery = self._run(
            "recover", lambda: site.recover(accept_loss=accept_loss, choice=choice)
        )
        local = self.catalog_in(home)
        if recovery:
            assert recovery.token == local.token
            assert accept_loss or not recovery.loss
            self._check_passed(local, is_chosen=bool(token))
        elif not self._has_crashed:
            assert local is before, "A failed recovery changed the catalog."
            assert self._is_disturbed or not must_succeed, "It had all that it needs, and failed."
        return recovery

    def _pin(self):
        home, environment = self.site.home, self.site.environment
        if pinned := self._run("pin", lambda: set_pin(home, environment=environment)):
            self._check_passed(self.catalog_in(home))
        return pinned

    def _extend(self):
        site = self.site
        return self._run(
            "extend", lambda: extend_locks(site.home, site.bucket, environment=site.environment)
        )

    def _run(self, name, command):
        site, result, error = self.site, None, None
        before, self._is_disturbed = set(site.store.objects), False
        may_crash = self._fault_rate and self._chance.random() < 0.15
        if may_crash:
            site.home.files.plan("death", self._chance.randrange(60))
        try:
            result = command()
        except (IcatError, Died) as raised:
            error = raised
        self._has_crashed = isinstance(error, Died)
        if may_crash:
            site.home.files.cut_power(self._chance)
            site.restart()
            with suppress(IcatError):
                site.open().close()  # This finishes a swap that was cut short.
        local = self.catalog_in(site.home)
        self.log.note(name, _word_for(result, error), local, error or "")
        for version in [one for one in site.store.objects if one not in before]:
            if signed := layout.parse_token_name(version.name, site.signer.card):
                self._signed.append(self.model.snapshot(signed.token))
                self._check_passed(self._signed[-1])
        if isinstance(error, TamperedError) and name != "recover":
            assert self._cause_for_alarm(local), f"A false alarm: {error}"
        elif error and not self._has_crashed:
            is_unnamed = isinstance(error, NotFoundError) and not self._has_enrolled_key()
            assert is_unnamed or name == "recover" or isinstance(error, InconclusiveError), error
        return result

    def _check_passed(self, snapshot, is_chosen=False):
        for held, until in self._promised:
            assert snapshot.extends(held) or until <= self.site.now or is_chosen, (
                f"A rollback of {held} passed."
            )
        assert not snapshot.forgeries, "A forgery passed."
        agreed = load_roster(self.site.home).losses
        assert not snapshot.losses_beyond(agreed), "A loss passed that nobody agreed to."

    def _cause_for_alarm(self, local):
        pinned = pin.load_pin(self.site.home)
        pinned = pinned and self.model.snapshot(pinned.token)
        return (
            local is None
            or not all(map(local.extends, [*self._signed, *self.model.stolen]))
            or (pinned and pinned not in local.live)
            or local.forgeries
            or local.losses_beyond(load_roster(self.site.home).losses)
        )

    def _in_bucket(self, is_locked=False):
        """The snapshots that the enrolled key has signed, and whose tokens are still there."""
        site = self.site
        folder = layout.series_folder(site.bucket.series)
        names = [
            version.name
            for version, one in site.store.objects.items()
            if version.name.startswith(folder) and (one.until > site.now or not is_locked)
        ]
        known = {*self._signed, *self.model.stolen}
        signed = {snapshot: site.token_name(snapshot.token) for snapshot in known}
        return [snapshot for snapshot, name in signed.items() if name in names]

    def _are_locks_in_force(self):
        return self.site.now < self._restorable_until and not self.model.stolen

    def _has_enrolled_key(self):
        with suppress(IcatError):
            return Signer.load(self.site.home).card == self.site.signer.card
        return False

    def _disturb(self, request):
        if self._chance.random() < self._fault_rate / (8 if request == "next" else 1):
            self._is_disturbed = True
            self.log.note("bucket fails at", request)
            be_away(request)

    def _learn(self, pad, number):
        """A snapshot that the thief did not make must keep all that was there."""
        token = pad.history.token(number)
        if token in self.model.snapshots:
            return self.model.snapshots[token]
        if not number:
            return self.model.add(token, None, {})
        parent, record = self._learn(pad, number - 1), pad.history.record(number)
        if any(isinstance(note, LossNote) for note in record.notes):
            return self.model.add(token, parent, {}, "loss", parent.history[record.base])
        entries = values(pad.tree(number).scan())
        assert parent.entries.items() <= entries.items()
        return self.model.add(token, parent, dict(entries.items() - parent.entries.items()))


def _word_for(result, error):
    if isinstance(error, Died):
        return "crashed"
    if error:
        return {1: "tampered", 2: "refused", 3: "inconclusive"}[error.exit_code]
    if getattr(result, "inconclusive", False):
        return "inconclusive"
    return "with a loss" if getattr(result, "loss", None) else getattr(result, "result", "ok")
