"""What a check of one copy found."""

from typing import Literal

import msgspec

from bagit_hooks.packages.records import FileState
from icat_plugin.base.errors import EXIT_DAMAGE, EXIT_INCONCLUSIVE, EXIT_OK
from icat_plugin.base.text import counted

Result = Literal["ok", "damaged", "missing", "review", "unchecked"]
DifferenceKind = Literal["changed", "missing", "untracked", "unreadable"]
FAULTS = ("damaged", "missing", "review")
# The counts stay exact beyond this.
MAX_LISTED = 10_000


class Difference(msgspec.Struct, frozen=True, omit_defaults=True):
    kind: DifferenceKind
    path: str
    expected: FileState | None = None
    found: FileState | None = None
    note: str = ""


class Verdict(msgspec.Struct, frozen=True, omit_defaults=True):
    """A renamed file is also among the differences, once as missing and once as untracked.

    `archive` is the SHA-256 of an archive that has changed while its files have not. `mended`
    names the differences that put right what was recorded as found.
    """

    result: Result
    cause: str = ""
    warnings: tuple[str, ...] = ()
    counts: dict[str, int] = {}
    differences: tuple[Difference, ...] = ()
    renamed: tuple[tuple[str, str], ...] = ()
    archive: str = ""
    mended: tuple[str, ...] = ()

    @property
    def is_only_mended(self) -> bool:
        return 0 < len(self.mended) == len(self.differences)

    def paths(self, kind: DifferenceKind) -> list[str]:
        return [difference.path for difference in self.differences if difference.kind == kind]

    def summary(self) -> str:
        """As in "2 files changed, 1 file missing.", then the cause."""
        totals = ", ".join(f"{counted(n, 'file')} {kind}" for kind, n in self.counts.items())
        return " ".join(filter(None, (totals and f"{totals}.", self.cause)))

    def as_json(self) -> dict[str, object]:
        return {
            "changed": self.paths("changed"),
            "missing": self.paths("missing"),
            "untracked": self.paths("untracked"),
            "unreadable": self.paths("unreadable"),
            "renamed": [{"from": old, "to": new} for old, new in self.renamed],
            "counts": self.counts,
            "cause": self.cause,
            "changed_archive": self.archive,
            "mended": list(self.mended),
        }


def exit_code(*, has_fault: bool, is_inconclusive: bool) -> int:
    if has_fault:
        return EXIT_DAMAGE
    return EXIT_INCONCLUSIVE if is_inconclusive else EXIT_OK
