"""Run the jobs that are due. It knows nothing of Celery.

A lease is a lock on one of a queue's slot files. It lasts as long as its holder does, so a job of
many hours is never started twice, and one whose worker was killed is started again at once.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import msgspec

from icat_plugin.base.errors import IcatError, TamperedError, UsageError, storage_failure
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.base.times import BackOff
from icat_plugin.jobs.database import lease_file
from icat_plugin.jobs.kind import (
    SCHEDULE,
    SLOTS,
    AnnouncedError,
    ArgumentsT,
    Attempt,
    JobKind,
    LaterError,
    Queue,
)
from icat_plugin.jobs.table import Job, JobProgress, Jobs
from tasks.alerts.announce import DELIVERY, clear_alert, raise_alert
from tasks.kinds import advice_for, all_handlers, handler_of
from tasks.settings import check_settings, job_settings

log = logging.getLogger(__name__)

_LONGEST_BACK_OFF = 3600
_PROGRESS_SECONDS = 1.0


class _Stopped(BaseException):
    """Not an `Exception`, so that no job takes it for a failure of what it was doing."""


class Runner:
    """Takes due jobs from the table, runs them, and saves how each ended."""

    def __init__(self, home: Home, clock: Callable[[], float] = time.time) -> None:
        self.home = home
        self.jobs = Jobs(home, clock)
        self.stopping = threading.Event()

    def drain(self, queue: Queue) -> None:
        """Run due jobs until none is left. With every slot taken, their holders will do so."""
        # With no good settings to go by, jobs wait rather than fail.
        check_settings(self.home.for_operation())
        for lease in _slots_of(queue):
            with self._leased(queue, lease) as is_held:
                if is_held:
                    while not self.stopping.is_set() and (job := self.jobs.claim(queue, lease)):
                        self._attempt(job)
                    return

    def run_chosen(self, queue: Queue, lease: str, choose: Callable[[], Job | None]) -> None:
        """Run the jobs that `choose` starts, under a lease that is none of the queue's slots."""
        with self._leased(queue, lease) as is_held:
            while is_held and (job := choose()):
                self._attempt(job)

    def reclaim(self, queue: Queue) -> None:
        """Queue again the jobs whose workers have died."""
        for lease in self.jobs.leases(queue):
            with self._leased(queue, lease):
                pass

    @contextmanager
    def holding_every_slot(self, queue: Queue) -> Iterator[bool]:
        """Gives whether no job of the queue is running. If none is, none can start in the block."""
        with ExitStack() as held:
            yield all(held.enter_context(self._leased(queue, lease)) for lease in _slots_of(queue))

    @contextmanager
    def _leased(self, queue: Queue, lease: str) -> Iterator[bool]:
        path = lease_file(self.home, lease)
        self.home.files.ensure_folder(path.parent)
        with ExitStack() as held:
            try:
                held.enter_context(self.home.files.lock(path, wait=False))
            except BlockingIOError:
                yield False
                return
            if orphan := self.jobs.leases(queue).get(lease):
                self._retry_or_fail(self.jobs.get(orphan), "Its worker ended in mid-job.", delay=0)
            yield True

    def _attempt(self, job: Job) -> None:
        progress = _ProgressSaver(self.jobs, job.id, self.stopping)
        try:
            handler = handler_of(job.kind)
            arguments = _arguments_of(job, handler.kind)
            home = self.home.for_operation()
            resumes = None if job.began == job.started else job.began
            result = handler.work(Attempt(home, arguments, job.asked_by, progress, resumes))
        except _Stopped:
            self.jobs.put_back(job, 0, "Its worker was stopped.", was_attempt=False)
        except LaterError as later:
            self.jobs.put_back(job, later.seconds, str(later), was_attempt=False)
        except AnnouncedError as error:
            self._fail(job, str(error), error.cause, is_announced=True)
        except (TamperedError, UsageError) as error:
            self._fail(job, str(error))
        except Exception as error:  # noqa: BLE001 (one job's bug must not stop the others)
            delay = back_off(job_settings(self.home).retry_after, job.attempts)
            self._retry_or_fail(job, _explain(job, error), delay)
        else:
            clear_alert(self.home, job.alert_key)
            self.jobs.finish(job, result)
            if result is not None or job.asked_by != SCHEDULE:
                log.info("Job %d (%s) is done.", job.id, job.kind)

    def _retry_or_fail(self, job: Job, error: str, delay: float) -> None:
        handler = all_handlers().get(job.kind)
        if handler and (handler.attempts is None or job.attempts < handler.attempts):
            log.warning("Job %d (%s) will be tried again: %s", job.id, job.kind, visible(error))
            self.jobs.put_back(job, delay, error, was_attempt=True)
        else:
            self._fail(job, error)

    def _fail(self, job: Job, error: str, cause: str = "", *, is_announced: bool = False) -> None:
        log.error("Job %d (%s) failed: %s", job.id, visible(job.kind), visible(error))
        # An alert about a failed delivery would take the way that has just failed.
        if not is_announced and job.kind != DELIVERY:
            retry = f"Once that is mended, run `icat jobs retry {job.id}`."
            advice = advice_for(job.kind) or retry
            raise_alert(self.home, job.alert_key, f"The {job.kind} job failed", error, advice)
        self.jobs.fail(job, error, cause)


class _ProgressSaver:
    def __init__(self, jobs: Jobs, job_id: int, stopping: threading.Event) -> None:
        self._jobs = jobs
        self._job_id = job_id
        self._stopping = stopping
        self._next_save = 0.0
        self._is_wanted = True

    def __call__(self, done: int, total: int, unit: str = "bytes", note: str = "") -> None:
        now = time.monotonic()
        if now >= self._next_save:
            self._next_save = now + _PROGRESS_SECONDS
            progress = JobProgress(int(done), int(total), unit, visible(note))
            self._is_wanted = self._jobs.save_progress(self._job_id, progress)
        if self._stopping.is_set() or not self._is_wanted:
            raise _Stopped


def back_off(first: float, attempts: int) -> float:
    """The seconds to wait before a job that has failed this often is tried again."""
    return BackOff(first, _LONGEST_BACK_OFF).pause_after(attempts)


def _slots_of(queue: Queue) -> list[str]:
    return [f"{queue}-{number}" for number in range(SLOTS[queue])]


def _arguments_of(job: Job, kind: JobKind[ArgumentsT]) -> ArgumentsT:
    try:
        return msgspec.convert(job.arguments, kind.arguments)
    except msgspec.ValidationError as error:
        raise UsageError(
            f"The arguments of job {job.id} do not suit a {kind.name} job: {error}.",
            "Cancel it, and ask for the work again.",
        ) from None


def _explain(job: Job, error: Exception) -> str:
    if isinstance(error, OSError):
        return str(storage_failure(error))
    if isinstance(error, IcatError):
        return str(error)
    log.error("Job %d met a fault in ICAT itself.", job.id, exc_info=error)
    return f"A fault in ICAT itself ({type(error).__name__}). The worker's log has the details."
