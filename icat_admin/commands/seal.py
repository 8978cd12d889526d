import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import EXIT_INCONCLUSIVE, EXIT_OK
from icat_plugin.base.home import Home


@click.command("seal")
@reporting
def command(home: Home) -> Outcome:
    """Take a snapshot of what was added since the last seal.

    It prints the snapshot's token, and sends it to your peers and locked buckets. With nothing new
    it takes no snapshot, but still brings them up to date.
    """
    from icat_admin.summaries import bucket_lines, warning_lines
    from icat_plugin.origin import Origin

    with Origin.open(home) as origin:
        sealing = origin.seal()
    number = sealing.token.number
    data = {
        "token": str(sealing.token),
        "snapshot": number,
        "new": sealing.is_new,
        "inconclusive": sealing.inconclusive,
        "warnings": sealing.warnings,
    }
    lines = [
        f"Sealed snapshot {number}." if sealing.is_new else f"Nothing new since snapshot {number}.",
        f"Token: {sealing.token}",
        *bucket_lines(sealing.buckets),
        *warning_lines(sealing.warnings),
    ]
    return Outcome(data, lines, EXIT_INCONCLUSIVE if sealing.inconclusive else EXIT_OK)
