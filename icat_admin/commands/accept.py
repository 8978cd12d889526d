from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import is_on_terminal, yes_option
from icat_admin.output import Outcome, reporting, tell
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home

if TYPE_CHECKING:
    from bagit_hooks.operations.accept import Proposal


@click.command("accept")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--reason",
    metavar="TEXT",
    help="Why. It stays in the package's history. Only --dry-run needs none.",
)
@click.option(
    "--at", metavar="PATH", help="The copy that has the right content, or the package's new place."
)
@click.option(
    "--store",
    metavar="NAME",
    help="Read only the copies in this store. With no ID, accept every package that has "
    "changed there.",
)
@click.option(
    "--tag-files-only",
    is_flag=True,
    help="Refuse a package whose payload has changed. Use it after editing many bag-info.txt "
    "files and their tag manifests.",
)
@click.option(
    "--as-found", is_flag=True, help="Accept it even if it is not a valid bag, and mark it."
)
@click.option(
    "--dry-run", is_flag=True, help="Record nothing. Show each change, with a code for --reviewed."
)
@click.option(
    "--reviewed",
    metavar="CODE",
    multiple=True,
    help="Accept only the change with this code, without asking. Give one for each package.",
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
    """Record a change that was meant, as a new version.

    On a terminal it shows what differs, and asks first. Earlier versions stay in the catalog.
    """
    from bagit_hooks.operations.accept import accept
    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import byte_progress
    from icat_admin.summaries import amendment_outcome

    if not ids and store is None:
        raise UsageError("No package was named.", "Give a package's id, or --store.")
    if reason is None and not dry_run:
        raise UsageError("--reason is missing.", "Say why: it stays in the package's history.")

    def confirm(proposal: "Proposal") -> None:
        if reviewed and not proposal.is_among(reviewed):
            raise UsageError(
                "This is not a change that was reviewed, so nothing was accepted.",
                "Look at it again with --dry-run.",
            )
        if not (reviewed or yes) and is_on_terminal():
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
