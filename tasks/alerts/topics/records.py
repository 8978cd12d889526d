"""What is on record and needs a person's look: later additions, and marks with no explanation.

A forged addition looks like an honest one, so each is announced and is a notice.
"""

from collections.abc import Iterator

from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.recent import RecentAdditions, recent_additions
from bagit_hooks.packages.records import Mark
from icat_plugin.base.text import counted, visible
from icat_plugin.base.times import WEEK
from icat_plugin.concerns import Concern
from icat_plugin.damage import keeping_damage
from tasks.alerts.look import Look, Topic

# For each kind of mark, each package that has one.
MarkFacts = dict[str, dict[str, Mark]]
_MOST_ROWS = 1 << 31


def gather(look: Look) -> RecentAdditions:
    """Find the additions in what the catalog has gained, or in all of it in a thorough look."""
    if not look.origin:
        return RecentAdditions()
    with keeping_damage(look.home):
        return recent_additions(look.origin, look.now, is_thorough=look.is_thorough)


def concerns(facts: RecentAdditions, now: float) -> Iterator[Concern]:
    """One concern for all that were found in the last week."""
    if recent := [one for one in facts.newest if now - one.seen < WEEK]:
        is_all = len(recent) < len(facts.newest) or len(recent) == facts.total
        changes = counted(len(recent), "change was", "changes were") if is_all else "Changes were"
        yield Concern(
            "later_addition",
            "notice",
            f"{changes} recorded in the catalog",
            f"The newest: {recent[0].text.rstrip('.')}.",
            "Check that each was meant: a forged one looks like an honest one. "
            "`icat history ID` shows a package's events.",
            since=recent[0].seen,
            items={one.key: visible(one.text) for one in recent},
            alert=True,
        )


def gather_marks(look: Look) -> MarkFacts:
    """The unexplained marks of the packages still held. A thorough look asks the catalog."""
    if look.origin is None:
        return {}
    if look.is_thorough:
        marked = [(one.id, one.marks) for one in Holdings(look.origin) if not one.is_withdrawn]
    else:
        rows = look.audit_log.copies(result="marked", limit=_MOST_ROWS).rows
        marked = [(row.id, row.marks) for row in rows if row.result != "withdrawn"]
    facts: MarkFacts = {}
    for package_id, marks in marked:
        for mark in marks:
            if not mark.explanation:
                facts.setdefault(mark.kind, {})[package_id] = mark
    return facts


def mark_concerns(facts: MarkFacts, now: float) -> Iterator[Concern]:
    """One for each kind of mark. Only a disagreement with the METS file may show tampering."""
    for kind, marks in facts.items():
        first = min(marks)
        yield Concern(
            "mark_unexplained",
            "warning" if kind == "mets" else "notice",
            f"Nobody has explained the mark on {counted(len(marks), 'package')}",
            f"{'For example, ' if len(marks) > 1 else ''}{first}: {marks[first]}",
            f"If it is harmless, say why with `icat explain ID --mark {kind} --reason ...`.",
            subject=kind,
            page="/packages?result=marked",
            # The command or the job that gave the mark has announced it.
            alert=False,
        )


TOPICS = [Topic("additions", gather, concerns), Topic("marks", gather_marks, mark_concerns)]
