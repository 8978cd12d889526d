import time
from typing import TYPE_CHECKING, Any

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home
from icat_plugin.base.units import format_duration

if TYPE_CHECKING:
    from icat_plugin.jobs.table import Job, State

_STATES = ["queued", "running", "done", "failed", "cancelled"]


class _ListsByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        is_chosen = any(word in (*self.commands, *ctx.help_option_names) for word in args)
        if not is_chosen and (not args or args[0].startswith("-")):
            args = ["list", *args]
        return super().parse_args(ctx, args)


@click.group("jobs", cls=_ListsByDefault, no_args_is_help=False)
def command() -> None:
    """List, retry and cancel the worker's jobs."""


@command.command("list")
@click.option(
    "--state",
    "states",
    multiple=True,
    type=click.Choice(_STATES),
    help="List only the jobs in this state. May be repeated.",
)
@click.option(
    "--limit",
    metavar="N",
    type=click.IntRange(1),
    default=50,
    help="List at most N jobs. Default: 50.",
)
@reporting
def list_jobs(home: Home, states: tuple["State", ...], limit: int) -> Outcome:
    """List the jobs, newest first.

    `icat jobs` alone does the same.
    """
    from icat_plugin.jobs.table import Jobs

    table = Jobs(home)
    jobs = list(map(table.probed, table.recent(states, limit=limit)))
    counts, now = table.counts(), time.time()
    lines = [line for job in jobs for line in _describe(job, now)]
    totals = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
    lines.append(f"In all: {totals}." if totals else "There are no jobs.")
    return Outcome({"jobs": [_as_json(job, now) for job in jobs], "counts": counts}, lines)


@command.command("retry")
@click.argument("job_id", metavar="ID", type=int)
@reporting
def retry_job(home: Home, job_id: int) -> Outcome:
    """Run a failed, cancelled or waiting job now."""
    from bagit_hooks.operations.session import local_user
    from tasks.engine.queueing import retry

    return _outcome(retry(home, job_id, local_user()))


@command.command("cancel")
@click.argument("job_id", metavar="ID", type=int)
@reporting
def cancel_job(home: Home, job_id: int) -> Outcome:
    """Cancel a job. What it has recorded so far is kept."""
    from bagit_hooks.operations.session import local_user
    from icat_plugin.jobs.table import Jobs

    return _outcome(Jobs(home).cancel(job_id, local_user()))


def _outcome(job: "Job") -> Outcome:
    now = time.time()
    return Outcome({"job": _as_json(job, now)}, _describe(job, now))


def _as_json(job: "Job", now: float) -> dict[str, Any]:
    import msgspec

    fields: dict[str, Any] = msgspec.to_builtins(job)
    for inner in ("key", "lease", "is_cancelling", "began", "retries", "cause"):
        del fields[inner]
    return fields | {"share": job.share, "seconds_left": job.seconds_left(now)}


def _describe(job: "Job", now: float) -> list[str]:
    about = job.arguments.get("paths") or job.arguments.get("ids") or []
    subject = job.arguments.get("message", {}).get("subject") or ", ".join(about[:3])
    more = f" and {len(about) - 3:,} more" if len(about) > 3 else ""
    line = f"{job.id:>6}  {job.state:<9}  {job.kind:<14}  {_timing(job, now):<28}  {subject}{more}"
    return [line.rstrip(), *([f"{'':<8}{job.error}"] if job.error else [])]


def _timing(job: "Job", now: float) -> str:
    if job.is_abandoned:
        return "its worker has died"
    if (left := job.seconds_left(now)) is not None:
        return f"{job.share:.0%}, about {format_duration(left)} left"
    if job.state == "queued" and job.not_before and job.not_before > now:
        return f"due in {format_duration(job.not_before - now)}"
    since = job.finished or (job.started if job.state == "running" else None) or job.created
    elapsed = format_duration(max(now - since, 0))
    return f"{elapsed} ago" if job.finished else f"for {elapsed}"
