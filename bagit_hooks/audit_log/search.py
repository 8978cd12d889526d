"""Find packages and files by name or digest, and packages by their content.

The index lies in the home, so it only says where to look. Every match is read from the catalog.
"""

import re
import sqlite3
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import islice
from typing import Any, Literal

import msgspec

from bagit_hooks.audit_log.database import Database
from bagit_hooks.audit_log.words import fold, package_names, package_places
from bagit_hooks.packages import keys, records
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.matching import Totals, list_digest
from bagit_hooks.packages.package import Package
from bagit_hooks.reading.digests import digest_slices
from bagit_hooks.reading.orders import Reading
from bagit_hooks.reading.results import decode_path, encode_path
from icat_plugin.base.errors import UsageError
from icat_plugin.base.text import visible

# One row lists this many files, so that confirming a match reads no more than these.
_FILES_IN_ROW = 500
_ROWS_AT_ONCE = 200
# Enough of each digest to make a chance match rare. The catalog has the rest.
_DIGEST_BYTES = 4
_DIGEST = re.compile(f"(?:[a-z0-9_]+:)?([0-9a-f]{{{2 * _DIGEST_BYTES},128}})")
_MOST_WORDS = 50
# Versions of the right size whose list digest cannot decide are compared file by file.
_MOST_COMPARED = 20

MatchKind = Literal["name", "digest", "file", "path", "place"]
_FileTest = Callable[[records.RecordedFile], bool]


class Match(msgspec.Struct, frozen=True):
    """A package that a search found, or with a `path` one of its files.

    `matched` tells by what: the package's id, name or identifier, a digest, a file's name, the
    folders of its path, or a place. `version` is the newest one that has the match.
    """

    id: str
    name: str
    path: str
    matched: MatchKind
    version: int
    is_current: bool
    withdrawn: bool


