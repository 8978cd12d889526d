"""Follow each fault from the check that first saw it to whatever ended it. No I/O."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages.additions import describe_event
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event
from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.reports.scope import Scope

# The formats that list every check list all its files too.
SHOWN_FILES = 20


@dataclass
class Incident:
    """One fault, however often it was seen. `outcome` is empty while it is open."""

    first: Check
    fingerprint: str
    last_seen: float
    times: int = 0
    ended: float = math.inf
    outcome: str = ""
    caution: str = ""

    def end(self, moment: float, outcome: str) -> None:
        """Close the incident at this moment, unless it ended earlier."""
        if moment < self.ended:
            self.ended, self.outcome = moment, outcome


class Incidents:
    """Follows audit results, and gathers the spells in which a copy had a fault."""

    def __init__(self) -> None:
        self._by_package: dict[str, list[Incident]] = {}
        self._open: dict[tuple[str, str], Incident] = {}

    def take(self, check: Check) -> None:
        """Open, continue or end an incident. Give the results in the order of their audits."""
        copy = (check.id, check.place)
        incident = self._open.get(copy)
        if check.result == "ok" and incident:
            state = "as it was recorded, which is not a valid bag" if check.is_as_found else ""
            self._open.pop(copy).end(check.time, f"found {state or 'intact again'}.")
        if check.result not in FAULTS:
            return
        fingerprint = check.fingerprint
        if incident is None or incident.fingerprint != fingerprint:
            if incident:
                incident.end(check.time, "not mended: the fault changed, and is listed again.")
            incident = self._open[copy] = Incident(_abridged(check), fingerprint, check.time)
            self._by_package.setdefault(check.id, []).append(incident)
        incident.last_seen = check.time
        incident.times += 1
        incident.caution = check.caution

    def of_period(self, packages: Iterable[Package], scope: Scope) -> list[Incident]:
        """The incidents that were open at any time in the period, those still open first."""
        for package in packages:
            for incident in self._by_package.get(package.id, ()):
                for event in package.events:
                    if _settles(event, incident) and event.time < scope.until:
                        incident.end(event.time, describe_event(event))
        every = (incident for listed in self._by_package.values() for incident in listed)
        return sorted(
            (incident for incident in every if incident.ended >= scope.since),
            key=lambda incident: (bool(incident.outcome), incident.first.time),
        )


def _settles(event: Event, incident: Incident) -> bool:
    """Whether the event changed what that place is expected to hold."""
    is_for_all = event.kind == "accepted" or (event.kind == "withdrawn" and not event.old_place)
    is_for_it = is_for_all or event.old_place == incident.first.place
    return is_for_it and event.time >= incident.last_seen


def _abridged(check: Check) -> Check:
    differences = check.verdict.differences[:SHOWN_FILES]
    return replace(check, verdict=replace(check.verdict, differences=differences, renamed=()))
