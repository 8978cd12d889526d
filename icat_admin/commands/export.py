import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import expect_option
from icat_admin.output import Outcome, reporting, tell, wants_json
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from icat_plugin.treappad import Token


@click.command("export")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--format",
    "form",
    required=True,
    type=click.Choice(["sha256sum", "hashdeep", "csv"]),
    help="A list for `sha256sum -c`, a list for `hashdeep -a`, or a table with every algorithm.",
)
@click.option(
    "--output",
    metavar="FILE",
    type=click.Path(readable=False, path_type=Path),
    help="The file to write. Default: standard output.",
)
@expect_option
@reporting
def command(
    home: Home, ids: tuple[str, ...], form: str, output: Path | None, expect: "Token | None"
) -> Outcome:
    """Write the recorded digests, for use without ICAT.

    With one ID, each path is relative to that package. Otherwise each starts with its package's
    folder in the store. With no ID it writes every package that is not withdrawn.
    """
    from dataclasses import asdict

    from bagit_hooks.reports.digests import export_digests
    from icat_admin.commands._output_file import output_file
    from icat_admin.summaries import warning_lines

    if output is None and wants_json():
        raise UsageError("With --json, the digests need a file.", "Name one with --output.")
    with output_file(output) if output else nullcontext(sys.stdout.buffer) as out:
        export = export_digests(home, ids, form, out, expect)
        out.flush()
    for line in warning_lines(export.warnings):
        tell(line)
    done = (
        f"Wrote the digests of {counted(export.files, 'file')} "
        f"in {counted(export.packages, 'package')}"
    )
    data = {"output": str(output), "format": form, **asdict(export)}
    del data["is_complete"]
    return Outcome(data, [f"{done} to {output}."] if output else [], export.exit_code)
