"""What a caller wants from a read, and the settings and limits that hold during it."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta

from bagit_hooks.reading.digests import with_sha256
from bagit_hooks.reading.names import manifest_algorithm
from bagit_hooks.reading.results import BagReading, BagRemark, Progress, encode_path
from icat_plugin.base.home import Home
from icat_plugin.base.settings import Section, load_section
from icat_plugin.base.units import Size, format_size

_MOST_WORKERS_BY_DEFAULT = 8
# A path must fit in a catalog key, together with its package's id.
_LONGEST_PATH = 12_288
_Positive = Annotated[int, Meta(ge=1)]
_SHOWN_OF_A_LONG_PATH = 100
_MOST_BYTES_IN_A_CHARACTER = 4


class Limits(Section, frozen=True):
    """The `[limits]` settings: how large a bag and its parts may be."""

    files: _Positive = 20_000_000
    """The most files in a bag, and also the most folders."""
    path_length: Annotated[int, Meta(ge=1, le=_LONGEST_PATH)] = 4096
    """The most bytes in a path. In an archive, the folder that holds the bag counts too. The
    setting cannot exceed 12,288."""
    manifest_line: Size = Size.parse("1 MiB")
    """The most characters in one line of a manifest, `fetch.txt` or `bag-info.txt`."""
    tag_file_size: Size = Size.parse("8 GiB")
    """The largest manifest, `fetch.txt` or `bag-info.txt`."""
    expansion: _Positive = 1000
    """An archive may unpack to this many times its own size."""
    unpacked_size: Size = Size.parse("32 GiB")
    """Any archive may unpack to this size, whatever `expansion` says."""


class ReadingSettings(Section, frozen=True):
    """The `[reading]` settings: how many workers hash, and whether to use the 7z program."""

    workers: Annotated[int, Meta(ge=0, le=256)] = 0
    """How many files of a folder are read at once. 0 means one for each core, up to 8. Try 1 for a
    single spinning disk, and more for network storage."""
    use_7z: bool = True
    """Whether to use the `7z` program, if it is installed."""


@dataclass(frozen=True)
class ReadingConfig:
    """All the settings that bear on reading a bag.

    `calls` is how many to keep under way on a slow store, and zero on a fast one.
    """

    limits: Limits = field(default_factory=Limits)
    reading: ReadingSettings = field(default_factory=ReadingSettings)
    calls: int = 0

    @classmethod
    def load(cls, home: Home) -> "ReadingConfig":
        """Read `[limits]` and `[reading]` from a home's settings."""
        limits = load_section(home, "limits", Limits)
        return cls(limits, load_section(home, "reading", ReadingSettings))

    @property
    def workers(self) -> int:
        """How many files are hashed at once."""
        return self.reading.workers or min(_usable_cores(), _MOST_WORKERS_BY_DEFAULT)


DEFAULTS = ReadingConfig()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class ReadRequest:
    """What a caller wants from one read of a bag."""

    validate: bool
    algorithms: tuple[str, ...]
    progress: Progress
    keep: re.Pattern[str] | None
    config: ReadingConfig

    def algorithms_for(self, tag_names: Iterable[str]) -> tuple[str, ...]:
        """What to compute for a bag that has these files in its base directory."""
        if not self.validate:
            return self.algorithms
        return with_sha256([*self.algorithms, *filter(None, map(manifest_algorithm, tag_names))])


class LimitError(Exception):
    """A bag has passed one of the `[limits]`, which ends its read."""

    def __init__(self, what: str, setting: str) -> None:
        super().__init__(f"{what}; if that is as it should be, raise the setting limits.{setting}")

    def record(self, reading: BagReading, request: ReadRequest) -> None:
        """Note the limit in the read's result.

        A limit refuses a new bag, but says nothing against one that is being audited.
        """
        reading.is_complete = False
        remarks = reading.faults if request.validate else reading.unreadable
        remarks.append(BagRemark("", str(self)))


class LimitCounter:
    """Counts what a bag holds against the limits."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._surely_short = limits.path_length // _MOST_BYTES_IN_A_CHARACTER
        self._folders = 0
        self.files = 0

    def count(self, path: str, is_folder: bool) -> None:
        """Count one more file or folder, and raise LimitError if that passes a limit."""
        if is_folder:
            self._folders += 1
        else:
            self.files += 1
        limits = self._limits
        if self.files > limits.files or self._folders > limits.files:
            kind = "folders" if is_folder else "files"
            raise LimitError(f"The bag holds more than {limits.files:,} {kind}", "files")
        if len(path) > self._surely_short and len(encode_path(path)) > limits.path_length:
            raise overlong_path(path, limits)


def overlong_path(path: str, limits: Limits) -> LimitError:
    """The error for a path that passes `limits.path_length`."""
    start = path[:_SHOWN_OF_A_LONG_PATH]
    what = f"The path that starts {start} is longer than {limits.path_length:,} bytes"
    return LimitError(what, "path_length")


def oversized_tag_file(path: str, limits: Limits) -> LimitError:
    """The error for a tag file that passes `limits.tag_file_size`."""
    what = f"The tag file {path} is larger than {format_size(limits.tag_file_size)}"
    return LimitError(what, "tag_file_size")
