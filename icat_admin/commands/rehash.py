import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("rehash")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--algorithm",
    required=True,
    metavar="NAME",
    help="The algorithm to add: sha512, sha3-256 or blake2b.",
)
@reporting
def command(home: Home, ids: tuple[str, ...], algorithm: str) -> Outcome:
    """Add digests in another algorithm to intact packages.

    With no ID it takes every package. The old digests stay, and audits check them all.
    """
    from bagit_hooks.operations.rehash import rehash
    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import byte_progress
    from icat_admin.summaries import amendment_outcome

    with byte_progress("Rehashing") as progress:
        amendment = rehash(home, algorithm, ids, who=local_user(), progress=progress)
    return amendment_outcome(amendment)
