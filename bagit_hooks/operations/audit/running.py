"""An audit run: verify the catalog, then check copies against it, longest unchecked first."""

import random
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing

from msgspec.structs import replace

from bagit_hooks.audit_log import runs, schedule
from bagit_hooks.audit_log.locks import LaneLocks
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import AuditReport, Check, RunDigest
from bagit_hooks.causes import because
from bagit_hooks.operations.audit.planning import AuditPlan, AuditRequest
from bagit_hooks.operations.examine import Examiner
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import order_for
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.verdict import FAULTS, Verdict
from bagit_hooks.reading.orders import Reader, Reading
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.looking import note_working
from bagit_hooks.stores.reading import Batch, ReadProgress, ReadTask, local_reader
from bagit_hooks.stores.settings import Stores, load_audit_settings
from icat_plugin.base.errors import TamperedError, storage_failure
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin

# An interrupted run repeats no more than this. A fault is saved at once.
_SAVE_SECONDS = 1.0
_Subject = tuple[schedule.PlannedCheck, Package]


def audit(
    home: Home,
    request: AuditRequest,
    *,
    who: str,
    read: Reader | None = None,
    parallel: int = 0,
    progress: ReadProgress | None = None,
    on_result: Callable[[Check], object] | None = None,
    clock: Callable[[], float] = time.time,
    chance: random.Random | None = None,
    lull: schedule.Lull | None = None,
) -> AuditReport:
    """Verify the catalog, check the requested copies against it, and log each result.

    Each store is read in a lane of its own, which no other run over the catalog may share. A run
    of what is due passes over the lanes that are taken. With a `lull` that still lasts, it ends
    once the catalog is verified.

    Raises TamperedError if the catalog does not hold. It never registers and never seals.
    """
    with ExitStack() as stack:
        origin = stack.enter_context(Origin.open(home))
        audit_log = stack.enter_context(AuditLog(home, is_optional=True, clock=clock))
        locks = stack.enter_context(closing(LaneLocks(home, audit_log, who)))
        if not request.ids:
            locks.join(request.wait)
        run = _Auditor(origin, audit_log, locks, request, who, clock, on_result)
        turns = run.plan.choose(chance or random.SystemRandom(), lull)
        stack.push(run.leave_digest)
        run.check(turns, read or local_reader(home), parallel, progress)
    return run.report(progress)


