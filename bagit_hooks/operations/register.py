"""Register bags: find them, read them with no lock held, and write them to the catalog in groups.

The file is in that order. `admission` decides on each bag, and `session` writes and seals.
"""

import math
import os
import shlex
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Literal

import msgspec
from msgspec.structs import replace

from bagit_hooks.causes import in_words
from bagit_hooks.operations import admission
from bagit_hooks.operations.admission import Candidate, check_id, identify
from bagit_hooks.operations.folders import Folders
from bagit_hooks.operations.searching import Skipped, candidates_under
from bagit_hooks.operations.session import SealResult, Session, checked_reason, open_session
from bagit_hooks.packages.holdings import copy_place
from bagit_hooks.packages.judging import archive_digest, compare_files, is_same_archive
from bagit_hooks.packages.matching import version_held
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import Description, Event, EventKind, Mark
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.packages.volumes import checked_label, on_volume, split_volume
from bagit_hooks.reading.orders import Reader, ReadFacts, Reading, ReadOrder
from bagit_hooks.stores.backends import backend_for, existing_place
from bagit_hooks.stores.presence import Presence
from bagit_hooks.stores.reading import Batch, ReadProgress, ReadTask, local_reader
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY

__all__ = ["Candidate", "Registered", "Registration", "find_candidates", "register"]

# A group is written when it has this many bags, or its first has waited this long.
_GROUP_SIZE = 200
_GROUP_SECONDS = 0.5
# Reads of about the same size end at about the same time. Below this, all sizes are alike.
_ALIKE_BYTES = 16 << 20
_PACKED_DIFFERENTLY = (
    "It holds the same files as the registered archive, but is not the same file. "
    "If it was meant to be an exact copy, one of the two is damaged."
)
_EARLIER = (
    "It holds version {}, and the current version is {}, so it does not count as a good copy."
)
_NOT_APART = "It shares its bytes with {}, by a link or a mount, so the two count as one copy."
_AFTERMATH_SECONDS = 30 * DAY

RegisterResult = Literal["registered", "unchanged", "copy", "refused", "unchecked"]


class Registered(msgspec.Struct, frozen=True):
    """What became of one bag that was to be registered.

    A bag that has only been renamed is a "copy" that `moved_from` its old place.
    """

    id: str
    place: str
    result: RegisterResult
    warnings: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    marks: tuple[Mark, ...] = ()
    moved_from: str = ""


class Registration(SealResult, frozen=True, kw_only=True):
    """The result for each bag of one request, and how the catalog stood afterwards.

    `postponed` counts the bags that were left because their store was closed.
    """

    packages: list[Registered]
    postponed: int = 0
    skipped: tuple[Skipped, ...] = ()

    @property
    def exit_code(self) -> int:
        """The command's exit status, from the bags with errors and from the peers."""
        return self.exit_code_with(one.result for one in self.packages if one.errors)


def find_candidates(
    home: Home,
    paths: Iterable["str | os.PathLike[str]"],
    package_id: str | None = None,
    *,
    as_folders: bool = False,
    skipped: list[Skipped] | None = None,
) -> list[Candidate]:
    """Each bag, and every bag under each folder. Nothing is read until all the paths are good.

    With `as_folders` each path is a package, bag or not. What a search passes over is added to
    `skipped`.
    """
    each = (candidates_under(home, os.fspath(path), as_folders, skipped) for path in paths)
    found = {one.place: one for under in each for one in under}
    if package_id is None:
        return list(found.values())
    check_id(package_id)
    if len(found) > 1:
        raise UsageError(
            f"An id names one package, but {len(found):,} bags were found.",
            "Register them one at a time, or leave the id out.",
        )
    return [msgspec.structs.replace(candidate, id=package_id) for candidate in found.values()]


def on_labelled_volume(home: Home, paths: Iterable[str], label: str) -> list[str]:
    """The places of these paths on a volume. Raises UsageError outside an offline store."""
    label, stores = checked_label(label), Stores(home)
    places = [existing_place(path) for path in paths]
    for place in places:
        if not place.startswith("/") or not stores.of(place).offline:
            raise UsageError(
                f"{place} is not in an offline store, and only those have volumes.",
                f"Add its mount point to the [[stores]] in {home.settings_file}, "
                "with offline = true.",
            )
    return [on_volume(label, place) for place in places]


