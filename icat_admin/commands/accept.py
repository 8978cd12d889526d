from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import is_attended, yes_option
from icat_admin.output import Outcome, reporting, tell
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home

if TYPE_CHECKING:
    from bagit_hooks.operations.accept import Proposal


@click.command("accept")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--reason", metavar="TEXT", help="Why, for the history. Needed unless --dry-run.")
@click.option("--at", metavar="PATH", help="The copy to take it from, or the package's new place.")
@click.option("--store", metavar="NAME", help="Read this store. With no ID, take all that changed.")
@click.option("--tag-files-only", is_flag=True, help="Refuse a package whose payload differs.")
@click.option("--as-found", is_flag=True, help="Accept it even if it is not a valid bag.")
@click.option("--dry-run", is_flag=True, help="Only show each change, with a code for --reviewed.")
@click.option(
    "--reviewed", metavar="CODE", multiple=True, help="Accept only the changes with these codes."
)
@yes_option
@reporting
def command(
    home: Home,
    ids: tuple[str, ...],
    reason: str | None,
    at: str | None,
    store: str | None,
    tag_files_only: bool,
    as_found: bool,
    dry_run: bool,
    reviewed: tuple[str, ...],
    yes: bool,
) -> Outcome:
    """Record a package's present content as a new version.

    On a terminal it shows what differs and asks first. Earlier versions stay in the catalog.
    """
    from bagit_hooks.operations.accept import accept
    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import byte_progress
    from icat_admin.summaries import amendment_outcome

    if not ids and store is None:
        raise UsageError("Nothing was named.", "Give a package's id, or --store.")
    if reason is None and not dry_run:
        raise UsageError("--reason is missing.", "Say why: it stays in the package's history.")

    def confirm(proposal: "Proposal") -> None:
        if reviewed and not proposal.is_among(reviewed):
            raise UsageError(
                "This is not a change that was reviewed, so nothing was accepted.",
                "Look at it again with --dry-run.",
            )
        if not (reviewed or yes) and is_attended():
            progress.clear()
            _ask(proposal)

    with byte_progress("Reading") as progress:
        amendment = accept(
            home,
            ids,
            who=local_user(),
            reason=reason or "",
            at=at,
            as_found=as_found,
            progress=progress,
            confirm=confirm,
            dry_run=dry_run,
            store=store,
            tag_files_only=tag_files_only,
        )
    return amendment_outcome(amendment)


def _ask(proposal: "Proposal") -> None:
    from icat_admin.summaries import indented, verdict_lines

    tell(f"{proposal.id}  ({proposal.place})")
    for line in (*verdict_lines(proposal.verdict), *indented(proposal.notes)):
        tell(line)
    for line in indented(proposal.cautions, "Warning: "):
        tell(line)
    if not click.confirm("Accept this?", err=True):
        raise UsageError("You declined it, so nothing was accepted.")
