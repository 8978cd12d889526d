import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("move")
@click.argument("old", type=click.Path(readable=False))
@click.argument("new", type=click.Path(readable=False))
@click.option(
    "--reason", default="", metavar="TEXT", help="Why. It stays in the package's history."
)
@reporting
def command(home: Home, old: str, new: str, reason: str) -> Outcome:
    """Record that a copy, or a folder of copies, has moved.

    Move the files first. OLD is a copy's old place, a folder that held copies, or the id of a
    package with one copy. ICAT checks each copy at NEW, and records the move only if it is intact
    there.
    """
    from bagit_hooks.operations.move import move
    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import byte_progress
    from icat_admin.summaries import amendment_outcome

    with byte_progress("Checking") as progress:
        amendment = move(home, old, new, who=local_user(), reason=reason, progress=progress)
    return amendment_outcome(amendment)
