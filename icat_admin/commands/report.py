"""`icat report`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import expect_option
from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home

if TYPE_CHECKING:
    from icat_plugin.treappad import Token


@click.command("report")
@click.option(
    "--format",
    "format_name",
    type=click.Choice(["html", "csv", "premis"], case_sensitive=False),
    help="Default: by the file's extension (.csv, .xml), else html.",
)
@click.option(
    "--output", required=True, metavar="FILE", type=click.Path(path_type=Path), help="The file."
)
@click.option("--since", default="", metavar="DATE", help="The first year, month or day, in UTC.")
@click.option("--until", default="", metavar="DATE", help="The last one, as in 2026 or 2026-03-31.")
@click.option("--store", default="", metavar="STORE", help="Only this store: its name or folder.")
@expect_option
@reporting
def command(
    home: Home,
    format_name: str | None,
    output: Path,
    since: str,
    until: str,
    store: str,
    expect: "Token | None",
) -> Outcome:
    """Write the fixity report, for a period or a store."""
    from bagit_hooks.operations.session import local_user
    from bagit_hooks.reports.making import FORMATS, write_report
    from bagit_hooks.reports.scope import parse_scope
    from icat_admin.commands._drafts import drafted

    by_suffix = {known.suffix: name for name, known in FORMATS.items()}
    chosen = format_name or by_suffix.get(output.suffix.lower(), "html")
    scope = parse_scope(since, until, store)
    with drafted(output) as out:
        report = write_report(home, chosen, out, scope, who=local_user(), expect=expect)
    log = report.log
    data = {
        "output": str(output),
        "format": chosen,
        "result": report.result,
        "catalog": report.catalog_result,
        "token": str(report.token),
        "packages": len(report.held),
        "copies": report.totals.copies,
        "short_of_copies": len(report.short),
        "unregistered": report.unregistered_count,
        "audited": report.totals.audited,
        "checks": report.check_count,
        "log": {
            "agrees": log.agrees,
            **{status: log.count(status) for status in ("sealed", "pending", "edited", "absent")},
            "uncovered": log.uncovered,
        },
    }
    lines = [
        f"Wrote {output}.",
        report.headline,
        report.policy_sentence,
        *filter(None, [report.unregistered_sentence]),
        report.catalog_sentence,
        *log.sentences(),
    ]
    return Outcome(data, lines, report.exit_code)
