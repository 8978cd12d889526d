"""Keep two runs out of one lane, and show who holds a lane and whether it is still at work."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from bagit_hooks.audit_log.log import AuditLog, LaneHolder
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.stored import file_name_for
from icat_plugin.base.text import visible


class AuditBusyError(InconclusiveError):
    """Another run is under way in a store that this one is to read."""

    def __init__(
        self,
        message: str = "Another audit is under way.",
        hint: str = "`icat status` shows how far it has come.",
    ) -> None:
        super().__init__(message, hint)


class LaneLocks:
    """The lanes that one run holds. A lock ends with its process, however that ends."""

    def __init__(self, home: Home, audit_log: AuditLog, who: str) -> None:
        self._home, self._audit_log, self._who = home, audit_log, who
        self._all = ExitStack()
        self._held: dict[str, ExitStack] = {}
        self._shown: dict[str, LaneHolder] = {}

    def join(self, wait: bool) -> None:
        """Share the lock that a run of release 0.1 takes alone. Raises AuditBusyError."""
        if not self._lock(self._all, self._home.path / "audit.lock", wait, shared=True):
            raise AuditBusyError

    def take(self, lanes: set[str], wait: bool) -> set[str]:
        """Take the lanes, and return those that another run has."""
        busy = set()
        for lane in sorted(lanes):
            stack = ExitStack()
            is_taken = self._lock(stack, _lock_file(self._home, lane), wait=False)
            if not is_taken and wait:
                # A run that waits must not keep others out of the lanes that it has so far.
                self.keep_only(())
                with ExitStack() as waited:
                    self._lock(waited, _lock_file(self._home, lane), wait=True)
                return self.take(lanes, wait)
            if is_taken:
                self._held[lane] = stack
            else:
                busy.add(lane)
        return busy

    def show_life(self, now: float) -> None:
        """Note that the run is at work in its lanes."""
        if self._held:
            self._shown |= {one: LaneHolder(one, self._who, os.getpid(), now) for one in self._held}
            self._audit_log.note_holders(self._shown.values())

    def keep_only(self, lanes: Iterable[str]) -> None:
        """Release every other lane."""
        with ExitStack() as released:
            for lane in self._held.keys() - set(lanes):
                released.enter_context(self._held.pop(lane))
            if left := [self._shown.pop(lane) for lane in self._shown.keys() - self._held.keys()]:
                self._audit_log.note_holders(holder._replace(pid=0) for holder in left)

    def close(self) -> None:
        """Release everything."""
        with self._all:
            self.keep_only(())

    def _lock(self, stack: ExitStack, path: Path, wait: bool, shared: bool = False) -> bool:
        try:
            stack.enter_context(self._home.files.lock(path, wait=wait, shared=shared))
        except BlockingIOError:
            return False
        except OSError:
            pass  # A read-only home has no audit log to share either.
        return True


def is_held(home: Home, lane: str) -> bool:
    """Whether a run holds the lane now."""
    path = _lock_file(home, lane)
    try:
        with home.files.lock(path, wait=False):
            pass
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


def _lock_file(home: Home, lane: str) -> Path:
    return home.path / f"audit.{file_name_for(visible(lane))}.lock"
