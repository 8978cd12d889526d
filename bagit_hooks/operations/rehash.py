"""Add a new digest to each file, in the same read that shows the old ones still match."""

from collections.abc import Iterator, Sequence
from functools import partial

from bagit_hooks.operations.amending import Amended, Amender, Amendment, amending, attempt
from bagit_hooks.packages import keys, records
from bagit_hooks.packages.compare import ListedFiles, spelled_alike
from bagit_hooks.packages.judging import is_same_archive
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event, Rehash
from bagit_hooks.reading.digests import DIGEST_SIZES, algorithm_name
from bagit_hooks.reading.orders import Reader, Reading, ReadOrder
from bagit_hooks.reading.spill import SortedRecords
from bagit_hooks.stores.reading import ReadProgress
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.treappad.format.entries import ChangeFields


def rehash(
    home: Home,
    algorithm: str,
    ids: Sequence[str] = (),
    *,
    who: str,
    read: Reader | None = None,
    progress: ReadProgress | None = None,
) -> Amendment:
    """Add a digest in another algorithm to each file of the packages.

    With no ids, every package that is held. Those that have the digest already are not read.
    """
    name = algorithm_name(algorithm)
    if name not in records.REHASH_ALGORITHMS:
        raise UsageError(
            f"Packages cannot be rehashed with {algorithm}.", "Choose sha512, sha3-256 or blake2b."
        )
    with amending(home, who, read, progress) as amender:
        chosen = []
        for package in amender.packages(ids) if ids else amender.holdings:
            if ids or not package.is_withdrawn:
                chosen.append(package.id)
                amender.expect_to_read(package.version.bytes if _lacks(package, name) else 0)
        return amender.finish(
            attempt(package_id, "", partial(_rehash, amender, package_id, name))
            for package_id in chosen
        )


def _lacks(package: Package, algorithm: str) -> bool:
    version = package.version
    has_all = algorithm in (version.archive or version.algorithms)
    return not has_all and algorithm not in version.rehashed


def _rehash(amender: Amender, package_id: str, algorithm: str) -> Amended:
    package = amender.holdings.get(package_id)
    if not _lacks(package, algorithm):
        amender.session.leave_unchanged(package)
        return Amended(package_id, "", "unchanged")
    outcome = Amended(package_id, "", "unchanged", warnings=("It was withdrawn.",))
    algorithms = tuple(dict.fromkeys((*package.version.algorithms, algorithm)))
    # Only the recorded archive can give the new whole-file digest, so it is tried first.
    recorded = package.version.archive_digest
    for copy in sorted(package.copies, key=lambda c: (c.archive != recorded, not c.same_archive)):
        with amender.read(package, ReadOrder(copy.place, algorithms)) as reading:
            verdict = amender.examiner.examine(package, copy, reading)
            if verdict.result == "ok":
                _amend(amender, package, algorithm, reading)
                return Amended(package_id, copy.place, "rehashed", warnings=verdict.warnings)
        outcome = amender.not_intact(package, copy, verdict)
        if verdict.result != "unchecked":
            break
    return outcome


def _amend(amender: Amender, package: Package, algorithm: str, reading: Reading) -> None:
    version, facts = package.version, reading.facts
    archive = facts.archive[algorithm] if is_same_archive(version, facts) else ""
    # The leading line break keeps it apart from anything that was planted before it.
    amendment = b"\n" + records.encode(Rehash(algorithm, archive))
    recorded = SortedRecords()
    if algorithm not in version.algorithms:
        listed = ListedFiles(package.id, version, amender.holdings.entries(package))
        for path, value in listed:
            recorded.add(b"%b\0%b%b" % (spelled_alike(path), value, path))

    def changes() -> Iterator[ChangeFields]:
        if len(recorded):
            yield from _file_amendments(package, algorithm, recorded, reading)
        yield keys.version_key(package.id, version.number), amendment, True

    event = Event("rehashed", version=version.number, algorithm=algorithm)
    with amender.writing(package) as newest:
        amender.session.record(newest, event, changes())


def _file_amendments(
    package: Package, algorithm: str, recorded: SortedRecords, reading: Reading
) -> Iterator[ChangeFields]:
    """The changes that add the new digest to each file's entry.

    Sorted by normalised name and old digests, an intact package's two lists line up.
    """
    found = SortedRecords()
    for path, size, digests in reading.files():
        found.add(b"%b\0%b%b" % (spelled_alike(path), records.SIZE.pack(size), digests))
    prefix = keys.files_range(package.id, package.version.number)[0]
    size = DIGEST_SIZES[algorithm]
    for old, new in zip(recorded, found, strict=True):
        shared = new[:-size]
        if not old.startswith(shared):
            raise UsageError("Its files could not be matched with those that the catalog lists.")
        yield prefix + old[len(shared) :], new[-size:], True
