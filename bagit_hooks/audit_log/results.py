"""What an audit found, for one copy and for a whole run."""

import hashlib
import shlex
from typing import Literal

import msgspec

from bagit_hooks.packages import records
from bagit_hooks.packages.records import Mark
from bagit_hooks.packages.verdict import FAULTS, Verdict, exit_code
from icat_plugin.base import formats

_MENDED = (
    "Do not restore this copy: that would undo the mending. "
    "Accept it, then make the same repair in any other copies."
)
_AS_FOUND = (
    "The package was recorded as found, so a copy that matches the record is not a valid bag "
    "either. Check a file against the bag's own manifest before you restore it from there."
)
_PARTLY_MENDED = f"Keep the files that now match the manifest: restore only the others. {_AS_FOUND}"


class Check(msgspec.Struct, frozen=True, omit_defaults=True):
    """One copy, checked against one version."""

    FORMAT = formats.AUDIT_RESULT

    id: str
    place: str
    store: str
    time: float
    version: int
    verdict: Verdict
    marks: tuple[Mark, ...] = ()

    @property
    def result(self) -> str:
        """The verdict's result."""
        return self.verdict.result

    @property
    def is_as_found(self) -> bool:
        """Whether the package was registered as found.

        If so, "ok" means unchanged, and not that the copy is good to restore from.
        """
        return records.is_as_found(self.marks)

    @property
    def holds_version(self) -> int | None:
        """The version that the copy was found to hold, if any."""
        return self.verdict.earlier_version or (self.version if self.result == "ok" else None)

    @property
    def is_intact(self) -> bool:
        """Whether it showed a copy that others can be restored from."""
        return self.holds_version == self.version and not records.is_in_doubt(self.marks)

    @property
    def caution(self) -> str:
        """What to know before restoring this copy, if the record itself is of an invalid bag."""
        if not self.is_as_found or self.result not in FAULTS:
            return ""
        if self.verdict.is_only_mended:
            return _MENDED
        return _PARTLY_MENDED if self.verdict.mended else _AS_FOUND

    @property
    def repair_command(self) -> str:
        """What to type to mend this copy from the others. Nothing, unless it is known to be bad."""
        if self.result not in ("damaged", "missing"):
            return ""
        return f"icat repair {'-- ' * self.id.startswith('-')}{shlex.quote(self.id)}"

    @property
    def fingerprint(self) -> str:
        """A digest that is equal for the same fault seen again."""
        verdict = self.verdict
        fault = (self.id, self.place, verdict.result, verdict.counts, verdict.differences)
        return hashlib.sha256((ascii(fault) + verdict.archive).encode()).hexdigest()[:32]

    def as_json(self) -> dict[str, object]:
        """The package's entry in `audit --json`."""
        return {
            "id": self.id,
            "place": self.place,
            "store": self.store,
            "result": self.result,
            "holds_version": self.holds_version,
            **self.verdict.as_json(),
            "caution": self.caution,
            "warnings": self.verdict.warnings,
            "marks": msgspec.to_builtins(self.marks),
        }


class RunDigest:
    """The digest of a run's checks, each as the audit log stores it, in the order of making."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256(b"icat audit run 1\n")

    def add(self, check: Check) -> bytes:
        """Encode a check and digest it. Returns the line to store."""
        line = records.encode(check)
        self.add_line(line)
        return line

    def add_line(self, line: bytes) -> None:
        """Digest a check that is encoded already."""
        self._hash.update(line)

    @property
    def digest(self) -> str:
        """The SHA-256 of the lines so far, in hex."""
        return self._hash.hexdigest()


class AuditReport(msgspec.Struct, frozen=True):
    """What a whole audit run found.

    `left` counts the copies that a budget or a store's hours left for a later run.
    """

    result: Literal["ok", "damaged", "inconclusive"]
    catalog: str
    token: str
    totals: dict[str, int]
    faults: list[Check]
    left: int
    additions: dict[str, int]
    unregistered: list[str]
    warnings: tuple[str, ...]

    @property
    def exit_code(self) -> int:
        """The command's exit code for this result."""
        return exit_code(
            has_fault=self.result == "damaged", is_inconclusive=self.result == "inconclusive"
        )
