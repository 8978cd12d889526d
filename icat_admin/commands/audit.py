from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import expect_option
from icat_admin.output import Outcome, reporting, tampering, tell
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from bagit_hooks.audit_log.results import AuditReport, Check
    from icat_plugin.treappad import Token

_ADDITIONS = {
    "copy": ("further copy", "further copies"),
    "accepted": ("accepted version", ""),
    "moved": ("move", ""),
    "withdrawn": ("withdrawal", ""),
    "rehashed": ("rehash", "rehashes"),
    "repaired": ("repair", ""),
    "explained": ("explanation", ""),
    "irregular": ("irregular entry", "irregular entries"),
}
_CONCLUSIONS = {
    "ok": "Everything that was checked is intact.",
    "damaged": "Something is wrong. `icat repair` mends a copy from the other copies. If a change "
    "was meant, record it with `icat accept`, `icat move` or `icat withdraw`.",
    "inconclusive": "No damage was found, but not everything could be checked.",
}
_DAMAGED_AS_FOUND = (
    "Something is wrong. Read the advice above before you restore anything. "
    "`icat accept ID --at PATH` records a copy that was mended or changed on purpose."
)
_OK_AS_FOUND = (
    "Nothing that was checked has changed. A copy marked 'as found' was invalid when it was "
    "registered, and is still not a valid bag."
)


@click.command("audit")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--due",
    is_flag=True,
    help="Check only the copies that are due, within each store's hours and the budget in "
    "the settings.",
)
@click.option("--store", metavar="NAME", help="Check only the copies in this store.")
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Check at most N packages.")
@click.option(
    "--deep",
    is_flag=True,
    help="Unpack even the archives that have not changed. With no ID, also verify the whole "
    "catalog, as `icat verify --deep` does.",
)
@click.option("--volume", metavar="LABEL", help="Check only the copies on this tape or disk.")
@expect_option
@reporting
def command(
    home: Home,
    ids: tuple[str, ...],
    due: bool,
    store: str | None,
    limit: int | None,
    deep: bool,
    volume: str | None,
    expect: "Token | None",
) -> Outcome:
    """Check that the stored copies match the catalog.

    It verifies the catalog first. With no ID it checks every package, starting with the one that
    was checked longest ago.
    """
    from dataclasses import replace

    from bagit_hooks.operations.audit import AuditBusyError, AuditRequest, audit
    from bagit_hooks.operations.session import local_user
    from bagit_hooks.reports.listing import intact_copies
    from icat_admin.progress import byte_progress

    checks: list[Check] = []

    def run(request: AuditRequest) -> "AuditReport":
        with byte_progress("Auditing") as progress:
            return audit(
                home, request, who=local_user(), progress=progress, on_result=checks.append
            )

    request = AuditRequest(
        ids, due=due, limit=limit, deep=deep, expect=expect, volume=volume, wait=False, store=store
    )
    try:
        try:
            report = run(request)
        except AuditBusyError:
            # Runs from cron must not pile up; a person can wait, or press Ctrl-C.
            if due:
                raise
            tell("Another audit is under way. Waiting for it to end.")
            report = run(replace(request, wait=True))
    except TamperedError as error:
        return tampering(error, result="damaged", catalog="tampered", packages=[])
    data = {name: getattr(report, name) for name in report.__struct_fields__ if name != "faults"}
    # Looked up only when needed, since the text of an audit that passes does not name them.
    intact = cache(partial(intact_copies, home, checks))
    data["packages"] = (one.as_json() | {"intact_copies": intact()[one.id]} for one in checks)
    return Outcome(data, _lines(report, checks, intact), report.exit_code)


def _lines(
    report: "AuditReport", checks: "list[Check]", intact: Callable[[], dict[str, list[str]]]
) -> Iterator[str]:
    from icat_admin.summaries import headline, indented, tally, verdict_lines, warning_lines

    copies = Counter(check.id for check in checks)
    # The faults come last, where they stay on the screen.
    for check in sorted(checks, key=lambda check: check.result != "ok"):
        if check.result != "ok":
            yield headline(check.result, check.id, check.place)
        else:
            place = check.place if copies[check.id] > 1 else ""
            yield headline("as found" if check.is_as_found else "ok", check.id, place)
        yield from verdict_lines(check.verdict)
        yield from indented(check.verdict.warnings, "Warning: ")
        yield from indented(check.marks)
        if check.caution:
            yield f"    {check.caution}"
        elif check.result != "ok" and (places := intact()[check.id]):
            yield f"    An intact copy is at {places[0]}"
            if check.repair_command:
                yield f"    To mend this one: {check.repair_command}"
    if checks:
        yield ""
        yield f"{counted(len(checks), 'copy', 'copies')} checked: {tally(_totals(checks))}."
    else:
        yield "There was nothing to check."
    if report.left:
        yield f"{counted(report.left, 'copy', 'copies')} left for a later run."
    if report.additions:
        yield f"Added to the catalog later: {_additions(report)}. `icat report` lists them."
    if report.unregistered:
        yield f"{counted(len(report.unregistered), 'bag')} in known stores, never registered:"
        yield from indented(report.unregistered)
    yield f"Catalog: {report.catalog}, token {report.token}"
    yield from warning_lines(report.warnings)
    if any(check.caution for check in checks):
        yield _DAMAGED_AS_FOUND
    elif report.result == "ok" and any(check.is_as_found for check in checks):
        yield _OK_AS_FOUND
    elif checks or report.result != "ok":
        yield _CONCLUSIONS[report.result]


def _totals(checks: "list[Check]") -> Counter[str]:
    return Counter(
        "unchanged as found" if check.result == "ok" and check.is_as_found else check.result
        for check in checks
    )


def _additions(report: "AuditReport") -> str:
    return ", ".join(
        counted(number, *_ADDITIONS.get(kind, (f"{kind} record", "")))
        for kind, number in report.additions.items()
    )
