"""The settings [audit], [copies] and [[stores]]: which store a place is in, and how to read it."""

import re
import threading
import time
from collections.abc import Callable, Iterable
from typing import Annotated

import msgspec
from msgspec.structs import replace

from bagit_hooks.archivematica.records import SERVICE_STORE
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.backends import as_place, backend_for
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.network import is_plain_address
from icat_plugin.base.settings import Section, load_section, load_sections
from icat_plugin.base.times import DAY
from icat_plugin.base.units import Duration, Size

_DEFAULT_INTERVAL = Duration.parse("90 days")


class AuditSettings(Section, frozen=True):
    """The [audit] table. The three `max_` settings are the budget of an audit of what is due."""

    interval: Duration = _DEFAULT_INTERVAL
    """How often each copy is due for an audit."""
    max_packages: Annotated[int, msgspec.Meta(gt=0)] | None = None
    """The most packages that one audit of what is due takes. Default: no limit."""
    max_bytes: Size | None = None
    """The most bytes that such an audit reads. It always takes at least one package. Default: no
    limit."""
    max_time: Duration | None = None
    """How long such an audit goes on starting packages. Default: no limit."""
    spot_checks: Annotated[int, msgspec.Meta(ge=0)] = 3
    """How many copies that are not due the schedule picks at random and audits each day."""

    def __post_init__(self) -> None:
        if 0 in (self.interval, self.max_bytes, self.max_time):
            raise ValueError("interval, max_bytes and max_time must be more than zero")


def load_audit_settings(home: Home) -> AuditSettings:
    """Read [audit] from the settings file and the environment."""
    return load_section(home, "audit", AuditSettings)


class CopySettings(Section, frozen=True):
    """The [copies] table: how many good copies each package should have."""

    minimum: Annotated[int, msgspec.Meta(gt=0, le=1000)] = 1
    """How many good copies each package should have."""


def minimum_copies(home: Home) -> int:
    """Read `copies.minimum` from the settings file and the environment."""
    return load_section(home, "copies", CopySettings).minimum


_CLOCK = r"\s*(\d{1,2})(?::(\d\d))?\s*"
_WINDOW = re.compile(f"{_CLOCK}(?:-|\N{EN DASH}|to){_CLOCK}")
_DEFAULT_SETTLE = Duration(60)
_DEFAULT_TIMEOUT = Duration(600)


class Store(Section, frozen=True):
    """One of the [[stores]]: a folder or other place that holds packages, and when to read it."""

    name: str = ""
    """What commands and reports call the store. The name `archivematica`, with no path, stands for
    all that ICAT reads through the Storage Service. Default: the path."""
    path: str | None = None
    """The store's folder, or `s3://bucket/prefix`. A copy belongs to the innermost store that holds
    it."""
    interval: Duration | None = None
    """How often each copy here is due for an audit. Default: `audit.interval`."""
    hours: str = ""
    """When an audit of what is due, or a bulk registration, may start a package: `22:00-06:00`, in
    local time. Commas separate several spans. Default: always."""
    rate: Size | None = None
    """The most bytes a second that each audit or bulk registration reads. Default: no limit."""
    watch: bool = False
    """Whether `icat serve` registers each new package that appears here."""
    settle: Duration = _DEFAULT_SETTLE
    """How long a new package in a watched store must stay unchanged before ICAT registers it."""
    folders: bool = False
    """Whether each folder directly under the store is a package, even if it is no bag."""
    ignore: tuple[str, ...] = ()
    """Patterns of names that are no part of a plain folder's package, such as `Thumbs.db`."""
    repair: bool = False
    """Whether `icat repair` may write here."""
    offline: bool = False
    """Whether the store is tape or shelved disks, which ICAT audits only when someone asks."""
    parallel: Annotated[int, msgspec.Meta(ge=1, le=1024)] = 64
    """The most reads that run at once. ICAT chooses a number up to this."""
    timeout: Duration = _DEFAULT_TIMEOUT
    """How long a read may make no progress before ICAT gives it up."""
    endpoint: str = ""
    """The address of the S3 server. Default: Amazon."""
    profile: str = ""
    """The AWS profile that has the credentials for S3. Default: the usual AWS credentials."""

    def __post_init__(self) -> None:
        if self.path is None and self.name != SERVICE_STORE:
            raise ValueError(f'a store needs a path, unless its name is "{SERVICE_STORE}"')
        if 0 in (self.interval, self.rate, self.timeout):
            raise ValueError("interval, rate and timeout must be more than zero")
        if self.offline and self.watch:
            raise ValueError("an offline store cannot be watched")
        if (self.endpoint or self.profile) and not self.is_object_store:
            raise ValueError("endpoint and profile are only for a path like s3://bucket/prefix")
        if self.endpoint and not is_plain_address(self.endpoint):
            raise ValueError("endpoint must look like https://s3.example.org, with no password")
        _windows(self.hours)

    @property
    def is_object_store(self) -> bool:
        """Whether it is reached by S3."""
        return (self.path or "").startswith("s3:")

    def seconds_until_open(self, now: float) -> float:
        """How long until the store may be read: zero during its hours."""
        local = time.localtime(now)
        second = local.tm_hour * 3600 + local.tm_min * 60 + local.tm_sec
        waits = [
            0 if (second - start) % DAY < length else (start - second) % DAY
            for start, length in _windows(self.hours)
        ]
        return min(waits, default=0)


