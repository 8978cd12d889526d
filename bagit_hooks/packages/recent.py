"""The number of later additions and the newest of them, without walking the catalog each time.

What was found is kept in the home, with the token up to which the catalog was read. An attacker can
rewrite that, so a thorough look takes the total and the newest from the catalog alone.
"""

import heapq
import math
from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from bagit_hooks.packages import keys
from bagit_hooks.packages.additions import Addition, additions, catalog_additions, package_additions
from bagit_hooks.packages.holdings import Holdings
from icat_plugin.base.errors import UsageError
from icat_plugin.base.text import visible
from icat_plugin.concerns import Notes, load_notes, save_notes
from icat_plugin.origin import Origin
from icat_plugin.treappad import Token

_NAME = "additions"
_MOST_KEPT = 200
_LONGEST_TEXT = 2000


class SeenAddition(msgspec.Struct, frozen=True):
    """A later addition, and when it was first seen. A forger chooses the times in the catalog."""

    key: str
    text: str
    seen: float


class RecentAdditions(Notes, frozen=True):
    """How many additions there are, and the newest, as of `token` and `pending` further parts.

    `unsealed` has the keys of those that were counted and belong to no snapshot. After a thorough
    look, `last_recorded` has the texts of the last few in the catalog's own order.
    """

    token: str = ""
    pending: int = 0
    total: int = 0
    newest: tuple[SeenAddition, ...] = ()
    unsealed: frozenset[str] = frozenset()
    last_recorded: tuple[str, ...] = ()


def recent_additions(origin: Origin, now: float, *, is_thorough: bool = False) -> RecentAdditions:
    """Bring the kept additions up to date with the catalog, and return them."""
    before = load_notes(origin.home, _NAME, RecentAdditions)
    read_up_to = _read_up_to(origin, before.token)
    state = (str(origin.token), origin.pending)
    if (before.token, before.pending) == state and not is_thorough:
        return before
    if read_up_to is None:
        before = RecentAdditions()
    is_whole = is_thorough or read_up_to is None
    found = list(additions(origin) if is_whole else _since(origin, read_up_to or 0))
    found = sorted(_without_set_up(found, origin), key=_newest_first)
    kept = {one.key: one for one in before.newest}

    def is_new(one: Addition) -> bool:
        is_later = one.snapshot is None or one.snapshot > (read_up_to or 0)
        return is_later and one.key not in before.unsealed

    def seen(one: Addition) -> SeenAddition:
        dated = min(one.time or 0, now)
        when = now if is_new(one) else max(kept[one.key].seen if one.key in kept else 0, dated)
        return SeenAddition(one.key, visible(one.text)[:_LONGEST_TEXT], when)

    every = {one.key: seen(one) for one in found}
    older = [] if is_whole else [one for one in before.newest if one.key not in every]
    newest = heapq.nlargest(_MOST_KEPT, [*every.values(), *older], key=lambda one: one.seen)
    unsealed = {one.key for one in found if one.snapshot is None}
    if not is_whole:
        unsealed |= before.unsealed - {one.key for one in found}
    after = RecentAdditions(
        *state,
        len(found) if is_whole else before.total + sum(map(is_new, found)),
        # A time that a wrong clock put ahead would keep its notice for too long.
        tuple(replace(one, seen=min(one.seen, now)) for one in newest),
        frozenset(unsealed),
    )
    if after != before:
        save_notes(origin.home, _NAME, after)
    return replace(after, last_recorded=tuple(one.text for one in found[:_MOST_KEPT]))


def _newest_first(addition: Addition) -> tuple[float, float]:
    return -(math.inf if addition.snapshot is None else addition.snapshot), -(addition.time or 0)


def _read_up_to(origin: Origin, kept: str) -> int | None:
    """The snapshot up to which additions were counted, unless this is another history."""
    try:
        token = Token.parse(kept)
    except UsageError:
        return None
    if token.number > origin.token.number:
        origin.refresh()  # Another process may have looked after a seal.
    return token.number if origin.history.extends(token) else None


def _since(origin: Origin, snapshot: int) -> Iterator[Addition]:
    """The catalog's notes, and the additions of each package that changed after the snapshot."""
    yield from catalog_additions(origin)
    holdings = Holdings(origin)
    for package_id in dict.fromkeys(map(keys.package_of, origin.keys_changed_after(snapshot))):
        if package_id is not None and (package := holdings.find(package_id)):
            yield from package_additions(package)


def _without_set_up(found: list[Addition], origin: Origin) -> list[Addition]:
    """The additions, less those that only set the site up.

    The notes of the site's first key and first peers replace nothing, and are no news.
    """
    first = {note.kind: note.key for note in reversed(list(catalog_additions(origin)))}
    return [one for one in found if one.key not in (first.get("key"), first.get("peers"))]
