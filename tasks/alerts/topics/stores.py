"""The stores: whether each is there, whether its audits advance, and its unregistered bags."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from bagit_hooks.audit_log import schedule
from bagit_hooks.audit_log.downloads import resting_places
from bagit_hooks.audit_log.locks import is_held
from bagit_hooks.audit_log.log import AuditLog, LaneHolder
from bagit_hooks.audit_log.results import Check
from bagit_hooks.causes import READER_LOST
from bagit_hooks.operations.unregistered import DROPPED, still_dropped, still_unregistered
from bagit_hooks.stores.looking import AUDITS_STALLED, LOOK_SECONDS, look_at_all
from bagit_hooks.stores.settings import Store, Stores
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import MINUTE, format_readable
from icat_plugin.concerns import Concern, keep_only, notes_file, some_of
from icat_plugin.damage import keeping_damage
from tasks.alerts.look import Look, Topic
from tasks.settings import patience_settings, schedule_settings


@dataclass(frozen=True)
class StoreFacts:
    """The runs that hold a lane and show no life, and the checks that no reader got through."""

    suspended: Sequence[LaneHolder] = ()
    stuck: Sequence[Check] = ()


def watch(home: Home) -> None:
    """Look at every store, and at whether the schedule gets to its packages."""
    with Look(home) as look:
        stores = Stores(home)
        copies = {store.name: store.copies for store in look.coverage.stores}
        known = stores.all_with(copies)
        stalled = list(_stalled(look.audit_log, stores, known, time.time()))
    keep_only(home, AUDITS_STALLED, stalled)
    look_at_all(stores, copies, LOOK_SECONDS)


def gather(look: Look) -> StoreFacts:
    """Read the audit log. It touches no store."""
    audit_log = look.audit_log
    quiet_since = look.now - min(MINUTE, patience_settings(look.home).worker)
    quiet = [one for one in audit_log.holders() if one.pid and one.alive < quiet_since]
    held = [one for one in quiet if is_held(look.home, one.lane)]
    # Again, since a new run may have taken the lane in between.
    suspended = [one for one in audit_log.holders() if one in held] if held else []
    stuck = [one for one in audit_log.latest_of_suspects() if one.verdict.has_cause(READER_LOST)]
    return StoreFacts(suspended, stuck)


def concerns(facts: StoreFacts, now: float) -> Iterator[Concern]:
    """Those that `watch` finds are kept, and so are not here."""
    for pid in dict.fromkeys(holder.pid for holder in facts.suspended):
        own = [holder for holder in facts.suspended if holder.pid == pid]
        since = max(holder.alive for holder in own)
        yield Concern(
            "audit_suspended",
            "warning",
            "An audit is suspended, and blocks other audits",
            f"The audit that {own[0].who} started, in process {pid}, has done nothing since "
            f"{format_readable(since)}. No other audit can read "
            f"{some_of([holder.lane for holder in own], len(own))}.",
            f"Let it go on with `kill -CONT {pid}`, or end it.",
            str(pid),
            since,
            "worker",
        )
    if stuck := facts.stuck:
        yield Concern(
            "package_stuck",
            "warning",
            f"No audit can finish reading {counted(len(stuck), 'package')}",
            f"Reading {some_of([check.id for check in stuck], len(stuck))} hangs, or ends the "
            "process that does it. The other packages go first.",
            "Run `icat audit ID`, and look at the storage and the system's log.",
            page="/packages?result=unchecked",
            # The alert about packages that could not be checked names them, with the cause.
            alert=False,
        )


def _stalled(
    audit_log: AuditLog, stores: Stores, known: Sequence[Store], now: float
) -> Iterator[Concern]:
    """The stores that the schedule has passed over twice, while they were open and had work."""
    settings = schedule_settings(stores.home)
    if not settings.enabled or not settings.audit:
        return
    since = now - 2 * settings.audit
    active = {holder.lane for holder in audit_log.holders() if since <= holder.alive <= now}
    waiting = {
        store.name: 0
        for store in known
        if stores.lane_of(store).name not in active
        and not (store.seconds_until_open(since) or store.seconds_until_open(now))
    }
    resting = resting_places(audit_log, now)
    for name, place, times in audit_log.times_of_recorded(since, now) if waiting else ():
        if name in waiting and place not in resting and not stores.is_offline(place):
            waiting[name] += schedule.due_at(stores.interval_of(name), times, now) <= since
    for name, due in waiting.items():
        if due:
            yield Concern(
                AUDITS_STALLED,
                "warning",
                f"Audits do not advance in {name}",
                f"It has {counted(due, 'package')} due, and the schedule has started none.",
                "See `icat jobs`, and check that the workers run and the store answers.",
                name,
                patience="store",
                page="/jobs",
            )


@dataclass(frozen=True)
class UnregisteredFacts:
    """The first places of unregistered bags and their number, and each dropped package's places."""

    places: Sequence[str] = ()
    count: int = 0
    dropped: Mapping[str, Sequence[str]] = field(default_factory=dict)
    dropped_file: str = ""


def gather_unregistered(look: Look) -> UnregisteredFacts:
    """Read what audits and recoveries have kept, less what was registered since."""
    if not look.origin:
        return UnregisteredFacts()
    with keeping_damage(look.home):
        places, count = still_unregistered(look.origin)
        dropped = still_dropped(look.origin)
    return UnregisteredFacts(places, count, dropped, str(notes_file(look.home, DROPPED)))


def unregistered_concerns(facts: UnregisteredFacts, now: float) -> Iterator[Concern]:
    """A bag may be waiting its turn, so it is a notice. A dropped package was relied on."""
    if dropped := facts.dropped:
        yield Concern(
            "package_dropped",
            "warning",
            f"A recovery dropped {counted(len(dropped), 'package')}",
            f"No peer had witnessed the registration of {some_of(list(dropped), len(dropped))}.",
            f"Check each, and run `icat register` on it. To give them up, delete "
            f"{facts.dropped_file}.",
            items={name: f"{name} at {', '.join(places)}" for name, places in dropped.items()},
        )
    if facts.count:
        yield Concern(
            "bag_unregistered",
            "notice",
            f"{counted(facts.count, 'bag is', 'bags are')} not registered",
            f"Nothing protects {some_of(facts.places, facts.count)}.",
            "Run `icat register` on each. If you move one away instead, run `icat audit`.",
        )


TOPICS = [
    Topic("stores", gather, concerns, watch),
    Topic("unregistered", gather_unregistered, unregistered_concerns),
]