def register(
    home: Home,
    candidates: Iterable[Candidate],
    *,
    who: str,
    seal: bool = True,
    skip_known: bool = False,
    keep_hours: bool = False,
    as_found: str = "",
    read: Reader | None = None,
    parallel: int = 0,
    progress: ReadProgress | None = None,
    skipped: Iterable[Skipped] = (),
) -> Registration:
    """Read and validate each candidate, put it in the catalog, and seal.

    One bad bag does not stop the rest.

    `skip_known` leaves registered places unread, `keep_hours` keeps to each store's hours and
    rate, and `as_found` is the reason for registering a bag even if it is not valid.
    """
    candidates = list(dict.fromkeys(candidates))
    reason = as_found and checked_reason(as_found)
    total = sum(candidate.size for candidate in candidates)
    stores = Stores(home)
    read = read or local_reader(home)
    with open_session(home, who, may_create=True) as session:
        registrar = _Registrar(session, stores, reason)

        def on_progress(done: int, total: int, note: str) -> None:
            # Or what has been read could wait behind a read of hours.
            registrar.write_if_due()
            if progress:
                progress(done, total, note)

        batch = Batch(read, total, on_progress, parallel, stores)
        tasks = registrar.plan(candidates, batch, skip_known=skip_known, keep_hours=keep_hours)
        with closing(batch.read_each(tasks)) as readings:
            try:
                for candidate, reading in readings:
                    registrar.hold(candidate, reading)
            finally:
                # What was read in full is kept even when the run is interrupted.
                registrar.write_held(is_all=True)
        return Registration(
            packages=[done for one in candidates if (done := registrar.results.get(one))],
            postponed=registrar.postponed,
            skipped=tuple(one for one in skipped if not registrar.folders.holder(one.place)),
            **msgspec.structs.asdict(session.finish(seal)),
        )


