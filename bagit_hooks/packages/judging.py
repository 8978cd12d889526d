"""Decide whether a reading shows a package intact. No I/O."""

from collections import deque
from collections.abc import Iterable

from msgspec.structs import replace

from bagit_hooks.causes import Cause, because
from bagit_hooks.packages import records
from bagit_hooks.packages.compare import Comparison, ListedFiles, compare
from bagit_hooks.packages.mending import note_mending
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import Version
from bagit_hooks.packages.verdict import Result, Verdict
from bagit_hooks.reading.orders import ReadFacts, Reading, ReadOrder
from icat_plugin.base import formats
from icat_plugin.treappad.format.entries import TreeEntry

_PLANTED = Cause("entries-planted")
_NO_DIGEST = (
    "No digest of this archive file is on record, so only the bag's files in it were checked. "
    "`icat accept` records one."
)
_READ_BETTER = (
    "The archive is the recorded one, but an earlier release misread some names in it. "
    "`icat accept` records the right ones."
)


def order_for(package: Package, place: str, *, deep: bool = False) -> ReadOrder:
    """What must be read to judge the copy at `place`."""
    version, copy = package.version, package.copy_at(place)
    # Only the version's digest can stand for the files. Anyone can append an event with another.
    is_quick = not deep and version.is_archive_enough and (copy is None or copy.same_archive)
    return ReadOrder(place, version.algorithms, archive=version.archive if is_quick else {})


def is_same_archive(version: Version, facts: ReadFacts) -> bool:
    """Whether it is the recorded archive, by every digest that both have."""
    shared = version.archive.keys() & facts.archive.keys()
    return records.FIRST_ALGORITHM in shared and all(
        version.archive[name] == facts.archive[name] for name in shared
    )


def archive_digest(facts: ReadFacts) -> str:
    """The archive file's SHA-256. Empty for a folder, and for a tar generated from one."""
    return facts.archive.get(records.FIRST_ALGORITHM, "")


def _is_recorded_archive(version: Version, copy: Copy | None, facts: ReadFacts) -> bool:
    """Whether the archive that was read is one that the catalog records.

    Any copy may be restored from the version's archive, however it was packed before.
    """
    found = archive_digest(facts)
    if found == version.archive_digest:
        return is_same_archive(version, facts)
    return bool(copy and found and found == copy.archive)


def judge(
    package: Package, copy: Copy | None, entries: Iterable[TreeEntry], reading: Reading
) -> Verdict:
    """Give the verdict on a reading. `entries` is the range of the current version's files."""
    verdict = _judge(package, copy, entries, reading)
    if formats.PACKAGE_ENTRY.is_newer(package.newest_format):
        # What cannot be read may be a new version or a move. The differences are still shown.
        unchecked = replace(verdict, result="unchecked")
        return unchecked.with_causes(Cause("newer-format"), *verdict.causes)
    return verdict


def _judge(
    package: Package, copy: Copy | None, entries: Iterable[TreeEntry], reading: Reading
) -> Verdict:
    facts = reading.facts
    if facts.outcome == "absent":
        return Verdict("missing").with_causes(facts.why or Cause("absent"))
    if facts.outcome == "failed":
        return Verdict("unchecked").with_causes(facts.why or Cause("files-not-read"))
    if facts.outcome == "whole":
        return _judge_whole(package, entries, facts)
    verdict = compare_files(package, copy, entries, reading)
    if verdict.result == "ok" and not _has_every_digest(package.version, facts):
        return Verdict("unchecked").with_causes(Cause("digests-not-computed"))
    return verdict


def compare_files(
    package: Package, copy: Copy | None, entries: Iterable[TreeEntry], reading: Reading
) -> Verdict:
    """The verdict of the digests that the reading has in common with the record."""
    version, facts = package.version, reading.facts
    listed = ListedFiles(package.id, version, entries)
    found = compare(version, listed, reading)
    causes = [] if listed.is_sound else [_PLANTED]
    is_same = _is_recorded_archive(version, copy, facts)
    is_replaced = bool(copy and copy.archive) and not is_same
    # After validation the faults include the manifests', which say nothing about change. Nor do
    # those of the very archive that was recorded as found.
    if not facts.is_complete or not (facts.is_validated or is_same):
        causes += [because("malformed", message=fault) for fault in facts.faults[:3]]
    # An empty payload has no entries, so no file would show that its folder has gone.
    is_all_there = facts.is_complete and not (found.counts or facts.unreadable)
    is_valid_bag = not (package.is_as_found or version.folder)
    if is_all_there and is_valid_bag and facts.lacks_payload_folder:
        causes.append(Cause("payload-folder-missing"))
    result: Result = "ok"
    warnings: tuple[str, ...] = ()
    changed_archive = ""
    # Files beside the bag have no entries, so nothing shows whether they came with a change.
    strays = () if facts.is_validated else facts.warnings
    # A rehash pairs files with their entries by name, so it has to wait for the accept.
    is_rehash = facts.algorithms != version.algorithms and not facts.is_validated
    may_be_misread = copy and is_same and package.is_as_found and not is_rehash
    if may_be_misread and not causes and _is_only_read_better(found):
        return Verdict("ok", warnings=(_READ_BETTER,))
    if causes or found.counts.keys() - {"unreadable"}:
        result = "damaged"
        causes += [facts.why] if facts.why else []
    elif facts.unreadable or not facts.is_complete:
        first = next(iter(facts.unreadable.values()), "")
        causes = [because("file-unreadable", message=first) if first else Cause("read-ended-early")]
        causes = [facts.why] if facts.why else causes
        # One flipped bit can look like a compression method that nobody knows.
        was_known = copy and (copy.archive or (copy.same_archive and version.archive))
        is_damage = was_known and facts.archive and not is_same
        result = "damaged" if is_damage else "unchecked"
        causes = [Cause("archive-replaced"), *causes] if is_damage else causes
    elif is_replaced:
        changed_archive = archive_digest(facts)
        result = "damaged"
        causes = [Cause("archive-changed" if changed_archive else "archive-unpacked")]
        warnings = strays
    elif copy in package.copies and facts.archive and not is_same:
        warnings = (_NO_DIGEST, *strays)
    verdict = Verdict(
        result,
        warnings=warnings,
        counts=dict(sorted(found.counts.items())),
        differences=tuple(found.differences),
        renamed=tuple(found.renamed),
        archive=changed_archive,
        unlisted=found.unlisted,
    ).with_causes(*causes)
    return note_mending(package, verdict, reading)


def _is_only_read_better(found: Comparison) -> bool:
    """Whether every recorded content is there, though some files have other names or are new."""
    counts = found.counts
    return counts.keys() in ({"untracked"}, {"untracked", "missing"}) and (
        counts["missing"] == len(found.renamed)
    )


def _judge_whole(package: Package, entries: Iterable[TreeEntry], facts: ReadFacts) -> Verdict:
    version = package.version
    if not version.is_archive_enough or facts.archive != version.archive:
        return Verdict("unchecked").with_causes(Cause("files-not-read"))
    # The archive is intact. But its entries will be needed on the day that it is not.
    listed = ListedFiles(package.id, version, entries)
    deque(listed, maxlen=0)
    return Verdict("ok") if listed.is_sound else Verdict("damaged").with_causes(_PLANTED)


def _has_every_digest(version: Version, facts: ReadFacts) -> bool:
    return facts.algorithms[: len(version.algorithms)] == version.algorithms
