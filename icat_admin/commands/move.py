import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("move")
@click.argument("old", type=click.Path(readable=False))
@click.argument("new", type=click.Path(readable=False))
@click.option("--reason", default="", metavar="TEXT", help="Why, for the history.")
@reporting
def command(home: Home, old: str, new: str, reason: str) -> Outcome:
    """Record that a package or a whole store has moved.

    Move the files first. Each package is recorded at NEW only if it is intact there.
    """
    from bagit_hooks.operations.move import move
    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import byte_progress
    from icat_admin.summaries import amendment_outcome

    with byte_progress("Checking") as progress:
        amendment = move(home, old, new, who=local_user(), reason=reason, progress=progress)
    return amendment_outcome(amendment)
