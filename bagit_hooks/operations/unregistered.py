"""The bags that lie in known stores and are not in the catalog."""

from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from functools import partial

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.keys import normal_form
from bagit_hooks.packages.package import Package
from bagit_hooks.reading.orders import OnBytes
from bagit_hooks.stores.apart import ReaderLostError
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.looking import ask_store
from bagit_hooks.stores.settings import Store, Stores
from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin


class KnownPlaces:
    """The stores to search for unregistered bags, and the places that are registered.

    A store is known if it is configured, or if a folder search registered a package in it.
    """

    def __init__(self, stores: Stores) -> None:
        self._home, self._stores = stores.home, stores
        self.warnings: list[str] = []
        self.roots = {store.path for store in stores.configured if store.path}
        self._places: set[str] = set()

    def add(self, package: Package) -> None:
        """Note a package's places, and the folders in which they were found."""
        self.roots.update(copy.root for copy in package.copies if copy.searched)
        # A withdrawn package that still lies there was registered, and is no news.
        places = package.events if package.is_withdrawn else package.copies
        self._places.update(one.place for one in places if one.place)

    def unregistered(
        self,
        roots: Iterable[str] | None = None,
        stalled: Container[str] = (),
        while_waiting: Callable[[], object] = lambda: None,
    ) -> list[str]:
        """Search the roots, or all known stores, for bags that no package accounts for.

        The lanes that have `stalled` are left out, and so is the rest of one that stalls now.
        """
        lanes: dict[str, tuple[Store, list[str]]] = {}
        for root in sorted(self.roots if roots is None else roots):
            lane = self._stores.lane_of(self._stores.of(root, root))
            if lane.name not in stalled:
                lanes.setdefault(lane.name, (lane, []))[1].append(root)
        found: set[str] = set()
        for lane, own in lanes.values():
            search = partial(_search, self._home, own, self._places)
            try:
                found.update(ask_store(self._home, lane, search, while_waiting=while_waiting))
            except ReaderLostError as error:
                self.warnings.append(f"{lane.name} was not searched for new bags. {error}")
        return sorted(found)


def _search(home: Home, roots: list[str], places: set[str], on_bytes: OnBytes) -> Iterator[str]:
    # Only those under the roots, since locating one may touch its store.
    tops = tuple(map(normal_form, roots))
    known = places | {_located(one) for one in places if normal_form(one).startswith(tops)}

    def is_known(place: str) -> bool:
        on_bytes(0)
        return place in known

    for root in map(_located, roots):
        backend = backend_for(root)
        # A store that is away is the audit's to report, for the packages that it should hold.
        with suppress(InconclusiveError, NotFoundError):
            if backend.is_present(home, root) is not False:
                for place in backend.find_others(home, root, lambda *_: None, is_known):
                    # A registered bag that has lost its tag files is searched like any folder.
                    if known.isdisjoint(_folders_above(place)):
                        yield place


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
