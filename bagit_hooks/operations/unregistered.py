"""The bags that lie in known stores and are not in the catalog."""

from collections.abc import Iterable
from contextlib import suppress

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin


class KnownPlaces:
    """The stores to search for unregistered bags, and the places that are registered.

    A store is known if it is configured, or if a folder search registered a package in it.
    """

    def __init__(self, stores: Stores) -> None:
        self._home = stores.home
        self.roots = {store.path for store in stores.configured if store.path}
        self._places: set[str] = set()

    def add(self, package: Package) -> None:
        """Note a package's places, and the folders in which they were found."""
        self.roots.update(copy.root for copy in package.copies if copy.searched)
        # A withdrawn package that still lies there was registered, and is no news.
        places = package.events if package.is_withdrawn else package.copies
        self._places.update(one.place for one in places if one.place)

    def unregistered(self, roots: Iterable[str] | None = None) -> list[str]:
        """Search the roots, or all known stores, for bags that no package accounts for."""
        known = set(map(_located, self._places))
        found: set[str] = set()
        for root in map(_located, self.roots if roots is None else roots):
            backend = backend_for(root)
            # A store that is away is the audit's to report, for the packages that it should hold.
            with suppress(InconclusiveError, NotFoundError):
                if backend.is_present(self._home, root) is not False:
                    found.update(backend.find(self._home, root, lambda *_: None))
        # A registered bag that has lost its tag files is searched like any folder.
        return sorted(place for place in found - known if known.isdisjoint(_folders_above(place)))


def _located(place: str) -> str:
    return backend_for(place).locate(place)


def _folders_above(place: str) -> list[str]:
    return [place[:at] or "/" for at, character in enumerate(place) if character == "/"]


def unregistered_bags(home: Home, origin: Origin) -> list[str]:
    """The places of the bags in known stores that are not in the catalog.

    Also searches the stores that only the audit log remembers, as is needed after a loss.
    """
    known = KnownPlaces(Stores(home))
    for package in Holdings(origin):
        known.add(package)
    with AuditLog(home, is_optional=True) as audit_log:
        known.roots.update(audit_log.searched_roots())
    return known.unregistered()
