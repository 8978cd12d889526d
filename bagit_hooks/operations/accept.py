"""Record a package's present content as its new version."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from bagit_hooks.operations import admission
from bagit_hooks.operations.amending import (
    Amended,
    Amender,
    Amendment,
    amending,
    attempt,
    not_intact,
    place_meant,
)
from bagit_hooks.operations.examine import Examined
from bagit_hooks.operations.session import checked_reason
from bagit_hooks.packages.judging import archive_digest
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import Description, Event
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.names import PAYLOAD_PREFIX
from bagit_hooks.reading.orders import Reader, Reading, ReadOrder
from bagit_hooks.reading.results import decode_path
from bagit_hooks.stores.backends import as_place, backend_for, existing_place
from bagit_hooks.stores.reading import ReadProgress
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

_CODE_DIGITS = 40
_EMPTIED = (
    "It has been emptied: no byte of its payload is left. "
    "Run `icat repair` to bring it back, or `icat withdraw` if it was meant to go."
)


class Proposal(NamedTuple):
    """What is about to be recorded. Any other content, place or record has another `code`."""

    id: str
    place: str
    verdict: Verdict
    notes: tuple[str, ...]
    code: str
    # What release 0.1 printed for the same change.
    former_code: str
    # What accepting would give up. The code does not cover it, as it changes with every audit.
    cautions: tuple[str, ...] = ()

    def is_among(self, codes: Sequence[str]) -> bool:
        """Whether one of these codes, from a dry run, names this change."""
        return self.code in codes or self.former_code in codes


def accept(
    home: Home,
    ids: Sequence[str],
    *,
    who: str,
    reason: str,
    at: str | None = None,
    as_found: bool = False,
    read: Reader | None = None,
    progress: ReadProgress | None = None,
    confirm: Callable[[Proposal], None] | None = None,
    dry_run: bool = False,
    store: str | None = None,
    tag_files_only: bool = False,
) -> Amendment:
    """Make what each package holds now its next version.

    Without `at`, all copies that are there must agree. Those reported deleted are withdrawn.
    With a `store`, only the copies there are read, and with no ids all its packages that changed
    are meant. `tag_files_only` refuses any other change than to tag files.

    `confirm` sees each change before it is recorded, and raises UsageError to refuse it. What it
    saw is what is recorded, since nothing is read again. A `dry_run` records and seals nothing.
    """
    reason = reason if dry_run else checked_reason(reason)
    if at is not None and len(set(ids)) > 1:
        raise UsageError("--at names the place of one package, but several ids were given.")
    if at is not None and (store is not None or not ids):
        raise UsageError("--at names the place of one package, so give its id and no --store.")
    place = None if at is None else existing_place(at)
    with amending(home, who, read, progress) as amender:
        if store is None:
            chosen = [(one, _copies_to_read(amender, one, place)) for one in amender.packages(ids)]
        else:
            chosen = _in_store(amender, ids, store)
        amender.expect_to_read(sum(one.version.bytes * len(copies) for one, copies in chosen))
        acceptor = _Acceptor(amender, reason, as_found, confirm, dry_run, tag_files_only, not ids)
        results = [
            attempt(package.id, copies[0].place, partial(acceptor.accept, package, copies))
            for package, copies in chosen
        ]
        news = (one for one in results if ids or one.result != "unchanged")
        return amender.finish(news, seal=not dry_run)


def _in_store(amender: Amender, ids: Sequence[str], given: str) -> list[tuple[Package, list[Copy]]]:
    """Each package with its copies in the store. No volume is taken to be the one mounted."""
    names, chosen = {given, as_place(given)}, []
    for package in amender.packages(ids) if ids else amender.holdings:
        stores = {copy: amender.stores.of(copy.place, copy.root) for copy in package.copies}
        copies = [copy for copy, one in stores.items() if names & {one.name, one.path}]
        if any(split_volume(copy.place)[0] for copy in copies):
            raise UsageError(f"The store {given} has volumes.", "Name each copy with --at.")
        if copies:
            chosen.append((package, copies))
        elif ids:
            raise NotFoundError(f"{package.id} has no copy in the store {given}.")
    if not chosen:
        raise NotFoundError(f"No package is in a store called {given}.", "Check the name.")
    return chosen


def _copies_to_read(amender: Amender, package: Package, place: str | None) -> list[Copy]:
    if place is None:
        last = next(event for event in reversed(package.events) if event.place)
        online = [one for one in package.copies if not amender.stores.is_offline(one.place)]
        if not online and len(package.copies) > 1:
            raise UsageError(f"All copies of {package.id} are offline.", "Name one with --at.")
        return online or package.copies or [Copy(last.place, last.root, last.searched)]
    if known := package.copy_at(place_meant(package, place) or place):
        return [known]
    resident = amender.holdings.at_place(place)
    if resident and resident.id != package.id and not resident.is_withdrawn:
        raise UsageError(f"{place} holds the package {resident.id}.", "Withdraw that one first.")
    return [package.copy_for(place)]


@dataclass(frozen=True)
class _Acceptor:
    """Accepts packages one at a time, on the terms of one request."""

    _amender: Amender
    _reason: str
    _as_found: bool
    _confirm: Callable[[Proposal], None] | None
    _is_dry_run: bool
    _tag_files_only: bool
    # Nobody has named these packages, so only a plain change is taken to be meant.
    _is_whole_store: bool

    def accept(self, package: Package, copies: list[Copy]) -> Amended:
        with ExitStack() as readings:
            seen = []
            for copy in copies:
                order = ReadOrder(copy.place, package.version.algorithms, validate=True)
                reading = readings.enter_context(self._amender.read(package, order))
                verdict = self._amender.examiner.examine(package, copy, reading)
                seen.append(Examined(copy, reading, verdict))
            if self._is_whole_store and all(one.verdict.result == "ok" for one in seen):
                return Amended(package.id, copies[0].place, "unchanged")
            return self._refusal(package, seen) or self._record(package, seen)

    def _refusal(self, package: Package, seen: list[Examined]) -> Amended | None:
        present = [one for one in seen if not one.is_absent]
        for one in seen:
            if one.verdict.result == "unchecked":
                return not_intact(package, one.copy.place, one.verdict)
        is_deleted = any(one.is_reported_deleted for one in seen)
        if is_deleted and self._tag_files_only:
            raise UsageError(
                "A copy of it was deleted, and only changes to tag files were to be accepted.",
                "If the deletion was meant, accept it without --tag-files-only.",
            )
        if not present and not is_deleted:
            raise UsageError(
                "It is not there.",
                "Name its new place with --at, or run `icat withdraw` if it was meant to go.",
            )
        if len(present) > 1 and len({_content(one.reading) for one in present}) > 1:
            places = ", ".join(
                f"{one.copy.place} ({_state(package, one.verdict)})" for one in present
            )
            raise UsageError(f"Its copies differ: {places}.", "Name the right one with --at.")
        refusals = (self._inadmissible(package, one) for one in _changed(package, seen))
        return next(filter(None, refusals), None)

    def _inadmissible(self, package: Package, seen: Examined) -> Amended | None:
        copy, reading, verdict = seen
        if unread := admission.why_unchecked(reading.facts):
            return Amended(package.id, copy.place, "unchecked", verdict, tuple(unread))
        if objection := self._objection(package, seen):
            errors = (objection, *admission.describe_differences(verdict))
            return Amended(package.id, copy.place, "refused", verdict, errors)
        as_found = self._as_found or package.is_as_found
        if faults := admission.why_refused(reading.facts, as_found):
            advice = "It is not a valid bag. Correct it" + (
                "." if as_found else ", or add --as-found to record it just as it is."
            )
            errors = (advice, *faults)
            return Amended(
                package.id, copy.place, "refused", verdict, errors, needs_as_found=not as_found
            )
        return None

    def _objection(self, package: Package, seen: Examined) -> str:
        """Why a change is not taken to be meant, even if the bag is valid."""
        verdict, holdings = seen.verdict, self._amender.holdings
        payload = "" if package.version.folder else PAYLOAD_PREFIX
        found = ((decode_path(path), size) for path, size, _ in seen.reading.files())
        if seen.reading.facts.is_complete and not _has_bytes(found, payload):
            recorded = ((one.path, one.size) for one in holdings.files(package))
            if _has_bytes(recorded, payload):
                return _EMPTIED
        if self._is_whole_store and verdict.earlier_version:
            return "It has gone back to an earlier version. If that is meant, accept it by its id."
        if not self._tag_files_only:
            return ""
        is_listed = len(verdict.differences) == sum(verdict.counts.values())
        if not is_listed or _payload_paths(verdict, payload):
            return "Its payload differs, and only changes to tag files were to be accepted."
        if not verdict.differences or verdict.has_cause({"entries-planted"}):
            return "What has changed is not a tag file, and only tag files were to be accepted."
        return ""

    def _cautions(self, package: Package, changed: list[Examined]) -> tuple[str, ...]:
        """Say when recorded payload is about to be given up, and where it can still be had."""
        payload = "" if package.version.folder else PAYLOAD_PREFIX
        if not changed or changed[0].verdict.is_only_mended:
            return ()
        verdict = changed[0].verdict
        kept = {*verdict.paths("untracked"), *(old for old, _ in verdict.renamed)}
        if not (lost := _payload_paths(verdict, payload) - kept):
            return ()
        what = f"This gives up the recorded bytes of {counted(len(lost), 'file')}"
        read = {one.copy.place for one in changed}
        intact = self._amender.session.policy.copies_of(package).intact
        if others := [place for place in intact if place not in read]:
            return (
                f"{what}. The last good bytes are at {', '.join(others)}, and a repair would then "
                "replace them. If this change is damage, run `icat repair` instead.",
            )
        return (f"{what}, and no other copy is known to have them.",)

    def _record(self, package: Package, seen: list[Examined]) -> Amended:
        deleted = [one for one in seen if one.is_reported_deleted and one.copy in package.copies]
        present = [one for one in seen if not one.is_absent]
        changed = _changed(package, seen)
        if not changed and not deleted:
            self._amender.session.leave_unchanged(package)
            return Amended(package.id, (present or seen)[0].copy.place, "unchanged")
        cautions = self._cautions(package, changed)
        proposal = _proposal(package, changed, deleted)._replace(cautions=cautions)
        if self._is_dry_run:
            place, verdict, notes = proposal.place, proposal.verdict, proposal.notes + cautions
            return Amended(package.id, place, "review", verdict, warnings=notes, code=proposal.code)
        if self._confirm:
            self._confirm(proposal)
        warnings = [f"The copy at {one.copy.place} was withdrawn." for one in deleted]
        session = self._amender.session
        with self._amender.writing(package) as newest:
            for one in deleted:
                event = Event("withdrawn", reason=self._reason, old_place=one.copy.place)
                session.record(newest, event)
                newest = self._amender.holdings.get(package.id)
            if not changed:
                return Amended(package.id, deleted[0].copy.place, "withdrawn", deleted[0].verdict)
            source = changed[0]
            event = self._accepted(newest, source, present)
            session.record_version(newest, event, source.reading)
            session.describe(newest, Description(identifiers=source.reading.facts.identifiers))
        facts = source.reading.facts
        warnings += _left_behind(self._amender.stores.home, newest, seen, event)
        warnings += [*facts.warnings, *map(str, event.marks), *cautions]
        return Amended(package.id, event.place, "accepted", source.verdict, (), tuple(warnings))

    def _accepted(self, package: Package, source: Examined, present: list[Examined]) -> Event:
        """The event for the new version.

        A new place takes over from the old one, if there was just one.
        """
        copy = source.copy
        is_moving = len(package.copies) == 1 and package.copies[0].place != copy.place
        # A copy that was not read keeps its digest, so that it cannot change unnoticed.
        archives = {one.place: one.archive for one in package.copies if one.archive}
        for one in present:
            if (digest := archive_digest(one.reading.facts)) or one.copy.archive:
                archives[one.copy.place] = digest
        archives.pop(copy.place, None)
        return Event(
            "accepted",
            reason=self._reason,
            place=copy.place,
            old_place=package.copies[0].place if is_moving else "",
            root=copy.root,
            searched=copy.searched,
            also_at=tuple(one.copy.place for one in present if one.copy.place != copy.place),
            shares_with=self._amender.examiner.presence.sharing_storage(
                copy.place, () if is_moving else package.copies
            ),
            other_archives={} if is_moving else archives,
            marks=admission.marks_for(source.reading.facts),
        )


def _proposal(package: Package, changed: list[Examined], deleted: list[Examined]) -> Proposal:
    copy, reading, verdict = (changed or deleted)[0]
    notes = [f"The copy at {one.copy.place} is to be withdrawn." for one in deleted]
    notes += map(str, admission.marks_for(reading.facts))
    notes += [
        f"The archive file at {one.copy.place} is to be recorded as it is now."
        for one in changed
        if one.reading.facts.archive
    ]
    subject = (package.id, len(package.events), copy.place, notes)
    archives = [archive_digest(one.reading.facts) for one in changed]

    def code(content: object) -> str:
        named = ascii((subject, (content, archives)))
        return hashlib.sha256(named.encode()).hexdigest()[:_CODE_DIGITS]

    codes = code(verdict.digest), code(_content(reading))
    return Proposal(package.id, copy.place, verdict, tuple(notes), *codes)


def _payload_paths(verdict: Verdict, prefix: str) -> set[str]:
    return {one.path for one in verdict.differences if one.path.startswith(prefix)}


def _has_bytes(files: Iterable[tuple[str, int]], prefix: str) -> bool:
    return any(size and path.startswith(prefix) for path, size in files)


def _changed(package: Package, seen: list[Examined]) -> list[Examined]:
    """The copies that call for a new version.

    Another place, or an archive with no digest on record, is worth a version too.
    """
    return [
        one
        for one in seen
        if not one.is_absent
        and (one.verdict.result != "ok" or one.verdict.warnings or one.copy not in package.copies)
    ]


def _state(package: Package, verdict: Verdict) -> str:
    if verdict.is_only_mended:
        return "mended to match the bag's own manifest"
    if verdict.result == "ok" and package.is_as_found:
        return "as found, not a valid bag"
    return verdict.result


def _left_behind(home: Home, package: Package, seen: list[Examined], event: Event) -> list[str]:
    old = event.old_place
    if old and backend_for(old).is_present(home, old, or_link=True):
        return [f"{event.old_place} is still there, and is no longer audited."]
    agreeing = {event.old_place, *(one.copy.place for one in seen if not one.is_absent)}
    return [
        f"The copy at {copy.place} must now hold this version too, or be withdrawn."
        for copy in package.copies
        if copy.place not in agreeing
    ]


def _content(reading: Reading) -> bytes:
    content = hashlib.sha256(ascii(sorted(reading.facts.irregular)).encode())
    for row in reading.files():
        content.update(b"%b\0%d\0%b" % row)
    return content.digest()