class _Auditor:
    """One audit run: its checks and its totals."""

    def __init__(
        self,
        origin: Origin,
        audit_log: AuditLog,
        locks: LaneLocks,
        request: AuditRequest,
        who: str,
        clock: Callable[[], float],
        on_result: Callable[[Check], object] | None,
    ) -> None:
        self._origin, self._audit_log, self._request = origin, audit_log, request
        self._locks, self._who, self._clock, self._on_result = locks, who, clock, on_result
        self._verified = origin.verify(request.deep and not request.ids, request.expect)
        self._settings = load_audit_settings(origin.home)
        self._stores = Stores(origin.home)
        self._holdings = Holdings(origin)
        self._examiner = Examiner(origin.home, self._holdings, self._stores)
        self.plan = AuditPlan(
            origin, audit_log, locks, request, self._stores, self._holdings, clock
        )
        self._started = clock()
        self._key = runs.new_run_key(self._started)
        self._digest = RunDigest()
        self._totals: Counter[str] = Counter()
        self._faults: list[Check] = []
        self._visited: set[str] = set()
        self._under_way: set[tuple[str, str]] = set()
        # For each lane, its checks that are under way, and one more while others may follow.
        self._open: Counter[str] = Counter()
        self._in_order: set[str] = set()
        self._unsaved: list[Check] = []
        self._next_save = 0.0

    def check(
        self,
        turns: list[schedule.PlannedCheck],
        read: Reader,
        parallel: int,
        progress: ReadProgress | None,
    ) -> None:
        """Make the checks that the budget allows, in every lane at once, and save the results."""

        def on_progress(done: int, total: int, note: str) -> None:
            if time.monotonic() >= self._next_save:
                self._save()
            if progress:
                progress(done, total, note)

        request, budget = self._request, self._budget()
        keep_hours = request.due or request.keep_hours
        lanes: dict[str, list[schedule.PlannedCheck]] = {}
        for turn in schedule.within(turns, budget, keep_hours, self._clock()):
            lanes.setdefault(self.plan.lane(turn), []).append(turn)
        self._open.update(lanes.keys())
        total = sum(turn.size for lane in lanes.values() for turn in lane)
        batch = Batch(read, total, on_progress, parallel, self._stores, self._note_attempts)
        lines = [
            self._tasks(name, schedule.in_time(lane, budget, keep_hours, self._clock))
            for name, lane in lanes.items()
        ]
        try:
            self._save()
            with closing(batch.read_each(*lines)) as readings:
                for (turn, package), reading in readings:
                    check = self._check(turn, package, reading, batch)
                    self._open[self.plan.lane(turn)] -= 1
                    self._under_way.discard(turn[:2])
                    self._keep(turn, check)
        except KeyboardInterrupt:
            self._audit_log.forget_attempts(self._under_way)
            raise
        finally:
            self._save()

    def _tasks(
        self, lane: str, turns: Iterable[schedule.PlannedCheck]
    ) -> Iterator[ReadTask[_Subject]]:
        for turn in turns:
            unfinished = self.plan.times.get(turn[:2], schedule.Times()).unfinished
            task = self._task(turn, is_suspect=unfinished > 0)
            if self._request.due and unfinished >= schedule.MOST_UNFINISHED:
                verdict = Verdict("unchecked")
                verdict = verdict.with_causes(because("never-finished", times=unfinished))
                self._keep(turn, self._concluded(turn, task.subject[1], verdict))
            else:
                self._open[lane] += 1
                yield task
        self._open[lane] -= 1

    def _note_attempts(self, tasks: list[ReadTask[_Subject | None]]) -> None:
        """Before they start, so that one that takes this process with it is known afterwards."""
        copies = {task.subject[0][:2] for task in tasks if task.subject} - self._under_way
        self._under_way |= copies
        self._audit_log.note_attempts(copies)
        if any(task.alone for task in tasks):
            self._save()

    def _keep(self, turn: schedule.PlannedCheck, check: Check | None) -> None:
        if check is None:
            self._audit_log.forget_attempts([turn[:2]])
            return
        self._unsaved.append(check)
        if check.result == "ok" and check.store not in self._in_order:
            self._in_order.add(check.store)
            note_working(self._origin.home, check.store)
        self._visited.add(str(turn.store.path))
        if check.result != "ok":
            self._faults.append(check)
        if check.verdict.cause_code == "store-stalled":
            self.plan.stalled.add(self.plan.lane(turn))
        if check.result in FAULTS:
            self._save()

    def _save(self) -> None:
        """Save the results so far, release the lanes that are done, and show life in the rest."""
        checks, self._unsaved = self._unsaved, []
        if checks:
            self._audit_log.save_all(self._key, [(one, self._digest.add(one)) for one in checks])
            self._totals.update(check.result for check in checks)
        self._locks.keep_only(+self._open)
        self._locks.show_life(self._clock())
        self._next_save = time.monotonic() + _SAVE_SECONDS
        if self._on_result:
            for check in checks:
                self._on_result(check)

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
            self._who, self._started, finished, totals, digest, self.plan.is_spot_checking
        )
        try:
            runs.add_run(self._origin, self._key, run)
        except OSError as error:
            self.plan.warnings.append(f"This run's digest was not kept. {storage_failure(error)}")

    def report(self, progress: ReadProgress | None) -> AuditReport:
        """Search for unregistered bags, and sum up the run."""
        unregistered, verified = self._unregistered(progress), self._verified
        has_fault = any(self._totals[result] for result in FAULTS)
        too_new = self._holdings.too_new
        is_unread = self._totals["unchecked"] or self.plan.stalled or self.plan.unread
        is_inconclusive = is_unread or too_new or verified.result == "inconclusive"
        self.plan.warnings += self._holdings.warnings()
        return AuditReport(
            "damaged" if has_fault else "inconclusive" if is_inconclusive else "ok",
            verified.result,
            str(verified.token),
            dict(self._totals + Counter(ok=self.plan.passed_earlier)),
            self._faults,
            self.plan.planned - self._totals.total(),
            dict(self.plan.additions),
            unregistered,
            (*verified.warnings, *self.plan.warnings, *self._audit_log.warnings),
        )

    def _budget(self) -> schedule.Budget:
        request, usual = self._request, self._settings
        if not request.due:
            return schedule.Budget(request.limit, request.max_bytes, request.max_seconds)
        return schedule.Budget(
            request.limit or usual.max_packages,
            request.max_bytes or usual.max_bytes,
            request.max_seconds or usual.max_time,
        )

    def _task(self, turn: schedule.PlannedCheck, is_suspect: bool = False) -> ReadTask[_Subject]:
        package = self.plan.loaded.pop(turn.id, None) or self._holdings.get(turn.id)
        order = order_for(package, turn.place, deep=self._request.deep)
        files = package.version.files
        return ReadTask((turn, package), order, turn.size, turn.store, files, is_suspect)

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
        return self._concluded(turn, package, self._examiner.as_audited(package, copy, verdict))

    def _concluded(self, turn: schedule.PlannedCheck, package: Package, verdict: Verdict) -> Check:
        verdict = replace(verdict, warnings=(*verdict.warnings, *package.irregular))
        version, marks = package.version.number, tuple(package.marks)
        return Check(turn.id, turn.place, turn.store.name, self._clock(), version, verdict, marks)

    def _has_changed(self, package: Package) -> bool:
        """Whether an administrator has acted since the package was loaded, perhaps hours ago."""
        origin = self._origin
        origin.refresh()
        self.plan.loaded.clear()
        if origin.token != self._verified.token:
            self._verified = self._origin.verify(expect=self._request.expect)
        newest = self._holdings.get(package.id)
        news = newest.events[len(package.events) :]
        self.plan.additions.update(event.kind for event in news)
        return bool(news)

    def _unregistered(self, progress: ReadProgress | None) -> list[str]:
        """A partial run searches only the stores that it has read from, and so were open."""
        request, roots = self._request, self.plan.known.roots
        if request.ids:
            return []
        if request.due or request.store is not None or self.plan.planned != self._totals.total():
            visited = self._visited
            roots = {root for root in roots if any(is_under(root, store) for store in visited)}
        found = self.plan.known.unregistered(
            roots, self.plan.stalled, lambda: progress and progress(0, 0, "new bags")
        )
        self.plan.warnings += self.plan.known.warnings
        return found
