import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import EXIT_INCONCLUSIVE, EXIT_OK
from icat_plugin.base.home import Home


@click.command("seal")
@reporting
def command(home: Home) -> Outcome:
    """Close the open epoch with a snapshot, and publish it to the peers and buckets."""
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
