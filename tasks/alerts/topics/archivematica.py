"""Packages that Archivematica leaves stuck, does not deliver, or that cannot be registered."""

from collections.abc import Iterator
from dataclasses import dataclass

from bagit_hooks.archivematica.notes import Troubles, load_troubles
from bagit_hooks.archivematica.records import SERVICE_STORE
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.audit_log.downloads import failing_downloads
from bagit_hooks.audit_log.results import Check
from icat_plugin.base.text import counted
from icat_plugin.concerns import Concern, some_of
from tasks.alerts.look import Look, Topic


@dataclass(frozen=True)
class Facts:
    """What the last sync noted, the time limit on it, and the downloads that keep failing."""

    troubles: Troubles
    stuck_after: float
    failing: list[Check]


def gather(look: Look) -> Facts:
    """Read the sync's notes and the audit log. The service is not asked."""
    has_copies = look.origin and any(one.name == SERVICE_STORE for one in look.coverage.stores)
    failing = failing_downloads(look.audit_log) if has_copies else []
    return Facts(load_troubles(look.home), load_settings(look.home).stuck_after, failing)


def concerns(facts: Facts, now: float) -> Iterator[Concern]:
    """The worker's own jobs announce the last two kinds."""
    stuck = [
        one for one in facts.troubles.unsettled.values() if one.is_stuck(facts.stuck_after, now)
    ]
    for status in sorted({one.status for one in stuck}):
        alike = [one for one in stuck if one.status == status]
        yield Concern(
            "aip_stuck",
            "warning",
            f"Archivematica has left {counted(len(alike), 'package')} as {status}",
            alike[0].describe(now),
            alike[0].hint,
            subject=status,
            items={one.uuid: one.describe(now) for one in alike},
        )
    if failing := facts.failing:
        yield Concern(
            "aip_may_be_lost",
            "warning",
            f"Downloads keep failing for {counted(len(failing), 'package')}, which may be lost",
            f"{failing[0].id} at {failing[0].place}: {failing[0].verdict.cause}",
            "Once it is back, run `icat audit ID`, since the schedule waits for days.",
            page="/packages?result=unchecked",
            alert=False,
        )
    if unread := [uuid for uuid, one in facts.troubles.failures.items() if one.is_lasting]:
        yield Concern(
            "aip_not_registered",
            "warning",
            f"{counted(len(unread), 'package')} in Archivematica cannot be registered",
            f"ICAT does not protect {some_of(unread, len(unread))}.",
            "Run `icat archivematica sync`, which tries again and shows the cause.",
            alert=False,
        )


TOPICS = [Topic("archivematica", gather, concerns)]
