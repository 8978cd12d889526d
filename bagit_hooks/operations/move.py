"""Record that copies have moved."""

import os
from functools import partial

from msgspec.structs import replace

from bagit_hooks.operations.amending import Amended, Amender, Amendment, amending, attempt
from bagit_hooks.operations.session import checked_reason
from bagit_hooks.packages import keys
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import archive_digest, is_same_archive, judge, order_for
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import Event
from bagit_hooks.reading.orders import Reader
from bagit_hooks.reading.paths import is_under, locate
from bagit_hooks.stores.backends import as_place, backend_for, existing_place
from bagit_hooks.stores.reading import ReadProgress
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home

_IF_REPACKED = "If it was repacked, record it with `icat accept --at` and its new place."


def move(
    home: Home,
    old: str,
    new: str,
    *,
    who: str,
    reason: str = "",
    read: Reader | None = None,
    progress: ReadProgress | None = None,
) -> Amendment:
    """Record that copies now lie at or under `new`.

    `old` is a copy's place, a folder of copies, or the id of a package with one copy.

    Each copy moves only if it is intact at its new place.
    """
    reason = reason and checked_reason(reason)
    new = existing_place(new)
    with amending(home, who, read, progress) as amender:
        old, leaving = _leaving(amender.holdings, old, new)
        if new == old:
            raise UsageError(f"The old and the new place are both {new}.")
        amender.expect_to_read(sum(amender.holdings.get(one).version.bytes for one, _ in leaving))
        return amender.finish(
            attempt(package_id, place, partial(_move, amender, package_id, place, old, new, reason))
            for package_id, place in leaving
        )


def _leaving(holdings: Holdings, given: str, new: str) -> tuple[str, list[tuple[str, str]]]:
    """The old place, and the id and place of each copy there."""
    is_path = backend_for(given) is backend_for("/")
    # The old name may by now be a link to the new place, so it is first tried as it stands.
    parent, name = os.path.split(os.path.abspath(given) if is_path else as_place(given))
    for old in (os.path.join(as_place(parent), name), as_place(given)):
        if leaving := list(holdings.places_under(old)):
            return old, leaving
    package = holdings.find(given)
    if package is None or package.is_withdrawn:
        # A registration may have recorded the move already.
        old, arrived = os.path.join(as_place(parent), name), dict(holdings.places_under(new))
        moves = ((one, event) for one in arrived for event in holdings.get(one).events)
        if left := {
            (one, event.old_place)
            for one, event in moves
            if event.noticed and is_under(event.old_place, old) and is_under(event.place, new)
        }:
            return old, sorted(left)
        raise NotFoundError(
            f"No package is registered at or under {given}.", "`icat list` shows their places."
        )
    if len(package.copies) > 1:
        raise UsageError(f"{given} has several copies.", "Name the place of the one that moved.")
    return package.copies[0].place, [(package.id, package.copies[0].place)]


def _move(
    amender: Amender, package_id: str, place: str, old: str, new: str, reason: str
) -> Amended:
    package = amender.holdings.get(package_id)
    copy = package.copy_at(place)
    if copy is None:
        return Amended(package_id, place, "unchanged")
    arriving = _arriving(package, copy, old, new)
    with amender.read(package, order_for(package, arriving.place)) as reading:
        # An archive takes its digest along, or a move would pass off rot. It may be unpacked.
        digest, known = archive_digest(reading.facts), package.copy_at(arriving.place)
        recorded = (known and known.archive) or copy.archive
        expected = replace(arriving, archive=recorded if digest else "")
        verdict = judge(package, expected, amender.holdings.entries(package), reading)
    if verdict.result != "ok":
        refusal = amender.not_intact(package, expected, verdict)
        advice = [_IF_REPACKED] if verdict.archive else []
        return replace(refusal, errors=(*refusal.errors, *advice))
    event = Event(
        "moved",
        reason=reason,
        place=arriving.place,
        old_place=place,
        root=arriving.root,
        searched=arriving.searched,
        same_archive=is_same_archive(package.version, reading.facts),
        archive=digest,
        shares_with=amender.examiner.presence.sharing_storage(
            arriving.place, (other for other in package.copies if other.place != place)
        ),
    )
    with amender.writing(package) as newest:
        amender.session.record(newest, event)
    return Amended(package_id, arriving.place, "moved")


def _arriving(package: Package, copy: Copy, old: str, new: str) -> Copy:
    def shifted(path: str) -> str:
        below = path.split("/")[len(old.rstrip("/").split("/")) :]
        return locate(os.path.join(new, *below))

    if copy.root and is_under(keys.normal_form(copy.root), keys.normal_form(old)):
        return Copy(shifted(copy.place), shifted(copy.root), copy.searched)
    return package.copy_for(shifted(copy.place))
