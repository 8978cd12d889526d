"""What a repair is to do, worked out from what was read. No I/O."""

import hashlib
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from bagit_hooks.operations.session import SealResult
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import FIRST_ALGORITHM, FileState, RecordedFile
from bagit_hooks.packages.verdict import Difference, Verdict
from bagit_hooks.reading.archives.formats import has_archive_extension
from bagit_hooks.reading.names import DECLARATION, INFO_FILES
from bagit_hooks.reading.orders import ReadFacts
from bagit_hooks.stores.writing import WHOLE
from icat_plugin.base.errors import UsageError

Action = Literal["replace", "restore", "set-aside", "make-folder"]
_ACTIONS: dict[str, Action] = {"changed": "replace", "missing": "restore", "untracked": "set-aside"}
# The SHA-256 that a version records for a path, or nothing.
RecordedDigest = Callable[[int, str], str]


class Step(NamedTuple):
    """One file to write or to set aside, or a folder to make. The path `WHOLE` is an archive.

    `digest` is the SHA-256 of the right bytes, and `found` that of the bytes there now. The right
    bytes are the file `source_path` of the copy at `source`, which is empty if no copy has them.
    """

    action: Action
    path: str
    size: int = 0
    digest: str = ""
    found: str = ""
    source: str = ""
    source_path: str = ""

    @property
    def is_lost(self) -> bool:
        """Whether it needs bytes that no copy has."""
        return self.action in ("replace", "restore") and not self.source


@dataclass(frozen=True)
class CopyPlan:
    """What is to be done to one copy.

    With `is_whole`, the steps make a new copy, which takes the old one's place. `lost` are the
    files that no copy has right. `refusal` says why nothing can be done, `by_hand` why and how a
    person must do it, and `doubts` why it needs a review. `is_unfinished` is for an intact copy
    whose repair was cut off before it was recorded.
    """

    copy: Copy
    verdict: Verdict
    steps: tuple[Step, ...] = ()
    is_whole: bool = False
    lost: tuple[str, ...] = ()
    refusal: str = ""
    by_hand: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    is_unfinished: bool = False

    @property
    def will_write(self) -> bool:
        """Whether ICAT itself is to change the store."""
        return bool(self.steps) and not self.refusal and not self.by_hand

    @property
    def bytes(self) -> int:
        """How much is to be written."""
        return sum(step.size for step in self.steps)


@dataclass(frozen=True)
class PackagePlan:
    """The plans for the copies of one package that were checked. `unread` names the others."""

    package: Package
    copies: tuple[CopyPlan, ...]
    additions: tuple[str, ...] = ()
    unread: tuple[str, ...] = ()

    @property
    def needs_review(self) -> bool:
        """Whether it may be carried out only if its digest is given."""
        return any(plan.doubts and plan.will_write for plan in self.copies)

    @property
    def digest(self) -> str:
        """A name for this plan. Other damage, or another record of the package, gives another.

        Where the right bytes come from makes no difference, since their digests are in it.
        """
        package = self.package
        named = hashlib.sha256(b"icat repair plan 1\n")
        named.update(ascii((package.id, package.version.list_digest, self.additions)).encode())
        for plan in filter(lambda plan: plan.steps, self.copies):
            named.update(ascii((plan.copy.place, plan.is_whole, plan.doubts)).encode())
            for step in plan.steps:
                named.update(ascii((step.action, step.path, step.digest, step.found)).encode())
        return named.hexdigest()


@dataclass(frozen=True)
class Plan:
    """What a repair would do, and how the catalog stood when that was worked out."""

    packages: tuple[PackagePlan, ...]
    catalog: SealResult


@dataclass(frozen=True)
class Confirmed:
    """A plan that a person has agreed to, less the packages that are `held_back` for review."""

    plan: Plan
    held_back: frozenset[str]


