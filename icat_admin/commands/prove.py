from pathlib import Path

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted


@click.command("prove")
@click.argument("package_id", metavar="ID")
@click.option(
    "--output",
    required=True,
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="A new or empty folder, or a file name that ends in .zip.",
)
@click.option(
    "--version", type=int, metavar="N", help="The version to prove. Default: the current one."
)
@reporting
def command(home: Home, package_id: str, output: Path, version: int | None) -> Outcome:
    """Write evidence for one package, which anybody can check.

    The evidence shows which digests the catalog holds for the package's files. `icat check-proof`
    checks it.
    """
    from bagit_hooks.evidence.export import write_folder, write_zip
    from icat_admin.commands._output_file import output_file
    from icat_admin.summaries import warning_lines

    if output.suffix.lower() == ".zip":
        with output_file(output) as out:
            proved = write_zip(home, package_id, out, version=version)
    else:
        proved = write_folder(home, package_id, output, version=version)
    statement = proved.statement
    signers = sorted({receipt.signer for receipt in proved.receipts})
    data = {"output": str(output), **statement.as_json(), "witnesses": signers}
    data["timestamped"] = stamped = sorted(proved.timestamps)
    lines = [
        f"Wrote {output}: version {statement.version.number} of {package_id}, "
        f"{counted(statement.version.files, 'file')}, from snapshot {statement.sealed.number}.",
        f"Token: {statement.token}",
        *([f"With receipts from: {', '.join(signers)}."] if signers else []),
        *([f"With {counted(len(stamped), 'timestamp')}."] if stamped else []),
        *warning_lines(proved.warnings),
    ]
    return Outcome(data | {"warnings": proved.warnings}, lines, proved.exit_code)
