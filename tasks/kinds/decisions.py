"""What an administrator decides in the browser. Each may read for hours, or wait for peers.

A refusal is the job's result and not a failure: it is an answer to one person, and needs no alert.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from icat_plugin.base.errors import IcatError, UsageError
from icat_plugin.jobs.adding import AUDIT, AuditArguments, queue_job
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, JobResult, Queue
from tasks.broker.connection import wake
from tasks.kinds.auditing import announce_results
from tasks.kinds.catalog import announcing_tampering

if TYPE_CHECKING:
    from bagit_hooks.operations.amending import Amendment


class DecisionArguments(Arguments, frozen=True):
    """The package that a decision concerns, its reason, and the one copy that is meant, if any."""

    ids: tuple[str, ...]
    reason: str
    at: str | None


class AcceptArguments(DecisionArguments, frozen=True):
    """A decision to accept, with the digest of the differences that the administrator saw."""

    reviewed: str
    as_found: bool


class DecisionResult(JobResult, frozen=True):
    """What came of a decision, with the lines that explain it."""

    result: str
    lines: list[str]
    warnings: Sequence[str] | None = None


class PlanResult(JobResult, frozen=True):
    """Whether a recovery is needed, which snapshots it would lose, and its description."""

    is_needed: bool
    loss: Sequence[int] | None
    lines: Sequence[str]


ACCEPT = JobKind("accept", Queue.INGEST, AcceptArguments)
WITHDRAW = JobKind("withdraw", Queue.SEALS, DecisionArguments)
PLAN_RECOVERY = JobKind("plan-recovery", Queue.SEALS, Arguments)


def accept(run: Attempt[AcceptArguments]) -> DecisionResult:
    """Accept the change that an administrator reviewed, unless it has changed again."""
    from bagit_hooks.operations import accept as accepting

    def confirm(proposal: accepting.Proposal) -> None:
        if proposal.verdict.digest != run.arguments.reviewed:
            raise UsageError(
                "It has changed again since the audit that you looked at, so nothing was accepted.",
                "Look at the differences again once it has been audited.",
            )

    as_found = run.arguments.as_found
    change = partial(
        accepting.accept, as_found=as_found, confirm=confirm, progress=run.bytes_progress
    )
    result = _amend(run, change)
    if result.result != "withdrawn":
        arguments = AuditArguments(run.arguments.ids)
        wake(run.home, [queue_job(run.home, AUDIT, arguments, asked_by=run.asked_by)])
    return result


def withdraw(run: Attempt[DecisionArguments]) -> DecisionResult:
    """Withdraw a package, or one of its copies."""
    from bagit_hooks.operations import withdraw as withdrawing

    return _amend(run, withdrawing.withdraw)


def plan_recovery(run: Attempt[Arguments]) -> PlanResult | DecisionResult:
    """Work out what a recovery would do, and change nothing."""
    from icat_plugin.recovery import restore

    try:
        plan = restore.plan_recovery(run.home)
    except IcatError as error:
        return DecisionResult("inconclusive", [str(error)])
    return PlanResult(plan.is_needed, plan.loss, plan.lines)


def _amend(run: Attempt[Any], change: Callable[..., "Amendment"]) -> DecisionResult:
    ids, reason, at = run.arguments.ids, run.arguments.reason, run.arguments.at
    try:
        with announcing_tampering(run.home):
            amendment = change(run.home, ids, who=run.asked_by, reason=reason, at=at)
    except UsageError as error:
        return DecisionResult("refused", [str(error)])
    announce_results(run.home, [])
    [amended] = amendment.packages
    lines = [*amended.errors, *amended.warnings]
    return DecisionResult(amended.result, lines, amendment.warnings)


HANDLERS = [
    Handler(ACCEPT, accept),
    Handler(WITHDRAW, withdraw),
    Handler(PLAN_RECOVERY, plan_recovery, attempts=1),
]
