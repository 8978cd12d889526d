"""Packages that Archivematica's Storage Service holds. A place is `archivematica:<uuid>`.

The client and the METS reader are slow to import, so only the methods that use them do it.
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from functools import partial

from bagit_hooks import reading as bags
from bagit_hooks.archivematica.records import SERVICE_STORE, uuid_at
from bagit_hooks.causes import Cause
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.reading.orders import Fetched, OnBytes, Reading
from bagit_hooks.stores.backends import Backend, OnUnlisted, ReadAgain, backend_for
from icat_plugin.base.home import Home


class ArchivematicaBackend(Backend):
    """Storage that is reached by asking the Storage Service where a package is."""

    def spell(self, given: str) -> str:
        """The place as it was typed."""
        return given

    def name(self, place: str, root: str) -> str:
        """The whole place, until the METS file has told the AIP's UUID."""
        return place

    def default_store(self, place: str, root: str) -> tuple[str, None]:
        """All that the service holds is one store, which has no path."""
        return SERVICE_STORE, None

    def find(self, home: Home, root: str, on_unlisted: OnUnlisted) -> Iterable[str]:
        """The place itself, since it names one package. A sync lists them all."""
        return [root]

    def fetch(self, home: Home, place: str, on_bytes: OnBytes) -> AbstractContextManager[Fetched]:
        """The package in a mounted store, or else a download."""
        from bagit_hooks.archivematica.source import fetch

        return fetch(home, uuid_at(place), on_bytes)

    def is_read_apart(self, home: Home) -> bool:
        """Only if there are mounts, since a download has time limits of its own."""
        from bagit_hooks.archivematica.settings import load_settings

        return bool(load_settings(home).mounts)

    def cross_check(
        self, home: Home, place: str, bag: bags.BagReading, reading: Reading, again: ReadAgain
    ) -> Reading:
        """Compare the AIP with its METS file, its pointer file and the UUID it is stored as."""
        from bagit_hooks.archivematica.crosscheck import ask_service, cross_checked

        ask = partial(ask_service, home, uuid_at(place))
        return cross_checked(place, bag, reading, again, lambda reading, _: ask(reading))

    def reported_change(self, home: Home, place: str, verdict: Verdict) -> list[Cause]:
        """The reingest or deletion that the service reports."""
        from bagit_hooks.archivematica.changes import reported_change

        return reported_change(home, uuid_at(place), verdict)

    def identity(self, home: Home, place: str) -> str:
        """That of the package's file or folder if it lies in a mount, and otherwise its place."""
        from bagit_hooks.archivematica.source import path_in_mounts

        path = path_in_mounts(home, uuid_at(place))
        return backend_for(str(path)).identity(home, str(path)) if path else place

    def repair_steps(self, home: Home, place: str, sources: Sequence[str]) -> list[str]:
        """The service's own recovery flow, from a copy that is first checked in full."""
        from bagit_hooks.archivematica.recovery import recovery_steps
        from bagit_hooks.stores.reading import read_place

        return recovery_steps(
            home, place, sources, lambda order: read_place(home, order, lambda _: None)
        )


BACKEND = ArchivematicaBackend()
