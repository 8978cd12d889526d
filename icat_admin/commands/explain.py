"""`icat explain`."""

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("explain")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@click.option(
    "--mark",
    required=True,
    type=click.Choice(["mets", "as-found", "after-loss"]),
    help="The kind of mark.",
)
@click.option(
    "--reason", required=True, metavar="TEXT", help="Why. It stays in the package's history."
)
@reporting
def command(home: Home, ids: tuple[str, ...], mark: str, reason: str) -> Outcome:
    """Record why a package's mark is harmless.

    The mark stays in the package's history, and is no longer a concern.
    """
    from bagit_hooks.operations.explain import explain
    from bagit_hooks.operations.session import local_user
    from icat_admin.summaries import amendment_outcome

    return amendment_outcome(explain(home, ids, who=local_user(), mark=mark, reason=reason))
