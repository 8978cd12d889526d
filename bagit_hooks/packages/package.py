"""Work out a package's present state from its entries. No I/O.

Whoever holds the disk can append, so an entry counts only where the rules below allow it, and
none can replace what an earlier one fixed. The rest are listed as irregular and have no effect.

- Events apply in the order they were written, and the first is the registration.
- A version counts only if the event that names it was written in the same snapshot, so that no
  event can bring an old one back.
- An amendment to a version can add a digest, never replace one.
"""

import dataclasses
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count

import msgspec
from msgspec.structs import replace

from bagit_hooks.packages import keys, records
from bagit_hooks.packages.records import Description, Event, Mark, Rehash, Version
from bagit_hooks.reading.digests import DIGEST_SIZES
from bagit_hooks.reading.names import UUID_PATTERN
from bagit_hooks.reading.paths import is_under
from bagit_hooks.reading.results import encode_path
from icat_plugin.base import formats
from icat_plugin.base.errors import NotFoundError
from icat_plugin.treappad.format.entries import TreeEntry

_END_OF_TIME = records.END_OF_TIME * records.MICROSECONDS
_NAME_ENDING = re.compile(
    rf"(?:-{UUID_PATTERN})?(?:\.(?:7z|zip|tar(?:\.\w+)?|tgz|tbz2?|txz))?\Z", re.IGNORECASE
)


class Copy(msgspec.Struct, frozen=True):
    """A place that should hold the package, under the folder `root`.

    `archive` is the SHA-256 on record for the file there. It is empty for a folder, and for an
    archive that release 0.1 recorded without one. `holds` is the version that an event last found
    there, and `shares_with` a copy that it then found to lie in the same bytes. See
    `Event` for `folder_identity`.
    """

    place: str
    root: str = ""
    searched: bool = False
    same_archive: bool = False
    archive: str = ""
    holds: int = 0
    shares_with: str = ""
    folder_identity: str = ""


@dataclass
class Package:
    """A package as its entries in the catalog describe it: history, versions and copies."""

    id: str
    events: list[Event] = field(default_factory=list)
    versions: dict[int, Version] = field(default_factory=dict)
    copies: list[Copy] = field(default_factory=list)
    irregular: list[str] = field(default_factory=list)
    newest_format: int = 1
    taken: set[bytes] = field(default_factory=set)
    description: Description = field(default_factory=Description)

    @property
    def name(self) -> str:
        """What people call it: the name that it was given, or else its first file name."""
        if self.description.name:
            return self.description.name
        paths = (event.place for event in self.events if "/" in event.place)
        return name_from_path(next(paths, "")) or self.id

    @property
    def version(self) -> Version:
        """The current version."""
        return next(reversed(self.versions.values()))

    @property
    def archive_digests(self) -> list[str]:
        """Every digest on record for a whole archive file of the package, in hex."""
        digests = [one for version in self.versions.values() for one in version.archive.values()]
        return list(dict.fromkeys(filter(None, [*digests, *(one.archive for one in self.copies)])))

    @property
    def is_registered(self) -> bool:
        """Whether the catalog has a valid registration under this id."""
        return bool(self.events)

    @property
    def is_withdrawn(self) -> bool:
        """Whether no copy is left to audit."""
        return not self.copies

    @property
    def snapshot(self) -> int | None:
        """The snapshot that sealed the latest event."""
        return self.events[-1].snapshot

    @property
    def is_pending(self) -> bool:
        """Whether the latest event still waits for a seal."""
        return self.snapshot is None

    @property
    def marks(self) -> list[Mark]:
        """The marks that still apply. All last, except that a valid new version ends "as found".

        An explanation covers the marks of its kind so far, and the same ones on a further copy.
        """
        explanations: dict[Mark, str] = {}
        for event in self.events:
            if event.kind == "explained":
                for mark in explanations:
                    if mark.kind == event.explains:
                        explanations[mark] = explanations[mark] or event.reason
            for mark in event.marks:
                if mark.kind != "as-found" or event.version == self.version.number:
                    explanations[mark] = explanations.get(mark, "") if event.kind == "copy" else ""
        return [replace(mark, explanation=text) for mark, text in explanations.items()]

    @property
    def is_as_found(self) -> bool:
        """Whether the current version was taken as found, and not as a valid bag."""
        return records.is_as_found(self.marks)

    def version_numbered(self, number: int | None) -> Version:
        """The version with this number, or with no number the current one."""
        if number is None:
            return self.version
        if number not in self.versions:
            known = ", ".join(map(str, self.versions))
            raise NotFoundError(f"{self.id} has no version {number}.", f"It has: {known}.")
        return self.versions[number]

    def at_version(self, number: int) -> "Package":
        """The package with that version as its current one, to compare a copy with."""
        return dataclasses.replace(self, versions={number: self.versions[number]})

    def require_known_format(self) -> None:
        """Raise an error that says to upgrade, if a later release wrote any of its entries."""
        formats.PACKAGE_ENTRY.refuse_newer(self.newest_format, f"An entry of {self.id}")

    def copy_at(self, place: str) -> Copy | None:
        """The copy at exactly this place, or None."""
        return next((copy for copy in self.copies if copy.place == place), None)

    def copy_for(self, place: str) -> Copy:
        """A copy at a new place, in the same store as a present one if it lies there."""
        for copy in self.copies:
            if copy.root and is_under(place, copy.root):
                return Copy(place, copy.root, copy.searched)
        return Copy(place, os.path.dirname(place))

    def next_event_number(self, now: float) -> int:
        """A free number that sorts after the pending events, even if the clock has gone back."""
        pending = [event.number + 1 for event in self.events if event.snapshot is None]
        numbers = count(max([int(now * records.MICROSECONDS), *pending]))
        return next(n for n in numbers if keys.event_key(self.id, n) not in self.taken)


