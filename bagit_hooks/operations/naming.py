"""Find the bags that a user names, and work out which package each one is."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from bagit_hooks import reading as bags
from bagit_hooks.packages import keys
from bagit_hooks.packages.compare import ListedFiles, compare
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.reading.results import encode_path
from bagit_hooks.stores.orders import Reading
from bagit_hooks.stores.paths import existing_place, is_path
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home

_PAYLOAD = b"data/"


class Candidate(msgspec.Struct, frozen=True):
    """A place to register. `root` is the folder that was searched for it, if one was."""

    place: str
    id: str = ""
    root: str = ""
    size: int = 0
    # Why a folder that may hold bags could not be searched.
    problem: str = ""

    @property
    def name(self) -> str:
        if not is_path(self.place):
            return self.place
        folder, name = os.path.dirname(self.place), bags.bag_name(Path(self.place))
        return os.path.relpath(os.path.join(folder, name), self.root) if self.root else name

    @property
    def folder(self) -> str:
        return self.root or os.path.dirname(self.place)


def find_candidates(
    home: Home, paths: Iterable["str | os.PathLike[str]"], package_id: str | None = None
) -> list[Candidate]:
    """Each bag, and every bag under each folder. Nothing is read until all the paths are good."""
    found = {candidate.place: candidate for path in paths for candidate in _under(os.fspath(path))}
    if package_id is None:
        return list(found.values())
    check_id(package_id)
    if len(found) > 1:
        raise UsageError(
            f"An id names one package, but {len(found):,} bags were found.",
            "Register them one at a time, or leave the id out.",
        )
    return [msgspec.structs.replace(candidate, id=package_id) for candidate in found.values()]


def check_id(package_id: str) -> None:
    try:
        size = len(encode_path(package_id))
    except UnicodeEncodeError:
        raise UsageError("The id is not valid text.", "Choose another.") from None
    if not package_id.strip() or size > keys.MAX_ID_BYTES:
        raise UsageError(
            f"An id must not be blank, or longer than {keys.MAX_ID_BYTES:,} bytes.",
            "Give another with --id.",
        )


def identify(
    holdings: Holdings, stores: Stores, candidate: Candidate, reading: Reading
) -> tuple[Package, list[str]]:
    """The package that the candidate is, or is to become, and any warning about its name."""
    resident = holdings.at_place(candidate.place)
    if candidate.id:
        is_second = resident and resident.id != candidate.id and not resident.is_withdrawn
        warnings = [f"This place is also registered as {resident.id}."] if resident else []
        return holdings.load(candidate.id), warnings if is_second else []
    if resident:
        return resident, []
    if reading.facts.aip_uuid:
        return holdings.load(reading.facts.aip_uuid), []
    store = os.path.basename(stores.of(candidate.place, candidate.root).name)
    for name in (candidate.name, f"{store}/{candidate.name}", candidate.place):
        package = holdings.load(name)
        if not package.is_registered or _is_related(holdings, package, candidate, reading):
            break
    if package.id == candidate.name:
        return package, []
    return package, [f"An unrelated bag is called {candidate.name}, so this one is {package.id}."]


def _under(given: str) -> Iterator[Candidate]:
    root = existing_place(given)
    if not is_path(root):
        yield Candidate(root)
        return
    closed: list[Candidate] = []

    def note_closed(folder: Path, reason: str) -> None:
        closed.append(
            Candidate(str(folder), root=root, problem=f"It could not be listed: {reason}.")
        )

    places = [str(path) for path in bags.find_bags(Path(root), on_unreadable=note_closed)]
    if not places and not closed:
        raise NotFoundError(
            f"No bag was found at or under {given}.",
            "A bag is a folder with a bagit.txt, or a 7z, tar or zip archive of one.",
        )
    for place in places:
        size = bags.expected_bytes(Path(place))
        yield Candidate(place, root="" if place == root else root, size=size)
    yield from closed


def _is_related(
    holdings: Holdings, package: Package, candidate: Candidate, reading: Reading
) -> bool:
    """A namesake is the same package if it is in the same store or has half of its payload."""
    if any(event.place and event.root == candidate.folder for event in package.events):
        return True
    payload = 0

    def recorded_payload() -> Iterator[tuple[bytes, bytes]]:
        nonlocal payload
        for path, value in ListedFiles(package.id, package.version, holdings.entries(package)):
            if path.startswith(_PAYLOAD):
                payload += 1
                yield path, value

    counts = compare(package.version, recorded_payload(), reading).counts
    if not payload:
        return not any(path.startswith(_PAYLOAD) for path, _, _ in reading.files())
    return 2 * (counts["changed"] + counts["missing"]) <= payload