class Search:
    """Searches over one catalog. `AuditLog.search` makes one."""

    def __init__(
        self, database: Database, holdings: Holdings, among: Container[str] | None = None
    ) -> None:
        self._database, self._holdings, self._among = database, holdings, among

    def find(self, text: str) -> Iterator[Match]:
        """The matches, best first, in the order of `MatchKind`. Each is made when it is asked for.

        Every word must be there. Accents, case and the kind of apostrophe do not matter.
        """
        words = fold(text).split()
        if not 0 < len(words) <= _MOST_WORDS:
            raise UsageError(f"Give from 1 to {_MOST_WORDS} words to look for.")
        return self._once_each(self._matches(text, words))

    def with_content_of(self, reading: Reading, totals: Totals) -> list[str]:
        """The ids of the packages that may have a version with these files. The caller compares."""
        sized = "FROM versions WHERE files = ? AND bytes = ?"
        found: list[str] = []
        last = ""
        while rows := self._database.all(
            f"SELECT algorithms {sized} AND algorithms > ? ORDER BY 1 LIMIT 1",
            [*totals[:2], last],
            str,
        ):
            [last] = rows
            alike, values = f"SELECT id {sized} AND algorithms = ?", [*totals[:2], last]
            digest = list_digest(reading, last.split())
            same = self._ids(f"{alike} AND list_digest = ?", [*values, digest])
            # Another system may spell the names in another Unicode form.
            if not same and (digest is None or not totals.is_ascii):
                same = self._ids(f"{alike} LIMIT {_MOST_COMPARED}", values)
            found += same
        return list(dict.fromkeys(found))

    def unlisted(self) -> list[str]:
        """The ids of the packages whose files are not in the index yet."""
        return self._ids("SELECT DISTINCT id FROM versions WHERE listed = ''", [])

    def list_files(self, packages: Iterable[Package]) -> None:
        """Put the files of these packages in the index, unless they are there."""
        statements = (one for package in packages for one in self._listing(package))
        while batch := list(islice(statements, _ROWS_AT_ONCE)):
            self._database.run(lambda database: [database.execute(*one) for one in batch])

    def _listing(self, package: Package) -> Iterator[tuple[str, list[object]]]:
        package_id = encode_path(package.id)
        query = "SELECT number FROM versions WHERE id = ? AND listed != ''"
        listed = self._database.all(query, [package_id], int)
        for number in package.versions.keys() - set(listed):
            which: list[object] = [package_id, number]
            yield "DELETE FROM files WHERE id = ? AND version = ?", which
            for row in self._rows(package, package.versions[number]):
                yield "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?)", [*which, *row]
            stamp = " ".join(package.versions[number].algorithms)
            yield "UPDATE versions SET listed = ? WHERE id = ? AND number = ?", [stamp, *which]

    def _rows(self, package: Package, version: records.Version) -> Iterator[list[object]]:
        start = len(keys.files_range(package.id, version.number)[0])
        offsets = [
            records.SIZE.size + at.start for at in digest_slices(version.algorithms).values()
        ]
        entries, after = self._holdings.entries(package.at_version(version.number)), b""
        while some := list(islice(entries, _FILES_IN_ROW)):
            paths = "\n".join([fold(decode_path(entry.key[start:])) for entry in some])
            digests = [entry.value[at : at + _DIGEST_BYTES] for entry in some for at in offsets]
            yield [after, b"".join(digests), paths]
            after = some[-1].key[start:]

    def _matches(self, text: str, words: list[str]) -> Iterator[Match]:
        if (
            package := self._holdings.find(text)
            if _is_encodable(text) and self._wants(text)
            else None
        ):
            yield _match(package, "name")
        yield from self._packages("names", package_names, words, "name")
        if len(words) == 1 and (digest := _DIGEST.fullmatch(words[0])):
            yield from self._by_digest(digest[1])

        def has_words(path: str) -> bool:
            return all(word in path for word in words)

        def is_named(path: str) -> bool:
            return has_words(path.rpartition("/")[2])

        rows = self._rows_with_names(words)
        yield from self._by_path(rows, "file", is_named)
        rows = self._file_rows(_all_in("paths", words), words)
        yield from self._by_path(rows, "path", lambda path: has_words(path) and not is_named(path))
        yield from self._packages("names || ' ' || places", _names_and_places, words, "place")

    def _packages(
        self, column: str, words_of: Callable[[Package], str], words: list[str], kind: MatchKind
    ) -> Iterator[Match]:
        whole = "\n" + " ".join(words) + "\n"
        order = "instr(char(10) || names || char(10), ?) = 0, content IS NULL, id"
        query = f"SELECT id FROM packages WHERE {_all_in(column, words)} ORDER BY {order}"
        for package in filter(None, map(self._holdings.find, self._ids(query, [*words, whole]))):
            if all(word in words_of(package) for word in words):
                yield _match(package, kind)

    def _by_digest(self, digest: str) -> Iterator[Match]:
        def has_digest(holder: records.RecordedFile) -> bool:
            return any(one.startswith(digest) for one in holder.digests.values())

        ids = self._ids("SELECT id FROM packages WHERE instr(archives, ?)", [digest])
        for package in filter(None, map(self._holdings.find, ids)):
            if any(one.startswith(digest) for one in package.archive_digests):
                yield _match(package, "digest")
        rows = self._file_rows("instr(digests, ?)", [bytes.fromhex(digest[: 2 * _DIGEST_BYTES])])
        yield from self._files(rows, "digest", has_digest)

    def _by_path(
        self, rows: list[tuple[str, int, str]], kind: MatchKind, test: Callable[[str], bool]
    ) -> Iterator[Match]:
        likely = (row for row in rows if any(map(test, self._paths_in(row))))
        return self._files(likely, kind, lambda file: test(fold(file.path)))

    def _rows_with_names(self, words: list[str]) -> list[tuple[str, int, str]]:
        """The rows with each word in a file's name. A folder's name may be in every row."""
        if any("/" in word for word in words):
            return []
        in_names = [re.compile(rf"(?m){re.escape(word)}[^/\n]*+$").search for word in words]

        def add_function(database: sqlite3.Connection) -> None:
            database.create_function("named", 1, lambda paths: all(f(paths) for f in in_names))

        self._database.run(add_function)
        return self._file_rows(f"{_all_in('paths', words)} AND named(paths)", words)

    def _file_rows(self, test: str, values: Iterable[object]) -> list[tuple[str, int, str]]:
        # The unary plus keeps SQLite from reading the whole table in the order of its index.
        query = f"SELECT id, version, after FROM files WHERE {test} ORDER BY +id, version DESC, 3"
        rows = self._database.all(
            query, values, lambda one, n, after: (decode_path(one), int(n), decode_path(after))
        )
        return [row for row in rows if self._wants(row[0])]

    def _paths_in(self, row: tuple[str, int, str]) -> list[str]:
        query = "SELECT paths FROM files WHERE id = ? AND version = ? AND after = ?"
        values = [encode_path(row[0]), row[1], encode_path(row[2])]
        return "\n".join(self._database.all(query, values, str)).split("\n")

    def _files(
        self, rows: Iterable[tuple[str, int, str]], kind: MatchKind, test: _FileTest
    ) -> Iterator[Match]:
        for package_id, number, after in rows:
            package = self._holdings.find(package_id)
            if package and number in package.versions:
                files = islice(self._holdings.files(package, number, after), _FILES_IN_ROW)
                yield from (_match(package, kind, one.path, number) for one in files if test(one))

    def _once_each(self, matches: Iterable[Match]) -> Iterator[Match]:
        seen: set[tuple[str, str]] = set()
        for match in matches:
            if (match.id, match.path) not in seen:
                seen.add((match.id, match.path))
                yield match

    def _ids(self, query: str, values: Iterable[Any]) -> list[str]:
        return list(filter(self._wants, self._database.all(query, values, decode_path)))

    def _wants(self, package_id: str) -> bool:
        return self._among is None or package_id in self._among


def _match(package: Package, kind: MatchKind, path: str = "", number: int = 0) -> Match:
    number = number or package.version.number
    is_current = number == package.version.number
    return Match(package.id, package.name, path, kind, number, is_current, package.is_withdrawn)


def _all_in(column: str, words: list[str]) -> str:
    return " AND ".join([f"instr({column}, ?)"] * len(words))


def _names_and_places(package: Package) -> str:
    return f"{package_names(package)} {package_places(package)}"


def _is_encodable(text: str) -> bool:
    return len(text) <= keys.MAX_ID_BYTES // 4 and visible(text) == text
