import click

from icat_admin.commands._options import confirm, is_on_terminal, reason_option, yes_option
from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("withdraw")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@reason_option
@click.option("--at", metavar="PATH", help="Withdraw only the copy at this place.")
@yes_option
@reporting
def command(home: Home, ids: tuple[str, ...], reason: str, at: str | None, yes: bool) -> Outcome:
    """Record that a package or a copy is no longer kept.

    Audits skip it from then on. Its history stays in the catalog, and ICAT deletes no file. On a
    terminal it asks before it leaves a package with only bad copies.
    """
    from bagit_hooks.operations.session import local_user
    from bagit_hooks.operations.withdraw import withdraw
    from icat_admin.summaries import amendment_outcome

    def ask(warning: str) -> None:
        if is_on_terminal() and not yes:
            confirm([warning], "Withdraw it all the same?", yes=False)

    done = withdraw(home, ids, who=local_user(), reason=reason, at=at, confirm=ask)
    return amendment_outcome(done)
