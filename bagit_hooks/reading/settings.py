"""The settings `[limits]` and `[reading]`."""

import os
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta

from icat_plugin.home import Home
from icat_plugin.settings import Section, load_section
from icat_plugin.units import Size

_MOST_WORKERS_BY_DEFAULT = 8
# A path must fit in a catalog key, together with its package's id.
_LONGEST_PATH = 12_288

_Positive = Annotated[int, Meta(ge=1)]


class Limits(Section, frozen=True):
    files: _Positive = 20_000_000
    path_length: Annotated[int, Meta(ge=1, le=_LONGEST_PATH)] = 4096
    manifest_line: Size = Size.parse("1 MiB")
    tag_file_size: Size = Size.parse("8 GiB")
    # An archive may unpack to `expansion` times its size, or to `unpacked_size` if that is more.
    expansion: _Positive = 1000
    unpacked_size: Size = Size.parse("32 GiB")


class ReadingSettings(Section, frozen=True):
    workers: Annotated[int, Meta(ge=0, le=256)] = 0
    use_7z: bool = True


@dataclass(frozen=True)
class ReadingConfig:
    limits: Limits = field(default_factory=Limits)
    reading: ReadingSettings = field(default_factory=ReadingSettings)

    @classmethod
    def load(cls, home: Home) -> "ReadingConfig":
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
