"""Whether each store is mounted and readable, and can be audited within its interval."""

from collections.abc import Iterator
from contextlib import suppress

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.stores.looking import look_at_all
from bagit_hooks.stores.settings import Store, Stores
from icat_admin.checks import Diagnosis, good, problem, warning
from icat_plugin.base.errors import IcatError, InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration, format_size
from icat_plugin.origin import Origin

_MINUTES_A_DAY = 1440
_LOOK_SECONDS = 10


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether each store that is configured or holds copies can be reached."""
    stores = Stores(home)
    with AuditLog(home) as audit_log:
        # The stores can be checked even if there is no sound catalog.
        with suppress(IcatError), Origin.open(home) as origin:
            audit_log.ensure_indexed(origin)
        held = {store.name: store for store in audit_log.coverage().stores}
    copies = {name: coverage.copies for name, coverage in held.items()}
    looks = look_at_all(stores, copies, _LOOK_SECONDS)
    for store in stores.all_with(held):
        if concern := looks.get(store.name):
            yield problem("stores", InconclusiveError(concern.detail, concern.hint))
        elif store.name in looks:
            packages = counted(copies.get(store.name, 0), "package")
            yield good("stores", f"{store.name} can be read, with {packages} registered.")
        if store.name in held:
            yield from _pace(store, held[store.name].bytes)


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
