"""List packages with the state of their copies.

The catalog says what is held. The index in the audit log only narrows where to look.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.policy import PackageCopies
from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.reading.results import encode_path
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin

_MOST_TWINS = 20


class Listed(NamedTuple):
    """A package, how its copies stand, and some other ids that have the same files."""

    package: Package
    copies: PackageCopies
    same_files_as: list[str]


class Listing:
    """The packages of one catalog."""

    def __init__(self, origin: Origin, audit_log: AuditLog) -> None:
        self.holdings = Holdings(origin)
        self.minimum = audit_log.policy.minimum
        self._origin, self._audit_log = origin, audit_log
        self._contents: dict[str, str] = {}
        audit_log.ensure_indexed(origin)

    def one(self, package_id: str) -> Listed:
        """The package with this id. Raises NotFoundError if there is none."""
        return self._listed(self.holdings.get(package_id))

    def packages(
        self, *, store: str | None = None, state: str | None = None, short_of_copies: bool = False
    ) -> Iterator[Listed]:
        """The packages that pass every filter, by id. `state` is as for `AuditLog.ids_with`."""
        if store is None and state is None and not short_of_copies:
            return map(self._listed, self.holdings)
        stores = Stores(self._origin.home)
        if store is not None:
            store = stores.find(store, self._audit_log.store_names()).name
        ids = set(self._audit_log.policy.short()) if short_of_copies else None
        if ids is None or store is not None or state is not None:
            matching = self._audit_log.ids_with(state, store)
            ids = matching if ids is None else ids & matching

        def is_confirmed(listed: Listed) -> bool:
            package = listed.package
            names = (stores.of(copy.place, copy.root).name for copy in package.copies)
            return (
                (store is None or store in names)
                and (state != "withdrawn" or package.is_withdrawn)
                and (
                    not short_of_copies
                    or (bool(package.copies) and listed.copies.good < self.minimum)
                )
            )

        found = filter(None, map(self.holdings.find, sorted(ids, key=encode_path)))
        return filter(is_confirmed, map(self._listed, found))

    def warnings(self) -> Iterator[str]:
        """What the list has had to leave out. It is known only once the list has ended."""
        yield from self.holdings.warnings()
        yield from self._audit_log.warnings

    def _listed(self, package: Package) -> Listed:
        others = [one for one in self._twins.get(package.id, [])[:_MOST_TWINS] if one != package.id]
        same = [one for one in others if self._content(one) == self._content(package.id) != ""]
        return Listed(package, self._audit_log.policy.copies_of(package), same)

    def _content(self, package_id: str) -> str:
        if package_id not in self._contents:
            package = self.holdings.load(package_id)
            self._contents[package_id] = package.version.list_digest if package.copies else ""
        return self._contents[package_id]

    @cached_property
    def _twins(self) -> dict[str, list[str]]:
        return {one: ids for ids in self._audit_log.policy.twins()[1] for one in ids}


def intact_copies(home: Home, checks: Sequence[Check]) -> dict[str, list[str]]:
    """For each package of an audit, the places that other copies could be restored from.

    A copy that the audit did not read is among them if its latest audit passed.
    """
    intact: dict[str, list[str]] = {check.id: [] for check in checks}
    read = {(check.id, check.place) for check in checks}
    for check in checks:
        intact[check.id] += [check.place] * check.is_intact
    # The audit's own results stand, whatever has become of the catalog or the log since.
    with suppress(IcatError, OSError), Origin.open(home) as origin, AuditLog(home) as audit_log:
        holdings = Holdings(origin)
        for package_id in intact:
            if any(
                (package_id, place) not in read for place in audit_log.policy.places(package_id)
            ):
                logged = audit_log.policy.copies_of(holdings.get(package_id)).intact
                intact[package_id] += [one for one in logged if (package_id, one) not in read]
    return intact
