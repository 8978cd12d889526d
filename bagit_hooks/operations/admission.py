"""Which package a bag is, whether it may be registered, and with which marks."""

import os
from collections.abc import Iterator

import msgspec

from bagit_hooks.operations.session import Session
from bagit_hooks.packages import keys
from bagit_hooks.packages.compare import ListedFiles, compare
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.matching import version_held
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Mark
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.names import PAYLOAD_PREFIX
from bagit_hooks.reading.orders import ReadFacts, Reading
from bagit_hooks.reading.paths import is_under
from bagit_hooks.reading.results import encode_path
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.presence import Presence
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import UsageError
from icat_plugin.base.text import counted

# A mark must fit in its event's entry, even when each character takes twelve bytes.
_MAX_DETAIL = 600
_MAX_NAMED = 20
_PAYLOAD = encode_path(PAYLOAD_PREFIX)


class Candidate(msgspec.Struct, frozen=True):
    """A place to register. `root` is the folder that was searched for it, if one was."""

    place: str
    id: str = ""
    root: str = ""
    size: int = 0
    # Why a folder that may hold bags could not be searched.
    why_unlisted: str = ""
    # Whether it may become a copy again, if one was withdrawn at this place.
    may_return: bool = True
    # The package's name, where its place does not tell it.
    given_name: str = ""
    # Whether it is to be taken as a plain folder, unless it has a bagit.txt.
    is_folder: bool = False

    @property
    def name(self) -> str:
        """The id that the bag gets from its place, if nothing else names it."""
        return backend_for(self.place).name(self.place, self.root)

    @property
    def folder(self) -> str:
        """The folder that was searched, or else the one that holds the bag."""
        return self.root or os.path.dirname(self.place)


def check_id(package_id: str) -> None:
    """Raise UsageError unless the text can be a package's id."""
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
    session: Session, stores: Stores, candidate: Candidate, reading: Reading
) -> tuple[Package, list[str]]:
    """The package that the candidate is, or is to become, and any warnings about that.

    A given id, a known place and an AIP's UUID outrank content, which outranks the bag's name.
    Raises UsageError if several packages have that content.
    """
    holdings = session.holdings
    package, warnings = _by_id_or_place(holdings, candidate, reading)
    if package and package.is_registered:
        return package, warnings
    alike = session.packages_like(reading)
    same = [one for one in alike if version_held(holdings, one, None, reading)]
    held = [one for one in same if not one.is_withdrawn]
    # Release 0.1 went by name alone, so among equals the name still decides.
    held = [one for one in held if one.id == candidate.name] or held
    if package is None and len(held) == 1:
        return held[0], []
    if package is None and held:
        raise UsageError(
            f"It has the same files as each of these packages: {_ids(held)}.",
            "Say with --id which it is a copy of.",
        )
    if package is None:
        package, warnings = _by_name(holdings, stores, candidate, reading)
    if same and not package.is_registered:
        warnings.append(f"It has the same files as {_ids(same)}, and is now a package of its own.")
    return package, warnings


def _ids(packages: list[Package]) -> str:
    named = (one.id + " (withdrawn)" * one.is_withdrawn for one in packages[:_MAX_NAMED])
    return ", ".join(named) + " and others" * (len(packages) > _MAX_NAMED)


def _by_id_or_place(
    holdings: Holdings, candidate: Candidate, reading: Reading
) -> tuple[Package | None, list[str]]:
    resident = holdings.at_place(candidate.place)
    if candidate.id:
        is_second = resident and resident.id != candidate.id and not resident.is_withdrawn
        warnings = [f"This place is also registered as {resident.id}."] if resident else []
        return holdings.load(candidate.id), warnings if is_second else []
    if resident:
        return resident, []
    if reading.facts.aip_uuid:
        return holdings.load(reading.facts.aip_uuid), []
    return None, []


