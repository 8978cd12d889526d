"""The interface to a kind of storage, and the choice of one by a place's scheme.

A place is an absolute path, or `<scheme>:<anything>`. Each module in this folder is named after
its scheme and holds a `BACKEND`, so a new kind of storage is one new module. A module is imported
only when a place needs it. Text that starts with no such scheme is a path, and belongs to `local`.
"""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from bagit_hooks import reading as bags
from bagit_hooks.causes import Cause
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.reading.extraction import Extracted, archive_chunks, extract
from bagit_hooks.reading.orders import Fetched, OnBytes, Reading, ReadOrder
from bagit_hooks.stores.writing import Writer
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home

# Told each folder that could not be listed, and the reason.
OnUnlisted = Callable[[str, str], None]
ReadAgain = Callable[[ReadOrder], Reading]

_SCHEME = re.compile("([a-z][a-z0-9]*):")


class Backend(ABC):
    """A kind of storage. It must find and fetch; the rest has defaults that excuse nothing.

    One instance serves all homes and threads. Whatever could not be learnt is an
    InconclusiveError, and only what is known to be gone is a NotFoundError.
    """

    # Whether a place here could lead to the same bytes as another, as through a link.
    can_share_storage = True

    def spell(self, given: str) -> str:
        """The one spelling of a place that a user typed."""
        return given.rstrip("/")

    def spell_setting(self, given: str, settings_folder: Path) -> str:
        """A store's `path`, as it is meant in a settings file in that folder."""
        return self.spell(given)

    def spell_store(self, path: str) -> str:
        """Spell a store's path. Every command does so, and must not hang if the store does."""
        return self.spell(path)

    def require(self, given: str) -> str:
        """Spell a place, and raise if it is plain without asking anybody that nothing is there."""
        return self.spell(given)

    def locate(self, place: str) -> str:
        """A place from the catalog, as `find` would spell it today."""
        return place

    def name(self, place: str, root: str) -> str:
        """The id that a bag gets from its place, if it was found under `root` or named alone."""
        folder, name = os.path.dirname(place), bags.bag_name(Path(place))
        return os.path.join(folder, name)[len(root) :].lstrip("/") if root else name

    def default_store(self, place: str, root: str) -> tuple[str, str | None]:
        """The name and path of the store of a place that lies in none of the [[stores]]."""
        root = root or os.path.dirname(place)
        return root, root

    @abstractmethod
    def find(self, home: Home, root: str, on_unlisted: OnUnlisted) -> Iterable[str]:
        """The place of each package at or under `root`."""

    def search(
        self, home: Home, root: str, on_unlisted: OnUnlisted, on_skipped: OnUnlisted
    ) -> Iterable[str]:
        """As `find`, and tell `on_skipped` of all else that might be a holding, with a reason."""
        return self.find(home, root, on_unlisted)

    def find_others(
        self, home: Home, root: str, on_unlisted: OnUnlisted, is_known: Callable[[str], bool]
    ) -> Iterable[str]:
        """As `find`, less the known places. It may ask about any folder, to save listing it."""
        return (place for place in self.find(home, root, on_unlisted) if not is_known(place))

    def expected_bytes(self, home: Home, place: str) -> int:
        """About how much there is to read, for showing progress. Zero if that is not known."""
        return 0

    def file_states(self, home: Home, place: str, on_bytes: OnBytes) -> Iterable[object]:
        """For each file at a place, something that differs once the file has been written to."""
        return ()

    def is_empty(self, home: Home, root: str) -> bool:
        """Whether a store shows nothing at all. Raises if it cannot be listed."""
        return not any(self.find(home, root, lambda *_: None))

    @abstractmethod
    def fetch(self, home: Home, place: str, on_bytes: OnBytes) -> AbstractContextManager[Fetched]:
        """A package's bytes, for as long as the block lasts."""

    def is_read_apart(self, home: Home) -> bool:
        """Whether to read in other processes. Threads will do only if no call can hang."""
        return True

    def medium(self, root: str) -> str:
        """A name that stores share if they are on one medium. It must not touch them."""
        return root

    def seeks(self, root: str) -> bool:
        """Whether reading two large files at once is known to be slower than one by one."""
        return False

    def call_seconds(self, home: Home, place: str) -> float:
        """How long the storage takes to answer one call. If it is slow, more are made at once."""
        return 0.0

    def cross_check(
        self, home: Home, place: str, bag: bags.BagReading, reading: Reading, again: ReadAgain
    ) -> Reading:
        """The reading of a bag that is to be registered, with what other sources say against it.

        An AIP is compared with its own METS file wherever it lies.
        """
        if not bag.mets_path:
            return reading
        from bagit_hooks.archivematica.crosscheck import cross_checked

        return cross_checked(place, bag, reading, again)

    def is_present(self, home: Home, place: str, *, or_link: bool = False) -> bool | None:
        """Whether anything is at a place, or None if only a read would tell.

        With `or_link`, a link that leads nowhere counts too.
        """
        return None

    def why_absent(self, error: NotFoundError) -> str:
        """What there is to say of a package that is gone, beyond that it is."""
        return error.message

    def why_unreachable(self, home: Home, place: str, root: str) -> Cause | None:
        """Why a package that seems gone from the store at `root` may only be out of reach."""
        return None

    def reported_change(self, home: Home, place: str, verdict: Verdict) -> list[Cause]:
        """The change that the storage reports and that would explain a failed check, if any."""
        return []

    def identity(self, home: Home, place: str) -> str:
        """Text that two places share if they are one stored thing. It holds for this run only."""
        return place

    def shares_storage(self, home: Home, place: str, other: str) -> bool:
        """Whether a fault in the copy at `place`, which is there, could harm `other` too."""
        theirs = backend_for(other)
        return theirs is not self and self.identity(home, place) == theirs.identity(home, other)

    def folder_identity(self, home: Home, place: str) -> str:
        """Text that stays the same while the very same folder is around a place, or nothing."""
        return ""

    def looks_unmounted(self, home: Home, root: str) -> bool:
        """Whether a folder is as a mount point would be with nothing mounted on it."""
        return False

    def read_files(
        self, home: Home, place: str, paths: Collection[str], on_bytes: OnBytes
    ) -> Extracted:
        """Chosen files of a package, to mend another copy with. The caller checks the bytes."""
        with self.fetch(home, place, on_bytes) as fetched:
            yield from extract(fetched.content, paths, on_bytes, bags.ReadingConfig.load(home))

    def read_archive(self, home: Home, place: str, on_bytes: OnBytes) -> Iterator[bytes]:
        """The bytes of a package that is one archive file. Any other package gives none."""
        with self.fetch(home, place, on_bytes) as fetched:
            if not fetched.is_generated:
                yield from archive_chunks(fetched.content, on_bytes)

    def writer(self, home: Home, place: str, root: str) -> Writer | None:
        """The means to mend the copy at a place in the store `root`. None if ICAT never may."""
        return None

    def repair_steps(self, home: Home, place: str, sources: Sequence[str]) -> list[str]:
        """How a person mends this copy from those at `sources`, as sentences in order.

        They follow the plan's list of files, in place of the usual advice to copy them by hand.
        """
        return []


def backend_for(place: str) -> Backend:
    """The backend that a place belongs to."""
    scheme = _SCHEME.match(place)
    return (scheme and scheme[1] != "local" and _load(scheme[1])) or _local()


def as_place(given: "str | os.PathLike[str]") -> str:
    """The one spelling of a place, whichever link or relative path led to it."""
    text = os.fspath(given)
    return backend_for(text).spell(text)


def existing_place(given: "str | os.PathLike[str]") -> str:
    """Spell a place that a user named. Raises NotFoundError if it plainly holds nothing."""
    text = os.fspath(given)
    return backend_for(text).require(text)


@lru_cache(maxsize=64)
def _load(scheme: str) -> Backend | None:
    module = f"{__name__}.{scheme}"
    return import_module(module).BACKEND if find_spec(module) else None


def _local() -> Backend:
    backend = _load("local")
    assert backend is not None
    return backend
