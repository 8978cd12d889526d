"""What an audit of each object store costs, and whether its answers can be trusted on the way."""

import math
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import urlsplit

from bagit_hooks.audit_log.index import CopyRow
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.reading.archives.formats import has_archive_extension
from bagit_hooks.stores.settings import Store, Stores
from icat_admin.checks import Diagnosis, good, warning
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.network import is_loopback
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration, format_size

_TOPIC = "object stores"
_KEYS_IN_A_PAGE = 1000
_REQUESTS_FOR_AN_ARCHIVE = 4


def check(home: Home) -> Iterator[Diagnosis]:
    """The cost comes from the index of packages, so working it out asks the server nothing."""
    # The check of all stores has already told of wrong settings or a broken audit log.
    with suppress(IcatError, OSError), AuditLog(home) as audit_log:
        held = {store.name: store.copies for store in audit_log.coverage().stores}
        for store in Stores(home).all_with(held):
            if not store.is_object_store:
                continue
            endpoint = urlsplit(store.endpoint)
            if endpoint.scheme == "http" and not is_loopback(endpoint.hostname or ""):
                yield warning(
                    _TOPIC,
                    f"{store.name} is reached over plain HTTP, so others can read or alter that.",
                    "Give it an https:// endpoint.",
                )
            if store.name in held:
                page = audit_log.copies(store=store.name, limit=1 << 62)
                yield _cost(store, [row for row in page.rows if row.result != "withdrawn"])


def _cost(store: Store, copies: list[CopyRow]) -> Diagnosis:
    size = format_size(sum(copy.bytes for copy in copies))
    requests = counted(sum(map(_requests, copies)), "request")
    when = "when you ask" if store.offline else f"every {format_duration(store.interval or 0)}"
    message = f"An audit of {store.name} downloads about {size} in about {requests}, {when}."
    if any(has_archive_extension(copy.place) for copy in copies):
        message += " Archives count at their unpacked size."
    return good(_TOPIC, message)


def _requests(copy: CopyRow) -> int:
    """A prefix is looked at, listed, read object by object, and listed again."""
    if has_archive_extension(copy.place):
        return _REQUESTS_FOR_AN_ARCHIVE
    return 1 + copy.files + 2 * math.ceil(copy.files / _KEYS_IN_A_PAGE)
