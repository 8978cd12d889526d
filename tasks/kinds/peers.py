"""Preserve other sites' catalogs, keep watch on the peers, and recover this site's own."""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.base.times import DAY
from icat_plugin.jobs.adding import queue_job
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, JobResult, Queue
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.settings import peer_settings
from tasks.alerts.announce import CATALOG_TAMPERED, clear_alert, report_faults, report_news
from tasks.broker.connection import wake

if TYPE_CHECKING:
    from icat_plugin.recovery.restore import Recovery

_WATCH_SECONDS = 60
# Peers restart and networks blink, so a shorter absence is not worth a message.
_PATIENCE_SECONDS = DAY


class PreserveArguments(Arguments, frozen=True):
    """The site whose changes are to be replayed."""

    origin: str


class RecoverArguments(Arguments, frozen=True):
    """Whether the administrator has agreed to lose the snapshots that no preserver holds."""

    accept_loss: bool = False


class PreserveResult(JobResult, frozen=True):
    """The number of the newest snapshot that is now held for the site."""

    preserved: int | None


class ScrubResult(JobResult, frozen=True):
    """For each site, the damage found in what is held for it."""

    rotted: Mapping[str, Sequence[str]]


class RecoverResult(JobResult, frozen=True):
    """What a recovery changed and lost, and the bags that must be registered again."""

    token: str
    changed: bool
    lost: list[int] | None
    old_catalog: str | None
    unregistered: list[str]
    lines: list[str]


PRESERVE = JobKind("preserve", Queue.SEALS, PreserveArguments)
WATCH_PEERS = JobKind("watch-peers", Queue.SEALS, Arguments)
SCRUB = JobKind("scrub", Queue.BULK, Arguments)
RECOVER = JobKind("recover", Queue.SEALS, RecoverArguments, is_exclusive=True)


def preserve(run: Attempt[PreserveArguments]) -> PreserveResult:
    """Replay the change sets that another site has sent."""
    from icat_plugin.peers.serving.origins import replay_changes

    state = replay_changes(run.home, run.arguments.origin)
    _report_origins(run.home)
    return PreserveResult(state.confirmed.number if state.confirmed else None)


def watch(run: Attempt[Arguments]) -> None:
    """Queue replays that are outstanding, and announce trouble with peers."""
    from icat_plugin.peers.serving.origins import origins_with_work

    for origin in origins_with_work(run.home):
        job = queue_job(run.home, PRESERVE, PreserveArguments(origin), asked_by=run.asked_by)
        wake(run.home, [job])
    _report_origins(run.home)
    _report_peers(run.home)


def scrub(run: Attempt[Arguments]) -> ScrubResult:
    """Check the catalogs that this site preserves for others."""
    from icat_plugin.peers.serving import origins

    rotted = origins.scrub(run.home)
    news = {
        f"rot {origin} {time.time()}": visible(f"In what is held for {origin}: {' '.join(faults)}")
        for origin, faults in rotted.items()
        if faults
    }
    report_news(run.home, "This site's storage has damaged what it holds for others", news)
    return ScrubResult(rotted)


def recover(run: Attempt[RecoverArguments]) -> RecoverResult:
    """Recover this site's catalog from its preservers."""
    from icat_plugin.recovery import restore

    accept_loss = run.arguments.accept_loss
    done = restore.recover(run.home, accept_loss, partial(run.progress, unit="snapshots"))
    return after_recovery(run.home, done)


def after_recovery(home: Home, recovery: "Recovery") -> RecoverResult:
    """Bring the rest of the home into line with the catalog, and give the report."""
    from bagit_hooks.audit_log.log import AuditLog
    from bagit_hooks.operations.unregistered import unregistered_bags
    from icat_plugin.origin import Origin

    unregistered: list[str] = []
    if recovery.is_changed:
        with Origin.open(home) as origin:
            unregistered = unregistered_bags(home, origin)
            with AuditLog(home, is_optional=True) as audit_log:
                audit_log.reindex(origin)
        clear_alert(home, CATALOG_TAMPERED)
    return RecoverResult(
        token=str(recovery.token),
        changed=recovery.is_changed,
        lost=list(recovery.loss) if recovery.loss else None,
        old_catalog=str(recovery.kept_at) if recovery.kept_at else None,
        unregistered=unregistered,
        lines=list(recovery.lines),
    )


def _report_origins(home: Home) -> None:
    from icat_plugin.peers.serving.origins import served_origins

    faults = {
        f"{problem.kind} {held.name}": visible(problem.text)
        for held in served_origins(home)
        for problem in held.problems
    }
    report_faults(home, "origins", "A site that relies on this one needs attention", faults)


def _report_peers(home: Home) -> None:
    from icat_plugin.peers.witnessing.known import peer_states

    faults = {
        peer.name: visible(f"The {peer.role} {peer.name} {peer.problem}.")
        for peer in peer_states(home)
        if peer.problem_since and time.time() - peer.problem_since > _PATIENCE_SECONDS
    }
    report_faults(home, "peers", "A peer has been failing this site for a day", faults)


def _watch_interval(home: Home) -> float | None:
    roster = load_roster(home)
    return _WATCH_SECONDS if roster.origins or roster.peers else None


def _scrub_interval(home: Home) -> float | None:
    return peer_settings(home).scrub_interval if load_roster(home).origins else None


HANDLERS = [
    Handler(PRESERVE, preserve),
    Handler(WATCH_PEERS, watch, every=_watch_interval),
    Handler(SCRUB, scrub, every=_scrub_interval, starts_late=True),
    # Once: a retry hours later, with a loss accepted, would no longer be what was agreed to.
    Handler(RECOVER, recover, attempts=1),
]