def load_stores(home: Home) -> list[Store]:
    """The configured stores, each with a name of its own."""
    stores = [_completed(home, store) for store in load_sections(home, "stores", Store)]
    for field in ("name", "path"):
        values = [getattr(store, field) for store in stores]
        for value in values:
            if values.count(value) > 1:
                raise UsageError(
                    f"Two of the [[stores]] in {home.settings_file} have the {field} {value}.",
                    "Change or remove one.",
                )
    return stores


def _completed(home: Home, store: Store) -> Store:
    if store.path is None:
        return store
    path = backend_for(store.path).spell_setting(store.path, home.settings_file.parent)
    return replace(store, name=store.name or path, path=path)


def _windows(hours: str) -> list[tuple[int, int]]:
    """The start and length in seconds of each span in "22:00-06:00, 12-13"."""
    windows = []
    for span in filter(str.strip, hours.split(",")):
        match = _WINDOW.fullmatch(span)
        numbers = [int(number or 0) for number in match.groups()] if match else [0, 60, 0, 60]
        start, end = (numbers[at] * 3600 + numbers[at + 1] * 60 for at in (0, 2))
        if max(start, end) > DAY or max(numbers[1::2]) > 59:
            raise ValueError(f'hours must look like "22:00-06:00", not {hours!r}')
        windows.append((start, (end - start) % DAY or DAY))
    return windows


# Sleeping in short steps lets a progress callback stop a slow read promptly.
_LONGEST_SLEEP = 0.5
_MOST_NAMED = 20


class Stores:
    """The configured stores. Any other folder is a store with the default settings."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.default_interval = load_audit_settings(home).interval
        self.configured = [
            replace(
                store,
                path=store.path and backend_for(store.path).spell_store(store.path),
                interval=store.interval or self.default_interval,
                # A tape would wind to and fro between two files.
                parallel=1 if store.offline else store.parallel,
            )
            for store in load_stores(home)
        ]
        innermost_first = sorted(self.configured, key=lambda store: -len(str(store.path)))
        self._by_folder = {str(store.path): store for store in innermost_first if store.path}
        self._by_name = {store.name: store for store in self.configured}
        self._lanes = dict(self._by_name)

    @property
    def folder_stores(self) -> set[str]:
        """The paths of the stores in which each folder is a package, bag or not."""
        return {store.path for store in self.configured if store.path and store.folders}

    def of(self, place: str, root: str = "") -> Store:
        """The store of a place. `root` is the folder that it was registered from."""
        path = split_volume(place)[1]
        for folder, store in self._by_folder.items():
            if is_under(path, folder):
                return store
        return self._named(*backend_for(place).default_store(place, root))

    def all_with(self, names: Iterable[str]) -> list[Store]:
        """The configured stores, and the others of these names, which are named by their paths."""
        known = {store.name: store for store in self.configured}
        for name in names:
            known.setdefault(name, self._named(name, None if name == SERVICE_STORE else name))
        return list(known.values())

    def lane_of(self, store: Store) -> Store:
        """The store whose lane it is read in: itself, if it is configured.

        Other folders share a lane with all on the same medium, as there may be thousands of them.
        """
        if store.name not in self._lanes:
            medium = store.path and backend_for(store.path).medium(store.path)
            self._lanes[store.name] = Store(medium, medium) if medium else store
        return self._lanes[store.name]

    def find(self, given: str, folders: Iterable[str] = ()) -> Store:
        """The store that a user means by a name or a path. Raises NotFoundError if there is none.

        A store that is not configured is known once `of` has been asked about a place in it,
        or if it is one of `folders`.
        """
        for folder in folders:
            self._named(folder, None if folder == SERVICE_STORE else folder)
        if store := self._by_name.get(given):
            return store
        path = as_place(given) if given else None
        if store := next(
            (one for one in self._by_name.values() if path and one.path == path), None
        ):
            return store
        names = ", ".join(sorted(self._by_name)[:_MOST_NAMED]) or "none"
        raise NotFoundError(f"There is no store {given}.", f"The stores are: {names}.")

    def is_offline(self, place: str, root: str = "") -> bool:
        """Whether a place is read only when somebody asks: it is on tape, or on a shelf."""
        return bool(split_volume(place)[0]) or self.of(place, root).offline

    def interval_of(self, name: str) -> float:
        """The seconds between audits of a copy in the store of this name."""
        store = self._by_name.get(name)
        return (store and store.interval) or self.default_interval

    def _named(self, name: str, path: str | None) -> Store:
        if name not in self._by_name:
            self._by_name[name] = Store(name, path, self.default_interval)
        return self._by_name[name]


class Throttle:
    """Holds all the threads that read from a store to its rate, together."""

    def __init__(
        self,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._clock = clock
        self._sleep = sleep
        self._lock = threading.Lock()
        self._paid_until: dict[str, float] = {}

    def pay(self, store: Store, size: int, while_waiting: Callable[[], None]) -> None:
        """Wait until `size` more bytes are within the rate."""
        if not store.rate:
            return
        cost = size / store.rate
        with self._lock:
            # The bytes are read already, and the time that took counts towards their cost.
            start = max(self._paid_until.get(store.name, self._clock()), self._clock() - cost)
            until = self._paid_until[store.name] = start + cost
        while (wait := until - self._clock()) > 0:
            self._sleep(min(wait, _LONGEST_SLEEP))
            while_waiting()
