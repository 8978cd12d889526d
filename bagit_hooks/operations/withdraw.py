"""Record that a package, or one copy of it, was deleted on purpose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from bagit_hooks.operations.amending import (
    Amended,
    Amender,
    Amendment,
    amending,
    attempt,
    place_meant,
)
from bagit_hooks.operations.session import checked_reason
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event
from bagit_hooks.stores.backends import as_place
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

Confirm = Callable[[str], None]


def withdraw(
    home: Home,
    ids: Sequence[str],
    *,
    who: str,
    reason: str,
    at: str | None = None,
    confirm: Confirm | None = None,
) -> Amendment:
    """End the audits of each package, or only of its copy `at` a place. Its entries remain.

    `confirm` is told before a package that stays loses its last good copy. It raises UsageError
    to keep that copy.
    """
    reason = checked_reason(reason)
    with amending(home, who) as amender:
        chosen = [(package, _place_of(package, at)) for package in amender.packages(ids)]
        return amender.finish(
            attempt(package.id, place, partial(_withdraw, amender, package, place, reason, confirm))
            for package, place in chosen
        )


def _place_of(package: Package, given: str | None) -> str:
    if given is None:
        return ""
    place = place_meant(package, given) or place_meant(package, as_place(given))
    if place is None:
        raise NotFoundError(
            f"{package.id} has no copy at {given}.", "`icat list` shows its places."
        )
    return place


def _withdraw(
    amender: Amender, package: Package, place: str, reason: str, confirm: Confirm | None
) -> Amended:
    if package.is_withdrawn:
        amender.session.leave_unchanged(package)
        return Amended(package.id, place, "unchanged", warnings=("It was withdrawn already.",))
    warnings = _warnings(amender, package, place, confirm)
    with amender.writing(package) as newest:
        amender.session.record(newest, Event("withdrawn", reason=reason, old_place=place))
    return Amended(package.id, place, "withdrawn", warnings=warnings)


def _warnings(
    amender: Amender, package: Package, place: str, confirm: Confirm | None
) -> tuple[str, ...]:
    """What the package loses. A copy that is gone already is no loss, whatever the log says."""
    policy, presence = amender.session.policy, amender.examiner.presence
    leaving = [copy for copy in package.copies if place in ("", copy.place)]
    staying = replace(package, copies=[copy for copy in package.copies if copy not in leaving])
    good, left = policy.copies_of(package).good_places, policy.copies_of(staying).good
    lost = [
        copy.place
        for copy in leaving
        if copy.place in good
        and (amender.stores.is_offline(copy.place) or not presence.is_absent(copy))
    ]
    if lost and not left:
        warning = f"The last good bytes of {package.id} are at {', '.join(lost)}."
        if not staying.copies:
            return (f"{warning} Nothing will check them from now on.",)
        warning += " No copy that stays is known to be good: `icat repair` can mend them from here."
        if confirm:
            confirm(warning)
        return (warning,)
    if staying.copies and left < policy.minimum:
        good_ones = counted(left, "good copy", "good copies")
        return (f"That leaves {good_ones}, and copies.minimum is {policy.minimum}.",)
    return ()
