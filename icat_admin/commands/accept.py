import click

from icat_admin.commands._options import reason_option
from icat_admin.output import Outcome, reporting
from icat_plugin.home import Home


@click.command("accept")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@reason_option
@click.option("--at", metavar="PATH", help="The copy to take it from, or the package's new place.")
@click.option("--as-found", is_flag=True, help="Accept it even if it is not a valid bag.")
@reporting
def command(
    home: Home, ids: tuple[str, ...], reason: str, at: str | None, as_found: bool
) -> Outcome:
    """Record a package's present content as a new version.

    It shows what differs. Earlier versions stay in the catalog.
    """
    from bagit_hooks.packages.accepting import accept
    from bagit_hooks.packages.session import local_user
    from icat_admin.progress import byte_progress
    from icat_admin.summaries import amendment_outcome

    with byte_progress("Reading") as progress:
        amendment = accept(
            home, ids, who=local_user(), reason=reason, at=at, as_found=as_found, progress=progress
        )
    return amendment_outcome(amendment)
