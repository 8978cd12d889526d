from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_local

if TYPE_CHECKING:
    from bagit_hooks.audit_log.index import Coverage, Page

_MAX_NAMED = 20


@click.command("status")
@reporting
def command(home: Home) -> Outcome:
    """Show what is known locally. It reads no package and asks no peer."""
    import msgspec

    from bagit_hooks.audit_log.log import AuditLog
    from bagit_hooks.packages.verdict import FAULTS
    from icat_admin.summaries import agreement_lines, warning_lines
    from icat_plugin.origin import Origin
    from icat_plugin.peers.witnessing.known import last_agreed

    try:
        origin = Origin.open(home)
    except NotFoundError as error:
        return Outcome({"token": None, "snapshot": None, "pending": 0}, [error.message, error.hint])
    with origin, AuditLog(home, is_optional=True) as audit_log:
        audit_log.ensure_indexed(origin)
        coverage = audit_log.coverage()
        worst = [name for name in (*FAULTS, "unchecked") if name in coverage.results]
        wanted = [*worst, "overdue"] if coverage.overdue else worst
        pages = {name: audit_log.copies(result=name, limit=_MAX_NAMED) for name in wanted}
        token, pending = origin.token, origin.pending
        sealed = origin.sealed_at
    witnessed, preserved = last_agreed(home)
    data = {
        "token": str(token),
        "snapshot": token.number,
        "pending": pending,
        "witnessed": witnessed,
        "preserved": preserved,
        **msgspec.to_builtins(coverage),
        "attention": {name: [row.id for row in page.rows] for name, page in pages.items()},
        "warnings": audit_log.warnings,
    }
    lines = [
        f"Home: {home.path}",
        f"Token: {token}",
        f"Snapshot {token.number} was sealed {format_local(sealed)}; "
        f"{counted(pending, 'entry', 'entries')} pending.",
        *agreement_lines(witnessed, preserved),
        *_coverage_lines(coverage, pages),
        *warning_lines(audit_log.warnings),
    ]
    return Outcome(data, lines)


def _coverage_lines(coverage: "Coverage", pages: "dict[str, Page]") -> Iterator[str]:
    from icat_admin.summaries import headline, tally
    from icat_plugin.base.units import format_size

    yield (
        f"{counted(coverage.packages, 'package')} in {counted(coverage.copies, 'copy', 'copies')}: "
        f"{counted(coverage.files, 'file')}, {format_size(coverage.bytes)}."
    )
    if coverage.copies:
        yield f"Copies: {tally(coverage.results)}; {coverage.overdue:,} overdue."
    if coverage.last_checked:
        yield f"The latest check was {format_local(coverage.last_checked)}."
    for name, page in pages.items():
        yield from (headline(name, row.id, row.place) for row in page.rows)
        if page.total > len(page.rows):
            yield f"... and {tally({name: page.total - len(page.rows)})} besides."
