"""What a thief can do with the home, the signing key and the bucket's write credentials.

He cannot change the configuration, or remove an object whose lock is in force.
"""

from icat_plugin.base.times import DAY, MINUTE
from icat_plugin.buckets import known, layout
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import replace_key
from icat_plugin.treappad.format.records import LossNote
from tests.support.buckets import ADDRESS, LOCK, open_pad
from tests.support.pads import append_forgery
from tests.torture.sites import copied


class Thief:
    def __init__(self, story):
        self._story, self._site, self._chance = story, story.site, story.site.chance

    def rolls_back(self):
        self._site.put_back(self._chance.choice(self._story.backups))

    def deletes_the_home(self):
        self._site.put_back()

    def appends(self):
        self._tamper(self._site.home)

    def signs_in_the_home(self):
        self._tamper(self._site.home)
        self._sign(self._site.home)

    def signs_a_copy(self):
        """It becomes a backup, so that he can later put it in the home."""
        copy = copied(self._chance.choice(self._story.backups))
        for _ in range(self._chance.choice([1, 1, 3])):
            self._tamper(copy)
        self._sign(copy)
        self._story.backups.append(copy)

    def swaps_the_key(self):
        home = self._site.home
        if self._story.catalog_in(home):
            replace_key(home, self._chance.randbytes)
            self._site.steal(signer=Signer.load(home))

    def vandalises(self):
        self._site.store.vandalise()

    def sweeps(self):
        self._site.store.sweep()

    def buries_an_object(self):
        store = self._site.store
        if names := store.names(self._chance.choice("st")):
            name = self._chance.choice(names)
            sound = next(one.data for version, one in store.objects.items() if version.name == name)
            for _ in range(self._chance.choice([1, 2, 20])):
                cut = self._chance.randint(0, len(sound))
                store.plant(name, sound[:cut] + self._chance.randbytes(1) + sound[cut + 1 :], 0)

    def plants_junk(self):
        start = layout.before_tokens_of(self._site.bucket.series, self._chance.randrange(12))
        parts = (self._chance.randbytes(size).hex() for size in (32, 64))
        self._site.store.plant(self._chance.choice([start, "-".join([start, *parts])]))

    def plants_good_news(self):
        site, number = self._site, self._chance.randrange(12)
        until = site.now + LOCK
        state = known.BucketState(ADDRESS, site.bucket.series, site.now, *(number, until) * 2)
        known.change_state(site.home, site.bucket, lambda _: state)

    def _tamper(self, home):
        if not (parent := self._story.catalog_in(home)):
            return
        kind, base = self._chance.choice(["growth", "growth", "forgery", "loss"]), None
        changes = {self._chance.randbytes(4).hex().encode(): b"planted"}
        planted = [(key, value, False) for key, value in changes.items()]
        with open_pad(home) as pad:
            if pad.pending:
                return
            if kind == "forgery" and parent.entries:
                append_forgery(pad, planted)
            elif kind == "loss":
                base, changes = self._chance.choice(parent.live), {}
                pad.seal(self._site.now, [LossNote(base.number)])
            else:
                kind = "growth"
                pad.write(planted)
                pad.seal(self._site.now)
            self._story.model.add(pad.token, parent, changes, kind, base, is_intruders=True)

    def _sign(self, home):
        if snapshot := self._story.catalog_in(home):
            is_elsewhere = self._chance.random() < 0.1
            self._site.steal(
                home,
                snapshots=self._chance.random() < 0.6,
                lock_seconds=self._chance.choice([None, None, 0, MINUTE, 30 * DAY]),
                series="0" * 16 if is_elsewhere else None,
            )
            if not is_elsewhere:
                self._story.model.stolen.append(snapshot)


DEEDS = [deed for name, deed in vars(Thief).items() if callable(deed) and name[0] != "_"]
