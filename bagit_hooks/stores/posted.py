"""Which places the holder of the hook token may have registered: those in a configured store."""

import os

from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.backends import as_place, backend_for
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home


def place_in_store(home: Home, given: str) -> str:
    """Spell a place, with links resolved. Raises UsageError unless it lies in one of the stores."""
    is_path = backend_for(given) is backend_for("/")
    if "\0" in given or (is_path and not os.path.isabs(given)):
        raise UsageError("The path is not absolute, or has a NUL in it.", "Give the full path.")
    place = as_place(given)
    roots = [store.path for store in Stores(home).configured if store.path]
    if ".." in place.split("/") or not any(is_under(place, root) for root in roots):
        raise UsageError(
            f"{given} lies in none of the stores, or is a link that leads out of them.",
            "Give a path in one of the [[stores]] of the settings.",
        )
    return place
