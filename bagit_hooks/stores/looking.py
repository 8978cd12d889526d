"""Look whether stores are there, with a deadline, and keep a concern for each that is not."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from bagit_hooks.reading.orders import OnBytes
from bagit_hooks.stores.apart import ReaderLostError, ask_apart
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.settings import Store, Stores
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted, visible
from icat_plugin.base.units import format_duration
from icat_plugin.concerns import Concern, end_concern, keep_only, kept_concerns

T = TypeVar("T")

ABSENT, HANGS, AUDITS_STALLED = "store_absent", "store_hangs", "audits_stalled"
# Long enough for a sleeping disk to wake. Listing one folder needs no more.
LOOK_SECONDS = 30.0
# However long a store has seemed to hang, it is audited for this long in each period.
_TRIAL_SECONDS, _TRIAL_PERIOD = 3600, 6 * 3600
_HINT = "Check the mount, the permissions, and its path under [[stores]]."
_LANES_AT_ONCE = 16


def ask_store(
    home: Home,
    store: Store,
    question: Callable[[OnBytes], Iterable[T]],
    longest: float = float("inf"),
    while_waiting: Callable[[], object] = lambda: None,
) -> Iterator[T]:
    """`ask_apart`, within the store's timeout, or within `longest` if that is shorter."""
    in_thread = not backend_for(store.path or "").is_read_apart(home)
    seconds = min(store.timeout, longest)
    topic = store.name, getattr(question, "func", question)
    return ask_apart(question, seconds, topic, in_thread=in_thread, while_waiting=while_waiting)


def look_at_all(
    stores: Stores, copies: Mapping[str, int], seconds: float
) -> dict[str, Concern | None]:
    """For each store's name, why it is out of reach, or None. What is found is kept.

    `copies` is how many each store should hold, and `seconds` how long it may take to answer. All
    lanes are looked at at once.
    """
    from concurrent.futures import ThreadPoolExecutor

    lanes: dict[str, list[Store]] = {}
    for store in stores.all_with(copies):
        # An offline store is meant to be away.
        if store.path and not store.offline:
            lanes.setdefault(stores.lane_of(store).name, []).append(store)
    look = partial(_look_at_lane, stores.home, copies, seconds)
    with ThreadPoolExecutor(_LANES_AT_ONCE) as threads:
        looks = (threads.map if len(lanes) > 1 else map)(look, lanes.values())
        found = dict(pair for pairs in looks for pair in pairs)
    # A store that now fails in the other way has still been out of reach all along.
    kept = [one for code in (ABSENT, HANGS) for one in kept_concerns(stores.home, code)]
    since = {one.subject: one.since for one in kept}
    failing = [replace(one, since=since.get(one.subject)) for one in found.values() if one]
    for code in (ABSENT, HANGS):
        keep_only(stores.home, code, [one for one in failing if one.code == code])
    return found


def known_gone(home: Home, places: Iterable[str]) -> list[str]:
    """The places that hold nothing, not even a link. A store that hangs has none of them."""
    stores, lanes = Stores(home), dict[str, tuple[Store, list[str]]]()
    for place in places:
        lane = stores.lane_of(stores.of(place))
        lanes.setdefault(lane.name, (lane, []))[1].append(place)
    gone: list[str] = []
    for lane, own in lanes.values():
        with suppress(ReaderLostError):
            gone += ask_store(home, lane, partial(_gone, home, own), LOOK_SECONDS)
    return gone


def note_working(home: Home, store: str) -> None:
    """End the concerns about a store in which an audit has just found a copy intact."""
    for code in (ABSENT, HANGS, AUDITS_STALLED):
        end_concern(home, code, store)


def hanging_lanes(home: Home, stores: Stores, now: float) -> set[str]:
    """The lanes that back off, since a store in them did not answer when it was last looked at.

    Whoever can write in the home can say so, and the looks may have stopped. So it holds only for
    part of the time.
    """
    lanes: set[str] = set()
    for concern in kept_concerns(home, HANGS):
        age = now - (concern.since or 0)
        if age >= 0 and age % _TRIAL_PERIOD < _TRIAL_PERIOD - _TRIAL_SECONDS:
            known = stores.all_with([concern.subject])
            named = [one for one in known if visible(one.name) == concern.subject]
            lanes.update(stores.lane_of(store).name for store in named)
    return lanes


def _look_at_lane(
    home: Home, copies: Mapping[str, int], seconds: float, stores: list[Store]
) -> list[tuple[str, Concern | None]]:
    roots = [(store.path or "", copies.get(store.name, 0)) for store in stores]
    found: list[Concern | None] = []
    try:
        for why in ask_store(home, stores[0], partial(_why_absent, home, roots), seconds):
            found.append(_concern(ABSENT, stores[len(found)], "is absent", *why) if why else None)
    except ReaderLostError:
        waited = format_duration(min(seconds, stores[0].timeout))
        for store in stores[len(found) :]:
            why = f"Listing {store.path} made no progress for {waited}.", _HINT
            found.append(_concern(HANGS, store, "does not answer", *why))
    return [(store.name, concern) for store, concern in zip(stores, found, strict=True)]


def _why_absent(
    home: Home, roots: list[tuple[str, int]], on_bytes: OnBytes
) -> Iterator[tuple[str, str] | None]:
    for root, copies in roots:
        on_bytes(0)
        try:
            is_bare = backend_for(root).is_empty(home, root) and copies
        except IcatError as error:
            yield error.message, error.hint or _HINT
        except OSError as error:
            yield f"The store at {root} cannot be read: {error.strerror}.", _HINT
        else:
            held = counted(copies, "package")
            yield (
                (f"The store at {root} is empty, but should hold {held}.", _HINT)
                if is_bare
                else None
            )


def _gone(home: Home, places: list[str], on_bytes: OnBytes) -> Iterator[str]:
    for place in places:
        on_bytes(0)
        if backend_for(place).is_present(home, place, or_link=True) is False:
            yield place


def _concern(code: str, store: Store, what: str, detail: str, hint: str) -> Concern:
    title = f"The store {store.name} {what}"
    return Concern(code, "warning", title, detail, hint, store.name, patience="store")
