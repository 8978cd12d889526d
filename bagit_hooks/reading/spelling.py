"""Find the stored file that a manifest line means.

Bagging tools disagree about percent escapes, and file systems about Unicode normalisation. An
exact match by the bag's own version always wins, so two files never count as one.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple
from unicodedata import normalize

_ANY_DEPTH_OF_ESCAPE = re.compile("%(?:25)*(0[AaDd])?")
_BARE_PERCENT = re.compile("%(?!25|0[AaDd])")


class Stored(NamedTuple):
    name: str
    digest: str


class Matches(NamedTuple):
    """For each line: its path once unescaped, and the name of its file if there is one."""

    paths: list[str]
    names: list[str | None]
    has_unusual_escapes: bool


def _unescape(escapes: str, path: str) -> str:
    return re.sub(f"%({escapes})", lambda found: chr(int(found[1], 16)), path)


_RFC_ESCAPES = partial(_unescape, "0[AaDd]|25")
_LINE_BREAK_ESCAPES = partial(_unescape, "0[AaDd]")
_NO_ESCAPES = str


def loose_key(path: str) -> str:
    """The same for any two spellings that might mean one file."""
    if "%" in path:
        path = _ANY_DEPTH_OF_ESCAPE.sub(lambda found: chr(int(found[1] or "25", 16)), path)
    return path if path.isascii() else normalize("NFC", path)


def match_lines(lines: Sequence[Stored], files: Sequence[Stored], is_rfc: bool) -> Matches:
    """Pair the lines of one manifest with files, where all have the same loose key."""
    conventions: list[Callable[[str], str]] = [_LINE_BREAK_ESCAPES, _NO_ESCAPES]
    conventions.insert(0 if is_rfc else 2, _RFC_ESCAPES)
    has_bare_percent = is_rfc and any(_BARE_PERCENT.search(line.name) for line in lines)
    attempts = []
    for unescape in conventions:
        unescaped = [Stored(unescape(line.name), line.digest) for line in lines]
        paths = [line.name for line in unescaped]
        is_unusual = has_bare_percent or unescape is not conventions[0]
        attempts.append(Matches(paths, _pair(unescaped, files), is_unusual))
    # Of equally good attempts this gives the first, which is the bag's own convention.
    return max(attempts, key=lambda attempt: len(set(attempt.names) - {None}))


def _pair(lines: Sequence[Stored], files: Sequence[Stored]) -> list[str | None]:
    stored = {file.name for file in files}
    taken = stored & {line.name for line in lines}
    names: list[str | None] = []
    for line in lines:
        name = line.name if line.name in stored else _renormalised(line, files, taken)
        names.append(name)
        if name:
            taken.add(name)
    return names


def _renormalised(line: Stored, files: Sequence[Stored], taken: set[str]) -> str | None:
    wanted = normalize("NFC", line.name)
    alike = [file for file in files if normalize("NFC", file.name) == wanted]
    # A file that has a line already can take another only if that says the same of it.
    free = [file for file in alike if file.name not in taken or file.digest == line.digest]
    free.sort(key=lambda file: (file.name in taken, file.digest != line.digest))
    return free[0].name if free else None
