from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import confirm, yes_option
from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from icat_plugin.recovery.restore import Plan


@click.command("recover")
@yes_option
@click.option("--accept-loss", is_flag=True, help="Give up the snapshots that no source has.")
@click.option("--queue", is_flag=True, help="Hand the recovery to the worker.")
@reporting
def command(home: Home, yes: bool, accept_loss: bool, queue: bool) -> Outcome:
    """Restore the catalog from the preservers.

    It says what will happen first, leaves a sound catalog alone, keeps the old files, and goes on
    where it stopped if it is interrupted.
    """
    from msgspec.structs import asdict

    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import step_progress
    from icat_plugin.recovery.restore import plan_recovery, recover
    from tasks.engine.queueing import enqueue
    from tasks.kinds.peers import after_recovery

    def approve(plan: "Plan") -> None:
        confirm(plan.lines, "Recover the catalog?", yes)

    if queue:
        approve(plan_recovery(home))
        job = enqueue(home, "recover", {"accept_loss": accept_loss}, asked_by=local_user())
        return Outcome({"job": job.id}, [f"Queued as job {job.id}. See `icat jobs`."])
    with step_progress("Recovering") as progress:
        recovery = recover(home, accept_loss, progress, approve=approve)
    report = after_recovery(home, recovery)
    lines = list(report.lines)
    if unregistered := report.unregistered:
        lines.append(
            f"Not in the catalog, and to be registered: {counted(len(unregistered), 'bag')}."
        )
        lines += [f"  {path}" for path in unregistered]
    if recovery.is_changed:
        lines.append("Next: `icat audit` checks the packages against it.")
    return Outcome(asdict(report), lines)
