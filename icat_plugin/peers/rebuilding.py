"""Build a catalog beside the old one, snapshot by snapshot, from whichever source has each."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TypeVar

from icat_plugin.errors import (
    IcatError,
    InconclusiveError,
    NotFoundError,
    TamperedError,
    UsageError,
)
from icat_plugin.files import Files
from icat_plugin.peers import stored
from icat_plugin.peers.sources import Source
from icat_plugin.treappad import History, Pad, Record
from icat_plugin.treappad.checks import Progress, check_deep
from icat_plugin.treappad.snapshots import check_salt

_ResultT = TypeVar("_ResultT")


class NoSourceError(TamperedError):
    """Every source was tried, and none has what is needed."""


class Rebuilding:
    def __init__(self, history: History, sources: Sequence[Source]) -> None:
        self._history = history
        self._sources = list(sources)
        self._void = history.void_ranges()
        # The sources that gave bad data, and the first fault of each.
        self.faults: dict[str, str] = {}

    def open(self, files: Files, folder: Path, skip: int) -> Pad:
        """What an interrupted run has built, if it is sound and on the way; else a new start."""
        with suppress(TamperedError), ExitStack() as unless_kept:
            pad = unless_kept.enter_context(closing(Pad(files, folder)))
            if self._history.extends(pad.token) and not pad.pending:
                check_deep(pad)
                unless_kept.pop_all()
                return pad
        stored.remove_tree(files, folder)
        first = self._history.record(0)

        def salt_of(source: Source) -> bytes:
            salt = source.salt()
            if not salt:
                raise NotFoundError("It has none.")
            check_salt(first, salt)
            return salt

        return Pad.create(files, folder, first, self._from_any("the salt", salt_of), skip)

    def replay(self, pad: Pad, progress: Progress | None) -> None:
        """Go on to the end of the history. NoSourceError leaves the pad as far as it got."""
        for record in self._history.records(pad.token.number + 1):
            if progress:
                progress(record.number - 1, len(self._history) - 1)
            self._replay_one(pad, record)
        if progress:
            progress(pad.token.number, pad.token.number)

    def _replay_one(self, pad: Pad, record: Record) -> None:
        if any(record.number in lost for lost in self._void):
            pad.replay(record, None)
        elif any(record.base in lost for lost in self._void):
            raise NoSourceError(f"Snapshot {record.number} goes on from one that was lost.")
        else:
            self._from_any(f"snapshot {record.number}", lambda s: s.replay_onto(pad, record))

    def _from_any(self, what: str, take: Callable[[Source], _ResultT]) -> _ResultT:
        failures: dict[str, IcatError] = {}
        for source in list(self._sources):
            try:
                return take(source)
            except (TamperedError, UsageError, InconclusiveError) as error:
                failures[source.name] = error
                self._sources.remove(source)
                self._sources.append(source)
                if not isinstance(error, NotFoundError):
                    self.faults.setdefault(source.name, f"{what}. {error.message}")
        causes = "".join(f" From {name}: {error.message}" for name, error in failures.items())
        # A preserver that went away in the middle may well have it, so nothing is given up yet.
        if any(isinstance(error, InconclusiveError) for error in failures.values()):
            raise InconclusiveError(
                f"The transfer of {what} broke off.{causes}",
                "Nothing was changed. Run `icat recover` again, and it goes on from here. If "
                "that preserver will not supply it, run `icat peer remove` first.",
            )
        raise NoSourceError(f"No source has {what}.{causes}")
