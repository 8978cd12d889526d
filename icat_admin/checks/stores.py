"""Whether each store is mounted and readable, and can be audited within its interval."""

from collections.abc import Iterator
from contextlib import suppress

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.settings import Store, Stores
from icat_admin.checks import Diagnosis, good, problem, warning
from icat_plugin.base.errors import IcatError, InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration, format_size
from icat_plugin.origin import Origin

_MINUTES_A_DAY = 1440


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether each store that is configured or holds copies can be reached."""
    stores = Stores(home)
    with AuditLog(home) as audit_log:
        # The stores can be checked even if there is no sound catalog.
        with suppress(IcatError), Origin.open(home) as origin:
            audit_log.ensure_indexed(origin)
        held = {store.name: store for store in audit_log.coverage().stores}
    configured = {store.name: store for store in stores.configured}
    # A folder that packages were registered from is a store too, and is named by its path.
    others = [stores.of(name, name) for name in held.keys() - configured.keys() if name[:1] == "/"]
    for store in [*configured.values(), *others]:
        coverage = held.get(store.name)
        if store.path and not store.offline:
            yield _reach(home, store, coverage.copies if coverage else 0)
        if coverage:
            yield from _pace(store, coverage.bytes)


def _reach(home: Home, store: Store, copies: int) -> Diagnosis:
    hint = "Check the mount, the permissions, and its path under [[stores]]."
    root = store.path or ""
    try:
        is_empty = backend_for(root).is_empty(home, root)
    except IcatError as error:
        return problem("stores", error)
    except OSError as error:
        message = f"The store at {store.path} cannot be read: {error.strerror}."
        return problem("stores", InconclusiveError(message, hint))
    if is_empty and copies:
        message = (
            f"The store at {store.path} is empty, but should hold {counted(copies, 'package')}."
        )
        return problem("stores", InconclusiveError(message, hint))
    return good(
        "stores", f"{store.name} can be read, with {counted(copies, 'package')} registered."
    )


def _pace(store: Store, size: int) -> Iterator[Diagnosis]:
    if not store.rate or not store.interval:
        return
    open_minutes = sum(not store.seconds_until_open(60 * at) for at in range(_MINUTES_A_DAY))
    needed = size / store.rate * _MINUTES_A_DAY / max(open_minutes, 1)
    if needed > store.interval:
        yield warning(
            "stores",
            f"Reading the {format_size(size)} in {store.name} takes {format_duration(needed)}, "
            f"but its interval is {format_duration(store.interval)}.",
            "Raise its rate, widen its hours or lengthen its interval.",
        )
