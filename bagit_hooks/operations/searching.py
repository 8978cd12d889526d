"""Turn a path that a user named into the packages to register, and what was passed over."""

from collections.abc import Iterator

import msgspec

from bagit_hooks.operations.admission import Candidate
from bagit_hooks.operations.folders import check_folder
from bagit_hooks.stores.backends import backend_for, existing_place
from bagit_hooks.stores.reading import expected_sizes
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home

_MOST_NAMED = 10


class Skipped(msgspec.Struct, frozen=True):
    """Something in a searched folder that was not registered, and might be a holding."""

    place: str
    reason: str


def candidates_under(
    home: Home, given: str, as_folder: bool, skipped: list[Skipped] | None
) -> Iterator[Candidate]:
    """The package at a place, or those under it. Raises NotFoundError if there is none."""
    root = existing_place(given)
    backend, closed, passed = backend_for(root), list[Candidate](), list[Skipped]()
    if as_folder:
        check_folder(home, root)
        yield Candidate(root, size=backend.expected_bytes(home, root), is_folder=True)
        return

    def note_closed(folder: str, reason: str) -> None:
        why = f"It could not be listed: {reason}."
        closed.append(Candidate(folder, root=root, why_unlisted=why))

    places = list(
        backend.search(home, root, note_closed, lambda *one: passed.append(Skipped(*one)))
    )
    if not places and not closed:
        raise _no_bag(given, passed)
    for place, size in zip(places, expected_sizes(home, places), strict=True):
        yield Candidate(place, root="" if place == root else root, size=size)
    yield from closed
    if skipped is not None:
        skipped += passed


def _no_bag(given: str, passed: list[Skipped]) -> NotFoundError:
    hint = [
        "A bag is a folder with a bagit.txt, or a 7z, tar or zip archive of one.",
        "For a plain folder, registered or not, add --folder.",
        *(f"Skipped {one.place}: {one.reason}" for one in passed[:_MOST_NAMED]),
    ]
    if rest := len(passed[_MOST_NAMED:]):
        hint.append(f"Skipped {rest:,} more.")
    return NotFoundError(f"No bag was found at or under {given}.", " ".join(hint))
