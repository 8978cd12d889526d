"""`icat archivematica`."""

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home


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
@click.option("--queue", is_flag=True, help="Hand it to the worker.")
@click.option(
    "--now", is_flag=True, help="Register outside the store's hours too, and at full speed."
)
@reporting
def sync(home: Home, queue: bool, now: bool) -> Outcome:
    """Register what the service holds and the catalog lacks.

    It also audits each package that the service says was reingested, moved or deleted, or no
    longer lists. It keeps to the store's hours and rate. If it is stopped, the next run goes on
    from there.
    """
    from icat_admin.archivematica import queue_outcome, sync_outcome

    if queue and now:
        raise UsageError(
            "--queue cannot be combined with --now.", "The worker keeps to the limits."
        )
    return queue_outcome(home) if queue else sync_outcome(home, keep_hours=not now)
