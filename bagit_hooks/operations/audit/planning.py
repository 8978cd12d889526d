"""Choose the copies that an audit is to check, and their order."""

import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from bagit_hooks.audit_log import runs, schedule
from bagit_hooks.audit_log.downloads import resting_places
from bagit_hooks.audit_log.locks import AuditBusyError, LaneLocks
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.operations.unregistered import KnownPlaces
from bagit_hooks.packages.additions import catalog_additions, package_additions
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.stores.looking import hanging_lanes
from bagit_hooks.stores.settings import Stores, load_audit_settings
from icat_plugin.base.text import counted
from icat_plugin.base.times import DAY, format_readable
from icat_plugin.origin import Origin
from icat_plugin.treappad import Token

# So many packages are not read from the catalog a second time when their turn comes.
_MOST_KEPT_LOADED = 20_000
_ONLY_ON_VOLUMES = "{} is only on volumes, and was not read. Mount one, and name it with --volume."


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


class AuditPlan:
    """The choice of copies for one run, and what the walk through the catalog has learnt."""

    def __init__(
        self,
        origin: Origin,
        audit_log: AuditLog,
        locks: LaneLocks,
        request: AuditRequest,
        stores: Stores,
        holdings: Holdings,
        clock: Callable[[], float],
    ) -> None:
        self._origin, self._audit_log, self._request = origin, audit_log, request
        self._locks, self._stores, self._holdings, self._clock = locks, stores, holdings, clock
        self._settings = load_audit_settings(origin.home)
        self.known = KnownPlaces(stores)
        self.is_spot_checking = False
        self.additions = Counter(addition.kind for addition in catalog_additions(origin))
        self.unread: set[str] = set()
        self.stalled: set[str] = set()
        self.warnings: list[str] = []
        self.planned = self.passed_earlier = 0
        self.loaded: dict[str, Package] = {}
        self.times: dict[tuple[str, str], schedule.Times] = {}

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
            self.warnings += [f"{one.id} was withdrawn." for one in named if one.is_withdrawn]
            self._audit_log.index(self._survey(named, turns))
        else:
            self._audit_log.reindex(self._origin, self._survey(self._holdings, turns))
        turns = self._not_yet_passed(self._selected(turns))
        busy = self._take_lanes(turns)
        if len(turns) > 1 or request.due:
            self.times = self._audit_log.times()
        times, now = self.times, self._clock()
        if lull:
            lull.note(state, turns, times, now)
        turns = schedule.in_order(turns, times, now)
        if request.due:
            turns = self._due(turns, busy, spots, chance)
        self.planned += len(turns)
        return turns

    def _due(
        self, turns: list[schedule.PlannedCheck], busy: set[str], spots: int, chance: random.Random
    ) -> list[schedule.PlannedCheck]:
        """The spot checks and the due ones, in the lanes that are neither busy nor backing off."""
        now = self._clock()
        resting = resting_places(self._audit_log, now)
        turns = [turn for turn in turns if turn.place not in resting]
        due, others = schedule.split_due(turns, self.times, now)
        # A store that is known to hang would only collect more abandoned readers.
        is_scheduled = self._request.spot_check
        hanging = hanging_lanes(self._origin.home, self._stores, now) if is_scheduled else set()
        closed = busy | hanging
        free = [turn for turn in due if self.lane(turn) not in closed]
        others = [turn for turn in others if self.lane(turn) not in closed]
        chosen = schedule.spot_checks(others, spots, now, chance)
        if busy and not chosen and not free:
            raise AuditBusyError
        self.is_spot_checking = bool(chosen)
        self.planned = len(due) - len(free)
        self.stalled = hanging.intersection(map(self.lane, due))
        self.warnings += [f"{lane} does not answer, and was left out." for lane in self.stalled]
        # Spot checks go first, or a budget that is always used up would never reach them.
        return chosen + schedule.by_turns(free)

    def _state(self) -> object:
        """All that a walk through the catalog depends on, apart from the time."""
        origin, stores = self._origin, self._stores
        settings = stores.configured, stores.default_interval
        return origin.token, origin.pending, settings, self._audit_log.newest_check(), self._request

    def lane(self, turn: schedule.PlannedCheck) -> str:
        """The name of the lane in which a copy is read."""
        return self._stores.lane_of(turn.store).name

    def _take_lanes(self, turns: list[schedule.PlannedCheck]) -> set[str]:
        """Returns the lanes that another run has. Named packages wait for none."""
        if self._request.ids:
            return set()
        busy = self._locks.take(set(map(self.lane, turns)), self._request.wait)
        if busy and not self._request.due:
            raise AuditBusyError
        return busy

    def _not_yet_passed(self, turns: list[schedule.PlannedCheck]) -> list[schedule.PlannedCheck]:
        """Copies that failed are read again, so that the report names them."""
        if (since := self._request.resumes) is None:
            return turns
        passed = self._audit_log.passed_between(since, self._clock())
        left = [turn for turn in turns if turn[:2] not in passed]
        self.passed_earlier = len(turns) - len(left)
        if self.passed_earlier:
            copies = counted(self.passed_earlier, "copy", "copies")
            self.warnings.append(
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
            self.unread = {turn.id for turn in turns} - {turn.id for turn in chosen}
            self.warnings += [_ONLY_ON_VOLUMES.format(one) for one in sorted(self.unread)]
        return chosen

    def _survey(
        self, packages: Iterable[Package], turns: list[schedule.PlannedCheck]
    ) -> Iterator[Package]:
        for package in packages:
            self.known.add(package)
            if len(self.loaded) < _MOST_KEPT_LOADED:
                self.loaded[package.id] = package
            self.additions.update(addition.kind for addition in package_additions(package))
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
