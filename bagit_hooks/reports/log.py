"""The audit log as a report may use it: each result with what the catalog says of it.

The audit log's own summary of each copy is not covered by any digest, so it is never read here.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check
from bagit_hooks.audit_log.runs import AuditRun, check_log, runs_started_since
from bagit_hooks.packages import records
from bagit_hooks.reports.scope import Scope
from icat_plugin.base.text import counted
from icat_plugin.origin import Origin

# "uncovered" is a result of a run that has left no digest.
Status = Literal["sealed", "pending", "edited", "absent", "uncovered"]


class Logged(NamedTuple):
    """One audit result, how it stands with its sealed digest, and whether the report counts it."""

    check: Check
    status: Status

    @property
    def counts(self) -> bool:
        """Whether the report uses this result.

        Bad news counts from any source. Good news needs a digest behind it.
        """
        return self.status in ("sealed", "pending") or self.check.result != "ok"


@dataclass
class CheckedLog:
    """The audit log, compared with the digests that were sealed for it.

    `runs` are the period's. `earlier` disagree too, but lie before it.
    """

    audit_log: AuditLog
    end: float
    statuses: dict[str, Status]
    runs: list[tuple[AuditRun, Status]] = field(default_factory=list)
    earlier: int = 0
    uncovered: int = 0

    def __iter__(self) -> Iterator[Logged]:
        """Every result up to the period's end, run by run."""
        for key, status in self.statuses.items():
            for line, *_ in self.audit_log.rows_of(key):
                # A line that is no result has already made its run disagree.
                with suppress(ValueError, TypeError):
                    check = records.decode(line, Check)
                    if 0 <= check.time < self.end:
                        yield Logged(check, status)

    @property
    def disagreeing(self) -> list[tuple[AuditRun, Status]]:
        """The runs whose results were edited or are absent."""
        return [(run, status) for run, status in self.runs if status in ("edited", "absent")]

    @property
    def agrees(self) -> bool:
        """Whether no run's results were edited or are absent."""
        return not self.disagreeing

    def count(self, status: Status) -> int:
        """How many runs have this status."""
        return sum(found == status for _, found in self.runs)

    def sentences(self) -> list[str]:
        """How the audit log stands with its digests, in words. The verdict comes first."""
        return [self._verdict(), *self._limits()]

    def _verdict(self) -> str:
        runs = counted(len(self.runs), "audit run")
        if not self.agrees:
            return (
                f"The audit log does NOT agree with the digests sealed for it. Of {runs}, "
                f"{self.count('edited'):,} had results edited and {self.count('absent'):,} had "
                "them removed. No result of such a run is counted as intact."
            )
        if not self.runs:
            return "The catalog holds no digest of an audit run in this period."
        where = "that the catalog holds" if self.count("pending") else "sealed"
        return f"The audit log agrees with the digests {where} for it ({runs})."

    def _limits(self) -> Iterator[str]:
        if pending := self.count("pending"):
            yield f"Not yet sealed, and so not yet tamper-evident: {counted(pending, 'digest')}."
        if self.uncovered:
            yield (
                f"Covered by no digest, and so not counted as intact: "
                f"{counted(self.uncovered, 'result')}. An audit that is under way, or was "
                "killed, leaves such results."
            )
        if self.earlier:
            yield f"Before this period, the log disagrees for {counted(self.earlier, 'audit run')}."


def open_log(origin: Origin, audit_log: AuditLog, scope: Scope, end: float) -> CheckedLog:
    """Compare the audit log with its sealed digests.

    Earlier runs are checked too, since a copy's last result may come from one of them.
    """
    checked = check_log(origin, audit_log, None, end)
    faulty: dict[str, Status] = {run.key: "edited" for run in checked.edited}
    faulty |= {run.key: "absent" for run in checked.absent}
    keys = sorted(audit_log.run_sizes(0, end), key=str)
    log = CheckedLog(audit_log, end, dict.fromkeys(keys, "uncovered"))
    in_period = audit_log.run_sizes(scope.since, end)
    for run in runs_started_since(origin, 0):
        status = faulty.get(run.key, "pending" if run.snapshot is None else "sealed")
        if run.key in log.statuses:
            log.statuses[run.key] = status
        if in_period.pop(run.key, None) or (run.finished >= scope.since and run.started < end):
            log.runs.append((run, status))
        elif run.key in faulty:
            log.earlier += 1
    log.uncovered = sum(in_period.values())
    return log
