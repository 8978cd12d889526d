"""The way out for alerts when the job table is broken or the workers do not work.

It runs beside the schedule, and needs neither. It sends each message in a thread for that channel,
so a channel that stalls holds up nothing else.
"""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from icat_plugin.base.errors import IcatError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.base.times import MINUTE
from icat_plugin.jobs.database import DamagedTableError, check_table, writing
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.table import Job, Jobs
from tasks.alerts.announce import Alert, unsent_messages
from tasks.engine.runner import Runner, back_off
from tasks.repeating import logging_failure, repeat
from tasks.settings import alert_settings, job_settings

log = logging.getLogger(__name__)

# The waits are counted in `jobs.sweep`, which is how long a worker may take to notice a job.
_SWEEPS_TO_A_LOOK = 5
_SWEEPS_OF_PATIENCE = 60
_STUCK_SECONDS = 10 * MINUTE  # Far past the time limits of mail and webhook.
_NO_TABLE = "The job table cannot be used"
_WHAT_STOPS = "Until this is mended, ICAT runs no audit or seal by itself, and takes no new bag."


class Watchdog:
    """Sends the messages that no worker takes, and says so if the job table cannot be used."""

    def __init__(self, home: Home, clock: Callable[[], float] = time.time) -> None:
        self._home = home
        self._clock = clock
        self._jobs = Jobs(home, clock)
        self._threads: dict[str, threading.Thread] = {}
        self._next_full_check = 0.0
        self._failing_since: float | None = None
        self._told: set[tuple[str, str]] = set()
        self._direct: list[_DirectMessage] = []
        self._next_concerns = 0.0

    def look(self) -> None:
        """Look once. What is to be sent may still be on its way when this returns."""
        home = self._home.for_operation()
        patience = job_settings(home).sweep * _SWEEPS_OF_PATIENCE
        channels = alert_settings(home).channels
        try:
            self._check_table(patience)
            self._forward(channels)
            for channel in channels:
                if self._neglected(channel, patience):
                    self._in_thread(f"rescue {channel}", partial(self._rescue, channel, patience))
            self._note_success()
        except IcatError as error:
            self._note_failure(error, patience)
        for channel in channels:
            if due := [message for message in self._direct if message.is_due(channel)]:
                self._in_thread(f"direct {channel}", partial(due[0].send, home, channel))

    def wait(self) -> None:
        """Wait for the messages that are on their way."""
        for thread in self._threads.values():
            thread.join()

    def _check_table(self, patience: float) -> None:
        """Rot in a page that no query reaches would otherwise show only when an alert is due."""
        if self._failing_since is not None or time.monotonic() >= self._next_full_check:
            check_table(self._home)
            self._next_full_check = time.monotonic() + patience

    def _note_success(self) -> None:
        """A table that failed may have been replaced, along with the messages that were in it."""
        if self._told:
            from tasks.alerts.concerns import forget_announced

            forget_announced(self._home)
        self._failing_since, self._told = None, set()

    def _note_failure(self, error: IcatError, patience: float) -> None:
        now = time.monotonic()
        if self._failing_since is None:
            log.error("%s", visible(str(error)))
            self._failing_since = now
        is_lasting = isinstance(error, DamagedTableError) or now - self._failing_since >= patience
        if is_lasting and not self._told:
            self._told.add((_NO_TABLE, ""))
            self._direct.append(_DirectMessage(_NO_TABLE, str(error), _WHAT_STOPS))
        if is_lasting and now >= self._next_concerns:
            self._next_concerns = now + patience
            self._in_thread("concerns", self._tell_concerns)

    def _tell_concerns(self) -> None:
        """Their usual alerts need the table, and follow once it is mended."""
        from tasks.alerts.look import site_standing

        for one in site_standing(self._home).concerns:
            is_due = (one.level != "notice" or one.alert) and one.code != "state_unreadable"
            if is_due and (one.code, one.subject) not in self._told:
                self._told.add((one.code, one.subject))
                self._direct.append(_DirectMessage(one.title, one.message, one.hint))

    def _forward(self, channels: list[str]) -> None:
        """Once a channel is set, the messages that wait for one need wait no longer."""
        for job in unsent_messages(self._home) if channels else ():
            is_waiting = job.state == "queued" and (job.not_before or 0) > self._clock()
            if is_waiting and job.arguments.get("channel") not in channels:
                self._jobs.retry(job.id)

    def _neglected(self, channel: str, patience: float) -> Job | None:
        """The oldest message for this channel, or for none that is set, that the workers leave."""
        now, channels = self._clock(), alert_settings(self._home).channels
        for job in unsent_messages(self._home):
            wanted = job.arguments.get("channel")
            if job.state == "running":
                is_left = now - (job.started or 0) >= _STUCK_SECONDS
            else:
                is_left = now - (job.not_before or job.created) >= patience
            if is_left and (wanted == channel or wanted not in channels):
                return job
        return None

    def _rescue(self, channel: str, patience: float) -> None:
        """Do a worker's part. A frozen one may repeat a message when it wakes, with the same id."""
        lease = f"rescue-{channel}"

        def choose() -> Job | None:
            if not (job := self._neglected(channel, patience)):
                return None
            with writing(self._home) as database:
                query = "SELECT 1 FROM jobs WHERE id = ? AND state = ? AND attempts = ?"
                is_same = database.execute(query, (job.id, job.state, job.attempts)).fetchone()
                return self._jobs.start(database, job.id, lease) if is_same else None

        Runner(self._home, self._clock).run_chosen(Queue.SEALS, lease, choose)

    def _in_thread(self, name: str, step: Callable[[], None]) -> None:
        if name not in self._threads or not self._threads[name].is_alive():
            self._threads[name] = threading.Thread(
                target=logging_failure, args=(step,), daemon=True
            )
            self._threads[name].start()


class _DirectMessage:
    """A message that cannot go by the job table. It is kept in memory, and tried until it goes."""

    def __init__(self, subject: str, *paragraphs: str) -> None:
        body = "\n\n".join(map(visible, paragraphs))
        self._message = Alert.new(subject, body)
        self._reached: list[str] = []
        self._failures: dict[str, int] = {}
        self._next_try: dict[str, float] = {}

    def is_due(self, channel: str) -> bool:
        return time.monotonic() >= self._next_try.get(channel, 0)

    def send(self, home: Home, channel: str) -> None:
        from tasks.alerts.delivery import deliver

        self._failures[channel] = failures = self._failures.get(channel, 0) + 1
        pause = back_off(job_settings(home).retry_after, failures)
        self._next_try[channel] = time.monotonic() + pause
        try:
            reached = self._reached
            deliver(home, channel, self._message, reached=reached, on_reached=reached.extend)
        except UsageError as error:  # Some have it, and the others are refused for good.
            log.error("%s", visible(str(error)))
        self._next_try[channel] = float("inf")


def run_watchdog(home: Home, stopping: threading.Event) -> None:
    """Look every few seconds, until `stopping` is set."""
    repeat(Watchdog(home).look, job_settings(home).sweep * _SWEEPS_TO_A_LOOK, stopping)