class _Registrar:
    """Plans the reads of one request, and writes their results in groups."""

    def __init__(self, session: Session, stores: Stores, as_found: str) -> None:
        self._session = session
        self._holdings = session.holdings
        self._stores = stores
        self._presence = Presence(session.holdings, stores)
        self._volume_doubts: dict[tuple[str, str], str] = {}
        self.folders = Folders(session.holdings, stores)
        self._as_found = as_found
        self._losses = [one for one in session.origin.notes() if one.kind == "loss"]
        # In the order given. A candidate has no reading while it is being read.
        self._held: dict[Candidate, Reading | None] = {}
        self._held_since = session.clock()
        self.results: dict[Candidate, Registered] = {}
        self.postponed = 0

    def plan(
        self, candidates: list[Candidate], batch: Batch, *, skip_known: bool, keep_hours: bool
    ) -> Iterator[ReadTask[Candidate]]:
        for candidate in candidates:
            store = self._stores.of(candidate.place, candidate.root) if keep_hours else None
            known = self._holdings.at_place(candidate.place)
            if (
                candidate.root
                and not known
                and self.folders.holder(os.path.dirname(candidate.place))
            ):
                batch.advance(candidate.size, candidate.place)
            elif candidate.why_unlisted:
                self.results[candidate] = _failed(candidate, "unchecked", [candidate.why_unlisted])
            elif doubt := self._volume_doubt(candidate, known):
                self.results[candidate] = _failed(candidate, "unchecked", [doubt])
            elif known and skip_known and not known.is_withdrawn:
                self._session.leave_unchanged(known)
                self.results[candidate] = _result(known, candidate, "unchanged")
                batch.advance(candidate.size, candidate.place)
            elif store and store.seconds_until_open(self._session.clock()):
                self.postponed += 1
            else:
                algorithms = known.version.algorithms if known else ()
                order = ReadOrder(candidate.place, algorithms, validate=True)
                order = self.folders.order(order, known, candidate.is_folder)
                self._held[candidate] = None
                yield ReadTask(candidate, order, candidate.size, store)

    def _volume_doubt(self, candidate: Candidate, known: Package | None) -> str:
        """Why a bag may be on another volume than it is said to be. Each is judged once, first."""
        label, store = split_volume(candidate.place)[0], self._stores.of(candidate.place)
        if not store.offline or (known and not label):
            return ""
        if (label, store.name) not in self._volume_doubts:
            doubt = ""
            if cause := self._presence.why_not_mounted(Copy(candidate.place)):
                doubt = in_words([cause])
            elif not label and self._presence.labels_with(store.path or ""):
                doubt = f"The store {store.name} has volumes. Name this one with --volume."
            self._volume_doubts[label, store.name] = doubt
        return self._volume_doubts[label, store.name]

    def hold(self, candidate: Candidate, reading: Reading) -> None:
        self._held[candidate] = reading
        self.write_if_due()

    def write_if_due(self) -> None:
        waited = self._session.clock() - self._held_since
        if len(self._held) >= _GROUP_SIZE or not 0 <= waited < _GROUP_SECONDS:
            self.write_held()
        if len(self._held) >= _GROUP_SIZE:
            self.write_held(is_all=True)

    def write_held(self, *, is_all: bool = False) -> None:
        """Write the readings that have come, in the order given.

        Of two copies, the first to be written names the package. So a reading waits for an earlier
        one that may be its copy, unless that is far larger or this `is_all`.
        """
        held, smallest_awaited = [], math.inf
        for candidate, reading in list(self._held.items()):
            if reading and (is_all or smallest_awaited > 2 * candidate.size + _ALIKE_BYTES):
                held.append((candidate, reading))
                del self._held[candidate]
            else:
                smallest_awaited = min(smallest_awaited, candidate.size)
        if held:
            with self._session.writing():
                for candidate, reading in held:
                    with reading:
                        self.results[candidate] = self._register(candidate, reading)
        self._held_since = self._session.clock()

    def _register(self, candidate: Candidate, reading: Reading) -> Registered:
        facts = reading.facts
        if facts.outcome != "listed":
            return _failed(candidate, "unchecked", admission.why_unchecked(facts))
        own_files = partial(self.folders.own_files, place=candidate.place, reading=reading)
        try:
            package, warnings = identify(self._session, self._stores, candidate, own_files(None))
        except UsageError as error:
            return _failed(candidate, "refused", [str(error)])
        reading = own_files(package)
        try:
            package.require_known_format()
            if package.is_registered:
                done = self._register_again(package, candidate, reading, warnings)
            else:
                done = self._register_new(package, candidate, reading, warnings)
            if done.result not in ("refused", "unchecked"):
                self._session.describe(
                    package, Description(candidate.given_name, facts.identifiers)
                )
            return done
        except UsageError as error:
            return _result(package, candidate, "refused", errors=[str(error)])

    def _register_new(
        self, package: Package, candidate: Candidate, reading: Reading, warnings: list[str]
    ) -> Registered:
        facts = reading.facts
        refusals = admission.why_refused(facts, bool(self._as_found))
        if errors := refusals + admission.why_unchecked(facts):
            result: RegisterResult = "refused" if refusals else "unchecked"
            return _result(package, candidate, result, facts.warnings, errors)
        check_id(package.id)
        marks = admission.marks_for(facts) + self._loss_marks(candidate.place)
        event = self._event("registered", candidate, marks)
        self._session.record_version(package, event, reading)
        warnings = [*warnings, *facts.warnings, *facts.faults]
        return _result(package, candidate, "registered", warnings, facts.disagreements, marks)

    def _register_again(
        self, package: Package, candidate: Candidate, reading: Reading, warnings: list[str]
    ) -> Registered:
        facts = reading.facts
        copy = package.copy_at(copy_place(package, candidate.place) or candidate.place)
        verdict = compare_files(package, copy, self._holdings.entries(package), reading)
        if verdict.result == "unchecked":
            return _result(package, candidate, "unchecked", errors=admission.why_unchecked(facts))
        held = package.version.number
        # At a known place in an online store, an earlier version may be a rollback.
        if verdict.result != "ok" and (not copy or self._stores.is_offline(copy.place)):
            held = version_held(self._holdings, package, copy, reading, only_earlier=True) or held
        if held != package.version.number:
            verdict = Verdict("ok", warnings=(_EARLIER.format(held, package.version.number),))
        if verdict.result != "ok":
            errors = [_other_content(package, candidate, verdict, is_elsewhere=copy is None)]
            errors += [*admission.describe_differences(verdict), *facts.faults]
            return _result(package, candidate, "refused", errors=dict.fromkeys(errors))
        warnings = [*warnings, *facts.warnings, *verdict.warnings]
        if package.is_withdrawn:
            warnings.append("It was withdrawn, and is not audited. `icat accept` brings it back.")
        is_barred = not (copy or candidate.may_return) and _was_withdrawn(package, candidate.place)
        if is_barred:
            warnings.append("This copy was withdrawn. `icat register` brings it back.")
        if copy or package.is_withdrawn or is_barred:
            self._session.leave_unchanged(package)
            return _result(package, candidate, "unchanged", warnings)
        if facts.faults and not package.is_as_found:
            # The files are the package's, so the fault is in what holds them.
            return _result(package, candidate, "refused", warnings, facts.faults)
        return self._add_copy(package, candidate, reading.facts, held, warnings)

    def _add_copy(
        self,
        package: Package,
        candidate: Candidate,
        facts: ReadFacts,
        held: int,
        warnings: list[str],
    ) -> Registered:
        """Record a further copy, which holds the version `held`, or else a move."""
        place, archive = candidate.place, archive_digest(facts)
        is_current = held == package.version.number
        left = is_current and admission.place_left(
            self._presence, self._stores, package, place, archive
        )
        others = [copy for copy in package.copies if copy.place != left]
        marks = tuple(mark for mark in admission.marks_for(facts) if mark.kind == "mets")
        event = replace(
            self._event("moved" if left else "copy", candidate, marks),
            version=0 if is_current else held,
            old_place=left or "",
            noticed=bool(left),
            same_archive=is_same_archive(package.version, facts),
            archive=archive,
            shares_with=self._presence.sharing_storage(place, others),
        )
        self._session.record(package, event)
        if (
            archive
            and package.version.archive
            and not event.same_archive
            and is_current
            and not left
        ):
            warnings.append(_PACKED_DIFFERENTLY)
        if event.shares_with:
            warnings.append(_NOT_APART.format(event.shares_with))
        warnings += [
            f"Its copy at {other.place} is not there. If this one replaces it, run `icat move`."
            for other in others
            if not self._stores.is_offline(other.place, other.root)
            and self._presence.is_absent(other)
        ]
        done = _result(package, candidate, "copy", warnings, facts.disagreements, marks)
        return replace(done, moved_from=event.old_place)

    def _event(self, kind: EventKind, candidate: Candidate, marks: tuple[Mark, ...]) -> Event:
        return Event(
            kind,
            reason=self._as_found,
            place=candidate.place,
            root=candidate.folder,
            searched=bool(candidate.root),
            marks=marks,
        )

    def _loss_marks(self, place: str) -> tuple[Mark, ...]:
        """What was lost is not known, so any bag that may have been in it is marked."""
        if not self._losses:
            return ()
        loss = self._losses[-1]
        is_suspect = self._session.clock() < loss.time + _AFTERMATH_SECONDS
        with suppress(OSError):
            is_suspect = is_suspect or os.stat(place).st_ctime < loss.time
        detail = f"snapshot {loss.snapshot} records one, which may have held an earlier record."
        return (Mark("after-loss", detail),) if is_suspect else ()


