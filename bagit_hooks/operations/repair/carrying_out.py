"""Carry out a confirmed plan: stage the right bytes, put them in place, audit, and record."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Literal

from bagit_hooks.operations.repair.checking import Checker, open_checker
from bagit_hooks.operations.repair.plan import Confirmed, CopyPlan, PackagePlan, Plan, Step
from bagit_hooks.operations.repair.sources import is_as_planned, stage_files
from bagit_hooks.operations.session import MAX_REASON, SealResult, changed_meanwhile
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event
from bagit_hooks.packages.verdict import FAULTS, Verdict, exit_code
from bagit_hooks.stores.reading import ReadProgress
from bagit_hooks.stores.writing import Writer
from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    TamperedError,
    naming_storage_failures,
    storage_failure,
)
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_size

RepairResult = Literal["repaired", "planned", "unchanged", "refused"]


@dataclass(frozen=True)
class Repaired:
    """What came of the plan for one copy.

    `verdict` is how the copy stood when it was last read. A copy that was written to and is still
    not intact is "refused", with `was_written`. `kept` is where its old bytes are.
    """

    id: str
    plan: CopyPlan
    result: RepairResult
    verdict: Verdict
    errors: tuple[str, ...] = ()
    was_written: bool = False
    kept: str = ""


@dataclass(frozen=True)
class RepairReport:
    """What came of a plan, copy by copy, and how the catalog stood afterwards."""

    plan: Plan
    copies: tuple[Repaired, ...]
    catalog: SealResult

    @property
    def exit_code(self) -> int:
        """1 while any damage remains, as it does after a plan that was not carried out."""
        left = [one for one in self.copies if one.result in ("planned", "refused")]
        has_fault = any(one.verdict.result in FAULTS for one in left)
        return exit_code(
            has_fault=has_fault, is_inconclusive=bool(left) or self.catalog.inconclusive
        )


def preview(plan: Plan) -> RepairReport:
    """The report on a plan that is not carried out."""
    copies = (_not_done(one, copy) for one in plan.packages for copy in one.copies)
    return RepairReport(plan, tuple(copies), plan.catalog)


@naming_storage_failures
def carry_out(
    home: Home,
    confirmed: Confirmed,
    *,
    who: str,
    reason: str = "",
    progress: ReadProgress | None = None,
) -> RepairReport:
    """Write what was confirmed. The catalog, the settings and the places are all checked anew.

    One copy's failure becomes its result, and does not stop the rest. A `reason` goes into each
    package's history, before the account of what was done.
    """
    plan, copies = confirmed.plan, list[Repaired]()
    with ExitStack() as stack:
        try:
            stack.enter_context(home.files.lock(home.path / "repair.lock", wait=False))
        except BlockingIOError:
            raise InconclusiveError("Another repair is under way.", "Wait for it to end.") from None
        checker = stack.enter_context(open_checker(home, who, progress))
        ready = [one for one in plan.packages if one.package.id not in confirmed.held_back]
        checker.batch.total = sum(
            copy.bytes + one.package.version.bytes
            for one in ready
            for copy in one.copies
            if copy.will_write
        )
        for one in plan.packages:
            if one.package.id in confirmed.held_back:
                copies += (_held_back(one, copy) for copy in one.copies)
            else:
                copies += _PackageRepair(checker, one, reason).run()
        is_news = any(one.was_written or one.result == "repaired" for one in copies)
        is_news |= any(_has_unsealed_repair(one.package) for one in ready)
        if is_news:
            # A run that was cut off may have recorded its repair, and not sealed it.
            for one in ready:
                checker.session.leave_unchanged(checker.session.holdings.get(one.package.id))
        return RepairReport(plan, tuple(copies), checker.session.finish(seal=is_news))


def _has_unsealed_repair(package: Package) -> bool:
    return {event.kind for event in package.events if event.snapshot is None} == {"repaired"}


def _not_done(package: PackagePlan, plan: CopyPlan) -> Repaired:
    result: RepairResult = "refused" if plan.refusal else "planned" if plan.steps else "unchanged"
    errors = (plan.refusal,) if plan.refusal else ()
    return Repaired(package.package.id, plan, result, plan.verdict, errors)


def _held_back(package: PackagePlan, plan: CopyPlan) -> Repaired:
    outcome = _not_done(package, plan)
    if not plan.will_write:
        return outcome
    why = "This plan has not been reviewed, so nothing was changed."
    return replace(outcome, result="refused", errors=(why,))


class _PackageRepair:
    """Mends one package. All its copies are staged first, since each may be another's source."""

    def __init__(self, checker: Checker, plan: PackagePlan, reason: str) -> None:
        self._reason = reason and f"{reason.rstrip('.')}. "
        self._checker, self._session, self._package = checker, checker.session, plan.package
        self._events = len(plan.package.events)
        self._outcomes = {one.copy.place: _not_done(plan, one) for one in plan.copies}
        self._to_do = [one for one in plan.copies if one.will_write or one.is_unfinished]
        self._writers: dict[str, Writer] = {}

    def run(self) -> list[Repaired]:
        try:
            for step in (self._prepare, self._stage, self._commit, self._record):
                for plan in list(self._to_do):
                    with self._noting_failure(plan):
                        step(plan)
        finally:
            for writer in self._writers.values():
                with suppress(OSError, IcatError):
                    writer.clean_up(is_recorded=False)
        return list(self._outcomes.values())

    @contextmanager
    def _noting_failure(self, plan: CopyPlan) -> Iterator[None]:
        try:
            yield
        except TamperedError:
            raise
        except (IcatError, OSError) as error:
            why = storage_failure(error) if isinstance(error, OSError) else error
            self._to_do.remove(plan)
            self._update(plan, result="refused", errors=(str(why),))

    def _update(self, plan: CopyPlan, **fields: object) -> None:
        place = plan.copy.place
        self._outcomes[place] = replace(self._outcomes[place], **fields)  # type: ignore[arg-type]

    def _checked_writer(self, plan: CopyPlan) -> Writer:
        newest = self._session.holdings.get(self._package.id)
        is_same = newest.versions == self._package.versions and plan.copy in newest.copies
        if len(newest.events) != self._events or not is_same:
            raise changed_meanwhile(newest)
        self._checker.safety.check(newest, plan.copy, plan.steps, plan.is_whole)
        return self._checker.safety.checked_writer(plan.copy)

    def _prepare(self, plan: CopyPlan) -> None:
        writer, stores = self._checked_writer(plan), self._checker.stores
        store = stores.of(plan.copy.place, plan.copy.root)
        needed = sum(
            one.bytes for one in self._to_do if stores.of(one.copy.place, one.copy.root) == store
        )
        if (free := writer.free_bytes()) is not None and free < needed:
            raise InconclusiveError(
                f"The repair needs {format_size(needed)} in the store {store.name}, which has "
                f"{format_size(free)} free. Nothing was changed.",
                "Free some space: what is replaced is kept.",
            )
        writer.sync_unfinished()
        self._writers[plan.copy.place] = writer

    def _stage(self, plan: CopyPlan) -> None:
        checker = self._checker
        stage_files(checker.home, plan.steps, self._writers[plan.copy.place], checker.batch.advance)

    def _commit(self, plan: CopyPlan) -> None:
        if not plan.steps:
            return
        planted = [step.path for step in plan.steps if step.action == "set-aside"]
        if not is_as_planned(self._checker.home, plan, self._checker.batch.advance):
            raise InconclusiveError(
                "The copy has changed since the plan was made, so nothing was written.",
                "Start the repair again.",
            )
        # Under the lock, so that nobody accepts these bytes while they are being replaced.
        with self._session.writing():
            self._checked_writer(plan)
            self._update(plan, was_written=True)
            kept = self._writers[plan.copy.place].commit(planted, whole=plan.is_whole)
        self._update(plan, kept=kept)

    def _record(self, plan: CopyPlan) -> None:
        checker, copy = self._checker, plan.copy
        if plan.steps:
            reading, verdict = checker.examine(self._package, copy)
            reading.close()
            self._update(plan, verdict=verdict)
        outcome = self._outcomes[copy.place]
        event = Event(
            "repaired",
            reason=(self._reason + _account(outcome))[:MAX_REASON],
            version=self._package.version.number,
            place=copy.place,
            root=copy.root,
            searched=copy.searched,
        )
        with self._session.writing():
            self._checked_writer(plan)
            self._session.record(self._session.holdings.get(self._package.id), event)
            self._events += 1
        if outcome.verdict.result == "ok":
            self._update(plan, result="repaired")
        else:
            why = "It was mended in part, and is still not intact."
            self._update(plan, result="refused", errors=(why,))
        checker.log_results()
        with suppress(OSError, IcatError):
            self._writers[copy.place].clean_up(is_recorded=True)


def _account(outcome: Repaired) -> str:
    """What the history says of a repair."""
    if not outcome.plan.steps:
        return "An interrupted repair had put its files in place. The copy is intact."
    after = outcome.verdict
    state = "is intact" if after.result == "ok" else f"is still not intact: {after.summary()}"
    kept = f" The old bytes are kept in {outcome.kept}." if outcome.kept else ""
    return f"{_done(outcome.plan.steps)}. The copy {state.rstrip('.')}.{kept}"


def _done(steps: tuple[Step, ...]) -> str:
    if not steps[0].path:
        return f"The archive was copied from {steps[0].source}"
    sources = Counter(step.source for step in steps if step.action != "make-folder")
    done = [
        f"{counted(number, 'file')} " + (f"copied from {source}" if source else "set aside")
        for source, number in sources.items()
    ]
    return ", ".join(done) or "The empty payload folder was made"
