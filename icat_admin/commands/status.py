from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from icat_admin.output import Outcome, error_fields, report_failure, reporting_unchecked
from icat_plugin.base.errors import EXIT_DAMAGE, EXIT_INCONCLUSIVE, EXIT_OK, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_local

if TYPE_CHECKING:
    from bagit_hooks.audit_log.index import Coverage, Page
    from icat_admin.status import Status

_CHECK_CODES = {"damage": EXIT_DAMAGE, "warning": EXIT_INCONCLUSIVE}


@click.command("status")
@click.option("--check", is_flag=True, help="Exit with 1 for damage, and with 3 for a warning.")
@reporting_unchecked
def command(home: Home, check: bool) -> Outcome:
    """Show how the site is doing, and what needs attention.

    It reads no package and asks no peer. It reports what earlier checks found, so without --check
    it exits with 0 even if they found damage.
    """
    from icat_admin.settings import check_settings
    from icat_admin.status import site_status
    from tasks.alerts.look import Look

    with Look(home) as look:
        status = site_status(look)
    try:
        check_settings(home)
    except UsageError as mistake:
        status.error = mistake
    code, data = EXIT_OK, status.data
    if error := status.error:
        report_failure(error, as_json=False)
        code, data = error.exit_code, data | error_fields(error)
    if check:
        code = _CHECK_CODES.get(status.standing.level, EXIT_INCONCLUSIVE if error else EXIT_OK)
    return Outcome(data, _lines(home, status), code)


def _lines(home: Home, status: "Status") -> Iterator[str]:
    from icat_admin.summaries import agreement_lines, warning_lines

    data = status.data
    yield from status.standing.lines()
    yield ""
    if not (status.coverage and status.sealed_at is not None):
        if not status.error:
            yield f"{home.path} has no catalog yet."
        return
    yield f"Home: {home.path}"
    yield f"Token: {data['token']}"
    yield (
        f"Snapshot {data['snapshot']} was sealed {format_local(status.sealed_at)}; "
        f"{counted(data['pending'], 'entry', 'entries')} pending."
    )
    yield from agreement_lines(data["witnessed"], data["preserved"])
    if status.pin:
        yield status.pin
    yield from _coverage_lines(status.coverage, status.pages)
    yield from warning_lines(data["warnings"])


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
