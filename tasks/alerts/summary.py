"""The weekly message. Its arrival shows that the site is alive, and its token is one to keep."""

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages.verdict import RESULT_WORDS
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted, visible
from icat_plugin.base.units import format_size
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from tasks.alerts.announce import known_faults, send_message

_MOST_LISTED = 20


def send_summary(home: Home) -> None:
    """Write the weekly summary, and queue it for each channel."""
    is_sound, catalog = _catalog_lines(home)
    is_covered, coverage = _coverage_lines(home)
    problems = _problem_lines(home)
    verdict = "all is well" if is_sound and is_covered and not problems else "needs attention"
    sections = [section for section in (problems, coverage, catalog) if section]
    body = "\n\n".join("\n".join(map(visible, section)) for section in sections)
    send_message(home, f"Summary: {verdict}", body)


def _catalog_lines(home: Home) -> tuple[bool, list[str]]:
    """No token is given for a catalog that fails, lest a forged one be kept as the truth."""
    try:
        with Origin.open(home) as origin:
            found = origin.verify()
    except TamperedError as error:
        return False, [f"The catalog is damaged or tampered with. {error}"]
    return found.result != "inconclusive", [
        f"The catalog's token (verified: {found.result}):",
        f"  {found.token}",
        "Keep this message. To show later that nothing up to now was rewritten, run:",
        f"  icat verify --expect {found.token}",
        *found.warnings,
    ]


def _coverage_lines(home: Home) -> tuple[bool, list[str]]:
    with AuditLog(home) as audit_log:
        coverage = audit_log.coverage()
        overdue = audit_log.copies(result="overdue", limit=_MOST_LISTED)
    results = {result: count for result, count in coverage.results.items() if count}
    lines = [
        f"{counted(coverage.packages, 'package')} in {counted(coverage.copies, 'copy', 'copies')}, "
        f"{counted(coverage.files, 'file')}, {format_size(coverage.bytes)}.",
        *(f"  {count:,} {RESULT_WORDS.get(result, result)}" for result, count in results.items()),
        f"Overdue for an audit: {overdue.total:,}.",
        *(f"  {row.id} at {row.place}" for row in overdue.rows),
    ]
    return not overdue.total and results.keys() <= {"ok", "never"}, lines


def _problem_lines(home: Home) -> list[str]:
    faults, failed = known_faults(home), Jobs(home).counts()["failed"]
    lines = [f"{counted(len(faults), 'alert')} still open:"] if faults else []
    lines += ["  " + fault.headline for fault in faults[:_MOST_LISTED]]
    if failed:
        lines.append(f"{counted(failed, 'job')} failed. See `icat jobs --state failed`.")
    return lines
