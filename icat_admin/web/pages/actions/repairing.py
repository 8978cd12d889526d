"""The repairs that `serve` plans and carries out itself, each in a thread.

They are no jobs, since anyone who can write to the home can add a job. A plan and its confirmation
are only ever in this process's memory, so a restart forgets them.
"""

import functools
import logging
import os
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from icat_admin.web.pages.visit import OutdatedError
from icat_admin.web.pages.words import Label
from icat_plugin.base.errors import IcatError, InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.times import HOUR
from icat_plugin.damage import keeping_damage
from tasks.alerts.look import as_icat_error

if TYPE_CHECKING:
    from bagit_hooks.operations.repair import Plan, RepairReport

log = logging.getLogger(__name__)

PLAN_LASTS_SECONDS = HOUR
_MOST_KEPT = 50
Stage = Literal["planning", "planned", "repairing", "done", "failed", "cancelled"]
_LABELS: dict[Stage, Label] = {
    "planning": Label("Reading the copies", "quiet"),
    "planned": Label("Plan ready", "quiet"),
    "repairing": Label("Repairing", "quiet"),
    "done": Label("Repaired", "good"),
    "failed": Label("Failed", "bad"),
    "cancelled": Label("Cancelled", "quiet"),
}


class _Cancelled(BaseException):
    """Not an `Exception`, so that nothing takes it for a failure of a copy."""


@dataclass
class Repair:
    """One repair, from its plan to its result.

    `report` is the plan's preview, and later the result. `read_only` are the stores that allow
    repairs, and in which this process may not write.
    """

    ids: tuple[str, ...]
    asked_by: str
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    stage: Stage = "planning"
    changed: float = field(default_factory=time.time)
    confirmed_by: str = ""
    reason: str = ""
    done: int = 0
    total: int = 0
    report: "RepairReport | None" = None
    read_only: Sequence[str] = ()
    error: str = ""

    @property
    def is_live(self) -> bool:
        """Whether a thread is working on it."""
        return self.stage in ("planning", "repairing")

    @property
    def ready(self) -> int:
        """How many copies a confirmation would mend. Those that need a review are not counted."""
        packages = self.report.plan.packages if self.report else ()
        copies = (copy for one in packages if not one.needs_review for copy in one.copies)
        return sum(copy.will_write or copy.is_unfinished for copy in copies)

    @property
    def is_expired(self) -> bool:
        """Whether its plan is too old to confirm."""
        return self.stage == "planned" and time.time() - self.changed > PLAN_LASTS_SECONDS

    @property
    def label(self) -> Label:
        """Its badge, which says "Repaired" only if no copy that was read is left damaged."""
        results = {one.result for one in self.report.copies} if self.report else set()
        is_left = bool(results & {"planned", "refused"})
        if self.stage == "done" and is_left:
            return Label("Repaired in part" if "repaired" in results else "Not repaired", "bad")
        if self.stage == "planned" and not self.ready:
            return Label("Cannot be done here", "warn") if is_left else Label("Not needed", "quiet")
        return Label("Plan out of date", "quiet") if self.is_expired else _LABELS[self.stage]

    def note_progress(self, done: int, total: int, note: str) -> None:
        """Keep how far the reading has come, or stop it if it is cancelled."""
        if self.stage == "cancelled":
            raise _Cancelled
        self.done, self.total = done, total


class Repairs:
    """The repairs that this process knows of, for one home."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._known: dict[str, Repair] = {}
        self._lock = threading.Lock()
        self._writing = threading.Lock()

    def find(self, name: str) -> Repair | None:
        """The repair of that name, unless it is forgotten."""
        return self._known.get(name)

    def recent(self) -> list[Repair]:
        """Newest first."""
        with self._lock:
            return list(reversed(self._known.values()))

    def plan(self, ids: Sequence[str], who: str) -> tuple[Repair, bool]:
        """Start to plan a repair, unless the same one is under way. Also says whether it is new."""
        repair = Repair(tuple(sorted(set(ids))), who)
        with self._lock:
            for other in self._known.values():
                if other.is_live and other.ids == repair.ids:
                    return other, False
            if len(self._known) >= _MOST_KEPT:
                idle = next((one for one in self._known.values() if not one.is_live), None)
                if not idle:
                    raise InconclusiveError("Too many repairs are under way.", "Try again later.")
                del self._known[idle.name]
            self._known[repair.name] = repair
        self._start(repair, self._plan, "planned")
        return repair, True

    def confirm(self, repair: Repair, who: str, reason: str) -> bool:
        """Start to carry out a plan. Returns False if somebody has done so already."""
        with self._lock:
            if repair.confirmed_by:
                return False
            if repair.stage != "planned" or repair.is_expired or not repair.ready:
                raise OutdatedError(
                    "That plan is out of date or cancelled, or has nothing to write.",
                    "Nothing was changed. Plan the repair again.",
                )
            repair.stage, repair.confirmed_by, repair.reason = "repairing", who, reason
            repair.done = repair.total = 0
        self._start(repair, self._carry_out, "done")
        return True

    def cancel(self, repair: Repair) -> None:
        """Give up a repair that nobody has confirmed."""
        with self._lock:
            if repair.stage not in ("planning", "planned"):
                raise OutdatedError("That repair can no longer be cancelled.", "Nothing was done.")
            repair.stage, repair.changed = "cancelled", time.time()

    def _start(self, repair: Repair, work: Callable[[Repair, Home], None], then: Stage) -> None:
        threading.Thread(target=self._run, args=(repair, work, then), daemon=True).start()

    def _run(self, repair: Repair, work: Callable[[Repair, Home], None], then: Stage) -> None:
        from tasks.kinds.auditing import announce_results

        try:
            with keeping_damage(self._home):
                work(repair, self._home.for_operation())
        except _Cancelled:
            return
        except (IcatError, OSError) as error:
            then, repair.error = "failed", str(as_icat_error(error))
        except Exception:
            log.exception("A repair met a fault in ICAT itself.")
            then, repair.error = "failed", "A fault in ICAT itself. The server's log has more."
        with self._lock:
            if repair.stage != "cancelled":
                repair.stage, repair.changed = then, time.time()
        with suppress(IcatError, OSError):  # The watch announces it in any case, a little later.
            announce_results(self._home, [])

    def _plan(self, repair: Repair, home: Home) -> None:
        from bagit_hooks.operations.repair import make_plan, preview

        plan = make_plan(home, repair.ids, who=repair.asked_by, progress=repair.note_progress)
        repair.report, repair.read_only = preview(plan), _read_only_stores(home, plan)

    def _carry_out(self, repair: Repair, home: Home) -> None:
        from bagit_hooks.operations.repair import carry_out, confirm

        assert repair.report
        # No digest is ever given, so whatever needs a review stays with the command.
        confirmed, who, reason = confirm(repair.report.plan), repair.confirmed_by, repair.reason
        with self._writing:
            repair.report = carry_out(
                home, confirmed, who=who, reason=reason, progress=repair.note_progress
            )


@functools.cache
def repairs_of(home: Home) -> Repairs:
    """The repairs that all requests for a home share."""
    return Repairs(home)


def _read_only_stores(home: Home, plan: "Plan") -> list[str]:
    """As under systemd, which keeps the service from writing in a store unless it is told."""
    from bagit_hooks.stores.settings import Stores

    stores = Stores(home)
    copies = (copy for one in plan.packages for copy in one.copies if copy.will_write)
    paths = {(one := stores.of(plan.copy.place)).name: str(one.path) for plan in copies}
    return [name for name, at in paths.items() if os.path.isdir(at) and not os.access(at, os.W_OK)]
