import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home
from icat_plugin.base.times import format_utc


@click.command("timestamp")
@reporting
def command(home: Home) -> Outcome:
    """Get a timestamp for the catalog's newest token.

    The authority in the setting timestamps.url signs a statement that the token existed by now.
    `icat prove` puts such statements into evidence. `icat serve` gets one each day.
    """
    from bagit_hooks.evidence.stamping import stamp_newest
    from icat_plugin.origin import Origin

    with Origin.open(home) as origin:
        origin.check_recent()
        stamp = stamp_newest(origin)
    time = format_utc(stamp.time)
    data = {"token": str(stamp.token), "time": time, "authority": stamp.authority}
    lines = [f"{stamp.authority} stamped snapshot {stamp.token.number} at {time}."]
    return Outcome(data, [*lines, f"Token: {stamp.token}"])
