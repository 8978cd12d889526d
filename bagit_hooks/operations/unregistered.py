"""The bags that lie in known stores and are not in the catalog. What is found is kept."""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.keys import normal_form
from bagit_hooks.packages.package import Package
from bagit_hooks.reading.orders import OnBytes
from bagit_hooks.reading.results import decode_path, encode_path
from bagit_hooks.stores.apart import ReaderLostError
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.looking import ask_store
from bagit_hooks.stores.settings import Store, Stores
from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.concerns import Notes, load_notes, save_notes
from icat_plugin.origin import Origin

DROPPED = "dropped"
_UNREGISTERED = "unregistered"
_MOST_KEPT = 200


class _Places(Notes, frozen=True):
    """Some of the places under each name, and their number. JSON cannot hold every name as text."""

    places: tuple[tuple[bytes, tuple[bytes, ...], int], ...] = ()


class Unregistered(NamedTuple):
    """How many bags in one store are not registered, and the places of the first of them."""

    store: Store
    places: list[str]
    bags: int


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
            if lane.name not in stalled and not self._stores.is_offline(root, root):
                lanes.setdefault(lane.name, (lane, []))[1].append(root)
        found: dict[str, list[str]] = {}
        for lane, own in lanes.values():
            search = partial(_search, self._home, own, self._places)
            try:
                found.update(ask_store(self._home, lane, search, while_waiting=while_waiting))
            except ReaderLostError as error:
                self.warnings.append(f"{lane.name} was not searched for new bags. {error}")
        _keep(self._home, _UNREGISTERED, found)
        return sorted({place for places in found.values() for place in places})


def _search(
    home: Home, roots: list[str], places: set[str], on_bytes: OnBytes
) -> Iterator[tuple[str, list[str]]]:
    """Each root that could be searched, with its unregistered bags."""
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
                found = backend.find_others(home, root, lambda *_: None, is_known)
                # A registered bag that has lost its tag files is searched like any folder.
                yield root, sorted(one for one in found if known.isdisjoint(_folders_above(one)))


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


def still_unregistered(origin: Origin) -> tuple[list[str], int]:
    """Some of the bags that searches found and nobody has registered since, and their number."""
    stores = unregistered_by_store(origin)
    return sorted(place for one in stores for place in one.places), sum(one.bags for one in stores)


def unregistered_by_store(origin: Origin) -> list[Unregistered]:
    """The same, for each store that has any."""
    holdings, stores = Holdings(origin), Stores(origin.home)
    places, unlisted = dict[Store, set[str]](), Counter[Store]()
    for key, listed, count in load_notes(origin.home, _UNREGISTERED, _Places).places:
        root = decode_path(key)
        left = [place for place in map(decode_path, listed) if not holdings.at_place(place)]
        for place in left:
            places.setdefault(stores.of(place, root), set()).add(place)
        # With none of the listed left, the store was registered, and the next audit looks again.
        if left:
            unlisted[stores.of(left[-1], root)] += count - len(listed)
    return [Unregistered(one, sorted(at), len(at) + unlisted[one]) for one, at in places.items()]


def keep_dropped(origin: Origin, known_before: Mapping[str, list[str]]) -> list[str]:
    """Of these ids and places, keep the packages that the catalog now lacks. Returns their ids."""
    holdings = Holdings(origin)
    dropped = {name: places for name, places in known_before.items() if not holdings.find(name)}
    _keep(origin.home, DROPPED, {name: places for name, places in dropped.items() if places})
    return sorted(dropped)


def still_dropped(origin: Origin) -> dict[str, list[str]]:
    """The id and places of each package that a recovery dropped, and that is not back."""
    holdings, dropped, back = Holdings(origin), {}, dict[str, list[str]]()
    for key, listed, _ in load_notes(origin.home, DROPPED, _Places).places:
        name, places = decode_path(key), list(map(decode_path, listed))
        if holdings.find(name) or any(map(holdings.at_place, places)):
            back[name] = []
        else:
            dropped[name] = places
    _keep(origin.home, DROPPED, back)
    return dropped


def _keep(home: Home, notes: str, found: Mapping[str, list[str]]) -> None:
    """Replace what is kept under these names, and leave the others."""
    before = load_notes(home, notes, _Places)
    others = [row for row in before.places if decode_path(row[0]) not in found]
    fresh = [
        (encode_path(name), tuple(map(encode_path, places[:_MOST_KEPT])), len(places))
        for name, places in found.items()
        if places
    ]
    if (after := _Places(tuple(sorted([*others, *fresh])))) != before:
        save_notes(home, notes, after)
