"""Seal and verify the catalog, and what every job that opens it has in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from icat_plugin.base.errors import InconclusiveError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.catalog_folder import holds_catalog
from icat_plugin.concerns import kept_concerns
from icat_plugin.jobs.adding import queue_job
from icat_plugin.jobs.kind import (
    AnnouncedError,
    Arguments,
    Attempt,
    Handler,
    JobKind,
    JobResult,
    Queue,
)
from icat_plugin.jobs.table import CATALOG_DAMAGE, Jobs
from tasks.alerts.announce import CATALOG_TAMPERED, clear_alert, is_alert_open
from tasks.broker.connection import wake
from tasks.settings import schedule_settings

SEAL = JobKind("seal", Queue.SEALS, Arguments)
VERIFY = JobKind("verify", Queue.SEALS, Arguments)
DEEP_VERIFY = JobKind("deep-verify", Queue.BULK, Arguments)
_RECHECK_SECONDS = 300


class SealResult(JobResult, frozen=True):
    """The token of the newest snapshot, and what went amiss with the peers."""

    token: str
    warnings: list[str]


class VerifyResult(JobResult, frozen=True):
    """What a verification found, and for which token."""

    result: str
    token: str
    warnings: list[str]


def request_seal(home: Home) -> None:
    """Seal shortly. Whatever else arrives until then shares the seal."""
    delay = schedule_settings(home).seal_delay
    job = queue_job(home, SEAL, Arguments(), asked_by="ingest", delay=delay)
    if not delay:
        wake(home, [job])


def has_started(home: Home) -> bool:
    """Whether the site has a catalog, or ever had one."""
    return home.files.exists(home.started_mark) or holds_catalog(home)


def once_started(home: Home, interval: float) -> float | None:
    """The interval, or None while the site has no catalog to work on."""
    return interval if has_started(home) else None


@contextmanager
def announcing_tampering(home: Home) -> Iterator[None]:
    """However many jobs run into a damaged catalog, it is announced once, and at once."""
    from icat_plugin.damage import keeping_damage
    from tasks.alerts.concerns import announce_concerns

    try:
        with keeping_damage(home):
            yield
    except TamperedError as error:
        announce_concerns(home)
        raise AnnouncedError(str(error), CATALOG_DAMAGE) from None


def seal(run: Attempt[Arguments]) -> SealResult | None:
    """Seal the catalog. It is tried again if too few verifiers witness the snapshot."""
    from icat_plugin.origin import Origin

    with announcing_tampering(run.home), Origin.open(run.home) as origin:
        sealing = origin.seal()
    if sealing.inconclusive:
        raise InconclusiveError(
            f"Snapshot {sealing.token.number} is sealed here, but not witnessed.",
            " ".join(sealing.warnings),
        )
    if run.is_scheduled and not sealing.is_new:
        return None
    return SealResult(str(sealing.token), list(sealing.warnings))


def verify(run: Attempt[Arguments], *, deep: bool = False) -> VerifyResult:
    """Verify the catalog. Peers that are away raise no alert until their time limit passes."""
    from icat_plugin.origin import Origin

    with announcing_tampering(run.home), Origin.open(run.home) as origin:
        found = origin.verify(deep=deep, progress=partial(run.progress, unit="snapshots"))
    return VerifyResult(found.result, str(found.token), list(found.warnings))


def deep_verify(run: Attempt[Arguments]) -> VerifyResult:
    """Read the whole catalog, and then recompute all that the standing rests on."""
    from tasks.alerts.concerns import announce_concerns

    found = verify(run, deep=True)
    if found.result != "inconclusive":
        clear_alert(run.home, CATALOG_TAMPERED)
        Jobs(run.home).close_catalog_failures()
    announce_concerns(run.home, is_thorough=True)
    return found


def _seal_interval(home: Home) -> float | None:
    return once_started(home, schedule_settings(home).seal)


def _deep_verify_interval(home: Home) -> float | None:
    from icat_plugin.damage import CATALOG_DAMAGED

    interval = once_started(home, schedule_settings(home).deep_verify)
    if kept_concerns(home, CATALOG_DAMAGED) or is_alert_open(home, CATALOG_TAMPERED):
        return min(interval or _RECHECK_SECONDS, _RECHECK_SECONDS)
    return interval


HANDLERS = [
    Handler(SEAL, seal, every=_seal_interval),
    Handler(VERIFY, verify),
    Handler(DEEP_VERIFY, deep_verify, every=_deep_verify_interval, starts_late=True),
]
