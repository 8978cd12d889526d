"""The pages of one package."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from starlette.responses import Response

from bagit_hooks.audit_log.index import CopyRow
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.policy import PackageCopies
from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event, RecordedFile
from icat_admin.web.pages import words
from icat_admin.web.pages.actions.repairing import repairs_of
from icat_admin.web.pages.facts import catalog_facts, open_audit_log, reading_catalog
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import IcatError, NotFoundError
from icat_plugin.jobs.table import UNFINISHED, Job, Jobs
from tasks.alerts.look import as_icat_error

_FIRST_FILES = 10
_FILES_A_PAGE = 200


class CopyView(NamedTuple):
    """One copy as a page shows it, with its latest audit result."""

    row: CopyRow
    check: Check | None

    @property
    def is_changed(self) -> bool:
        """Whether its latest audit found a change that could be accepted."""
        return bool(self.check) and self.row.result in ("damaged", "review")

    @property
    def earlier_version(self) -> int:
        """The earlier version that it was last seen to hold, or 0."""
        return self.check.verdict.earlier_version if self.check else self.row.earlier_version

    @property
    def needs_repair(self) -> bool:
        """Whether a repair from the browser is the way to mend it."""
        is_mended = self.check and self.check.verdict.is_only_mended
        return self.row.result in ("damaged", "missing") and not (self.earlier_version or is_mended)


@dataclass
class ResultPeriod:
    """Audits of one copy that follow one another with the same result."""

    check: Check
    since: float
    audits: int = 1

    @property
    def time(self) -> float:
        """Where the period belongs on the timeline."""
        return self.check.time


@dataclass
class PackageView:
    """What the catalog and the audit log each say of a package. Either may be out of reach."""

    id: str
    package: Package | None = None
    files: list[RecordedFile] = field(default_factory=list)
    copies: list[CopyView] = field(default_factory=list)
    audits: list[ResultPeriod] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    counted: PackageCopies | None = None
    minimum: int = 1

    @property
    def name(self) -> str:
        """What people call it."""
        return self.package.name if self.package else self.id

    @property
    def intact(self) -> list[CopyView]:
        """The copies that others can be restored from, the one checked last at the top."""
        places = self.counted.intact if self.counted else ()
        found = (copy for copy in self.copies if copy.row.place in places)
        return sorted(found, key=lambda copy: copy.row.checked or 0, reverse=True)

    @property
    def shown(self) -> tuple[object, ...]:
        """What a decision about it rests on: its record, and which copies are good or changed."""
        events = len(self.package.events) if self.package else 0
        changes = [one.check.verdict.digest for one in self.copies if one.check and one.is_changed]
        return self.id, events, sorted(self.counted.good_places if self.counted else ()), changes

    def is_last_good(self, place: str | None) -> bool:
        """Whether withdrawing this copy would leave the package with only bad ones."""
        good = self.counted.good_places if self.counted else []
        return len(self.copies) > 1 and good == [place]

    @property
    def timeline(self) -> list[Event | ResultPeriod]:
        """The package's events and audit results together, newest first."""
        steps: list[Event | ResultPeriod] = [
            *(self.package.events if self.package else ()),
            *self.audits,
        ]
        return sorted(steps, key=lambda step: step.time, reverse=True)


def show_package(visit: Visit) -> Response:
    """The page of one package: its copies, its marks and its history."""
    view = PackageView(visit.query.get("id", ""))
    catalog = catalog_facts(visit.home)
    if catalog.state == "sound":
        _read_catalog(visit, view)
    try:
        with open_audit_log(visit.home, catalog) as audit_log:
            _read_copies(audit_log, view)
            _read_audits(audit_log, view)
    except (IcatError, OSError) as error:
        view.failures.append(str(as_icat_error(error)))
    if not (view.package or view.copies or view.failures or catalog.is_in_doubt):
        raise _no_such_package(view.id)
    repairs = repairs_of(visit.home).recent()
    return visit.page(
        "package.html",
        catalog=catalog,
        view=view,
        label=_label(view),
        jobs=_jobs_about(visit, view.id),
        repairs=[one for one in repairs if one.is_live and view.id in one.ids],
    )


