"""Later additions. A forged one looks like an honest one, so each is announced and is a notice."""

from collections.abc import Iterator

from bagit_hooks.packages.recent import RecentAdditions, recent_additions
from icat_plugin.base.text import counted, visible
from icat_plugin.base.times import WEEK
from icat_plugin.concerns import Concern
from icat_plugin.damage import keeping_damage
from tasks.alerts.look import Look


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
            f"The newest is this. {recent[0].text.rstrip('.')}.",
            "Check that each was meant: a forged one looks like an honest one. "
            "`icat history ID` shows a package's events.",
            since=recent[0].seen,
            items={one.key: visible(one.text) for one in recent},
            alert=True,
        )
