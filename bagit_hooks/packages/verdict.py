"""What a check of one copy found."""

import hashlib
from collections.abc import Container
from typing import Literal, Self

import msgspec
from msgspec.structs import replace

from bagit_hooks.causes import Cause, Medium, in_words
from bagit_hooks.packages.records import FIRST_ALGORITHM, FileState
from icat_plugin.base.errors import EXIT_DAMAGE, EXIT_INCONCLUSIVE, EXIT_OK
from icat_plugin.base.text import counted

Result = Literal["ok", "damaged", "missing", "review", "unchecked"]
DifferenceKind = Literal["changed", "missing", "untracked", "unreadable"]
FAULTS = ("damaged", "missing", "review")
# What every output calls each result, worst first. "never" is for a copy that has none yet.
RESULT_WORDS = {
    "damaged": "damaged",
    "missing": "missing",
    "review": "awaiting review",
    "unchecked": "could not check",
    "never": "not yet audited",
    "ok": "intact",
}
# The counts stay exact beyond this.
MAX_LISTED = 10_000


class Difference(msgspec.Struct, frozen=True, omit_defaults=True):
    """One file that is not as recorded. `note` says why, where its state does not."""

    kind: DifferenceKind
    path: str
    expected: FileState | None = None
    found: FileState | None = None
    note: str = ""


class Verdict(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a check found of one copy: the result, its causes, and the files that differ.

    `cause` is `causes` in words, as they were when the check was made; `with_causes` sets both.
    A renamed file is also among the differences, once as missing and once as untracked.
    `archive` is the SHA-256 of an archive that has changed while its files have not. `mended`
    names the differences that put right what was recorded as found. `unlisted` is a digest of
    the differences that were too many to list. `earlier_version` is the number of the version
    that the copy holds, if that is not the current one. `shares_with` is another copy that lies in
    the same bytes.
    """

    result: Result
    cause: str = ""
    warnings: tuple[str, ...] = ()
    counts: dict[str, int] = {}
    differences: tuple[Difference, ...] = ()
    renamed: tuple[tuple[str, str], ...] = ()
    archive: str = ""
    mended: tuple[str, ...] = ()
    causes: tuple[Cause, ...] = ()
    unlisted: str = ""
    earlier_version: int = 0
    shares_with: str = ""

    @property
    def digest(self) -> str:
        """What a person reviews: all the differences, whichever other algorithms a read used."""
        found = [
            (one.kind, one.path, one.found and one.found.digests.get(FIRST_ALGORITHM))
            for one in self.differences
        ]
        reviewed = ascii((sorted(self.counts.items()), found)) + self.archive + self.unlisted
        return hashlib.sha256(reviewed.encode()).hexdigest()

    def with_causes(self, *causes: Cause) -> Self:
        """This verdict with these causes, the chief one first, in place of any that it had."""
        return replace(self, cause=in_words(causes), causes=causes)

    @property
    def cause_code(self) -> str:
        """The chief cause's code, "files-differ" if the files say it all, or else nothing."""
        if self.causes:
            return self.causes[0].code
        return "files-differ" if self.counts else ""

    def has_cause(self, codes: Container[str]) -> bool:
        """Whether any of its causes has one of these codes."""
        return any(cause.code in codes for cause in self.causes)

    @property
    def is_only_mended(self) -> bool:
        """Whether every difference puts right what was recorded as found."""
        return 0 < len(self.mended) == len(self.differences)

    def paths(self, kind: DifferenceKind) -> list[str]:
        """The listed paths that differ in this way."""
        return [difference.path for difference in self.differences if difference.kind == kind]

    def summary(self, medium: Medium = "terminal") -> str:
        """The verdict in words, as in "2 files changed, 1 file missing.", then its causes."""
        totals = ", ".join(f"{counted(n, 'file')} {kind}" for kind, n in self.counts.items())
        has_words = self.causes and all(cause.has_words for cause in self.causes)
        cause = in_words(self.causes, medium) if has_words else self.cause
        return " ".join(filter(None, (totals and f"{totals}.", cause)))

    def as_json(self) -> dict[str, object]:
        """The fields that `audit` and `accept` show for a package with --json."""
        return {
            "changed": self.paths("changed"),
            "missing": self.paths("missing"),
            "untracked": self.paths("untracked"),
            "unreadable": self.paths("unreadable"),
            "renamed": [{"from": old, "to": new} for old, new in self.renamed],
            "counts": self.counts,
            "cause": self.cause,
            "cause_code": self.cause_code,
            "changed_archive": self.archive,
            "mended": list(self.mended),
        }


def exit_code(*, has_fault: bool, is_inconclusive: bool) -> int:
    """The exit code for what was found. Damage outranks what could not be checked."""
    if has_fault:
        return EXIT_DAMAGE
    return EXIT_INCONCLUSIVE if is_inconclusive else EXIT_OK
