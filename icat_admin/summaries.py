"""Put the results of work on packages into words for an archivist, and into JSON."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import msgspec

from bagit_hooks.packages.verdict import RESULT_WORDS
from icat_admin.output import Outcome
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_date

if TYPE_CHECKING:
    from bagit_hooks.operations.amending import Amendment
    from bagit_hooks.operations.register import Registered, Registration
    from bagit_hooks.operations.session import SealResult
    from bagit_hooks.packages.verdict import Verdict
    from icat_plugin.peers.witnessing.outcomes import HeldInBucket

# --json has the rest.
_MAX_LINES = 50
_LOUD = ("damaged", "missing", "review", "refused", "unchecked")


def headline(result: str, package_id: str, place: str = "") -> str:
    """A package's first line: the result, in capitals if it needs attention, then the id."""
    word = RESULT_WORDS.get(result, result)
    shown = word.upper() if result in _LOUD else word
    return f"{shown:<10} {package_id}" + (f"  ({place})" if place else "")


def tally(totals: Mapping[str, int]) -> str:
    """Counts of results in words, as in "7 intact, 2 damaged"."""
    words = RESULT_WORDS | {"copy": "added as a copy", "unchecked": "could not be checked"}
    return ", ".join(f"{number:,} {words.get(name, name)}" for name, number in totals.items())


def indented(lines: Iterable[object], label: str = "") -> Iterator[str]:
    """Details under a headline. A long list is cut, with a count of the rest."""
    every = list(lines)
    yield from (f"    {label}{line}" for line in every[:_MAX_LINES])
    if len(every) > _MAX_LINES:
        yield f"    ... and {len(every) - _MAX_LINES:,} more, which --json lists."


def warning_lines(warnings: Iterable[str]) -> Iterator[str]:
    """Each warning as a line for the terminal."""
    return (f"Warning: {warning}" for warning in warnings)


def verdict_lines(verdict: "Verdict") -> Iterator[str]:
    """How a copy differs from its record: a summary, then the files."""
    if summary := verdict.summary():
        yield f"    {summary}"
    explained = {path for pair in verdict.renamed for path in pair}
    explained.update(one.path for one in verdict.differences if one.note == verdict.cause != "")
    yield from indented(
        f"{difference.kind + ':':<11} {difference.note or difference.path}"
        for difference in verdict.differences
        if difference.path not in explained
    )
    yield from indented(f"{'renamed:':<11} {old} -> {new}" for old, new in verdict.renamed)


def registration_outcome(registration: "Registration") -> Outcome:
    """What to print, and the exit code, after registering packages."""

    def lines() -> Iterator[str]:
        for package in registration.packages:
            is_plain = package.result in ("registered", "unchanged")
            yield headline(_word_for(package), package.id, "" if is_plain else package.place)
            yield from indented(filter(None, [package.moved_from]), "It was at ")
            yield from indented(package.errors)
            yield from indented(package.warnings, "Warning: ")
            yield from indented(_mark_lines(package))
        yield from _closing(list(map(_word_for, registration.packages)), registration)
        if registration.skipped:
            yield ""
            yield "Skipped, and so not protected:"
            yield from indented(f"{one.place}: {one.reason}" for one in registration.skipped)

    data = msgspec.to_builtins(msgspec.structs.replace(registration, packages=[]))
    data["packages"] = map(msgspec.to_builtins, registration.packages)
    return Outcome(data, lines(), registration.exit_code)


def _word_for(package: "Registered") -> str:
    return "moved" if package.moved_from else package.result


def _mark_lines(package: "Registered") -> Iterator[str]:
    """A mark quotes the remarks that led to it, which may stand just above."""
    is_new = package.result == "registered"
    has_disagreed = bool(package.errors) and package.result in ("registered", "copy")
    for mark in package.marks:
        is_said = (mark.kind == "as-found" and is_new) or (mark.kind == "mets" and has_disagreed)
        yield f"{mark.title}." if is_said else str(mark)


def amendment_outcome(amendment: "Amendment") -> Outcome:
    """What to print, and the exit code, after changing the record of packages."""

    def lines() -> Iterator[str]:
        for package in amendment.packages:
            yield headline(package.result, package.id, package.place)
            if package.verdict and not package.errors:
                yield from verdict_lines(package.verdict)
            yield from indented(package.errors)
            yield from indented(package.warnings, "Warning: ")
            if package.code:
                yield f"    Not recorded. To accept just this, give --reviewed {package.code}"
        yield from _closing([package.result for package in amendment.packages], amendment)

    packages = [package.as_json() for package in amendment.packages]
    data = msgspec.structs.asdict(amendment) | {"packages": packages}
    return Outcome(data, lines(), amendment.exit_code)


def _closing(results: list[str], ending: "SealResult") -> Iterator[str]:
    yield ""
    yield (
        f"{counted(len(results), 'package')}: {tally(Counter(results))}."
        if results
        else "Nothing to do."
    )
    yield f"Token: {ending.token}"
    if ending.pending:
        yield f"{counted(ending.pending, 'entry', 'entries')} not yet sealed: `icat seal` does it."
    yield from warning_lines(ending.warnings)


def bucket_lines(held: Iterable["HeldInBucket"]) -> Iterator[str]:
    """What each locked bucket holds, and until when."""
    for one in held:
        yield (
            f"Snapshot {one.snapshot} is held in the locked bucket {one.address} until "
            f"{format_date(one.until)}."
        )


def agreement_lines(witnessed: int | None, preserved: int | None) -> Iterator[str]:
    """How far the catalog is witnessed and preserved, where that is known."""
    if witnessed is not None:
        yield f"Witnessed up to snapshot {witnessed}."
    if preserved is not None:
        yield f"Preserved up to snapshot {preserved}."
