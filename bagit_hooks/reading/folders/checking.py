"""Read a plain folder, and check its files against the checksum lists that came with it."""

import os
import posixpath
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby, takewhile
from operator import itemgetter
from pathlib import Path

from bagit_hooks.reading import names
from bagit_hooks.reading.digests import digest_slices, with_sha256
from bagit_hooks.reading.directory import read_directory
from bagit_hooks.reading.folders import lists
from bagit_hooks.reading.folders.ignoring import Patterns
from bagit_hooks.reading.folders.lists import ChecksumList, Claim
from bagit_hooks.reading.folders.locating import Locator, Tree, steps_of
from bagit_hooks.reading.request import ReadRequest
from bagit_hooks.reading.results import BagReading, BagRemark, BagRemarks, decode_path, encode_path
from bagit_hooks.reading.spill import SortedRecords
from bagit_hooks.reading.storage import open_base, reason_for
from icat_plugin.base.text import counted

_SAMPLE_NAMES = 200
_MOST_WARNINGS = 100


def read_folder(path: Path, request: ReadRequest, ignore: Patterns) -> BagReading:
    """Hash every file once, in the algorithms that the folder's lists use, and compare."""
    base = open_base(path)
    try:
        return read_tree(Tree(base), partial(read_directory, path), request, ignore)
    finally:
        os.close(base)


def read_tree(
    tree: Tree, read: Callable[[ReadRequest], BagReading], request: ReadRequest, ignore: Patterns
) -> BagReading:
    """As `read_folder`, wherever the folder lies. `read` hashes its files."""
    with closing(SortedRecords()) as claims:
        check = _Check(tree, claims, ignore)
        check.gather(request)
        algorithms = with_sha256([*request.algorithms, *check.algorithms])
        reading = read(replace(request, validate=False, keep=None, algorithms=algorithms))
        reading.is_plain_folder = True
        reading.faults += reading.irregular
        if reading.is_complete:
            check.compare(reading)
    return reading


