"""What an administrator decides in the browser. Each may read for hours, or wait for peers.

A refusal is the job's result and not a failure: it is an answer to one person, and needs no alert.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from icat_plugin.base.errors import IcatError, UsageError
from icat_plugin.jobs.adding import AUDIT, AuditArguments, queue_job
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, JobResult, Queue
from tasks.broker.connection import wake
from tasks.kinds.auditing import announce_results
from tasks.kinds.catalog import announcing_tampering, request_seal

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


class WithdrawArguments(DecisionArguments, frozen=True):
    """A decision to withdraw.

    `events` is how many the package had when it was shown. With `keeps_last_good`, the
    administrator has not agreed to give up the last good copy.
    """

    events: int | None = None
    keeps_last_good: bool = False


class SeveralArguments(Arguments, frozen=True):
    """Decisions to accept, each for one package. `ids` names them all."""

    ids: tuple[str, ...]
    decisions: tuple[AcceptArguments, ...]


class DecisionResult(JobResult, frozen=True):
    """What came of a decision, with the lines that explain it.

    With `needs_as_found`, the copy at `place` was refused because it is not a valid bag.
    """

    result: str
    lines: list[str]
    warnings: Sequence[str] | None = None
    needs_as_found: bool = False
    place: str = ""


class SeveralResult(JobResult, frozen=True):
    """What came of several decisions together, and of each, by the package's id."""

    result: str
    packages: list[tuple[str, DecisionResult]]
    warnings: Sequence[str]


class PlanResult(JobResult, frozen=True):
    """Whether a recovery is needed, which snapshots it would lose, and its description."""

    is_needed: bool
    loss: Sequence[int] | None
    lines: Sequence[str]


ACCEPT = JobKind("accept", Queue.INGEST, AcceptArguments)
ACCEPT_SEVERAL = JobKind("accept-several", Queue.BULK, SeveralArguments)
# One at a time, so that two administrators cannot each leave the other's copy as the last.
WITHDRAW = JobKind("withdraw", Queue.SEALS, WithdrawArguments, is_exclusive=True)
PLAN_RECOVERY = JobKind("plan-recovery", Queue.SEALS, Arguments)
_NOT_VALID = "It is no longer a valid bag, so it can be accepted only as found."
_KEEP_THE_OTHERS = (
    "This version lacks bytes that the earlier one had. Keep any copy that still holds the earlier "
    "version until you are sure that the change was meant."
)


def accept(run: Attempt[AcceptArguments]) -> DecisionResult:
    """Accept the change that an administrator reviewed, unless it has changed again."""
    result = _accept(run)
    announce_results(run.home, [])
    if result.result != "withdrawn":
        _audit_again(run, run.arguments.ids)
    return result


def accept_several(run: Attempt[SeveralArguments]) -> SeveralResult:
    """Accept each change that was reviewed. One that is refused does not stop the rest."""
    decisions, results = run.arguments.decisions, list[tuple[str, DecisionResult]]()

    def progress(done: int, total: int, unit: str = "", note: str = "") -> None:
        run.progress(len(results), len(decisions), "packages", note)

    for decision in decisions:
        progress(0, 0)
        results.append(
            (decision.ids[0], _accept(Attempt(run.home, decision, run.asked_by, progress)))
        )
    announce_results(run.home, [])
    _audit_again(run, tuple(name for name, one in results if one.result != "withdrawn"))
    refused = sum(one.result in ("refused", "unchecked") for _, one in results)
    result = "refused" if refused == len(results) else "partly" if refused else "accepted"
    return SeveralResult(result, results, results[-1][1].warnings or ())


def withdraw(run: Attempt[WithdrawArguments]) -> DecisionResult:
    """Withdraw a package or a copy, unless its record has changed since it was shown."""
    from bagit_hooks.operations import withdraw as withdrawing
    from bagit_hooks.packages.holdings import Holdings
    from icat_plugin.origin import Origin

    asked = run.arguments

    def confirm(warning: str) -> None:
        if asked.keeps_last_good:
            raise UsageError("It has become the last good copy since you looked, so it was kept.")

    if asked.events is not None:
        with announcing_tampering(run.home), Origin.open(run.home) as origin:
            package = Holdings(origin).find(asked.ids[0])
            news = package.events[asked.events :] if package else []
        own = ("withdrawn", run.asked_by, asked.reason, asked.at or "")
        if own in [(one.kind, one.who, one.reason, one.old_place) for one in news]:
            request_seal(run.home)  # An earlier attempt was cut off, perhaps before its seal.
            return DecisionResult("withdrawn", [])
        if news:
            changed = f"{news[-1].who} has changed this package's record since you looked at it."
            return DecisionResult("refused", [changed])
    result = _amend(run, partial(withdrawing.withdraw, confirm=confirm))
    announce_results(run.home, [])
    return result


def plan_recovery(run: Attempt[Arguments]) -> PlanResult | DecisionResult:
    """Work out what a recovery would do, and change nothing."""
    from icat_plugin.recovery import restore

    try:
        plan = restore.plan_recovery(run.home)
    except IcatError as error:
        return DecisionResult("inconclusive", [str(error)])
    return PlanResult(plan.is_needed, plan.loss, plan.lines)


def _accept(run: Attempt[AcceptArguments]) -> DecisionResult:
    from bagit_hooks.operations import accept as accepting

    cautions: list[str] = []

    def confirm(proposal: accepting.Proposal) -> None:
        if proposal.verdict.digest != run.arguments.reviewed:
            raise UsageError(
                "It has changed again since the audit that you looked at, so nothing was accepted.",
                "Look at the differences again once it has been audited.",
            )
        cautions.extend(proposal.cautions)

    as_found = run.arguments.as_found
    change = partial(
        accepting.accept, as_found=as_found, confirm=confirm, progress=run.bytes_progress
    )
    result = _amend(run, change)
    if not cautions or result.result != "accepted":
        return result
    # The cautions advise a repair, which from now on would replace the earlier bytes.
    lines = [_KEEP_THE_OTHERS, *(line for line in result.lines if line not in cautions)]
    return replace(result, lines=lines)


def _audit_again(run: Attempt[Any], ids: tuple[str, ...]) -> None:
    if ids:
        wake(run.home, [queue_job(run.home, AUDIT, AuditArguments(ids), asked_by=run.asked_by)])


def _amend(run: Attempt[Any], change: Callable[..., "Amendment"]) -> DecisionResult:
    ids, reason, at = run.arguments.ids, run.arguments.reason, run.arguments.at
    try:
        with announcing_tampering(run.home):
            amendment = change(run.home, ids, who=run.asked_by, reason=reason, at=at)
    except UsageError as error:
        return DecisionResult("refused", [str(error)])
    [amended] = amendment.packages
    lines = [*amended.errors, *amended.warnings]
    if amended.needs_as_found:
        lines[0] = _NOT_VALID
        return DecisionResult(amended.result, lines, amendment.warnings, True, amended.place)
    return DecisionResult(amended.result, lines, amendment.warnings)


HANDLERS = [
    Handler(ACCEPT, accept),
    Handler(ACCEPT_SEVERAL, accept_several),
    Handler(WITHDRAW, withdraw),
    Handler(PLAN_RECOVERY, plan_recovery, attempts=1),
]
