"""Make a report: gather its facts from the catalog and the audit log, and write them out."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import IO, NamedTuple

from bagit_hooks.archivematica.records import SERVICE_STORE
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.schedule import is_overdue
from bagit_hooks.operations.unregistered import unregistered_by_store
from bagit_hooks.packages import keys
from bagit_hooks.packages.additions import catalog_additions
from bagit_hooks.packages.counting import CopyState, good_copies
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package, assemble
from bagit_hooks.packages.records import ARRIVALS, is_in_doubt
from bagit_hooks.reports.incidents import Incidents
from bagit_hooks.reports.log import open_log
from bagit_hooks.reports.model import STATES, CopyAtEnd, Report
from bagit_hooks.reports.page import write_html
from bagit_hooks.reports.premis import write_premis
from bagit_hooks.reports.scope import Scope
from bagit_hooks.reports.spreadsheet import write_csv
from bagit_hooks.stores.backends import as_place
from bagit_hooks.stores.settings import Stores, minimum_copies
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY
from icat_plugin.origin import Origin, Verification
from icat_plugin.peers.witnessing.known import peer_states
from icat_plugin.pin import configuration_concern, load_pin
from icat_plugin.treappad import Token


class Format(NamedTuple):
    """One form of the report: its media type, its file suffix and its writer."""

    media_type: str
    suffix: str
    write: Callable[[Report, IO[bytes]], None]


FORMATS = {
    "html": Format("text/html; charset=utf-8", ".html", write_html),
    "csv": Format("text/csv; charset=utf-8", ".csv", write_csv),
    "premis": Format("application/xml", ".xml", write_premis),
}


def write_report(
    home: Home,
    format_name: str,
    out: IO[bytes],
    scope: Scope,
    *,
    who: str,
    expect: Token | None = None,
) -> Report:
    """Write a report. Raises TamperedError, with nothing written, if the catalog does not hold."""
    with open_report(home, scope, who, expect) as report:
        FORMATS[format_name].write(report, out)
    return report


@contextmanager
def open_report(home: Home, scope: Scope, who: str, expect: Token | None) -> Iterator[Report]:
    """Gather a report's facts, and keep the audit log open for the block.

    Raises TamperedError if the catalog does not hold.
    """
    if scope.since > time.time():
        raise UsageError("The period has not begun yet.", "Check the dates.")
    with Origin.open(home) as origin, AuditLog(home) as audit_log:
        report = _start(origin, audit_log, scope, who, expect)
        copies = _add_packages(report, origin, Stores(home))
        _add_checks(report, copies)
        _add_policy(report, copies, minimum_copies(home))
        order = list(STATES)
        report.copies.sort(key=lambda copy: (order.index(copy.state), not copy.is_overdue))
        yield report


def _start(
    origin: Origin, audit_log: AuditLog, scope: Scope, who: str, expect: Token | None
) -> Report:
    verification = origin.verify(expect=expect)
    now, first = time.time(), origin.history.record(0)
    return Report(
        scope=scope,
        made=now,
        who=who,
        first=first,
        newest=origin.history.record(origin.token.number),
        token=origin.token,
        verification=verification,
        peers=peer_states(origin.home),
        notes=list(catalog_additions(origin)),
        log=open_log(origin, audit_log, scope, min(now, scope.until)),
        confirmed=_confirmed(origin.home, verification, expect),
    )


def _confirmed(home: Home, verification: Verification, expect: Token | None) -> int:
    """The newest snapshot that is confirmed. A pin in the home could be rewritten with it."""
    if verification.witnessed is not None:
        return verification.witnessed
    pin = None if configuration_concern(home) else load_pin(home)
    kept = [token.number for token in (expect, pin and pin.token) if token]
    return max([0, *kept, *(held.snapshot for held in verification.buckets)])


def _add_packages(report: Report, origin: Origin, stores: Stores) -> list[CopyAtEnd]:
    """Add the packages and copies that the report covers.

    Returns all the copies of the report's packages, whichever store each is in.
    """
    every, holdings = [], Holdings(origin)
    wanted = report.scope.store and _store_name(report.scope.store, stores)
    names = {store.name for store in stores.configured}
    for package in holdings:
        store_at = {e.place: stores.of(e.place, e.root).name for e in package.events if e.place}
        names.update(store_at.values())
        if wanted and wanted not in store_at.values():
            continue
        package.taken.clear()
        report.packages.append(package)
        report.places.update((package.id, at) for at, name in store_at.items() if name == wanted)
        for copy in _copies(_as_at(origin, package, report.scope.until), stores):
            every.append(copy)
            if not wanted or copy.store == wanted:
                report.copies.append(copy)
                report.intervals[copy.store] = stores.interval_of(copy.store)
    report.left_out = " ".join(holdings.warnings())
    found = unregistered_by_store(origin)
    report.unregistered = [one for one in found if wanted in ("", one.store.name)]
    if wanted and wanted not in names:
        known = ", ".join(sorted(names)[:20]) or "none"
        raise NotFoundError(f"No store is called {report.scope.store}.", f"There are: {known}.")
    return every


def _store_name(given: str, stores: Stores) -> str:
    """The name of the store that a user means.

    A store that is not configured is named by its folder.
    """
    if given == SERVICE_STORE or any(store.name == given for store in stores.configured):
        return given
    folder = as_place(given)
    return next((store.name for store in stores.configured if str(store.path) == folder), folder)


def _as_at(origin: Origin, package: Package, until: float) -> Package:
    """The package without the events from that time on."""
    if all(event.time < until for event in package.events):
        return package
    later = {keys.event_key(package.id, e.number) for e in package.events if e.time >= until}
    head = origin.scan(*keys.head_range(package.id))
    return assemble(package.id, (entry for entry in head if entry.key not in later))


def _copies(package: Package, stores: Stores) -> Iterator[CopyAtEnd]:
    recorded = {event.place: event.time for event in package.events}
    # A repair follows its own check, and must not set that aside.
    arrived = {event.place: event.time for event in package.events if event.kind in ARRIVALS}
    for copy in package.copies:
        store = stores.of(copy.place, copy.root).name
        yield CopyAtEnd(
            *(package.id, copy.place, store, package.version, recorded[copy.place]),
            arrived=arrived[copy.place],
            is_marked=bool(package.marks),
            is_as_found=package.is_as_found,
            is_in_doubt=is_in_doubt(package.marks),
            is_offline=stores.is_offline(copy.place, copy.root),
            holds=copy.holds,
            shares_with=copy.shares_with,
        )


def _add_policy(report: Report, copies: list[CopyAtEnd], minimum: int) -> None:
    report.minimum = minimum
    for package_id, own in groupby(copies, key=lambda copy: copy.id):
        states = [CopyState(c.place, c.state, c.checked, c.holds, c.shares_with) for c in own]
        version = report.held.get(package_id)
        if version and (good := len(good_copies(states, version.number))) < minimum:
            report.short[package_id] = good


def _add_checks(report: Report, every: list[CopyAtEnd]) -> None:
    copies = {(copy.id, copy.place): copy for copy in every}
    incidents = Incidents()
    for logged in report.log:
        check = logged.check
        if logged.counts and (copy := copies.get((check.id, check.place))):
            copy.take(check)
        if not logged.counts or not report.covers(check):
            continue
        incidents.take(check)
        if check.time in report.scope:
            report.checks_by_day.setdefault(int(check.time // DAY), Counter())[check.result] += 1
    for copy in report.copies:
        interval = report.intervals[copy.store]
        copy.is_overdue = is_overdue(interval, copy.checked, copy.recorded, report.end)
    report.incidents = incidents.of_period(report.packages, report.scope)
