"""Whether the audit log still holds the results whose digests the catalog has.

Lost results matter until each copy has been audited again. If they may have shown damage, the
earlier passes are withdrawn, which also makes those copies due for an audit.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bagit_hooks.audit_log import runs
from bagit_hooks.audit_log.runs import AuditRun
from bagit_hooks.packages.verdict import FAULTS
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import WEEK
from icat_plugin.concerns import Concern, Notes, load_notes, save_notes
from icat_plugin.damage import keeping_damage
from icat_plugin.origin import Origin
from tasks.alerts.look import Look, Topic

_NAME = "audit-log"
_NEWEST_RUNS = 20
_MOST_KEPT = 50


class _LostRuns(Notes, frozen=True):
    """The key of each run that the log does not bear out, with the time that it ended."""

    ended: Mapping[str, float] = {}
    edited: frozenset[str] = frozenset()


@dataclass(frozen=True)
class LogFacts:
    """The runs whose results are lost or edited, and the copies not audited since."""

    lost: Sequence[AuditRun] = ()
    is_edited: bool = False
    doubted_copies: int = 0

    @property
    def lost_faults(self) -> int:
        """How many of the lost results were of damaged or missing copies."""
        return sum(map(_faults, self.lost))


def gather(look: Look) -> LogFacts:
    """Check the newest runs and those known to be lost. A thorough look checks every result."""
    if not (origin := look.origin):
        return LogFacts()
    with keeping_damage(look.home):
        if look.is_thorough:
            look.audit_log.restore_hidden_faults()
            return _check(look, origin, list(runs.runs_started_since(origin, 0)))
        return _check(look, origin, runs.newest_runs(origin, look.now, _NEWEST_RUNS))


def watch(home: Home) -> None:
    """Count the results of every run that still matters, since newer runs can hide a gap."""
    with Look(home) as look, keeping_damage(home):
        if origin := look.origin:
            # A run that began well before may have ended after, so go back further.
            since = min(look.audit_log.oldest_result_time(), look.now) - WEEK
            _check(look, origin, list(runs.runs_started_since(origin, since)))


def concerns(facts: LogFacts, now: float) -> Iterator[Concern]:
    """It is damage if the log was edited, or if what is lost had shown damage."""
    if not facts.doubted_copies:
        return
    faults = facts.lost_faults
    detail = f"The results of {counted(len(facts.lost), 'audit')} are gone or changed."
    detail += f" Those had found {counted(faults, 'copy', 'copies')} at fault." if faults else ""
    copies = counted(facts.doubted_copies, "copy has", "copies have")
    yield Concern(
        "results_lost",
        "damage" if faults or facts.is_edited else "warning",
        "The audit log was edited" if facts.is_edited else "The audit log has lost results",
        f"{detail} {copies} not been audited since.",
        "Put back the newest audit log, or run `icat audit` to check every copy again.",
        page="/packages",
    )


def _check(look: Look, origin: Origin, chosen: list[AuditRun]) -> LogFacts:
    audit_log, before = look.audit_log, load_notes(look.home, _NAME, _LostRuns)
    known = filter(None, (runs.find_run(origin, key) for key in before.ended))
    candidates = {run.key: run for run in (*known, *chosen)}
    # Reading every result is dear, so a quick look does it only for the newest run and the edited.
    read = {*before.edited, *(run.key for run in chosen[-1:] if runs.is_small(run))}
    states = {
        key: runs.state_of(audit_log, run, is_read=look.is_thorough or key in read)
        for key, run in candidates.items()
    }
    lost = [run for key, run in candidates.items() if states[key] != "whole"]
    ended = {run.key: min(run.finished, before.ended.get(run.key, look.now)) for run in lost}
    grave = {run.key for run in lost if _faults(run) or states[run.key] == "edited"}
    if grave:
        audit_log.withdraw_passes_before(max(ended[key] for key in grave))
    lost.sort(key=lambda run: (run.key in grave, ended[run.key]))
    kept = [*lost[-_MOST_KEPT:], max(lost, key=lambda run: ended[run.key])] if lost else []
    edited = frozenset(run.key for run in kept if states[run.key] == "edited")
    after = _LostRuns({run.key: ended[run.key] for run in kept}, edited)
    if after != before:
        save_notes(look.home, _NAME, after)
    oldest = audit_log.oldest_result_time() if lost else 0
    if not (open_runs := [run for run in lost if ended[run.key] > oldest]):
        return LogFacts()
    doubted = audit_log.count_not_checked_since(max(ended.values()))
    return LogFacts(open_runs, any(run.key in edited for run in open_runs), doubted)


def _faults(run: AuditRun) -> int:
    return sum(run.totals.get(result, 0) for result in FAULTS)


TOPICS = [Topic("audit_log", gather, concerns, watch)]
