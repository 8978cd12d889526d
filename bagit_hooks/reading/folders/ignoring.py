"""Leave clutter out of a plain folder's package. No I/O.

A pattern can only keep a file from being taken for a new one. A registered file is compared
whatever the patterns say, so no edit of them hides damage.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from fnmatch import translate
from functools import cached_property

from msgspec.structs import replace

from bagit_hooks.reading.orders import Reading
from bagit_hooks.reading.results import Row, decode_path
from icat_plugin.base.text import counted

_NO_FILES = "The folder holds no file. If it is a mount point, nothing is mounted there."


def folded(text: str) -> str:
    """What a name has in common with its spellings in another case or Unicode form."""
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text.casefold())


def _with_folders(path: str) -> Iterator[str]:
    while path:
        yield path
        path = path.rpartition("/")[0]


class Patterns:
    """The patterns of `stores.ignore`.

    One with a slash in it is matched from the package's top, and any other with each name in a
    path. Case plays no part, and what matches a folder matches all that is in it.
    """

    def __init__(self, patterns: Iterable[str]) -> None:
        spelled = [folded(one.strip()).replace("\\", "/").rstrip("/") for one in patterns]
        spelled = [one.removeprefix("**/") for one in spelled if one]
        paths = [one.removeprefix("./").lstrip("/") for one in spelled if "/" in one]
        self._paths = re.compile("|".join(map(translate, paths)) or "(?!)")
        self._names = re.compile(
            "|".join(translate(one) for one in spelled if "/" not in one) or "(?!)"
        )
        self._has_paths = bool(paths)

    def match(self, path: str) -> bool:
        """Whether the path is one to leave out."""
        path = folded(path)
        if any(map(self._names.match, path.split("/"))):
            return True
        return self._has_paths and any(map(self._paths.match, _with_folders(path)))


class _Clutter:
    """Tells clutter from the rest. It asks for the registered paths only if it has to."""

    def __init__(self, patterns: Patterns, registered: Callable[[], Iterable[str]]) -> None:
        self._patterns = patterns
        self._registered = registered

    def __contains__(self, path: str) -> bool:
        is_match = bool(path) and self._patterns.match(path)
        return is_match and unicodedata.normalize("NFC", path) not in self._kept

    @cached_property
    def _kept(self) -> set[str]:
        """The registered files that a pattern matches, and the folders that they are in."""
        paths = filter(self._patterns.match, self._registered())
        return {one for path in paths for one in _with_folders(unicodedata.normalize("NFC", path))}


def without_clutter(
    reading: Reading,
    recorded: Iterable[str],
    configured: Iterable[str],
    registered: Callable[[], Iterable[str]],
) -> Reading:
    """The reading of a folder, less whatever matches a pattern and is not `registered`.

    The patterns are those `recorded` with the package, and those `configured` for its store.
    """
    facts, recorded = reading.facts, tuple(recorded)
    patterns = tuple(dict.fromkeys((*recorded, *configured)))
    if facts.outcome != "listed" or facts.ignore:
        return reading
    clutter, settled = _Clutter(Patterns(patterns), registered), Patterns(recorded)

    def files() -> Iterator[Row]:
        return (row for row in reading.files() if decode_path(row[0]) not in clutter)

    def found() -> Iterator[str]:
        yield from (decode_path(row[0]) for row in reading.files())
        yield from (*facts.irregular, *facts.unreadable)

    count, example = 0, ""
    for path in found() if patterns != recorded else ():
        if path in clutter and not settled.match(path):
            count, example = count + 1, example or path
    left_out = f"The setting stores.ignore leaves out {counted(count, 'file')}, such as {example}."
    faults = [
        one for one in zip(facts.fault_paths, facts.faults, strict=False) if one[0] not in clutter
    ]
    unreadable = {path: why for path, why in facts.unreadable.items() if path not in clutter}
    is_bare = facts.is_validated and not faults and not unreadable and not any(files())
    facts = replace(
        facts,
        ignore=patterns,
        newly_ignored=left_out if count else "",
        warnings=(*facts.warnings, left_out) if count and facts.is_validated else facts.warnings,
        faults=tuple(fault for _, fault in faults) + ((_NO_FILES,) if is_bare else ()),
        fault_paths=tuple(path for path, _ in faults) + (("",) if is_bare else ()),
        irregular={path: why for path, why in facts.irregular.items() if path not in clutter},
        unreadable=unreadable,
    )
    return Reading(facts, files if patterns else reading.files, reading.close)
