import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home


@click.group("archivematica")
def command() -> None:
    """Protect the packages in an Archivematica Storage Service."""


@command.command()
@click.option("--url", metavar="URL", help="The address at which the service reaches this site.")
@reporting
def setup(home: Home, url: str | None) -> Outcome:
    """Test the connection, and show how to set up callbacks.

    A callback is how the Storage Service tells ICAT of a new package. This prints what to enter in
    the service's form for one.
    """
    from icat_admin.archivematica import setup_outcome

    return setup_outcome(home, url)


@command.command()
@click.option(
    "--queue", is_flag=True, help="Leave the work to a worker, and print the job's number."
)
@click.option(
    "--now", is_flag=True, help="Register outside the store's hours too, and at full speed."
)
@reporting
def sync(home: Home, queue: bool, now: bool) -> Outcome:
    """Register the service's packages that ICAT does not know.

    It also audits each package that the service says was reingested, moved or deleted, or that the
    service no longer lists. It keeps to the store's hours and rate. If you stop it, the next run
    continues from there.
    """
    from icat_admin.archivematica import queue_outcome, sync_outcome

    if queue and now:
        raise UsageError(
            "--queue cannot be combined with --now.",
            "A worker keeps to the store's hours and rate.",
        )
    return queue_outcome(home) if queue else sync_outcome(home, keep_hours=not now)
