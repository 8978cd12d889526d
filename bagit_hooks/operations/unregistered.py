"""The bags that lie in known stores and are not in the catalog."""

import os
from collections.abc import Iterable
from pathlib import Path

from bagit_hooks import reading as bags
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.reading.paths import is_path, locate
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin


class KnownPlaces:
    """A store is known if it is configured, or if a folder search registered a package in it."""

    def __init__(self, stores: Stores) -> None:
        self.roots = {str(store.path) for store in stores.configured if store.path}
        self._places: set[str] = set()

    def add(self, package: Package) -> None:
        self.roots.update(copy.root for copy in package.copies if copy.searched)
        # A withdrawn package that still lies there was registered, and is no news.
        places = package.events if package.is_withdrawn else package.copies
        self._places.update(one.place for one in places if one.place and is_path(one.place))

    def unregistered(self, roots: Iterable[str] | None = None) -> list[str]:
        known = set(map(locate, self._places))
        found: set[str] = set()
        for root in map(locate, self.roots if roots is None else roots):
            if os.path.isdir(root):
                found.update(map(str, bags.find_bags(Path(root), on_unreadable=lambda *_: None)))
        # A registered bag that has lost its tag files is searched like any folder.
        strangers = (Path(place) for place in found - known)
        return sorted(str(path) for path in strangers if known.isdisjoint(map(str, path.parents)))


def unregistered_bags(home: Home, origin: Origin) -> list[str]:
    """Also searches the stores that only the ledger remembers, as is needed after a loss."""
    known = KnownPlaces(Stores(home))
    for package in Holdings(origin):
        known.add(package)
    with AuditLog(home, is_optional=True) as audit_log:
        known.roots.update(audit_log.searched_roots())
    return known.unregistered()