def list_files(visit: Visit) -> Response:
    """One page of the files in a version of a package."""
    package_id, after = visit.query.get("id", ""), visit.query.get("after", "")
    with reading_catalog(visit.home) as origin:
        holdings = Holdings(origin)
        package = holdings.get(package_id)
        version = visit.number("version", package.version.number)
        files = list(islice(holdings.files(package, version, after), _FILES_A_PAGE + 1))
    return visit.page(
        "files.html",
        catalog=catalog_facts(visit.home),
        package=package,
        version=package.versions[version],
        files=files[:_FILES_A_PAGE],
        has_more=len(files) > _FILES_A_PAGE,
        after=after,
    )


def views_to_decide(visit: Visit, ids: Iterable[str]) -> list[PackageView]:
    """The record and the copies of each package. Raises unless both can be read."""
    catalog = catalog_facts(visit.home)
    with reading_catalog(visit.home) as origin:
        views = [PackageView(one, Holdings(origin).find(one)) for one in ids]
    with open_audit_log(visit.home, catalog) as audit_log:
        for view in views:
            _read_copies(audit_log, view)
    return views


def copies_of(audit_log: AuditLog, package_id: str) -> list[CopyView]:
    """A package's copies with their latest results, worst first."""
    latest = {check.place: check for check in audit_log.latest(package_id)}
    rows = (row for row in audit_log.copies_of(package_id) if row.result != "withdrawn")
    return [CopyView(row, latest.get(row.place)) for row in rows if row.place]


def _read_catalog(visit: Visit, view: PackageView) -> None:
    try:
        with reading_catalog(visit.home) as origin:
            holdings = Holdings(origin)
            package = holdings.find(view.id)
            if package:
                view.files = list(islice(holdings.files(package), _FIRST_FILES))
            view.package = package
    except (IcatError, OSError) as error:
        view.failures.append(str(as_icat_error(error)))


def _read_copies(audit_log: AuditLog, view: PackageView) -> None:
    view.copies, view.minimum = copies_of(audit_log, view.id), audit_log.policy.minimum
    if view.package and not view.package.is_withdrawn:
        view.counted = audit_log.policy.copies_of(view.package)


def _read_audits(audit_log: AuditLog, view: PackageView) -> None:
    open_stretches: dict[str, ResultPeriod] = {}
    for check in audit_log.checks(id=view.id):
        stretch = open_stretches.get(check.place)
        before = stretch and (stretch.check.fingerprint, stretch.check.version)
        if stretch and before == (check.fingerprint, check.version):
            stretch.check, stretch.audits = check, stretch.audits + 1
        else:
            open_stretches[check.place] = ResultPeriod(check, check.time)
            view.audits.append(open_stretches[check.place])


def _label(view: PackageView) -> words.Label:
    """That of the worst copy. With no record to stand on, a package is never called intact."""
    if view.package and view.package.is_withdrawn:
        return words.RESULTS["withdrawn"]
    labels = [
        words.result_label(row.result, row.is_overdue, marks=row.marks) for row, _ in view.copies
    ]
    if not view.package or view.failures or len(labels) < len(view.package.copies):
        labels.append(words.RESULTS["unchecked"])
    return words.worst(labels)


def _jobs_about(visit: Visit, package_id: str) -> list[Job]:
    with suppress(IcatError, OSError):  # The overview reports a broken job table.
        jobs = Jobs(visit.home)
        unfinished = jobs.recent(UNFINISHED, limit=200)
        return [
            jobs.probed(one) for one in unfinished if package_id in one.arguments.get("ids", ())
        ]
    return []


def _no_such_package(package_id: str) -> NotFoundError:
    return NotFoundError(f"No package has the id {package_id}.", "Search for it under Packages.")


VIEWS = [
    View("GET", "/package", show_package, Needs.LOGIN),
    View("GET", "/package/files", list_files, Needs.LOGIN),
]
