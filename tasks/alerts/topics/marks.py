"""Marks that nobody has explained."""

from collections.abc import Iterator

from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.records import Mark
from icat_plugin.base.text import counted
from icat_plugin.concerns import Concern
from tasks.alerts.look import Look

# For each kind of mark, each package that has one.
Facts = dict[str, dict[str, Mark]]
_MOST_ROWS = 1 << 31


def gather(look: Look) -> Facts:
    """The unexplained marks of the packages still held. A thorough look asks the catalog."""
    if look.origin is None:
        return {}
    if look.is_thorough:
        marked = [(one.id, one.marks) for one in Holdings(look.origin) if not one.is_withdrawn]
    else:
        rows = look.audit_log.copies(result="marked", limit=_MOST_ROWS).rows
        marked = [(row.id, row.marks) for row in rows if row.result != "withdrawn"]
    facts: Facts = {}
    for package_id, marks in marked:
        for mark in marks:
            if not mark.explanation:
                facts.setdefault(mark.kind, {})[package_id] = mark
    return facts


def concerns(facts: Facts, now: float) -> Iterator[Concern]:
    """One for each kind of mark. Only a disagreement with the METS file may show tampering."""
    for kind, marks in facts.items():
        first = min(marks)
        yield Concern(
            "mark_unexplained",
            "warning" if kind == "mets" else "notice",
            f"Nobody has explained the mark on {counted(len(marks), 'package')}",
            f"{first}{', for one' if len(marks) > 1 else ''}: {marks[first]}",
            f"If it is harmless, say why with `icat explain ID --mark {kind} --reason ...`.",
            subject=kind,
            page="/packages?result=marked",
            # The command or the job that gave the mark has announced it.
            alert=False,
        )