class _Check:
    """The claims of all the lists in one folder, sorted by path in bounded memory."""

    def __init__(self, tree: Tree, claims: SortedRecords, ignore: Patterns) -> None:
        self._tree = tree
        self._claims = claims
        self._ignore = ignore
        # Its faults are disagreements, which mark the package and do not refuse it.
        self._remarks = BagRemarks()
        self._unreadable: list[BagRemark] = []
        self._has_manifest = False
        self.algorithms: set[str] = set()

    def gather(self, request: ReadRequest) -> None:
        for path in self._tree.paths():
            name = posixpath.basename(path)
            is_named = lists.is_named_as_list(name)
            if not (is_named or lists.may_be_list(name)) or names.clutter_maker(path):
                continue
            request.progress(0)
            self._has_manifest |= bool(names.manifest_algorithm(path))
            try:
                self._take(path, is_named)
            except OSError as error:
                self._unreadable.append(BagRemark(path, f"could not be read: {reason_for(error)}"))

    def _take(self, path: str, is_named: bool) -> None:
        with self._tree.open(path) as file:
            if not is_named and not lists.starts_as_list(file.read(lists.SAMPLE_BYTES)):
                return

            def claims(remarks: BagRemarks) -> Iterator[Claim]:
                file.seek(0)
                return ChecksumList(path, file, remarks).claims()

            sample, shared, count = _survey(claims(BagRemarks()))
            locator = Locator(self._tree, path, sample, shared)
            if not is_named and not locator.found:
                self._remarks.warn(path, "was not checked, since it lists no file of this folder")
                return
            self._add(path, "", "", "")
            for claim in claims(self._remarks):
                target, is_there = locator.locate(claim.name) if claim.name else ("", False)
                if not is_there and (count == 1 or not claim.name):
                    # A sidecar stays with its file when both are renamed.
                    target = self._subject(path) or target or _subject_path(path)
                self._claim(path, target, claim)

    def _subject(self, sidecar: str) -> str | None:
        """`page.tif` for `page.tif.md5`, and for `page.md5` if no other file is called so."""
        if not (subject := _subject_path(sidecar)):
            return None
        if found := self._tree.find(subject):
            return found
        others = [one for one in self._tree.with_stem(subject) if not lists.is_named_as_list(one)]
        return others[0] if len(others) == 1 else None

    def _claim(self, source: str, target: str, claim: Claim) -> None:
        if target.partition("/")[0] == "..":
            self._remarks.warn(source, "lists a file outside the folder, not checked", claim.name)
        # `md5sum * > MD5SUMS` lists the list itself, as it was while it was being written.
        elif target != source and not self._ignore.match(target):
            self.algorithms.add(claim.algorithm)
            self._add(target, claim.algorithm, claim.digest, source)

    def _add(self, path: str, algorithm: str, digest: str, source: str) -> None:
        self._claims.add(encode_path("\0".join((path, algorithm, digest, source))))

    def compare(self, reading: BagReading) -> None:
        """Add what the lists say against the files. Both come sorted by path."""
        known = {remark.path for remark in reading.unreadable}
        reading.unreadable += [one for one in self._unreadable if one.path not in known]
        irregular = {remark.path for remark in reading.irregular}
        slices = digest_slices(reading.algorithms)
        rows = reading.files.rows()
        row, unlisted = next(rows, None), 0
        records = (record.split(b"\0") for record in self._claims)
        for stored, group in groupby(records, itemgetter(0)):
            while row and row[0] < stored:
                unlisted += not self._ignore.match(decode_path(row[0]))
                row = next(rows, None)
            path, digests = decode_path(stored), row[2] if row and row[0] == stored else None
            against = dict.fromkeys(
                decode_path(source)
                for _, algorithm, digest, source in group
                if algorithm
                and (not digests or digests[slices[algorithm.decode()]].hex() != digest.decode())
            )
            sources = " and ".join(against)
            if digests:
                row = next(rows, None)
            if against and digests:
                self._remarks.fault(path, f"does not match its checksum in {sources}")
            elif against and path not in irregular and not reading.was_missed(path):
                self._remarks.fault(
                    path, f"is listed in {sources}, but the folder has no such file"
                )
        while row:
            unlisted += not self._ignore.match(decode_path(row[0]))
            row = next(rows, None)
        self._conclude(reading, unlisted)

    def _conclude(self, reading: BagReading, unlisted: int) -> None:
        reading.disagreements = self._remarks.faults
        warnings = self._remarks.warnings
        reading.warnings += warnings[:_MOST_WARNINGS]
        notes = []
        if rest := len(warnings[_MOST_WARNINGS:]):
            notes.append(f"There are {rest:,} more warnings about checksum lists")
        if unlisted and self.algorithms:
            notes.append(f"The folder's checksum lists leave out {counted(unlisted, 'file')}")
        if self._has_manifest and reading.has_payload_folder:
            notes.append(
                "It looks like a bag that has lost its bagit.txt, and is taken as a folder"
            )
        reading.warnings += [BagRemark("", note) for note in notes]


def _subject_path(sidecar: str) -> str:
    folder, name = posixpath.split(sidecar)
    return (subject := lists.subject_of(name)) and posixpath.join(folder, subject)


def _survey(claims: Iterator[Claim]) -> tuple[list[str], list[str], int]:
    """The first names in a list, the folders with which all start, and the number of names."""
    sample: list[str] = []
    shared: list[str] | None = None
    count = 0
    for name, _ in groupby(claim.name for claim in claims if claim.name):
        count += 1
        if count <= _SAMPLE_NAMES:
            sample.append(name)
        if shared != []:
            folders = steps_of(name)[:-1]
            pairs = zip(folders if shared is None else shared, folders, strict=False)
            shared = [step for step, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
    return sample, shared or [], count
