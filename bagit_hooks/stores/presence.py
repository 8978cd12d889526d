"""What is there now: whether a store or a volume is mounted, and whether two copies are apart.

ICAT writes no label on a volume, so it knows one by the packages that the catalog expects there.
"""

import os
from collections.abc import Iterable
from contextlib import suppress

from bagit_hooks.causes import Cause, because
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Copy
from bagit_hooks.packages.volumes import on_volume, split_volume
from bagit_hooks.stores.apart import Caller, ReaderLostError
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home

_PATIENCE_SECONDS = 10


class Presence:
    """Answers for one operation. It remembers what it has seen, and looks again if that goes."""

    def __init__(self, holdings: Holdings, stores: Stores) -> None:
        self._holdings, self._stores, self._home = holdings, stores, stores.home
        # For each store, a package that showed it to be mounted, or None if there was none.
        self._signs_of_life: dict[str, str | None] = {}
        # For each volume's root, places whose presence showed it to be the one that is mounted.
        self._signs_of_volume: dict[str, list[str]] = {}
        self._absent_volumes: dict[str, Cause] = {}
        self._silent_stores: set[str] = set()
        self._callers = {True: Caller(self._home), False: Caller(self._home, in_thread=True)}

    def why_unreachable(self, copy: Copy) -> Cause | None:
        """Why a copy that seems gone may only be out of reach. None if it is really gone."""
        root = self._stores.of(copy.place, copy.root).path
        if root is None:
            return None
        if cause := backend_for(copy.place).why_unreachable(self._home, copy.place, root):
            return cause
        if split_volume(copy.place)[0]:
            return self.why_not_mounted(copy)
        is_bare = self._is_bare(root) or self._looks_unmounted(copy, root)
        return because("store-empty", root=root) if is_bare else None

    def why_not_mounted(self, copy: Copy) -> Cause | None:
        """Why what is mounted is not taken for the copy's volume. None if it has no label.

        A volume that holds no registered copy yet is taken on trust.
        """
        label = split_volume(copy.place)[0]
        folder = label and self._stores.of(copy.place, copy.root).path
        if not folder:
            return None
        root = on_volume(label, folder)
        signs = self._signs_of_volume.get(root)
        is_known = root in self._absent_volumes or (signs and all(map(self._may_be_there, signs)))
        if not is_known and (cause := self._why_not_volume(label, folder)):
            self._absent_volumes[root] = cause
        return self._absent_volumes.get(root)

    def note_other_volume(self, copy: Copy, other: str) -> Cause:
        """Remember that a package showed the volume `other` where the copy's should be."""
        label = split_volume(copy.place)[0]
        folder = self._stores.of(copy.place, copy.root).path or ""
        cause = because("other-volume", volume=label, other=other, root=folder)
        return self._absent_volumes.setdefault(on_volume(label, folder), cause)

    def is_absent(self, copy: Copy) -> bool:
        """Whether it is known that nothing is at the copy's place, for whatever reason."""
        return self._answers(copy) and not self._may_be_there(copy.place)

    def is_gone(self, copy: Copy) -> bool:
        """Whether a copy has left storage that is mounted. An empty folder may be a mount point."""
        backend, folder = backend_for(copy.place), os.path.dirname(copy.place)
        if backend.is_present(self._home, copy.place, or_link=True) is not False:
            return False
        while folder != os.path.dirname(folder) and not self._may_be_there(folder):
            folder = os.path.dirname(folder)
        root = self._stores.of(copy.place, copy.root).path or ""
        is_away = backend.why_unreachable(self._home, copy.place, root)
        return not (
            is_away or self._may_be_there(copy.place) or self._looks_unmounted(copy, folder)
        )

    def _why_not_volume(self, label: str, folder: str) -> Cause | None:
        """Another volume is the likelier one if it explains all that is there, and fits better."""
        expected = self._paths_on(label, folder)
        present = set(filter(self._may_be_there, expected))
        if expected and not present:
            return because("volume-absent", volume=label, root=folder)
        telling = sorted(present)[:1]
        for other in self.labels_with(telling[0]) - {label} if telling else ():
            theirs = self._paths_on(other, folder)
            found = set(filter(self._may_be_there, theirs))
            misfits = len(expected - present) + len(found - expected)
            if present <= theirs and len(theirs - found) < misfits:
                return because("other-volume", volume=label, other=other, root=folder)
            telling += sorted(present - theirs)[:1]
        self._signs_of_volume[on_volume(label, folder)] = telling
        return None

    def labels_with(self, path: str) -> set[str]:
        """The labels of the volumes that should have a copy at or under this path."""
        return {
            label
            for label in self._holdings.volume_labels()
            if any(self._holdings.places_under(on_volume(label, path)))
        }

    def sharing_storage(self, place: str, copies: Iterable[Copy]) -> str:
        """The first of these copies that a fault at `place` could harm too, or nothing."""
        for other in copies:
            may_share = all(backend_for(one).can_share_storage for one in (place, other.place))
            if may_share and other.place != place and self._answers(other):
                store = self._stores.of(other.place, other.root)
                caller = self._caller(place, other.place)
                with suppress(IcatError):
                    if caller.call(store.timeout, _shares_storage, place, other.place):
                        return other.place
        return ""

    def _answers(self, copy: Copy) -> bool:
        """A mount that hangs must not hold up work in another store."""
        store = self._stores.of(copy.place, copy.root)
        if store.name not in self._silent_stores:
            try:
                seconds = min(store.timeout, _PATIENCE_SECONDS)
                self._caller(copy.place).call(seconds, _look_at, copy.place)
            except ReaderLostError:
                self._silent_stores.add(store.name)
        return store.name not in self._silent_stores

    def _caller(self, *places: str) -> Caller:
        return self._callers[any(backend_for(one).is_read_apart(self._home) for one in places)]

    def _paths_on(self, label: str, folder: str) -> set[str]:
        places = self._holdings.places_under(on_volume(label, folder))
        return {split_volume(place)[1] for _, place in places}

    def _is_bare(self, root: str) -> bool:
        """Whether the store should hold several packages, and holds none."""
        sign = self._signs_of_life.get(root, "")
        if sign is None:
            return True
        if sign and self._may_be_there(sign):
            return False
        absent = 0
        for _, place in self._holdings.places_under(root):
            if self._may_be_there(place):
                self._signs_of_life[root] = place
                return False
            absent += 1
        if absent > 1:
            self._signs_of_life[root] = None
        return absent > 1

    def _looks_unmounted(self, copy: Copy, folder: str) -> bool:
        """An empty folder is taken for a mount point, unless it is the one that had the copy."""
        backend, was = backend_for(copy.place), copy.folder_identity
        is_same = bool(was) and was == backend.folder_identity(self._home, copy.place)
        return not is_same and backend.looks_unmounted(self._home, folder)

    def _may_be_there(self, place: str) -> bool:
        return backend_for(place).is_present(self._home, place) is not False


def _look_at(home: Home, place: str) -> None:
    with suppress(IcatError, OSError):
        backend_for(place).is_present(home, place)


def _shares_storage(home: Home, place: str, other: str) -> bool:
    return backend_for(place).shares_storage(home, place, other)
