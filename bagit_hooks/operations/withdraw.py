"""Record that a package, or one copy of it, was deleted on purpose."""

from collections.abc import Sequence
from functools import partial

from bagit_hooks.operations.amending import Amended, Amender, Amendment, amending, attempt
from bagit_hooks.operations.session import checked_reason
from bagit_hooks.packages.holdings import copy_place
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event
from bagit_hooks.stores.backends import as_place
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home


def withdraw(
    home: Home, ids: Sequence[str], *, who: str, reason: str, at: str | None = None
) -> Amendment:
    """End the audits of each package, or only of its copy `at` a place. Its entries remain."""
    reason = checked_reason(reason)
    with amending(home, who) as amender:
        chosen = [(package, _place_of(package, at)) for package in amender.packages(ids)]
        return amender.finish(
            attempt(package.id, place, partial(_withdraw, amender, package, place, reason))
            for package, place in chosen
        )


def _place_of(package: Package, given: str | None) -> str:
    if given is None:
        return ""
    place = copy_place(package, given) or copy_place(package, as_place(given))
    if place is None:
        raise NotFoundError(
            f"{package.id} has no copy at {given}.", "`icat list` shows its places."
        )
    return place


def _withdraw(amender: Amender, package: Package, place: str, reason: str) -> Amended:
    if package.is_withdrawn:
        amender.session.leave_unchanged(package)
        return Amended(package.id, place, "unchanged", warnings=("It was withdrawn already.",))
    with amender.writing(package) as newest:
        amender.session.record(newest, Event("withdrawn", reason=reason, old_place=place))
    return Amended(package.id, place, "withdrawn")
