"""Which of a package's copies are good, and how many of those count towards the policy. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple


class CopyState(NamedTuple):
    """What is known of one copy.

    `result` is its latest audit's, or "never", and `checked` is when that was. `holds` is the
    version last read there, or 0. `shares_with` is another copy that lies in the same bytes.
    """

    place: str
    result: str
    checked: float
    holds: int
    shares_with: str


def good_copies(states: Sequence[CopyState], version: int) -> list[list[str]]:
    """The places of the good copies, in groups that share storage. Each group counts as one.

    A copy is good while it holds the current version and its latest audit passed. Registering it
    counts as the first audit. Damage that is found later in its group may be its damage too.
    """
    good = {one.place for one in states if one.result in ("ok", "never") and one.holds == version}
    if not any(one.shares_with for one in states):
        return [[one.place] for one in states if one.place in good]
    groups = {state.place: [state] for state in states}
    for state in states:
        own, other = groups[state.place], groups.get(state.shares_with)
        if other is not None and other is not own:
            own += other
            groups.update((one.place, own) for one in other)
    found = []
    for group in {id(group): group for group in groups.values()}.values():
        harmed = max((one.checked for one in group if one.result == "damaged"), default=0)
        if places := [one.place for one in group if one.place in good and one.checked >= harmed]:
            found.append(places)
    return found
