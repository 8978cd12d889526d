import click

from icat_admin.commands._options import confirm, yes_option
from icat_admin.output import Outcome, reporting, tampering
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home


@click.command("pin")
@click.option(
    "--replace",
    is_flag=True,
    help="Give up an old pin that the catalog contradicts, as after restoring an older "
    "backup. It asks first.",
)
@yes_option
@reporting
def command(home: Home, replace: bool, yes: bool) -> Outcome:
    """Keep the catalog's token in the configuration.

    ICAT verifies the whole catalog, and writes its token beside the settings file. From then on,
    every verify, audit and seal fails if that snapshot is forged or an older catalog is put back. A
    pin covers only what was sealed before it, so renew it often.
    """
    from icat_admin.progress import step_progress
    from icat_admin.summaries import warning_lines
    from icat_plugin.pin import pin_file
    from icat_plugin.pinning import set_pin

    def approve(lines: list[str]) -> None:
        confirm(lines, "Replace the pin?", yes)

    try:
        with step_progress("Verifying") as progress:
            pinning = set_pin(home, approve if replace else None, progress)
    except TamperedError as error:
        return tampering(error)
    token, file = pinning.pin.token, pin_file(home)
    data = {
        "token": str(token),
        "snapshot": token.number,
        "file": str(file),
        "warnings": pinning.warnings,
    }
    lines = [
        f"Pinned snapshot {token.number} in {file}.",
        f"Token: {token}",
        "The pin covers only what is sealed by now. Run `icat pin` again after you register more.",
        *warning_lines(pinning.warnings),
    ]
    return Outcome(data, lines)
