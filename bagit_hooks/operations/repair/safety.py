"""Where a repair may write. Anyone may have appended the places and paths that the catalog names.

These checks go by names. A backend's writer checks what really lies there, and follows no link.
"""

import os
from collections.abc import Iterable, Iterator
from itertools import chain

from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.operations.repair.plan import Step
from bagit_hooks.packages import keys
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.volumes import on_volume, split_volume
from bagit_hooks.reading.names import REPAIR_FOLDER, inside_path
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.presence import Presence
from bagit_hooks.stores.settings import Stores
from bagit_hooks.stores.writing import WHOLE, Writer
from icat_plugin.base.errors import UsageError
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.roster import roster_file

_SUSPECT = "ICAT never registers such a path. Look at `icat history` for a forged event."


class Safety:
    """Judges places against the settings, and against the catalog with its pending entries."""

    def __init__(self, origin: Origin, stores: Stores) -> None:
        self._origin, self._home, self._stores = origin, origin.home, stores
        self._holdings = Holdings(origin)

    def check(self, package: Package, copy: Copy, steps: Iterable[Step], is_whole: bool) -> None:
        """Raise UsageError if nobody should write these files at this place, even by hand."""
        parts = copy.place.split("/")
        if {"..", ".", REPAIR_FOLDER} & set(parts) or "" in parts[2:]:
            raise UsageError("Its place is not a plain path within a store.", _SUSPECT)
        steps = list(steps)
        is_archive = is_whole and len(steps) == 1
        for step in steps:
            if inside_path(step.path) != step.path and not (is_archive and step.path == WHOLE):
                raise UsageError(f"The file {step.path} would lie outside the copy.", _SUSPECT)
        for what, path in self._own_paths():
            if _overlap(copy.place, path):
                raise UsageError(f"Its place overlaps {what}, {path}.", _SUSPECT)
        for other in self._neighbours(copy.place):
            for one in other.copies:
                is_itself = other.id == package.id and one.place == copy.place
                if not is_itself and _overlap(copy.place, one.place):
                    raise UsageError(
                        f"Its place overlaps the copy of {other.id} at {one.place}.",
                        "Look at `icat history` for both, and withdraw the copy that is wrong.",
                    )

    def doubts(self, package: Package, copy: Copy) -> Iterator[str]:
        """Why a repair at this place needs a review.

        A forger can withdraw a package, and then put another at its place.
        """
        for other in self._neighbours(copy.place):
            if other.id != package.id:
                yield f"The package {other.id} has had a copy there."

    def why_not_writable(self, copy: Copy) -> str:
        """Why a person must mend this copy, or nothing if ICAT may."""
        # Not by way of the copy's root, which is the catalog's word and could name any store.
        store = self._stores.of(copy.place)
        if any(_overlap(copy.place, mount) for mount in self._archivematica_folders()):
            return "ICAT never writes in Archivematica's stores."
        if not store.path or not self._writer(copy, store.path):
            return "ICAT never writes in this kind of storage."
        if not store.repair:
            return (
                f"ICAT may not write in the store {store.name}. To let it, give that store "
                f"`repair = true` under [[stores]] in {self._home.settings_file}."
            )
        return ""

    def writer(self, copy: Copy) -> Writer | None:
        """The copy's writer, if the settings let ICAT write there."""
        if self.why_not_writable(copy):
            return None
        return self._writer(copy, str(self._stores.of(copy.place).path))

    def checked_writer(self, copy: Copy) -> Writer:
        """The copy's writer. Raises UsageError unless it is allowed and safe to use."""
        writer = self.writer(copy)
        if writer is None:
            raise UsageError(self.why_not_writable(copy))
        for store in self._stores.configured:
            if store.path and is_under(_path(store.path), _path(copy.place)):
                raise UsageError(
                    f"Its place includes the whole store {store.name}.",
                    "A store's path must be a folder above its packages.",
                )
        # Asked anew each time, since volumes may have been exchanged.
        if cause := Presence(self._holdings, self._stores).why_not_mounted(copy):
            raise UsageError(*cause.words())
        writer.check()
        return writer

    def _writer(self, copy: Copy, root: str) -> Writer | None:
        return backend_for(copy.place).writer(self._home, copy.place, root)

    def _own_paths(self) -> Iterator[tuple[str, str]]:
        home = self._home
        for what, path in (
            ("ICAT's home", home.path),
            ("the catalog", home.catalog),
            ("the audit log", home.audit_log),
            ("the configuration", home.settings_file),
            ("the configuration", roster_file(home)),
        ):
            # A file that is itself a link counts both where it stands and where it leads.
            yield what, os.path.join(os.path.realpath(path.parent), path.name)
            yield what, os.path.realpath(path)

    def _archivematica_folders(self) -> Iterator[str]:
        return (os.path.realpath(mount.ours) for mount in load_settings(self._home).mounted)

    def _neighbours(self, place: str) -> Iterator[Package]:
        """Each package that has ever had a copy at, above or below the path, on any volume."""
        path, ranges = split_volume(place)[1], list[keys.Range]()
        parts = path.split("/")
        for label in ("", *self._holdings.volume_labels()):
            above = ("/".join(parts[: n + 1]) for n in range(len(parts)))
            ranges += (keys.place_range(on_volume(label, one)) for one in above)
            ranges.append(keys.places_starting_with(on_volume(label, f"{path}/")))
        entries = chain.from_iterable(self._origin.scan(*bounds) for bounds in ranges)
        ids = dict.fromkeys(keys.package_at(entry.key) for entry in entries)
        return filter(None, map(self._holdings.find, ids))


def _overlap(one: str, other: str) -> bool:
    """Whether one place is the other, or lies in it.

    Places on two volumes never do. A place with no label may be on any.
    """
    labels = {split_volume(one)[0], split_volume(other)[0]} - {""}
    one, other = _path(one), _path(other)
    return len(labels) < 2 and (is_under(one, other) or is_under(other, one))


def _path(place: str) -> str:
    return keys.normal_form(split_volume(place)[1])