def confirm(plan: Plan, reviewed: Collection[str] = ()) -> Confirmed:
    """Agree to a plan. Call it only on the word of a person who may repair.

    With `reviewed`, only the packages whose plans have those digests go ahead. Without, all go
    ahead but those that need a review.
    """
    if isinstance(reviewed, str):
        raise UsageError("`reviewed` takes a list of digests.")
    held_back = (
        one.package.id
        for one in plan.packages
        if (one.digest not in reviewed if reviewed else one.needs_review)
    )
    return Confirmed(plan, frozenset(held_back))


def is_folder(facts: ReadFacts) -> bool:
    """Whether what was read is a tree of files, and not one file or nothing."""
    is_tree = facts.is_complete or bool(facts.unreadable)
    return facts.outcome == "listed" and not facts.archive and is_tree


def should_be_archive(copy: Copy, facts: ReadFacts) -> bool:
    """Whether the copy was registered as an archive. Release 0.1 did not always note that."""
    is_named_so = has_archive_extension(copy.place) and not is_folder(facts)
    return bool(copy.archive) or copy.same_archive or is_named_so


def mending_steps(differences: Iterable[Difference]) -> list[Step]:
    """The steps that undo a folder's differences. A file that could not be read is left alone."""
    return [
        Step(
            _ACTIONS[one.kind],
            one.path,
            one.expected.size if one.expected else 0,
            _sha256(one.expected),
            _sha256(one.found),
        )
        for one in differences
        if one.kind in _ACTIONS
    ]


def rebuilding_steps(files: Iterable[RecordedFile]) -> list[Step]:
    """The steps that make a folder anew."""
    return [Step("restore", one.path, one.size, one.digests[FIRST_ALGORITHM]) for one in files]


def archive_step(
    package: Package, copy: Copy, facts: ReadFacts, intact: Mapping[str, tuple[str, int]]
) -> Step:
    """The step that replaces an archive. `intact` has the SHA-256 and size of each intact one.

    Failing the copy's own archive, the version's will do, if its name says it is packed alike.
    """
    action: Action = "restore" if facts.outcome == "absent" else "replace"
    found, ending = facts.archive.get(FIRST_ALGORITHM, ""), _ending(copy.place)
    own = [place for place, (digest, _) in intact.items() if digest == copy.archive]
    alike = [
        place
        for place, (digest, _) in intact.items()
        if digest == package.version.archive_digest and _ending(place) == ending
    ]
    for place in (*own, *alike):
        digest, size = intact[place]
        return Step(action, WHOLE, size, digest, found, place, WHOLE)
    return Step(action, WHOLE, 0, copy.archive, found)


def doubts_about(
    package: Package, differences: Sequence[Difference], recorded: RecordedDigest
) -> Iterator[str]:
    """Why undoing these differences could spread a forgery, and not mend damage.

    One file of an earlier version is enough, or a forger would only have to damage another.
    """
    differences = [one for one in differences if one.kind in _ACTIONS]
    for number in list(package.versions)[:-1]:
        if _holds_version(differences, number, recorded):
            yield (
                f"It holds version {number}, or files of it. If version {package.version.number} "
                "was forged, this may be the good copy."
            )
    if _holds_something_else(package, differences, recorded):
        yield "What lies there has next to nothing in common with this package."


def _holds_version(
    differences: Sequence[Difference], number: int, recorded: RecordedDigest
) -> bool:
    is_only_lacking = bool(differences)
    for one in differences:
        then = recorded(number, one.path)
        if then and then == _sha256(one.found):
            return True
        is_only_lacking = is_only_lacking and one.kind == "missing" and not then
    return is_only_lacking


def _holds_something_else(
    package: Package, differences: Sequence[Difference], recorded: RecordedDigest
) -> bool:
    version, kinds = package.version, {one.kind for one in differences}
    differing = {one.path for one in differences if one.kind != "untracked"}
    # Unrelated bags often share these.
    differing.update(name for name in (DECLARATION, *INFO_FILES) if recorded(version.number, name))
    has_other_bytes = "untracked" in kinds or ("changed" in kinds and version.files > 1)
    return has_other_bytes and len(differing) >= version.files


def _sha256(state: FileState | None) -> str:
    return state.digests[FIRST_ALGORITHM] if state else ""


def _ending(place: str) -> str:
    return os.path.splitext(place)[1].lower()
