"""How a feature declares a kind of job, and what the job sees while it runs."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Generic, Protocol, TypeVar

import msgspec

from icat_plugin.base.home import Home

SCHEDULE = "schedule"  # Who asks for the scheduled jobs.


class Queue(StrEnum):
    """Each queue has slots of its own, so a read of many hours never delays a seal or a new bag."""

    SEALS = "seals"
    INGEST = "ingest"
    BULK = "bulk"


SLOTS = {Queue.SEALS: 4, Queue.INGEST: 2, Queue.BULK: 8}


class Arguments(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a job is asked to do. A kind that takes arguments declares them in a subclass.

    The fields are stored by name, so never rename one, and give a new one a default.
    """


class JobResult(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a job found or did. Each kind declares its fields, which are stored by name."""


ArgumentsT = TypeVar("ArgumentsT")


@dataclass(frozen=True)
class JobKind(Generic[ArgumentsT]):
    """All that is needed to queue a job. Jobs of an exclusive kind run one at a time."""

    name: str
    queue: Queue
    arguments: type[ArgumentsT]
    is_exclusive: bool = False


class ReportProgress(Protocol):
    """How a running job says how far it has come."""

    def __call__(self, done: int, total: int, unit: str = "bytes", note: str = "") -> None:
        """Cheap and thread-safe. Raises once the job is cancelled or its worker is stopping."""


@dataclass(frozen=True)
class Attempt(Generic[ArgumentsT]):
    """One attempt at a job. If an earlier one was cut short, `resumes` is when the first began."""

    home: Home
    arguments: ArgumentsT
    asked_by: str
    progress: ReportProgress
    resumes: float | None = None

    @property
    def is_scheduled(self) -> bool:
        """Whether the schedule asked for the job, and not a person or a hook."""
        return self.asked_by == SCHEDULE

    def bytes_progress(self, done: int, total: int, note: str) -> None:
        """`progress`, in the form that `audit` and `register` call."""
        self.progress(done, total, note=note)


@dataclass(frozen=True)
class Handler(Generic[ArgumentsT]):
    """How the jobs of one kind are run. `work` must be safe to run twice, and to kill at any point.

    What it returns is the job's result. A `TamperedError` or `UsageError` fails the job; any other
    error is retried, up to `attempts`, or with None for ever. `every` gives the seconds between
    scheduled runs, or None where the site has no use for them; the first is at once unless it
    `starts_late`. `advice` is what to do after a failure, if that is not to retry the job.
    """

    kind: JobKind[ArgumentsT]
    work: Callable[[Attempt[ArgumentsT]], JobResult | None]
    every: Callable[[Home], float | None] | None = None
    starts_late: bool = False
    attempts: int | None = 8
    advice: str = ""


class LaterError(Exception):
    """Raised by a job to be run again after `seconds`, without using up an attempt."""

    def __init__(self, seconds: float, reason: str) -> None:
        super().__init__(reason)
        self.seconds = seconds


class AnnouncedError(Exception):
    """Raised by a job that has failed and has seen to the alert itself."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause
