"""An audit run: verify the catalog, then check copies against it, longest unchecked first."""

import random
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass

from msgspec.structs import replace

from bagit_hooks.audit_log import runs, schedule
from bagit_hooks.audit_log.downloads import resting_places
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import AuditReport, Check, RunDigest
from bagit_hooks.operations.examine import Examiner
from bagit_hooks.operations.unregistered import KnownPlaces
from bagit_hooks.packages.additions import catalog_additions, package_additions
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import order_for
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.reading.orders import Reader, Reading
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.reading import Batch, ReadProgress, ReadTask, local_reader
from bagit_hooks.stores.settings import Stores, load_audit_settings
from icat_plugin.base.errors import InconclusiveError, TamperedError, storage_failure
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY
from icat_plugin.origin import Origin
from icat_plugin.treappad import Token


class AuditBusyError(InconclusiveError):
    """Another run over the whole catalog is under way."""


@dataclass(frozen=True)
class AuditRequest:
    """Which copies an audit is to check, how deeply, and within what budget.

    `due` also brings the stores' hours and the configured budget. Rates always apply.
    """

    ids: tuple[str, ...] = ()
    due: bool = False
    limit: int | None = None
    max_bytes: int | None = None
    max_seconds: float | None = None
    deep: bool = False
    expect: Token | None = None
    keep_hours: bool = False
    spot_check: bool = False
    wait: bool = True
    store: str | None = None


def audit(
    home: Home,
    request: AuditRequest,
    *,
    who: str,
    read: Reader | None = None,
    parallel: int = 1,
    progress: ReadProgress | None = None,
    on_result: Callable[[Check], object] | None = None,
    clock: Callable[[], float] = time.time,
    chance: random.Random | None = None,
) -> AuditReport:
    """Verify the catalog, check the requested copies against it, and log each result.

    Raises TamperedError if the catalog does not hold. It never registers and never seals.
    """
    with ExitStack() as stack:
        origin = stack.enter_context(Origin.open(home))
        if not request.ids:
            _take_turn(stack, home, request.wait)
        audit_log = stack.enter_context(AuditLog(home, is_optional=True, clock=clock))
        run = _Auditor(origin, audit_log, request, who, clock)
        turns = run.choose(chance or random.SystemRandom())
        batch = Batch(read or local_reader(home), run.expected_bytes(turns), progress, parallel)
        stack.push(run.leave_digest)
        for check in run.check(turns, batch):
            if on_result:
                on_result(check)
    return run.report(len(turns))


def _take_turn(stack: ExitStack, home: Home, wait: bool) -> None:
    try:
        stack.enter_context(home.files.lock(home.path / "audit.lock", wait=wait))
    except BlockingIOError:
        raise AuditBusyError(
            "Another audit is under way.", "`icat status` shows how far it has come."
        ) from None
    except OSError:
        pass  # A read-only home has no audit log to share either.


class _Auditor:
    """One audit run: its plan, its checks and its totals."""

    def __init__(
        self,
        origin: Origin,
        audit_log: AuditLog,
        request: AuditRequest,
        who: str,
        clock: Callable[[], float],
    ) -> None:
        self._origin, self._audit_log, self._request = origin, audit_log, request
        self._who, self._clock = who, clock
        self._verified = origin.verify(request.deep and not request.ids, request.expect)
        self._settings = load_audit_settings(origin.home)
        self._stores = Stores(origin.home)
        self._holdings = Holdings(origin)
        self._examiner = Examiner(origin.home, self._holdings, self._stores)
        self._known = KnownPlaces(self._stores)
        self._started = clock()
        self._key = runs.new_run_key(self._started)
        self._digest = RunDigest()
        self._is_spot_checking = False
        self._totals: Counter[str] = Counter()
        self._additions = Counter(addition.kind for addition in catalog_additions(origin))
        self._faults: list[Check] = []
        self._visited: set[str] = set()
        self._warnings: list[str] = []

    def choose(self, chance: random.Random) -> list[schedule.PlannedCheck]:
        """Plan the checks, in order.

        The catalog says what there is to check; the audit log has a say only in when.
        """
        request, turns = self._request, list[schedule.PlannedCheck]()
        if request.ids:
            self._audit_log.ensure_indexed(self._origin)
            named = [self._holdings.get(package_id) for package_id in dict.fromkeys(request.ids)]
            self._warnings += [f"{one.id} was withdrawn." for one in named if one.is_withdrawn]
            self._audit_log.index(self._survey(named, turns))
        else:
            self._audit_log.reindex(self._origin, self._survey(self._holdings, turns))
        turns = self._selected(turns)
        if len(turns) == 1 and not request.due:
            return turns
        times, now = self._audit_log.times(), self._clock()
        turns = schedule.in_order(turns, times, now)
        if not request.due:
            return turns
        resting = resting_places(self._audit_log, now)
        turns = [turn for turn in turns if turn.place not in resting]
        due, others = schedule.split_due(turns, times, now)
        if request.spot_check and not self._has_spot_checked_today():
            spots = schedule.spot_checks(others, self._settings.spot_checks, now, chance)
            self._is_spot_checking = bool(spots)
            # First, or a budget that is always used up would never reach them.
            return spots + due
        return due

    def _selected(self, turns: list[schedule.PlannedCheck]) -> list[schedule.PlannedCheck]:
        """Those in the store that the request names, if it names one."""
        if self._request.store is None:
            return turns
        name = self._stores.find(self._request.store).name
        return [turn for turn in turns if turn.store.name == name]

    def expected_bytes(self, turns: list[schedule.PlannedCheck]) -> int:
        return sum(turn.size for turn in self._within_budget(turns))

    def check(self, turns: list[schedule.PlannedCheck], batch: Batch) -> Iterator[Check]:
        tasks = (self._task(turn) for turn in self._within_budget(turns))
        with closing(batch.read_each(tasks)) as readings:
            for (turn, package), reading in readings:
                if check := self._check(turn, package, reading, batch):
                    self._audit_log.save(self._key, check, self._digest.add(check))
                    self._totals[check.result] += 1
                    self._visited.add(str(turn.store.path))
                    if check.result != "ok":
                        self._faults.append(check)
                    yield check

    def leave_digest(self, kind: type[BaseException] | None, *_: object) -> None:
        """Keep the digest of the checks that were made, also after an interruption."""
        if (
            not self._totals
            or self._audit_log.warnings
            or (kind and issubclass(kind, TamperedError))
        ):
            return
        finished = max(self._started, self._clock())
        totals, digest = dict(self._totals), self._digest.digest
        run = runs.AuditRun(
            self._who, self._started, finished, totals, digest, self._is_spot_checking
        )
        try:
            runs.add_run(self._origin, self._key, run)
        except OSError as error:
            self._warnings.append(f"This run's digest was not kept. {storage_failure(error)}")

    def report(self, planned: int) -> AuditReport:
        verified = self._verified
        has_fault = any(self._totals[result] for result in FAULTS)
        too_new = self._holdings.too_new
        is_inconclusive = self._totals["unchecked"] or too_new or verified.result == "inconclusive"
        self._warnings += self._holdings.warnings()
        return AuditReport(
            "damaged" if has_fault else "inconclusive" if is_inconclusive else "ok",
            verified.result,
            str(verified.token),
            dict(self._totals),
            self._faults,
            planned - self._totals.total(),
            dict(self._additions),
            self._unregistered(planned),
            (*verified.warnings, *self._warnings, *self._audit_log.warnings),
        )

    def _survey(
        self, packages: Iterable[Package], turns: list[schedule.PlannedCheck]
    ) -> Iterator[Package]:
        for package in packages:
            self._known.add(package)
            self._additions.update(addition.kind for addition in package_additions(package))
            for copy in package.copies:
                store = self._stores.of(copy.place, copy.root)
                turns.append(
                    schedule.PlannedCheck(package.id, copy.place, package.version.bytes, store)
                )
            yield package

    def _has_spot_checked_today(self) -> bool:
        """Once a day, or each look at what is due would add a digest, and so a snapshot."""
        now = self._clock()
        recent = runs.runs_started_since(self._origin, now - DAY)
        return any(run.spot_checked and run.started <= now for run in recent)

    def _within_budget(self, turns: list[schedule.PlannedCheck]) -> Iterator[schedule.PlannedCheck]:
        request, usual = self._request, self._settings
        budget = schedule.Budget(request.limit, request.max_bytes, request.max_seconds)
        if request.due:
            budget = schedule.Budget(
                request.limit or usual.max_packages,
                request.max_bytes or usual.max_bytes,
                request.max_seconds or usual.max_time,
            )
        return schedule.within(turns, budget, request.due or request.keep_hours, self._clock)

    def _task(self, turn: schedule.PlannedCheck) -> ReadTask[tuple[schedule.PlannedCheck, Package]]:
        package = self._holdings.get(turn.id)
        order = order_for(package, turn.place, deep=self._request.deep)
        return ReadTask((turn, package), order, turn.size, turn.store)

    def _check(
        self, turn: schedule.PlannedCheck, package: Package, reading: Reading, batch: Batch
    ) -> Check | None:
        """None if the copy was moved or withdrawn while the run was under way."""
        with reading:
            copy = package.copy_at(turn.place)
            if copy is None:
                return None
            verdict = self._examiner.examine(package, copy, reading)
        if verdict.result != "ok" and self._has_changed(package):
            task = self._task(turn)
            return self._check(turn, task.subject[1], batch.read(task), batch)
        verdict = self._examiner.look_for_mending(
            package,
            copy,
            verdict,
            lambda order: batch.read(ReadTask(None, order, turn.size, turn.store)),
        )
        warnings = (*verdict.warnings, *package.irregular)
        verdict = replace(verdict, warnings=warnings)
        version, marks = package.version.number, tuple(package.marks)
        return Check(turn.id, turn.place, turn.store.name, self._clock(), version, verdict, marks)

    def _has_changed(self, package: Package) -> bool:
        """Whether an administrator has acted since the package was loaded, perhaps hours ago."""
        origin = self._origin
        origin.refresh()
        if origin.token != self._verified.token:
            self._verified = self._origin.verify(expect=self._request.expect)
        newest = self._holdings.get(package.id)
        news = newest.events[len(package.events) :]
        self._additions.update(event.kind for event in news)
        return bool(news)

    def _unregistered(self, planned: int) -> list[str]:
        """A partial run searches only the stores that it has read from, and so were open."""
        if self._request.ids:
            return []
        is_whole = not self._request.due and self._request.store is None
        if is_whole and planned == self._totals.total():
            return self._known.unregistered()
        roots = self._known.roots
        return self._known.unregistered(
            root for root in roots if any(is_under(root, store) for store in self._visited)
        )
