"""Read what a plan needs: the damaged copies whole, and of the others only the wanted files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

from bagit_hooks.operations.examine import Examined
from bagit_hooks.operations.repair import plan as rules
from bagit_hooks.operations.repair.checking import Checker, open_checker
from bagit_hooks.operations.repair.plan import CopyPlan, PackagePlan, Plan, Step
from bagit_hooks.operations.repair.sources import FileSources, digest_of_archive
from bagit_hooks.packages.additions import package_additions
from bagit_hooks.packages.compare import ListedFiles, compare
from bagit_hooks.packages.judging import archive_digest
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import FIRST_ALGORITHM, decode_file
from bagit_hooks.packages.verdict import FAULTS, Difference, Verdict
from bagit_hooks.reading.names import DECLARATION, PAYLOAD_FOLDER, PAYLOAD_PREFIX
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.reading import ReadProgress
from bagit_hooks.stores.writing import WHOLE
from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    UsageError,
    naming_storage_failures,
    storage_failure,
)
from icat_plugin.base.home import Home

_BY_HAND = (
    "To do it by hand, move each file that is to be replaced or set aside out of the store, and "
    "keep it. Copy each file from its source. Then run `icat audit` on the package."
)
_PLANTED = UsageError(
    "Entries were planted among this version's files in the catalog.",
    "Somebody else has written there. Keep its files, and run `icat verify --deep`.",
)


@naming_storage_failures
def make_plan(
    home: Home,
    ids: Sequence[str] = (),
    *,
    who: str,
    progress: ReadProgress | None = None,
    log_results: bool = True,
) -> Plan:
    """Work out how to mend these packages, or else all that the audit log knows to be damaged.

    It writes in no store. With `log_results`, what it finds is kept as an audit's results are.
    """
    with open_checker(home, who, progress) as checker:
        suspects = defaultdict(set)
        for check in checker.audit_log.faults():
            if check.result in FAULTS:
                suspects[check.id].add(check.place)
        if not ids and checker.audit_log.warnings:
            raise InconclusiveError(checker.audit_log.warnings[0], "Name the packages to repair.")
        holdings = checker.session.holdings
        named = map(holdings.get, dict.fromkeys(ids)) if ids else map(holdings.find, suspects)
        packages = list(filter(None, named))
        for package in packages:
            package.require_known_format()
            if ids and package.is_withdrawn:
                raise UsageError(f"{package.id} was withdrawn, so it has no copy to repair.")
            checker.batch.total += package.version.bytes * len(suspects[package.id])
        plans = []
        for package in packages:
            with ExitStack() as readings:
                plans.append(_Planner(checker, package, readings).plan(suspects[package.id]))
        if log_results:
            checker.log_results()
        return Plan(tuple(plans), checker.session.finish(seal=False))


class _Planner:
    """Plans the repair of one package."""

    def __init__(self, checker: Checker, current: Package, readings: ExitStack) -> None:
        self._checker, self._current, self._readings = checker, current, readings
        self._package = checker.sealed.load(current.id)
        self._seen: dict[str, Examined] = {}

    def plan(self, suspects: set[str]) -> PackagePlan:
        """Read the copies, and plan the steps for each.

        The audit log says only which copies to read first. If that is not enough, all are.
        """
        current = self._current
        additions = tuple(addition.text for addition in package_additions(current))
        if any(one.snapshot is None and one.kind != "repaired" for one in current.events):
            why = (
                "Its latest events are not sealed, and a repair goes only by sealed ones. "
                "Look at them with `icat history`. If they are genuine, run `icat seal`."
            )
            refused = (CopyPlan(one, Verdict("unchecked"), refusal=why) for one in current.copies)
            return PackagePlan(current, tuple(refused), additions)
        self._read([copy for copy in current.copies if copy.place in suspects])
        plans = self._plans()
        is_enough = any(one.steps for one in plans) and not any(one.lost for one in plans)
        if not is_enough and (rest := [one for one in self._unread() if self._is_online(one)]):
            self._checker.batch.total += current.version.bytes * len(rest)
            self._read(rest)
            plans = self._plans()
        if not plans:
            self._read(self._unread())
            plans = self._plans()
        return PackagePlan(current, plans, additions, tuple(one.place for one in self._unread()))

    def _read(self, copies: list[Copy]) -> None:
        for copy in copies:
            reading, verdict = self._checker.examine(self._package, copy)
            self._readings.enter_context(reading)
            if verdict.cause_code == "store-empty" and self._is_marked_present(copy):
                verdict = Verdict("missing")
            self._seen[copy.place] = Examined(copy, reading, verdict)

    def _is_marked_present(self, copy: Copy) -> bool:
        writer = self._checker.safety.writer(copy)
        return bool(writer and writer.is_marked_present())

    def _is_online(self, copy: Copy) -> bool:
        return not self._checker.stores.is_offline(copy.place, copy.root)

    def _unread(self) -> list[Copy]:
        unread = [copy for copy in self._package.copies if copy.place not in self._seen]
        return sorted(unread, key=self._is_online, reverse=True)

    def _plans(self) -> tuple[CopyPlan, ...]:
        checker, seen = self._checker, sorted(self._seen.values(), key=lambda one: one.copy.place)
        plans = list(map(self._needs, seen))
        sources = FileSources(step for plan in plans for step in plan.steps)
        for one in sorted(seen, key=lambda one: one.verdict.result != "ok"):
            sources.look_through(one.copy.place, one.reading)
        for copy in self._unread():
            sources.ask(checker.home, copy.place, checker.batch.advance)
        return tuple(self._completed(plan, sources) for plan in plans)

    def _needs(self, seen: Examined) -> CopyPlan:
        """The steps that one copy needs, as yet with no sources for single files."""
        plan, safety = CopyPlan(seen.copy, seen.verdict), self._checker.safety
        if seen.verdict.result == "ok":
            return replace(plan, is_unfinished=self._is_unfinished(seen.copy))
        try:
            _require_damage(seen.verdict)
            differences = self._differences(seen)
            plan = self._with_steps(plan, seen, differences)
            safety.check(self._package, seen.copy, plan.steps, plan.is_whole)
            if not safety.why_not_writable(seen.copy):
                safety.checked_writer(seen.copy)
        except IcatError as error:
            return CopyPlan(seen.copy, seen.verdict, refusal=str(error))
        except OSError as error:
            return CopyPlan(seen.copy, seen.verdict, refusal=str(storage_failure(error)))
        doubts = list(rules.doubts_about(self._package, differences, self._recorded_digest))
        if not seen.is_absent:
            doubts += safety.doubts(self._package, seen.copy)
        return replace(plan, doubts=tuple(doubts))

    def _is_unfinished(self, copy: Copy) -> bool:
        with suppress(IcatError, OSError):
            if (writer := self._checker.safety.writer(copy)) and writer.is_unfinished():
                self._checker.safety.check(self._package, copy, (), is_whole=False)
                return True
        return False

    def _with_steps(
        self, plan: CopyPlan, seen: Examined, differences: list[Difference]
    ) -> CopyPlan:
        package, facts, mended = self._package, seen.reading.facts, set(seen.verdict.mended)
        is_archive = rules.should_be_archive(seen.copy, facts)
        if seen.verdict.is_only_mended or (mended and (is_archive or not rules.is_folder(facts))):
            raise UsageError(
                "It has been mended to match the bag's own manifest, and a repair would undo that.",
                "Record it with `icat accept`.",
            )
        if is_archive:
            step = rules.archive_step(package, seen.copy, facts, self._intact_archives())
            return replace(plan, steps=(step,), is_whole=True)
        if rules.is_folder(facts):
            steps = rules.mending_steps(one for one in differences if one.path not in mended)
            if facts.lacks_payload_folder:
                steps += self._empty_payload()
            return replace(plan, steps=tuple(steps))
        listed = self._listed()
        steps = rules.rebuilding_steps(decode_file(package.version, *row) for row in listed)
        if not listed.is_sound:
            raise _PLANTED
        return replace(plan, steps=(*steps, *self._empty_payload()), is_whole=True)

    def _empty_payload(self) -> list[Step]:
        """The step that makes an empty data/ folder, if the bag needs one.

        A bag needs its payload folder, though no file would bring that back.
        """
        package = self._package
        if package.is_as_found or not self._recorded_digest(package.version.number, DECLARATION):
            return []
        first = next(self._checker.sealed.files(package, after=PAYLOAD_PREFIX), None)
        has_payload = first and first.path.startswith(PAYLOAD_PREFIX)
        return [] if has_payload else [Step("make-folder", PAYLOAD_FOLDER)]

    def _completed(self, plan: CopyPlan, sources: FileSources) -> CopyPlan:
        if plan.refusal or plan.verdict.result == "ok":
            return plan
        steps = tuple(map(sources.assign, plan.steps))
        lost = tuple(step.path for step in steps if step.is_lost)
        if not steps or (lost and (plan.is_whole or not any(step.source for step in steps))):
            return replace(plan, steps=(), lost=lost, refusal=_why_hopeless(lost))
        # While a file is lost, one that seems planted may be all that is left of it.
        steps = tuple(step for step in steps if step.source or not lost)
        plan, place = replace(plan, steps=steps, lost=lost), plan.copy.place
        if why := self._checker.safety.why_not_writable(plan.copy):
            places = list(dict.fromkeys(step.source for step in steps if step.source))
            how = backend_for(place).repair_steps(self._checker.home, place, places)
            return replace(plan, by_hand=(why, *(how or [_BY_HAND])))
        return plan

    def _differences(self, seen: Examined) -> list[Difference]:
        """How a copy's files differ from the catalog.

        All of them, though a verdict lists only so many.
        """
        if not seen.verdict.unlisted:
            return list(seen.verdict.differences)
        return compare(
            self._package.version, self._listed(), seen.reading, list_all=True
        ).differences

    def _listed(self) -> ListedFiles:
        package = self._package
        return ListedFiles(package.id, package.version, self._checker.sealed.entries(package))

    def _recorded_digest(self, version: int, path: str) -> str:
        file = self._checker.sealed.file(self._package, path, version)
        return file.digests[FIRST_ALGORITHM] if file else ""

    def _intact_archives(self) -> dict[str, tuple[str, int]]:
        home = self._checker.home
        intact = {
            place: (digest, backend_for(place).expected_bytes(home, place))
            for place, seen in self._seen.items()
            if seen.verdict.result == "ok" and (digest := archive_digest(seen.reading.facts))
        }
        if all(digest != self._package.version.archive_digest for digest, _ in intact.values()):
            intact.update(self._unread_archives())
        return intact

    def _unread_archives(self) -> Iterator[tuple[str, tuple[str, int]]]:
        """Find the version's own archive among the copies that were not read.

        Only the version's own digest shows an archive intact without unpacking it.
        """
        checker, wanted = self._checker, self._package.version.archive_digest
        for copy in self._unread():
            if wanted and (copy.archive == wanted or not self._is_online(copy)):
                found = digest_of_archive(checker.home, copy.place, checker.batch.advance)
                if found[0] == wanted:
                    yield copy.place, found
                    return


def _require_damage(verdict: Verdict) -> None:
    if verdict.result == "unchecked":
        raise UsageError("It could not be checked, so nothing is written there.")
    if verdict.result == "review":
        raise UsageError(
            "Its storage reports a change, which a repair would undo.",
            "Look at it with `icat accept --dry-run`.",
        )
    if verdict.has_cause({"entries-planted"}):
        raise _PLANTED


def _why_hopeless(lost: tuple[str, ...]) -> str:
    if not lost:
        return "No file of it is wrong, so there is nothing that a repair could write."
    what = "an archive with its recorded digest" if lost == (WHOLE,) else "the right bytes"
    return (
        f"No copy that could be read has {what}, so nothing was changed. Bring back a copy "
        "from a backup, add it with `icat register`, and run this again."
    )