def _by_name(
    holdings: Holdings, stores: Stores, candidate: Candidate, reading: Reading
) -> tuple[Package, list[str]]:
    label = split_volume(candidate.place)[0]
    store = label or os.path.basename(stores.of(candidate.place, candidate.root).name)
    for name in (candidate.name, f"{store}/{candidate.name}", candidate.place):
        package = holdings.load(name)
        if not package.is_registered or _is_related(holdings, package, candidate, reading):
            break
    if package.id == candidate.name:
        return package, []
    return package, [f"An unrelated bag is called {candidate.name}, so this one is {package.id}."]


def _is_related(
    holdings: Holdings, package: Package, candidate: Candidate, reading: Reading
) -> bool:
    """Whether a bag belongs to the package that has its name.

    A namesake is the same package if it is in the same store or has half of its payload.
    """
    if any(event.place and event.root == candidate.folder for event in package.events):
        return True
    payload, prefix = 0, b"" if package.version.folder else _PAYLOAD

    def recorded_payload() -> Iterator[tuple[bytes, bytes]]:
        nonlocal payload
        for path, value in ListedFiles(package.id, package.version, holdings.entries(package)):
            if path.startswith(prefix):
                payload += 1
                yield path, value

    counts = compare(package.version, recorded_payload(), reading).counts
    if not payload:
        prefix = b"" if reading.facts.is_folder else _PAYLOAD
        return not any(path.startswith(prefix) for path, _, _ in reading.files())
    return 2 * (counts["changed"] + counts["missing"]) <= payload


def place_left(
    presence: Presence, stores: Stores, package: Package, place: str, archive: str
) -> str:
    """The place from which the current version has moved to `place`, or nothing if it has not.

    It is in the same online store, and gone from storage that is mounted. An archive must be the
    same file, or a move would pass off rot. A copy also moves when its volume is given a label.
    """
    label, path = split_volume(place)
    store = stores.of(place)
    for copy in package.copies:
        if copy.archive not in ("", archive):
            continue
        if label and copy.place == path:
            return copy.place
        home = stores.of(copy.place, copy.root)
        is_listed = home in stores.configured or store in stores.configured
        is_same_store = home == store if is_listed else is_under(place, home.path or copy.place)
        if is_same_store and not label and not home.offline and presence.is_gone(copy):
            return copy.place
    return ""


def why_unchecked(facts: ReadFacts) -> list[str]:
    """What kept the package from being read in full, through no fault that it was shown to have."""
    if facts.outcome != "listed":
        return [facts.cause or "It is not there."]
    return list(facts.unreadable.values())


def why_refused(facts: ReadFacts, as_found: bool) -> list[str]:
    """The faults that keep a bag out of the catalog.

    Even as found, each file must have one content that a later audit can compare.
    """
    if not facts.is_complete:
        return list(facts.faults)
    return list(facts.irregular.values() if as_found else facts.faults)


def marks_for(facts: ReadFacts) -> tuple[Mark, ...]:
    """The marks that a bag is registered with. Any faults it has were accepted as found."""
    marks = []
    if facts.faults:
        marks.append(Mark("as-found", _abridged(facts.faults)))
    if facts.disagreements:
        marks.append(Mark("mets", _abridged(facts.disagreements)))
    return tuple(marks)


def describe_differences(verdict: Verdict) -> list[str]:
    """A sentence for each of the first files that differ."""
    named = verdict.differences[:_MAX_NAMED]
    lines = [difference.note or f"{difference.path} is {difference.kind}." for difference in named]
    if rest := sum(verdict.counts.values()) - len(named):
        lines.append(f"And {counted(rest, 'more file')}.")
    return [*lines, verdict.cause] if verdict.cause not in ("", *lines) else lines


def _abridged(sentences: tuple[str, ...]) -> str:
    text = " ".join(sentences[:_MAX_NAMED])
    if len(text) <= _MAX_DETAIL and len(sentences) <= _MAX_NAMED:
        return text
    return f"{text[:_MAX_DETAIL]}... ({len(sentences):,} in all)"
