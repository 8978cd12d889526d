"""Which package a bag is, whether it may be registered, and with which marks."""

import os
from collections.abc import Iterator

import msgspec

from bagit_hooks.packages import keys
from bagit_hooks.packages.compare import ListedFiles, compare
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Mark
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.reading.orders import ReadFacts, Reading
from bagit_hooks.reading.results import encode_path
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import UsageError
from icat_plugin.base.text import counted

# A mark must fit in its event's entry, even when each character takes twelve bytes.
_MAX_DETAIL = 600
_MAX_NAMED = 20
_PAYLOAD = b"data/"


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
