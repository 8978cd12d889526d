"""A kind of store that the product does not have: tar files in a dictionary, at mem://..."""

from contextlib import contextmanager

from bagit_hooks.reading.orders import Fetched
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.backends import Backend
from icat_plugin.base.errors import InconclusiveError, NotFoundError


class MemoryBackend(Backend):
    def __init__(self):
        self.objects = {}
        self.is_away = False

    def find(self, home, root, on_unlisted):
        return sorted(place for place in self._reach() if is_under(place, root))

    def is_read_apart(self, home):
        return False

    @contextmanager
    def fetch(self, home, place, on_bytes):
        if place not in self._reach():
            raise NotFoundError("There is no such object.")
        yield Fetched([self.objects[place]])

    def _reach(self):
        if self.is_away:
            raise InconclusiveError("The memory is away.")
        return self.objects


BACKEND = MemoryBackend()
