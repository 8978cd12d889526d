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
from bagit_hooks.audit_log.locks import AuditBusyError, LaneLocks
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import AuditReport, Check, RunDigest
from bagit_hooks.causes import because
from bagit_hooks.operations.examine import Examiner
from bagit_hooks.operations.unregistered import KnownPlaces
from bagit_hooks.packages.additions import catalog_additions, package_additions
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import order_for
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.verdict import FAULTS, Verdict
from bagit_hooks.reading.orders import Reader, Reading
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.looking import hanging_lanes, note_working
from bagit_hooks.stores.reading import Batch, ReadProgress, ReadTask, local_reader
from bagit_hooks.stores.settings import Stores, load_audit_settings
from icat_plugin.base.errors import TamperedError, storage_failure
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import DAY, format_readable
from icat_plugin.origin import Origin
from icat_plugin.treappad import Token

__all__ = ["AuditBusyError", "AuditRequest", "audit"]

# An interrupted run repeats no more than this. A fault is saved at once.
_SAVE_SECONDS = 1.0
# So many packages are not read from the catalog a second time when their turn comes.
_MOST_KEPT_LOADED = 20_000
_ONLY_ON_VOLUMES = "{} is only on volumes, and was not read. Mount one, and name it with --volume."
_Subject = tuple[schedule.PlannedCheck, Package]


