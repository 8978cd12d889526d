"""What an audit found, for one copy and for a whole run."""

import hashlib
from typing import Literal

import msgspec

from bagit_hooks.packages import records
from bagit_hooks.packages.findings import Verdict, exit_code
from bagit_hooks.packages.records import Mark


class Check(msgspec.Struct, frozen=True, omit_defaults=True):
    """One copy, checked against one version."""

    id: str
    place: str
    store: str
    time: float
    version: int
    verdict: Verdict
    marks: tuple[Mark, ...] = ()

    @property
    def result(self) -> str:
        return self.verdict.result

    @property
    def fingerprint(self) -> str:
        """Equal for the same fault seen again."""
        verdict = self.verdict
        fault = (self.id, self.place, verdict.result, verdict.counts, verdict.differences)
        return hashlib.sha256(ascii(fault).encode()).hexdigest()[:32]

    def as_json(self) -> dict[str, object]:
        return {
            "id": self.id,
            "place": self.place,
            "result": self.result,
            **self.verdict.as_json(),
            "warnings": self.verdict.warnings,
            "marks": msgspec.to_builtins(self.marks),
        }


class RunDigest:
    """The digest of a run's checks, each as the ledger stores it, in the order they were made."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256(b"icat audit run 1\n")

    def add(self, check: Check) -> bytes:
        line = records.encode(check)
        self.add_line(line)
        return line

    def add_line(self, line: bytes) -> None:
        self._hash.update(line)

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()


class AuditReport(msgspec.Struct, frozen=True):
    """`left` counts the copies that a budget or a store's hours left for a later run."""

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
        return exit_code(
            has_fault=self.result == "damaged", is_inconclusive=self.result == "inconclusive"
        )