def name_from_path(path: str) -> str:
    """The last step of a path, less an archive's extension and the UUID that ends an AIP's name."""
    return _NAME_ENDING.sub("", path.rstrip("/").rpartition("/")[2], count=1)


def assemble(package_id: str, head: Iterable[TreeEntry], sealed: int | None = None) -> Package:
    """The package from the entries of its head range. Snapshots after `sealed` are pending."""
    package = Package(package_id)
    start = len(keys.package_prefix(package_id))
    events, versions = [], {}
    for entry in head:
        package.taken.add(entry.key)
        kind, digits = entry.key[start : start + 1], entry.key[start + 1 :]
        number = int.from_bytes(digits, "big")
        is_numbered = len(digits) == keys.NUMBER_SIZES.get(kind) and number < _END_OF_TIME
        if kind == keys.EVENT and is_numbered:
            events.append((entry.parts[0].snapshot, number, entry))
        elif kind == keys.VERSION and is_numbered:
            versions[number] = entry
        elif entry.key == keys.description_key(package_id):
            _describe(package, entry)
        else:
            _set_aside(package, "An entry", entry, ValueError("of no known kind"))
    for snapshot, number, entry in sorted(events, key=lambda event: event[:2]):
        shown = None if sealed is not None and snapshot > sealed else snapshot
        try:
            event = _decode_event(package, entry)
            _apply(package, replace(event, number=number, snapshot=shown), snapshot, versions)
        except ValueError as error:
            _set_aside(package, "An event", entry, error)
    for number, entry in versions.items():
        _set_aside(package, f"Version {number}", entry, ValueError("no event brings it in"))
    package.irregular += _unexplained_rehashes(package)
    return package


def _describe(package: Package, entry: TreeEntry) -> None:
    for line in filter(None, entry.value.split(b"\n")):
        try:
            package.description = package.description.joined(records.decode(line, Description))
        except ValueError as error:
            _set_aside(package, "A description", entry, error, -1)


def _unexplained_rehashes(package: Package) -> list[str]:
    """A sentence for each set of digests that was added with no event.

    They count, since they can only tighten a check, but they must not be quiet.
    """
    explained = {(one.version, one.algorithm) for one in package.events if one.kind == "rehashed"}
    return [
        f"Version {version.number} has gained {algorithm} digests, and no event says why."
        for version in package.versions.values()
        for algorithm in version.rehashed
        if (version.number, algorithm) not in explained
    ]


def _decode_event(package: Package, entry: TreeEntry) -> Event:
    line, _, rest = entry.value.partition(b"\n")
    event = records.decode(line, Event)
    try:
        encode_path(event.place + event.old_place + event.root + event.shares_with)
    except UnicodeEncodeError:
        raise ValueError("its place cannot exist") from None
    if any(mark.explanation for mark in event.marks):
        raise ValueError("a mark cannot bring its own explanation")
    if rest:
        _set_aside(package, "An amendment to an event", entry, ValueError("events have none"), -1)
    return event


