"""Which store a place belongs to, and keeping to that store's rate."""

import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from bagit_hooks.audit.settings import load_audit_settings
from bagit_hooks.places.paths import is_path, is_under
from bagit_hooks.places.settings import SERVICE_STORE, Store, load_stores
from icat_plugin.home import Home

# Sleeping in short steps lets a progress callback stop a slow read promptly.
_LONGEST_SLEEP = 0.5


class Stores:
    """The configured stores. Any other folder is a store with the default settings."""

    def __init__(self, home: Home) -> None:
        self.default_interval = load_audit_settings(home).interval
        self.configured = [
            replace(
                store,
                path=store.path and Path(os.path.realpath(store.path)),
                interval=store.interval or self.default_interval,
            )
            for store in load_stores(home)
        ]
        innermost_first = sorted(self.configured, key=lambda store: -len(str(store.path)))
        self._by_folder = {str(store.path): store for store in innermost_first if store.path}
        self._by_name = {store.name: store for store in self.configured}

    def of(self, place: str, root: str = "") -> Store:
        """The store of a place. `root` is the folder that it was registered from."""
        if not is_path(place):
            return self._named(SERVICE_STORE, None)
        for folder, store in self._by_folder.items():
            if is_under(place, folder):
                return store
        root = root or os.path.dirname(place)
        return self._named(root, root)

    def interval_of(self, name: str) -> float:
        store = self._by_name.get(name)
        return (store and store.interval) or self.default_interval

    def _named(self, name: str, folder: str | None) -> Store:
        if name not in self._by_name:
            path = None if folder is None else Path(folder)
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
