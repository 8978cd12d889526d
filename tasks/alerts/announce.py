"""Say once that something is wrong.

A fault is remembered in the same transaction that queues its message, so a crash can neither lose
the message nor repeat it.
"""

import logging
import sqlite3
import time
import uuid
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import msgspec
from msgspec.structs import replace

from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.database import reading, writing
from icat_plugin.jobs.kind import Arguments, JobKind, Queue
from icat_plugin.jobs.table import UNFINISHED, Job, Jobs, add_job, encode_arguments
from tasks.broker.connection import wake
from tasks.settings import alert_settings

log = logging.getLogger(__name__)

DELIVERY = "send-message"
HEARTBEAT_FAILS = "heartbeat_fails"
NO_CHANNEL = "none"  # The channel of a message that waits for one to be set.
_MOST_FAULTS_IN_A_MESSAGE = 200
CATALOG_TAMPERED = "catalog tampered"
_SINGLE = ""
_NEWS = "news"


class Alert(msgspec.Struct, frozen=True):
    """A message to send. Its id is the same at every attempt, so a receiver can drop a repeat."""

    id: str
    time: float
    subject: str
    body: str

    @classmethod
    def new(cls, subject: str, body: str) -> Self:
        """A message with a new id, dated now."""
        return cls(uuid.uuid4().hex, time.time(), visible(subject), body)


class DeliveryArguments(Arguments, frozen=True):
    """A message, the channel that is to carry it, and the addresses that have it already."""

    channel: str
    message: Alert
    reached: tuple[str, ...] = ()


SEND_MESSAGE = JobKind(DELIVERY, Queue.SEALS, DeliveryArguments)


class Fault(NamedTuple):
    """Something that was announced, and has not been mended since."""

    scope: str
    key: str
    text: str
    since: float

    @property
    def headline(self) -> str:
        """The first line of its text, which says what is wrong."""
        return self.text.split("\n")[0]

    @property
    def details(self) -> list[str]:
        """The other lines."""
        return self.text.split("\n")[1:]


def raise_alert(home: Home, key: str, subject: str, *details: str) -> bool:
    """Announce a fault with a line for each detail, unless it is known. Returns if it was new."""
    text = "\n".join(map(visible, (subject, *details)))
    return bool(report_faults(home, _SINGLE, subject, {key: text}, mended=()))


def clear_alert(home: Home, key: str) -> None:
    """The fault is gone, so the next one under this key is news."""
    if is_alert_open(home, key):
        report_faults(home, _SINGLE, "", {}, mended=[key])


def dismiss_fault(home: Home, fault: Fault) -> bool:
    """Forget a fault on a person's word, if it is still that one. Found again, it is news."""
    query = "DELETE FROM faults WHERE scope = ? AND key = ? AND since = ?"
    with writing(home) as database:
        return bool(database.execute(query, (fault.scope, fault.key, fault.since)).rowcount)


def is_alert_open(home: Home, key: str) -> bool:
    """Whether the alert with this key was raised and not yet cleared."""
    query = "SELECT 1 FROM faults WHERE scope = ? AND key = ?"
    with reading(home) as database:
        return database.execute(query, (_SINGLE, visible(key))).fetchone() is not None


def report_faults(
    home: Home,
    scope: str,
    subject: str,
    faults: Mapping[str, str],
    *,
    mended: Iterable[str] | None = None,
) -> list[str]:
    """Announce the new faults in one message, and return their keys.

    `faults` maps each key to its description, whose line breaks are kept: pass other people's text
    through `visible` first. The `mended` are forgotten: by default, all the scope's others.
    """
    scope, now = visible(scope), time.time()
    texts = {visible(key): _visible_lines(text) for key, text in faults.items()}
    with writing(home) as database:
        known = {
            key for (key,) in database.execute("SELECT key FROM faults WHERE scope = ?", (scope,))
        }
        gone = known - texts.keys() if mended is None else known & set(map(visible, mended))
        database.executemany(
            "DELETE FROM faults WHERE scope = ? AND key = ?", [(scope, key) for key in gone]
        )
        new = {key: text for key, text in texts.items() if key not in known}
        rows = [(scope, key, text, now) for key, text in new.items()]
        database.executemany("INSERT INTO faults VALUES (?, ?, ?, ?)", rows)
        jobs = []
        if new:
            body = _summary(list(new.values()), 0 if scope == _NEWS else len(texts) - len(new))
            jobs = _queue_message(home, database, subject, body)
            log.warning("Alert: %s", visible(subject))
    wake(home, jobs)
    return [key for key in faults if visible(key) in new]


