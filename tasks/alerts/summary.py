"""The weekly message. Its arrival shows that the site is alive, and its token is one to keep."""

from contextlib import suppress

from bagit_hooks.packages.verdict import RESULT_WORDS
from icat_plugin.base.errors import IcatError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted, visible
from icat_plugin.base.units import format_size
from icat_plugin.origin import Verification
from tasks.alerts.announce import send_message
from tasks.alerts.look import Look
from tasks.alerts.standing import Standing
from tasks.alerts.topics.packages import by_state

_MOST_LISTED = 20


def send_summary(home: Home) -> None:
    """Write the weekly summary, and queue it for each channel."""
    send_message(home, *write_summary(home))


def write_summary(home: Home) -> tuple[str, str]:
    """The summary's subject and body, from a verify and a thorough look."""
    verified = _verify(home)
    with Look(home, is_thorough=True) as look:
        found = look.standing
        sections = [
            found.lines(),
            _coverage_lines(look),
            _addition_lines(look),
            _token_lines(look, verified),
        ]
    body = "\n\n".join("\n".join(map(visible, section)) for section in sections if section)
    return f"Summary: {_verdict(found)}", body


def _verdict(found: Standing) -> str:
    if found.needs_attention:
        return "needs attention"
    if found.concerns:
        return f"no damage found, {counted(len(found.concerns), 'notice')}"
    return "all is well"


def _verify(home: Home) -> Verification | None:
    """None if it fails. The look that follows says why."""
    with suppress(TamperedError), Look(home) as look:
        return look.origin.verify() if look.origin else None
    return None


def _token_lines(look: Look, verified: Verification | None) -> list[str]:
    """No token is given for a catalog in doubt, lest a forged one be kept as the truth."""
    if not verified or look.facts.of("catalog").is_in_doubt:
        return []
    return [
        f"The catalog's token (verified: {verified.result}):",
        f"  {verified.token}",
        "Keep this message. To show later that nothing up to now was rewritten, run:",
        f"  icat verify --expect {verified.token}",
        *verified.warnings,
    ]


def _addition_lines(look: Look) -> list[str]:
    if not look.origin or (found := look.facts.of("additions")) is None:
        return []
    # In the catalog's own order, since the times at which they were seen are kept in the home.
    newest = found.last_recorded[:_MOST_LISTED]
    heading = f"Later additions in all: {found.total:,}." + (" The newest:" if newest else "")
    return [heading, *(f"  {text}" for text in newest)]


def _coverage_lines(look: Look) -> list[str]:
    try:
        coverage = look.coverage
        overdue = look.audit_log.copies(result="late", limit=_MOST_LISTED)
    except (IcatError, OSError):
        return []  # It is among the concerns.
    results = by_state(*coverage.stores)
    del results["overdue"]
    return [
        f"{counted(coverage.packages, 'package')} in {counted(coverage.copies, 'copy', 'copies')}, "
        f"{counted(coverage.files, 'file')}, {format_size(coverage.bytes)}.",
        *(f"  {count:,} {RESULT_WORDS.get(result, result)}" for result, count in results.items()),
        f"Overdue for an audit: {overdue.total:,}.",
        *(f"  {row.id} at {row.place}" for row in overdue.rows),
    ]
