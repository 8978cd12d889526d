from typing import TYPE_CHECKING, BinaryIO

import click

from icat_admin.commands._options import bucket_options, confirm, parse_token, read_card, yes_option
from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from icat_plugin.recovery.recoverer import Plan
    from icat_plugin.treappad import Token


@click.command("recover")
@yes_option
@click.option(
    "--accept-loss", is_flag=True, help="Give up the snapshots that can be restored from nowhere."
)
@click.option(
    "--queue", is_flag=True, help="Leave the work to a worker, and print the job's number."
)
@click.option(
    "--bucket", metavar="s3://BUCKET/PREFIX", help="Recover from this locked bucket alone."
)
@click.option(
    "--card",
    metavar="FILE",
    type=click.File("rb"),
    help="This site's own card, which a new machine needs to recover from a bucket.",
)
@bucket_options
@click.option(
    "--token",
    metavar="TOKEN",
    callback=parse_token,
    help="If the bucket holds several histories, take the one that ends in this token.",
)
@reporting
def command(
    home: Home,
    yes: bool,
    accept_loss: bool,
    queue: bool,
    bucket: str | None,
    card: BinaryIO | None,
    endpoint: str,
    profile: str,
    ca_file: str,
    token: "Token | None",
) -> Outcome:
    """Restore the catalog from preservers or a locked bucket.

    It first says what it will do, and asks. It leaves a sound catalog alone, and keeps the old
    files. If you stop it, the next run continues from there.
    """
    from msgspec.structs import asdict

    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import step_progress
    from icat_plugin.bucket_enrolment import locate_for
    from icat_plugin.recovery.from_bucket import BucketChoice
    from icat_plugin.recovery.restore import plan_recovery, recover
    from tasks.engine.queueing import enqueue
    from tasks.kinds.peers import after_recovery

    def approve(plan: "Plan") -> None:
        confirm(plan.lines, "Recover the catalog?", yes)

    if not bucket and (card or endpoint or profile or ca_file):
        raise UsageError(
            "--card, --endpoint, --profile and --ca-file are for a bucket.",
            "Name it with --bucket.",
        )
    choice = None
    if bucket or token:
        if queue:
            raise UsageError("--queue cannot be combined with --bucket or --token.")
        location = locate_for(home, bucket, endpoint, profile, ca_file) if bucket else None
        choice = BucketChoice(location, read_card(card) if card else None, token)
    if queue:
        approve(plan_recovery(home))
        job = enqueue(home, "recover", {"accept_loss": accept_loss}, asked_by=local_user())
        return Outcome(
            {"job": job.id}, [f"Queued as job {job.id}. `icat jobs` shows its progress."]
        )
    with step_progress("Recovering") as progress:
        recovery = recover(home, accept_loss, progress, approve=approve, choice=choice)
    report = after_recovery(home, recovery)
    lines = list(report.lines)
    if unregistered := report.unregistered:
        lines.append(
            f"Not in the catalog, and to be registered: {counted(len(unregistered), 'bag')}."
        )
        lines += [f"  {path}" for path in unregistered]
    if recovery.is_changed:
        lines.append("Next: `icat audit` checks the packages against the restored catalog.")
    return Outcome(asdict(report), lines)
