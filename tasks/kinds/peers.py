"""Preserve other sites' catalogs, bring lagging peers up to date, and recover this site's own."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from icat_plugin.base.errors import IcatError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.adding import queue_job
from icat_plugin.jobs.kind import SCHEDULE, Arguments, Attempt, Handler, JobKind, JobResult, Queue
from icat_plugin.jobs.table import Jobs
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.settings import peer_settings
from tasks.alerts.announce import CATALOG_TAMPERED, clear_alert, report_news
from tasks.broker.connection import wake
from tasks.kinds.catalog import SEAL
from tasks.settings import schedule_settings

if TYPE_CHECKING:
    from icat_plugin.recovery.recoverer import Plan, Recovery

_WATCH_SECONDS = 60


class PreserveArguments(Arguments, frozen=True):
    """The site whose changes are to be replayed."""

    origin: str


class RecoverArguments(Arguments, frozen=True):
    """Whether the administrator has agreed to lose the snapshots that no preserver holds.

    With `is_planned`, they were shown a plan in the browser, whose loss was `loss`.
    """

    accept_loss: bool = False
    is_planned: bool = False
    loss: tuple[int, int] | None = None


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
    dropped: list[str]


PRESERVE = JobKind("preserve", Queue.SEALS, PreserveArguments)
WATCH_PEERS = JobKind("watch-peers", Queue.SEALS, Arguments)
SCRUB = JobKind("scrub", Queue.BULK, Arguments)
RECOVER = JobKind("recover", Queue.SEALS, RecoverArguments, is_exclusive=True)


def preserve(run: Attempt[PreserveArguments]) -> PreserveResult:
    """Replay the change sets that another site has sent."""
    from icat_plugin.peers.serving.origins import replay_changes

    state = replay_changes(run.home, run.arguments.origin)
    return PreserveResult(state.confirmed.number if state.confirmed else None)


def watch(run: Attempt[Arguments]) -> None:
    """Queue replays that are outstanding."""
    from icat_plugin.peers.serving.origins import origins_with_work

    for origin in origins_with_work(run.home):
        job = queue_job(run.home, PRESERVE, PreserveArguments(origin), asked_by=run.asked_by)
        wake(run.home, [job])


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

    asked, progress = run.arguments, partial(run.progress, unit="snapshots")

    def approve(plan: "Plan") -> None:
        if asked.is_planned and plan.loss not in (None, asked.loss):
            raise UsageError(
                "What would be lost is no longer what the plan showed.",
                "Nothing was changed. Ask the peers again, and read the new plan.",
            )

    how = "plan the recovery again and agree to the loss" if asked.is_planned else restore.BY_FLAG
    done = restore.recover(run.home, asked.accept_loss, progress, approve=approve, to_accept=how)
    return after_recovery(run.home, done)


def after_recovery(home: Home, recovery: "Recovery") -> RecoverResult:
    """Bring the rest of the home into line with the catalog, and give the report."""
    from bagit_hooks.audit_log.log import AuditLog
    from bagit_hooks.operations.unregistered import keep_dropped, unregistered_bags
    from icat_plugin.origin import Origin

    unregistered: list[str] = []
    dropped: list[str] = []
    if recovery.is_changed:
        with Origin.open(home) as origin:
            dropped = keep_dropped(origin, _packages_before(home, recovery))
            unregistered = unregistered_bags(home, origin)
            with AuditLog(home, is_optional=True) as audit_log:
                audit_log.reindex(origin)
        clear_alert(home, CATALOG_TAMPERED)
    with suppress(IcatError):  # A recovery needs no job table.
        Jobs(home).close_catalog_failures()
    return RecoverResult(
        token=str(recovery.token),
        changed=recovery.is_changed,
        lost=list(recovery.loss) if recovery.loss else None,
        old_catalog=str(recovery.kept_at) if recovery.kept_at else None,
        unregistered=unregistered,
        lines=[
            *recovery.lines,
            *(f"Dropped, since no peer witnessed it: {one}" for one in dropped),
        ],
        dropped=dropped,
    )


def _packages_before(home: Home, recovery: "Recovery") -> dict[str, list[str]]:
    """The places of each package, as far as the index and the old catalog still tell."""
    from bagit_hooks.audit_log.log import AuditLog
    from bagit_hooks.packages.holdings import Holdings
    from icat_plugin.origin import Origin

    known: dict[str, list[str]] = {}
    with suppress(IcatError, OSError), AuditLog(home) as audit_log:
        for row in audit_log.copies(limit=-1).rows:
            known.setdefault(row.id, []).extend(filter(None, [row.place]))
    if recovery.kept_at:
        with suppress(IcatError, OSError), Origin.open_kept(home, recovery.kept_at) as old:
            for package in Holdings(old):
                known.setdefault(package.id, [copy.place for copy in package.copies])
    return known


def seal_for_lagging_peers(home: Home) -> None:
    """Queue a seal if a peer that answers lacks a snapshot, as one does that was away."""
    from icat_plugin.peers.witnessing.known import load_known, peer_states
    from tasks.alerts.look import Look
    from tasks.alerts.topics import catalog

    schedule, peers = schedule_settings(home), peer_states(home)
    if not (peers and schedule.enabled and schedule.seal) or load_known(home).no_quorum_since:
        return
    with Look(home) as look:
        token = catalog.gather(look).token
    held = [p.preserved if p.role == "preserver" else p.witnessed for p in peers if not p.problem]
    if token and any((number or 0) < token.number for number in held):
        wake(home, [queue_job(home, SEAL, Arguments(), asked_by=SCHEDULE)])


def _watch_interval(home: Home) -> float | None:
    return _WATCH_SECONDS if load_roster(home).origins else None


def _scrub_interval(home: Home) -> float | None:
    return peer_settings(home).scrub_interval if load_roster(home).origins else None


HANDLERS = [
    Handler(PRESERVE, preserve),
    Handler(WATCH_PEERS, watch, every=_watch_interval),
    Handler(SCRUB, scrub, every=_scrub_interval, starts_late=True),
    # Once: a retry hours later, with a loss accepted, would no longer be what was agreed to.
    Handler(RECOVER, recover, advice="Start the recovery anew, and read its plan.", attempts=1),
]
