"""A locked bucket in memory, and a site that has one. Real locks are tested on SeaweedFS."""

import random
from contextlib import closing
from dataclasses import dataclass, replace

from icat_plugin.base.home import Home
from icat_plugin.base.s3 import Failure, S3Error
from icat_plugin.base.times import DAY
from icat_plugin.bucket_enrolment import add_bucket
from icat_plugin.buckets import layout
from icat_plugin.buckets.contents import Contents
from icat_plugin.buckets.settings import Location, load_buckets
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import set_up_site
from icat_plugin.peers.protocol.environment import Environment, ObjectVersion
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.recovery import restore
from icat_plugin.treappad import Pad
from tests.support.pads import TIME
from tests.torture.disk import Disk
from tests.torture.sites import ROOT, copied, values

ADDRESS = "s3://vault/icat"
LOCK = 100 * DAY


@dataclass
class Stored:
    data: bytes
    until: float


class MemoryBucket:
    """`disturb(request)` is called before each request and each listed entry, and may raise.

    It is called again, as "put done", once an object is stored.
    """

    parallel = 1

    def __init__(self, clock):
        self.clock, self.objects, self._made = clock, {}, 0
        self.lock_seconds, self.is_enforced = LOCK, True
        self.disturb = lambda request: None
        self.arrange = lambda listing: listing

    def versions(self, start, after=""):
        self.disturb("list")
        found = [one for one in self.objects if one.name.startswith(start) and one.name > after]
        for version in self.arrange(sorted(found, key=lambda one: (one.name, -int(one.id)))):
            self.disturb("next")
            yield version

    def put(self, name, body):
        self.disturb("put")
        body.seek(0)
        version = self.plant(name, body.read())
        self.disturb("put done")
        return version

    def read(self, version):
        self.disturb("get")
        data = self.objects[version].data
        yield from (data[at : at + 200] for at in range(0, len(data), 200))

    def locked_until(self, version):
        self.disturb("get lock")
        return self.objects[version].until if version in self.objects else 0

    def lock(self, version, until):
        self.disturb("put lock")
        if until < self.objects[version].until and self.is_enforced:
            raise refusal()
        self.objects[version].until = until

    def hide(self, name):
        return self._add(name, Stored(b"", 0), is_marker=True)

    def delete(self, version):
        if self.objects[version].until > self.clock() and self.is_enforced:
            raise refusal()
        del self.objects[version]

    def plant(self, name, data=b"", lock_seconds=None):
        """A put with a lock of the writer's own choice."""
        seconds = self.lock_seconds if lock_seconds is None else lock_seconds
        return self._add(name, Stored(data, seconds and self.clock() + seconds))

    def vandalise(self):
        """All that can be done to every object: delete it, overwrite it and hide it."""
        self.sweep()
        for name in sorted({version.name for version in self.objects}):
            self.plant(name, b"overwritten", 0)
            self.hide(name)

    def sweep(self):
        """Delete whatever is not locked."""
        self.objects = {v: one for v, one in self.objects.items() if one.until > self.clock()}

    def names(self, start):
        return sorted(v.name for v in self.objects if v.name.startswith(start) and not v.is_marker)

    def _add(self, name, stored, is_marker=False):
        self._made += 1
        version = ObjectVersion(name, str(self._made), is_marker)
        self.objects[version] = stored
        return version


def refusal():
    return S3Error("The bucket", Failure.REFUSED, "the server answered HTTP 403", status=403)


def be_away(request):
    raise S3Error("The bucket", Failure.AWAY, "no connection could be made")


def open_pad(home):
    return closing(Pad(home.files, home.catalog))


def store_as_thief(store, bucket, signer, pad, *, snapshots=True, lock_seconds=None, series=None):
    """Put a catalog's newest token in a bucket with no check, and perhaps its snapshots too."""
    if snapshots:
        contents, void = Contents(bucket, store, pad, None), pad.history.void_ranges()
        held = set(store.names("s/"))
        for number in range(pad.token.number + 1):
            if layout.snapshot_name(pad.history.token(number)) not in held:
                name, body = contents._object(number, void)
                with body:
                    body.seek(0)
                    store.plant(name, body.read(), lock_seconds)
    name = layout.token_name(series or bucket.series, sign_token(signer, pad.token))
    return store.plant(name, b"", lock_seconds)


class LoneSite:
    """A site on a disk in memory, with a bucket and no peer. Its files `icat.*` are trusted."""

    def __init__(self, role="preserver", seed=0, partitions=None):
        self.now, self.chance = float(TIME), random.Random(seed)
        self.store = MemoryBucket(lambda: self.now)
        self.environment = Environment(
            lambda: self.now, self.chance.randbytes, None, lambda address: self.store
        )
        self.home = self.new_home()
        set_up_site(self.home, "origin", partitions=partitions, random=self.environment.random)
        self.signer = Signer.load(self.home)
        if role:
            self.add(role)

    @property
    def bucket(self):
        return load_buckets(self.home)[0]

    def new_home(self):
        return Home(ROOT / "origin", Disk())

    def restart(self):
        self.environment = replace(self.environment, remembered={})

    def add(self, role="preserver", **options):
        self.approved = []
        location, approve = Location(ADDRESS), self.approved.extend
        return add_bucket(
            self.home, location, role, approve, environment=self.environment, **options
        )

    def open(self):
        return Origin.open(self.home, self.environment)

    def seal(self, *keys):
        with self.open() as origin:
            origin.write([(key, key.upper(), False) for key in keys])
            return origin.seal()

    def verify(self, deep=False):
        with self.open() as origin:
            return origin.verify(deep)

    def recover(self, **options):
        return restore.recover(self.home, environment=self.environment, **options)

    def entries(self):
        with self.open() as origin:
            return values(origin.pad.tree().scan())

    def backup(self):
        return copied(self.home)

    def put_back(self, backup=None):
        """Replace all of the home but the configuration. With no backup it is just deleted."""
        files, path = self.home.files, self.home.path
        for name in {*files.names(path), *(backup.files.names(path) if backup else ())}:
            if not name.startswith("icat."):
                files.restore(path / name, backup and backup.files)

    def seal_unchecked(self, *keys, home=None):
        """What an intruder does: append a snapshot, asking nobody."""
        with open_pad(home or self.home) as pad:
            pad.write([(key, b"planted", False) for key in keys])
            return pad.seal(self.now)

    def steal(self, home=None, signer=None, **options):
        with open_pad(home or self.home) as pad:
            return store_as_thief(self.store, self.bucket, signer or self.signer, pad, **options)

    def token_name(self, token):
        return layout.token_name(self.bucket.series, sign_token(self.signer, token))