def report_news(home: Home, subject: str, news: Mapping[str, str]) -> None:
    """Announce once what must not pass unseen, though there is nothing to mend."""
    report_faults(home, _NEWS, subject, news, mended=())


def send_message(home: Home, subject: str, body: str) -> None:
    """Queue a message that announces no fault."""
    with writing(home) as database:
        jobs = _queue_message(home, database, subject, _visible_lines(body))
    wake(home, jobs)


def unsent_messages(home: Home) -> list[Job]:
    """The jobs of the messages that have not gone yet, oldest first."""
    return Jobs(home).recent(UNFINISHED, DELIVERY, limit=10_000)[::-1]


def note_reached(home: Home, arguments: DeliveryArguments, reached: Iterable[str]) -> None:
    """Keep in a running delivery's job who has the message, so that a retry leaves them out."""
    noted = replace(arguments, reached=(*arguments.reached, *reached))
    key = _delivery_key(arguments.channel, arguments.message.id)
    with writing(home) as database:
        database.execute(
            "UPDATE jobs SET arguments = ? WHERE kind = ? AND key = ? AND state = 'running'",
            (encode_arguments(noted), DELIVERY, key),
        )


def job_faults(home: Home) -> list[Fault]:
    """The faults that jobs announced, less release 0.1's rows of what is now worked out afresh."""
    return [
        fault
        for fault in known_faults(home)
        if fault.scope not in ("audit", "peers", "origins") and fault.key != CATALOG_TAMPERED
    ]


def known_faults(home: Home) -> list[Fault]:
    """The faults that were announced and are not mended, newest first."""
    with reading(home) as database:
        query = "SELECT scope, key, text, since FROM faults WHERE scope != ? ORDER BY since DESC"
        return [Fault(*row) for row in database.execute(query, (_NEWS,))]


def _queue_message(home: Home, database: sqlite3.Connection, subject: str, body: str) -> list[Job]:
    message = Alert.new(subject, body)
    return queue_deliveries(database, message, alert_settings(home).channels or [NO_CHANNEL])


def queue_deliveries(
    database: sqlite3.Connection, message: Alert, channels: Iterable[str]
) -> list[Job]:
    """Add a job for each channel that has none, in a lane of its own, so none waits for another."""
    query = "SELECT 1 FROM jobs WHERE kind = ? AND key = ?"
    return [
        add_job(
            database,
            SEND_MESSAGE,
            DeliveryArguments(channel, message),
            asked_by="alerts",
            now=time.time(),
            key=_delivery_key(channel, message.id),
            lane=channel,
        )
        for channel in channels
        if not database.execute(query, (DELIVERY, _delivery_key(channel, message.id))).fetchone()
    ]


def _delivery_key(channel: str, message_id: str) -> str:
    return f"{channel} {message_id}"


def _summary(new: list[str], known_count: int) -> str:
    parts = new[:_MOST_FAULTS_IN_A_MESSAGE]
    if len(new) > len(parts):
        parts.append(f"And {len(new) - len(parts):,} more.")
    if known_count:
        parts.append(f"Announced earlier and still open: {known_count:,}.")
    return "\n\n".join(parts)


def _visible_lines(text: str) -> str:
    return "\n".join(map(visible, text.split("\n")))