def _apply(package: Package, event: Event, snapshot: int, versions: dict[int, TreeEntry]) -> None:
    """Apply one event to the package.

    Raises ValueError, with nothing changed, for an event that breaks the rules.
    """
    if (event.kind == "registered") == package.is_registered:
        raise ValueError("a package is registered first, and once")
    leaving = _leaving(package, event)
    brings_copy = event.kind in records.ARRIVALS
    if brings_copy and (not event.place or "\0" in event.place + event.root):
        raise ValueError("it names no place")
    if event.kind == "copy" and (package.is_withdrawn or package.copy_at(event.place)):
        raise ValueError("it adds no copy")
    if event.kind == "explained" and not (
        event.reason.strip() and _has_had(package, event.explains)
    ):
        raise ValueError("it explains no mark")
    if event.kind == "repaired" and not package.copy_at(event.place):
        raise ValueError("the package has no copy there")
    if event.kind in ("registered", "accepted"):
        entry = versions.get(event.version)
        if entry is None or entry.parts[0].snapshot != snapshot:
            raise ValueError("its version was not written with it")
        version = _decode_version(package, event.version, entry)
        package.copies = [_carried_over(package, copy, event, version) for copy in package.copies]
        leaving = _leaving(package, event)
        package.versions[event.version] = version
        del versions[event.version]
    package.copies = [copy for copy in package.copies if copy not in leaving]
    if brings_copy:
        archive = package.version.archive_digest if event.same_archive else event.archive
        holds = event.version or package.version.number
        where = (event.place, event.root, event.searched)
        storage = (event.shares_with, event.folder_identity)
        arriving = Copy(*where, event.same_archive, archive, holds, *storage)
        others = [copy for copy in package.copies if copy.place != event.place]
        is_source = event.kind == "accepted"
        package.copies = [arriving, *others] if is_source else [*others, arriving]
    package.events.append(event)


def _has_had(package: Package, kind: str) -> bool:
    return any(mark.kind == kind for event in package.events for mark in event.marks)


def _carried_over(package: Package, copy: Copy, event: Event, version: Version) -> Copy:
    """A copy under a new version. Release 0.1 names no other archives, so new files void them."""
    kept = copy.archive if version.list_digest == package.version.list_digest else ""
    archive = event.other_archives.get(copy.place, kept)
    is_same = bool(archive) and archive == version.archive_digest
    holds = version.number if copy.place in event.also_at else copy.holds
    return replace(copy, archive=archive, same_archive=copy.same_archive or is_same, holds=holds)


def _leaving(package: Package, event: Event) -> list[Copy]:
    """The copies that the event ends."""
    if event.kind == "withdrawn" and not event.old_place:
        return package.copies
    if event.kind == "moved" or (event.old_place and event.kind in ("withdrawn", "accepted")):
        copy = package.copy_at(event.old_place)
        if copy is None:
            raise ValueError("the package has no copy there")
        return [copy]
    return []


def _decode_version(package: Package, number: int, entry: TreeEntry) -> Version:
    first, *amendments = entry.value.split(b"\n")
    version = records.decode(first, Version)
    known = DIGEST_SIZES.keys() >= {*version.algorithms, *version.archive}
    if version.algorithms[:1] != (records.FIRST_ALGORITHM,) or not known:
        raise ValueError("its algorithms are unknown")
    version = replace(
        version,
        rehashed=(),
        listed_width=records.value_width(version.algorithms),
        number=number,
        snapshot=entry.parts[0].snapshot,
    )
    for line in filter(None, amendments):
        try:
            version = _tighten(version, records.decode(line, Rehash))
        except ValueError as error:
            _set_aside(package, f"An amendment to version {number}", entry, error, -1)
    return version


def _tighten(version: Version, rehash: Rehash) -> Version:
    algorithm = rehash.algorithm
    if algorithm not in records.REHASH_ALGORITHMS or algorithm in version.rehashed:
        raise ValueError("it adds no digest")
    archive = version.archive
    if archive and rehash.archive:
        archive = {algorithm: rehash.archive, **archive}
    return replace(
        version,
        algorithms=tuple(dict.fromkeys((*version.algorithms, algorithm))),
        archive=archive,
        rehashed=(*version.rehashed, algorithm),
    )


def _set_aside(
    package: Package, what: str, entry: TreeEntry, why: ValueError, part: int = 0
) -> None:
    if isinstance(why, records.NewerFormatError):
        package.newest_format = max(package.newest_format, why.found)
    snapshot = entry.parts[part].snapshot
    package.irregular.append(f"{what}, written for snapshot {snapshot}, is ignored: {why}.")
