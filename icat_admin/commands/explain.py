import click

from icat_admin.commands._options import reason_option
from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("explain")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@click.option(
    "--mark",
    required=True,
    type=click.Choice(["mets", "as-found", "after-loss"]),
    help="The kind of mark to explain.",
)
@reason_option
@reporting
def command(home: Home, ids: tuple[str, ...], mark: str, reason: str) -> Outcome:
    """Record why a package's mark is harmless.

    A mark is a lasting note on a package, such as that it was invalid when it was registered. An
    explained mark stays in the package's history, but is no longer a concern.
    """
    from bagit_hooks.operations.explain import explain
    from bagit_hooks.operations.session import local_user
    from icat_admin.summaries import amendment_outcome

    return amendment_outcome(explain(home, ids, who=local_user(), mark=mark, reason=reason))
