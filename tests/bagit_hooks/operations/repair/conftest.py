import os

import pytest

from tests.support.bags import make_bag, payload, write_bag

BAG = make_bag(payload("letter.txt", "maps/coast.tif", "maps/hills.tif"))


def contents(folder):
    """Every name under a folder: a file's bytes, a link's target, or None for a folder."""
    found = {}
    for parent, folders, files in os.walk(folder):
        for name in (*folders, *files):
            path = folder / os.path.relpath(parent, folder) / name
            is_file = name in files and path.is_file()
            state = os.readlink(path) if path.is_symlink() else is_file and path.read_bytes()
            found[str(path.relative_to(folder))] = None if state is False else state
    return found


def files_in(folder):
    return {path: data for path, data in contents(folder).items() if data is not None}


class Site:
    """Three stores, each with a package of its own so that it shows itself mounted."""

    def __init__(self, folder, icat, configure):
        self.folder, self.icat, self._configure = folder, icat, configure
        self.stores = [folder / name for name in ("vault", "mirror", "annex")]
        self.allow(*self.stores)
        icat("register", *(self._filler(store) for store in self.stores))

    def _filler(self, store):
        return write_bag(store, f"in-{store.name}", make_bag(payload(store.name)))

    def allow(self, *stores, more=""):
        tables = (
            f'[[stores]]\nname = "{one.name}"\npath = "{one}"\n'
            + "repair = true\n" * (one in stores)
            for one in self.stores
        )
        self._configure("".join(tables) + more)

    def add(self, *containers, tree=BAG, name="maps"):
        pairs = zip(self.stores, containers or ("directory", "directory"), strict=False)
        copies = [write_bag(store, name, tree, container) for store, container in pairs]
        for copy in copies:
            self.icat("register", copy, "--id", "maps")
        return copies

    def repair(self, *arguments, code=0):
        output = self.icat("repair", *(arguments or ("maps", "--yes")), code=code)
        return {package["place"]: package for package in output["packages"]}

    def refused(self, place, words, *arguments, code=1):
        """Repair must refuse this copy, and change nothing in or beside the stores."""
        before = contents(self.folder)
        entry = self.repair(*arguments, code=code)[str(place)]
        assert entry["result"] == "refused"
        assert words in " ".join(entry["errors"])
        assert contents(self.folder) == before
        return entry

    def events(self):
        return [event["kind"] for event in self.icat("history", "maps")["events"]]


@pytest.fixture
def site(tmp_path, icat, configure):
    return Site(tmp_path / "disks", icat, configure)
