"""What an administrator decides in the browser. Each may read for hours, or wait for peers.

A refusal is the job's result and not a failure: it is an answer to one person, and needs no alert.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from icat_plugin.base.errors import IcatError, UsageError
from icat_plugin.jobs.kind import Attempt, JobKind, Queue
from tasks.engine.queueing import enqueue
from tasks.kinds.auditing import announce_results
from tasks.kinds.catalog import announcing_tampering

if TYPE_CHECKING:
    from bagit_hooks.operations.amending import Amendment


def accept(run: Attempt) -> dict[str, Any]:
    from bagit_hooks.operations import accept as accepting

    def confirm(proposal: accepting.Proposal) -> None:
        if proposal.verdict.digest != run.arguments["reviewed"]:
            raise UsageError(
                "It has changed again since the audit that you looked at, so nothing was accepted.",
                "Look at the differences again once it has been audited.",
            )

    as_found = run.arguments["as_found"]
    change = partial(
        accepting.accept, as_found=as_found, confirm=confirm, progress=run.bytes_progress
    )
    result = _amend(run, change)
    if result["result"] != "withdrawn":
        enqueue(run.home, "audit", {"ids": run.arguments["ids"]}, asked_by=run.asked_by)
    return result


def withdraw(run: Attempt) -> dict[str, Any]:
    from bagit_hooks.operations import withdraw as withdrawing

    return _amend(run, withdrawing.withdraw)


def plan_recovery(run: Attempt) -> dict[str, Any]:
    from icat_plugin.recovery import restore

    try:
        plan = restore.plan_recovery(run.home)
    except IcatError as error:
        return {"result": "inconclusive", "lines": [str(error)]}
    return {"is_needed": plan.is_needed, "loss": plan.loss, "lines": plan.lines}


def _amend(run: Attempt, change: Callable[..., "Amendment"]) -> dict[str, Any]:
    ids, reason, at = (run.arguments[name] for name in ("ids", "reason", "at"))
    try:
        with announcing_tampering(run.home):
            amendment = change(run.home, ids, who=run.asked_by, reason=reason, at=at)
    except UsageError as error:
        return {"result": "refused", "lines": [str(error)]}
    announce_results(run.home, [])
    [amended] = amendment.packages
    lines = [*amended.errors, *amended.warnings]
    return {"result": amended.result, "lines": lines, "warnings": amendment.warnings}


KINDS = [
    JobKind("accept", accept, Queue.INGEST),
    JobKind("withdraw", withdraw, Queue.SEALS),
    JobKind("plan-recovery", plan_recovery, Queue.SEALS, attempts=1),
]
