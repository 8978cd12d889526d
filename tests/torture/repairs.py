"""Repairs for the sweep, with the home and both stores on the faulty disk."""

import errno
import os
import stat
import tempfile
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from bagit_hooks.operations import repair
from bagit_hooks.operations.register import find_candidates, register
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.reading.orders import Fetched
from bagit_hooks.stores import settings
from bagit_hooks.stores.backends import local
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from tests.support.bags import make_bag, payload, write_bag
from tests.torture.disk import Disk
from tests.torture.sites import ROOT, copied

BAG = make_bag(payload("letter.txt", "maps/coast.tif", "notes.txt"))
# What each path of the first copy and of the second becomes. None takes it away.
DIFFERENT_DAMAGE = (
    {"data/letter.txt": b"rot", "data/planted": b"planted", "data/notes.txt": None},
    {"data/maps": b"in a folder's way", "data/notes.txt": None, "moved": BAG["data/notes.txt"]},
)
GONE = ({"..": None}, {})
ROTTED_ARCHIVE = ({"": b"rot"}, {})


class StoreDisk(Disk):
    """A disk that also tells files from folders, and may have hard links."""

    has_links = True

    def status(self, path):
        if (node := self._find(path)) is None:
            return None
        mode = (stat.S_IFDIR if hasattr(node, "names") else stat.S_IFREG) | 0o755
        return os.stat_result((mode, id(node), 1, 1, 0, 0, len(getattr(node, "data", "")), 0, 0, 0))

    def open(self, path, **options):
        is_folder = hasattr(self._find(path), "names") and not options
        file = SimpleNamespace(close=lambda: None) if is_folder else super().open(path, **options)
        file.take_access_of = lambda _: None
        return file

    def link(self, source, target):
        if not self.has_links:
            raise OSError(errno.ENOTSUP, "No hard links")
        assert not self.exists(target)
        self._relink("create", (target, self._find(source)))


class Repair:
    """Each file stays its old bytes or the right ones, and no old byte is lost."""

    def __init__(self, bags, damage, container="directory", has_links=True):
        home, self._places = _registered(bags[0].parent, container)
        self.disk = StoreDisk(home.files.copy()._root)
        self.disk.has_links = has_links
        self._home = Home(home.path, self.disk)
        self._right = self._stored(self._places)
        for place, changes in zip(self._places, damage, strict=True):
            for path, data in changes.items():
                target = Path(os.path.normpath(place / path))
                self.disk.restore(target) if data is None else self.disk.put(target, data)
        self._old = self._stored(self._places)
        self._damaged = {str(p) for p, changes in zip(self._places, damage, strict=True) if changes}

    def run(self):
        stores = [settings.Store(str(p), str(p.parents[1]), repair=True) for p in self._places]
        with (
            mock.patch.object(local.BACKEND, "fetch", self._fetch),
            mock.patch.object(local.BACKEND, "is_present", self._is_present),
            # Another process would see neither these patches nor the disk.
            mock.patch.object(local.BACKEND, "is_read_apart", return_value=False),
            mock.patch.object(settings, "load_stores", return_value=stores),
        ):
            plan = repair.make_plan(self._home, ["maps"], who="test")
            return repair.carry_out(self._home, repair.confirm(plan), who="test").exit_code == 0

    def look(self):
        with suppress(IcatError), Origin.open(self._home) as origin:
            origin.verify()

    def check(self, is_acknowledged):
        now = self._stored(self._places)
        for path in {*now, *self._old, *self._right}:
            assert now.get(path) in (self._old.get(path), self._right.get(path)), path
        kept = self._stored(place.parents[1] / ".icat-repair" for place in self._places)
        for path, data in self._old.items():
            aside = [d for p, d in kept.items() if p.name == path.name and "drafts" not in p.parts]
            assert data in (now.get(path), *aside), path
        with Origin.open(copied(self._home)) as origin:
            origin.verify(deep=True)
            events = Holdings(origin).get("maps").events
        if is_acknowledged:
            assert now == self._right
            assert {e.place for e in events if e.kind == "repaired" and e.snapshot} == self._damaged

    def _stored(self, folders):
        return {path: data for one in folders for path, data in self.disk.contents(one).items()}

    def _is_present(self, home, place, or_link=False):
        return self.disk.exists(Path(place))

    @contextmanager
    def _fetch(self, home, place, on_bytes):
        """The readers need real files, so they get what the disk shows now."""
        with tempfile.TemporaryDirectory() as folder:
            shown = Path(folder, "copy")
            for path, data in self.disk.contents(Path(place)).items():
                target = shown / path.relative_to(place)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(data)
            yield Fetched(shown)


@cache
def _registered(folder, container):
    """A home that knows two real copies, and the same copies at the same paths on its disk."""
    home = Home(ROOT / "home", Disk())
    stores = [folder.resolve() / f"{name}-{container}" for name in ("vault", "mirror")]
    places = [write_bag(store, "shelf/maps", BAG, container) for store in stores]
    for store, place in zip(stores, places, strict=True):
        register(home, find_candidates(home, [place]), who="test")
        (store / "label").write_text("Shows that the store is mounted.")
        for path in filter(Path.is_file, store.rglob("*")):
            home.files.ensure_folder(path.parent)
            home.files.put(path, path.read_bytes())
    return home, places


REPAIRS = {
    "repair": lambda bags: Repair(bags, DIFFERENT_DAMAGE),
    "repair-without-links": lambda bags: Repair(bags, DIFFERENT_DAMAGE, has_links=False),
    "repair-gone": lambda bags: Repair(bags, GONE),
    "repair-archive": lambda bags: Repair(bags, ROTTED_ARCHIVE, "tar.gz"),
}