@dataclass(frozen=True)
class AuditRequest:
    """Which copies an audit is to check, how deeply, and within what budget.

    `due` also brings the stores' hours and the configured budget. Rates always apply.
    `resumes` is when an interrupted run began. Copies that have passed since are not read again.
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
    volume: str | None = None
    resumes: float | None = None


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
        turns = run.choose(chance or random.SystemRandom(), lull)
        stack.push(run.leave_digest)
        run.check(turns, read or local_reader(home), parallel, progress)
    return run.report(progress)


class _Auditor:
    """One audit run: its plan, its checks and its totals."""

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
        self._known = KnownPlaces(self._stores)
        self._started = clock()
        self._key = runs.new_run_key(self._started)
        self._digest = RunDigest()
        self._is_spot_checking = False
        self._totals: Counter[str] = Counter()
        self._additions = Counter(addition.kind for addition in catalog_additions(origin))
        self._faults: list[Check] = []
        self._unread: set[str] = set()
        self._visited: set[str] = set()
        self._warnings: list[str] = []
        self._planned = self._passed_earlier = 0
        self._loaded: dict[str, Package] = {}
        self._times: dict[tuple[str, str], schedule.Times] = {}
        self._under_way: set[tuple[str, str]] = set()
        # For each lane, its checks that are under way, and one more while others may follow.
        self._open: Counter[str] = Counter()
        self._stalled: set[str] = set()
        self._in_order: set[str] = set()
        self._unsaved: list[Check] = []
        self._next_save = 0.0

    def choose(
        self, chance: random.Random, lull: schedule.Lull | None
    ) -> list[schedule.PlannedCheck]:
        """Plan the checks, in order, and take their lanes.

        The catalog says what there is to check; the audit log has a say only in when.
        """
        request, turns = self._request, list[schedule.PlannedCheck]()
        spots = self._settings.spot_checks if request.due and request.spot_check else 0
        spots = 0 if spots and self._has_spot_checked_today() else spots
        state = self._state() if lull else None
        if lull and lull.lasts(state, self._clock(), bool(spots)):
            return []
        if request.ids:
            self._audit_log.ensure_indexed(self._origin)
            named = [self._holdings.get(package_id) for package_id in dict.fromkeys(request.ids)]
            self._warnings += [f"{one.id} was withdrawn." for one in named if one.is_withdrawn]
            self._audit_log.index(self._survey(named, turns))
        else:
            self._audit_log.reindex(self._origin, self._survey(self._holdings, turns))
        turns = self._not_yet_passed(self._selected(turns))
        busy = self._take_lanes(turns)
        if len(turns) > 1 or request.due:
            self._times = self._audit_log.times()
        times, now = self._times, self._clock()
        if lull:
            lull.note(state, turns, times, now)
        turns = schedule.in_order(turns, times, now)
        if request.due:
            turns = self._due(turns, busy, spots, chance)
        self._planned += len(turns)
        return turns

    def _due(
        self, turns: list[schedule.PlannedCheck], busy: set[str], spots: int, chance: random.Random
    ) -> list[schedule.PlannedCheck]:
        """The spot checks and the due ones, in the lanes that are neither busy nor backing off."""
        now = self._clock()
        resting = resting_places(self._audit_log, now)
        turns = [turn for turn in turns if turn.place not in resting]
        due, others = schedule.split_due(turns, self._times, now)
        # A store that is known to hang would only collect more abandoned readers.
        is_scheduled = self._request.spot_check
        hanging = hanging_lanes(self._origin.home, self._stores, now) if is_scheduled else set()
        closed = busy | hanging
        free = [turn for turn in due if self._lane(turn) not in closed]
        others = [turn for turn in others if self._lane(turn) not in closed]
        chosen = schedule.spot_checks(others, spots, now, chance)
        if busy and not chosen and not free:
            raise AuditBusyError
        self._is_spot_checking = bool(chosen)
        self._planned = len(due) - len(free)
        self._stalled = hanging.intersection(map(self._lane, due))
        self._warnings += [f"{lane} does not answer, and was left out." for lane in self._stalled]
        # Spot checks go first, or a budget that is always used up would never reach them.
        return chosen + schedule.by_turns(free)

    def _state(self) -> object:
        """All that a walk through the catalog depends on, apart from the time."""
        origin, stores = self._origin, self._stores
        settings = stores.configured, stores.default_interval
        return origin.token, origin.pending, settings, self._audit_log.newest_check(), self._request

    def _lane(self, turn: schedule.PlannedCheck) -> str:
        return self._stores.lane_of(turn.store).name

    def _take_lanes(self, turns: list[schedule.PlannedCheck]) -> set[str]:
        """Returns the lanes that another run has. Named packages wait for none."""
        if self._request.ids:
            return set()
        busy = self._locks.take(set(map(self._lane, turns)), self._request.wait)
        if busy and not self._request.due:
            raise AuditBusyError
        return busy

    def _not_yet_passed(self, turns: list[schedule.PlannedCheck]) -> list[schedule.PlannedCheck]:
        """Copies that failed are read again, so that the report names them."""
        if (since := self._request.resumes) is None:
            return turns
        passed = self._audit_log.passed_between(since, self._clock())
        left = [turn for turn in turns if turn[:2] not in passed]
        self._passed_earlier = len(turns) - len(left)
        if self._passed_earlier:
            copies = counted(self._passed_earlier, "copy", "copies")
            self._warnings.append(
                f"This audit began on {format_readable(since)}, and was interrupted. "
                f"It did not read again the {copies} that had passed since."
            )
        return left

    def _selected(self, turns: list[schedule.PlannedCheck]) -> list[schedule.PlannedCheck]:
        """Those that the request means. An offline copy is read only if it is asked for."""
        request = self._request
        name = None if request.store is None else self._stores.find(request.store).name
        chosen = schedule.selected(turns, name, request.volume, is_by_id=bool(request.ids))
        if request.ids and name is None and request.volume is None:
            self._unread = {turn.id for turn in turns} - {turn.id for turn in chosen}
            self._warnings += [_ONLY_ON_VOLUMES.format(one) for one in sorted(self._unread)]
        return chosen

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
            lanes.setdefault(self._lane(turn), []).append(turn)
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
                    self._open[self._lane(turn)] -= 1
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
            unfinished = self._times.get(turn[:2], schedule.Times()).unfinished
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
            self._stalled.add(self._lane(turn))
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
            self._who, self._started, finished, totals, digest, self._is_spot_checking
        )
        try:
            runs.add_run(self._origin, self._key, run)
        except OSError as error:
            self._warnings.append(f"This run's digest was not kept. {storage_failure(error)}")

    def report(self, progress: ReadProgress | None) -> AuditReport:
        """Search for unregistered bags, and sum up the run."""
        unregistered, verified = self._unregistered(progress), self._verified
        has_fault = any(self._totals[result] for result in FAULTS)
        too_new = self._holdings.too_new
        is_unread = self._totals["unchecked"] or self._stalled or self._unread
        is_inconclusive = is_unread or too_new or verified.result == "inconclusive"
        self._warnings += self._holdings.warnings()
        return AuditReport(
            "damaged" if has_fault else "inconclusive" if is_inconclusive else "ok",
            verified.result,
            str(verified.token),
            dict(self._totals + Counter(ok=self._passed_earlier)),
            self._faults,
            self._planned - self._totals.total(),
            dict(self._additions),
            unregistered,
            (*verified.warnings, *self._warnings, *self._audit_log.warnings),
        )

    def _survey(
        self, packages: Iterable[Package], turns: list[schedule.PlannedCheck]
    ) -> Iterator[Package]:
        for package in packages:
            self._known.add(package)
            if len(self._loaded) < _MOST_KEPT_LOADED:
                self._loaded[package.id] = package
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
        package = self._loaded.pop(turn.id, None) or self._holdings.get(turn.id)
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
        self._loaded.clear()
        if origin.token != self._verified.token:
            self._verified = self._origin.verify(expect=self._request.expect)
        newest = self._holdings.get(package.id)
        news = newest.events[len(package.events) :]
        self._additions.update(event.kind for event in news)
        return bool(news)

    def _unregistered(self, progress: ReadProgress | None) -> list[str]:
        """A partial run searches only the stores that it has read from, and so were open."""
        request, roots = self._request, self._known.roots
        if request.ids:
            return []
        if request.due or request.store is not None or self._planned != self._totals.total():
            visited = self._visited
            roots = {root for root in roots if any(is_under(root, store) for store in visited)}
        found = self._known.unregistered(
            roots, self._stalled, lambda: progress and progress(0, 0, "new bags")
        )
        self._warnings += self._known.warnings
        return found
