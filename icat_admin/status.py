"""The site's status as JSON, which `icat status` and `/api/v1/status` both give."""

from dataclasses import dataclass, field
from typing import Any

import msgspec

from bagit_hooks.audit_log.index import Coverage, Page
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages.verdict import FAULTS
from icat_plugin.base.errors import IcatError, InconclusiveError
from icat_plugin.origin import Origin
from icat_plugin.peers.witnessing.known import last_agreed
from tasks.alerts.look import Look, as_icat_error
from tasks.alerts.standing import Standing

_MOST_NAMED = 20


@dataclass
class Status:
    """The standing, the JSON, and the copies that need attention.

    `error` is what kept the figures from being read. The standing is there even then.
    """

    standing: Standing
    data: dict[str, Any]
    sealed_at: float | None = None
    coverage: Coverage | None = None
    pages: dict[str, Page] = field(default_factory=dict)
    error: IcatError | None = None
    pin: str = ""


def site_status(look: Look) -> Status:
    """What is known locally. It reads no package and asks no peer."""
    found = look.standing
    status = Status(found, {"token": None, "snapshot": None, "pending": 0, **found.as_json()})
    status.data["short_of_copies"] = None if look.origin or look.catalog_error else 0
    status.data["pin"] = None
    if (pinned := look.facts.of("pin")) and (pin := pinned.pin):
        status.pin = pinned.sentence
        status.data["pin"] = {"token": pin.pinned, "time": pin.time, "uncovered": pinned.uncovered}
    status.error = look.catalog_error
    try:
        if look.origin:
            _add_figures(status, look, look.origin)
    except (IcatError, OSError) as error:
        look.note_failure(error)
        status.standing, status.error = look.standing, as_icat_error(error)
        status.data |= look.standing.as_json()
    if status.error:
        status.data |= {"error": status.error.message, "hint": status.error.hint}
    return status


def _add_figures(status: Status, look: Look, origin: Origin) -> None:
    try:
        _add_coverage(status, look.audit_log, look.coverage)
    except InconclusiveError:
        # The catalog can still say what is held.
        with AuditLog(look.home, is_optional=True) as audit_log:
            audit_log.ensure_indexed(origin)
            _add_coverage(status, audit_log, audit_log.coverage())
    witnessed, preserved = last_agreed(look.home)
    status.sealed_at = origin.sealed_at
    status.data |= {
        "token": str(origin.token),
        "snapshot": origin.token.number,
        "pending": origin.pending,
        "witnessed": witnessed,
        "preserved": preserved,
    }


def _add_coverage(status: Status, audit_log: AuditLog, coverage: Coverage) -> None:
    worst = [name for name in (*FAULTS, "unchecked") if name in coverage.results]
    wanted = [*worst, "overdue"] if coverage.overdue else worst
    status.coverage = coverage
    status.pages = {name: audit_log.copies(result=name, limit=_MOST_NAMED) for name in wanted}
    status.data |= {
        **msgspec.to_builtins(coverage),
        "short_of_copies": audit_log.policy.count_short(),
        "volumes": msgspec.to_builtins(audit_log.policy.volumes()),
        "attention": {name: [row.id for row in page.rows] for name, page in status.pages.items()},
        "warnings": audit_log.warnings,
    }
