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
    help="Default: csv for a .csv file, premis for .xml, and otherwise html.",
)
@click.option(
    "--output",
    required=True,
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="The file to write. An older one is replaced only once the report is whole.",
)
@click.option(
    "--since",
    default="",
    metavar="DATE",
    help="The first year, month or day to cover, in UTC: 2026, 2026-03 or 2026-03-31. "
    "Default: all time.",
)
@click.option("--until", default="", metavar="DATE", help="The last year, month or day to cover.")
@click.option(
    "--store",
    default="",
    metavar="STORE",
    help="Cover only this store. Give its name or folder, even if it is now empty.",
)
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
    """Write a fixity report for a period or a store.

    It tells what the audits found, and reads no package.
    """
    from bagit_hooks.operations.session import local_user
    from bagit_hooks.reports.making import FORMATS, write_report
    from bagit_hooks.reports.scope import parse_scope
    from icat_admin.commands._output_file import output_file

    by_suffix = {known.suffix: name for name, known in FORMATS.items()}
    chosen = format_name or by_suffix.get(output.suffix.lower(), "html")
    scope = parse_scope(since, until, store)
    with output_file(output) as out:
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
