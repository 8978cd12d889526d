"""`icat archivematica`."""

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.home import Home


@click.group("archivematica")
def command() -> None:
    """Protect what an Archivematica Storage Service holds."""


@command.command()
@click.option("--url", metavar="URL", help="The address at which the service reaches this site.")
@reporting
def setup(home: Home, url: str | None) -> Outcome:
    """Test the connection, and show what to enter in the callback form."""
    from icat_admin.archivematica import setup_outcome

    return setup_outcome(home, url)


@command.command()
@click.option("--queue", is_flag=True, help="Hand it to the worker, which keeps to the limits.")
@reporting
def sync(home: Home, queue: bool) -> Outcome:
    """Register what the service holds and the catalog lacks.

    It also audits each package that the service says was reingested, moved or deleted, or no
    longer lists. If it is stopped, the next run goes on from there.
    """
    from icat_admin.archivematica import queue_outcome, sync_outcome

    return queue_outcome(home) if queue else sync_outcome(home)
