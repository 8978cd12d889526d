"""The [[stores]] tables: where packages lie, and when and how fast they may be read."""

import re
import time
from pathlib import Path

from msgspec.structs import replace

from icat_plugin.errors import UsageError
from icat_plugin.home import Home
from icat_plugin.settings import Section, load_sections
from icat_plugin.units import Duration, Size

SERVICE_STORE = "archivematica"
_DAY = 86400
_CLOCK = r"\s*(\d{1,2})(?::(\d\d))?\s*"
_WINDOW = re.compile(f"{_CLOCK}(?:-|\N{EN DASH}|to){_CLOCK}")
_DEFAULT_SETTLE = Duration(60)


class Store(Section, frozen=True):
    """`interval` falls back on the one in [audit]; `hours` are in local time."""

    name: str = ""
    path: Path | None = None
    interval: Duration | None = None
    hours: str = ""
    rate: Size | None = None
    watch: bool = False
    settle: Duration = _DEFAULT_SETTLE

    def __post_init__(self) -> None:
        if self.path is None and self.name != SERVICE_STORE:
            raise ValueError(f'a store needs a path, unless its name is "{SERVICE_STORE}"')
        if 0 in (self.interval, self.rate):
            raise ValueError("interval and rate must be more than zero")
        _windows(self.hours)

    def seconds_until_open(self, now: float) -> float:
        """Zero during the store's hours."""
        local = time.localtime(now)
        second = local.tm_hour * 3600 + local.tm_min * 60 + local.tm_sec
        waits = [
            0 if (second - start) % _DAY < length else (start - second) % _DAY
            for start, length in _windows(self.hours)
        ]
        return min(waits, default=0)


def load_stores(home: Home) -> list[Store]:
    """The configured stores, each with a name of its own."""
    stores = [
        store if store.name else replace(store, name=str(store.path))
        for store in load_sections(home, "stores", Store)
    ]
    for field in ("name", "path"):
        values = [getattr(store, field) for store in stores]
        for value in values:
            if values.count(value) > 1:
                raise UsageError(
                    f"Two of the [[stores]] in {home.settings_file} have the {field} {value}.",
                    "Change or remove one.",
                )
    return stores


def _windows(hours: str) -> list[tuple[int, int]]:
    """The start and length in seconds of each span in "22:00-06:00, 12-13"."""
    windows = []
    for span in filter(str.strip, hours.split(",")):
        match = _WINDOW.fullmatch(span)
        numbers = [int(number or 0) for number in match.groups()] if match else [0, 60, 0, 60]
        start, end = (numbers[at] * 3600 + numbers[at + 1] * 60 for at in (0, 2))
        if max(start, end) > _DAY or max(numbers[1::2]) > 59:
            raise ValueError(f'hours must look like "22:00-06:00", not {hours!r}')
        windows.append((start, (end - start) % _DAY or _DAY))
    return windows