def _was_withdrawn(package: Package, place: str) -> bool:
    """Whether a copy at this place was withdrawn, alone or with the whole package."""
    backend, was_there = backend_for(place), False
    for event in package.events:
        was_there = was_there or (bool(event.place) and backend.locate(event.place) == place)
        is_named = not event.old_place or backend.locate(event.old_place) == place
        if event.kind == "withdrawn" and was_there and is_named:
            return True
    return False


def _other_content(
    package: Package, candidate: Candidate, verdict: Verdict, *, is_elsewhere: bool
) -> str:
    needs_place = is_elsewhere or len(package.copies) > 1
    at = f" --at {shlex.quote(candidate.place)}" if needs_place else ""
    what = "as another archive file" if verdict.archive else "with other content"
    otherwise = " If it is another package, register it with another --id." if is_elsewhere else ""
    return (
        f"{package.id} is registered {what}. If the change is meant, run "
        f"`icat accept {shlex.quote(package.id)}{at} --reason ...`.{otherwise}"
    )


def _failed(candidate: Candidate, result: RegisterResult, errors: list[str]) -> Registered:
    return Registered(candidate.id or candidate.name, candidate.place, result, (), tuple(errors))


def _result(
    package: Package,
    candidate: Candidate,
    result: RegisterResult,
    warnings: Iterable[str] = (),
    errors: Iterable[str] = (),
    new_marks: tuple[Mark, ...] = (),
) -> Registered:
    marks = tuple(dict.fromkeys((*package.marks, *new_marks)))
    return Registered(package.id, candidate.place, result, tuple(warnings), tuple(errors), marks)
