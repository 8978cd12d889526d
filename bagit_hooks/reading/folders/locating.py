"""Find the file that a line of a checksum list means.

A list was often made on another system, from another folder, or before the folder was renamed.
"""

import os
import posixpath
import re
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import BinaryIO

from bagit_hooks.reading.folders.ignoring import folded
from bagit_hooks.reading.results import encode_path
from bagit_hooks.reading.small_files import FILE_FLAGS, open_folder
from bagit_hooks.reading.storage import ReadError, list_folder

_ABSOLUTE = re.compile(r"[/\\]|[A-Za-z]:[/\\]")
# What Windows writes a list in, when that is not Unicode.
_CODE_PAGES = ("cp1252", "cp850", "cp437", "cp1250", "cp852", "cp1251", "cp866", "cp932", "cp936")
_MOST_NAMES_HELD = 300_000


class Tree:
    """The files of a folder on this machine. No link is followed."""

    def __init__(self, base: int) -> None:
        self._base = base
        self._listings: dict[str, _Listing] = {}
        self._listed = 0

    def paths(self) -> Iterator[str]:
        """Every regular file. A folder that cannot be listed is for the read itself to report."""
        folders = [""]
        while folders:
            folder = folders.pop()
            with suppress(ReadError):
                for name, mode in list_folder(self._base, folder):
                    if mode == stat.S_IFDIR:
                        folders.append(posixpath.join(folder, name))
                    elif mode == stat.S_IFREG:
                        yield posixpath.join(folder, name)

    def open(self, path: str) -> BinaryIO:
        """A file's content. Raises OSError."""
        parent, _, name = encode_path(path).rpartition(b"/")
        folder = open_folder(self._base, parent)
        try:
            return open(os.open(name, FILE_FLAGS, dir_fd=folder), "rb")
        finally:
            os.close(folder)

    def names(self, folder: str) -> Iterable[str]:
        """The names in a folder."""
        return (name for name, _ in list_folder(self._base, folder))

    def find(self, path: str) -> str | None:
        """The path as it is stored: this one, or the only one in another case or Unicode form."""
        found = ""
        for step in path.split("/"):
            listing = self._listing(found)
            alike = [step] if step in listing.names else listing.by_form.get(folded(step), [])
            if len(alike) != 1:
                return None
            found = f"{found}/{alike[0]}" if found else alike[0]
        return found

    def with_stem(self, path: str) -> list[str]:
        """The files that have this path, but for their extension."""
        folder, _, stem = path.rpartition("/")
        names = self._listing(folder).by_stem.get(folded(stem), [])
        return [posixpath.join(folder, name) for name in names]

    def _listing(self, folder: str) -> "_Listing":
        """Only a listing shows how a name is spelled, on a file system that ignores case."""
        if folder not in self._listings:
            if self._listed > _MOST_NAMES_HELD:
                above = f"{folder}/".startswith
                self._listings = {
                    k: v for k, v in self._listings.items() if not k or above(f"{k}/")
                }
                self._listed = 0
            listing = self._listings[folder] = _Listing()
            with suppress(ReadError):
                listing.names.update(self.names(folder))
            self._listed += len(listing.names) + 1
        return self._listings[folder]


class _Listing:
    """The names in one folder."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    @cached_property
    def by_form(self) -> dict[str, list[str]]:
        return self._grouped(folded)

    @cached_property
    def by_stem(self) -> dict[str, list[str]]:
        return self._grouped(lambda name: folded(name.rpartition(".")[0]))

    def _grouped(self, key: Callable[[str], str]) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in self.names:
            groups.setdefault(key(name), []).append(name)
        return groups


def steps_of(name: str) -> list[str]:
    """The folders and the name in a path of any system."""
    return [step for step in re.split(r"[/\\]", name) if step not in ("", ".")]


class Locator:
    """Turns the names in one list into paths in the package.

    All of them are read in one way, the one that finds most of the sample. Otherwise a lost
    `sub/a.txt` could be taken for the `a.txt` beside the list.
    """

    def __init__(
        self, tree: Tree, list_path: str, sample: Sequence[str], shared: list[str]
    ) -> None:
        """`shared` has the folders with which every name in the list starts."""
        self._tree = tree
        home = posixpath.dirname(list_path)
        folders = [home]
        while folders[-1]:
            folders.append(posixpath.dirname(folders[-1]))
        # A transfer for Archivematica has its lists in metadata/, about the files in objects/.
        if posixpath.basename(home) == "metadata":
            folders.append(posixpath.join(folders[1], "objects"))
        ways = [(folder, 0) for folder in folders]
        is_absolute = any(map(_ABSOLUTE.match, sample))
        for dropped in range(1, len(shared) + 1):
            if not is_absolute and tree.find(posixpath.join(home, shared[dropped - 1])):
                break
            ways += [(folder, dropped) for folder in folders]
        best, self.found = ways[0], 0
        for self._way in ways:
            if (found := sum(self.locate(name)[1] for name in sample)) > self.found:
                best, self.found = self._way, found
            if self.found == len(sample):
                break
        self._way = best

    def locate(self, name: str) -> tuple[str, bool]:
        """The path that a name stands for, which may lead outside, and whether it is there."""
        folder, dropped = self._way
        first = ""
        for spelling in _spellings(name):
            # Outside Windows, a backslash may be part of a name.
            for steps in (
                [s for s in spelling.split("/") if s not in ("", ".")],
                steps_of(spelling),
            ):
                path = posixpath.normpath(posixpath.join(folder, *steps[dropped:]))
                if found := self._tree.find(path):
                    return found, True
            first = first or path
        return first, False


def _spellings(name: str) -> Iterator[str]:
    yield name
    if (bare := name.strip()) != name:
        yield bare
    # A spreadsheet fills every row up to the width of the widest.
    if bare.endswith((",", ";")):
        yield bare.rstrip(",;")
    if bare.startswith("*") or bare[:1] == bare[-1:] == '"':
        yield bare.removeprefix("*").strip('"')
    if "%" in name:
        yield re.sub("%(0[AaDd]|25)", lambda found: chr(int(found[1], 16)), name)
    if re.search("[\udc80-\udcff]", name):
        for page in _CODE_PAGES:
            with suppress(UnicodeError):
                yield encode_path(bare).decode(page)
