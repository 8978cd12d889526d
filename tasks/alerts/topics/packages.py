"""The packages: the latest audit result of each copy."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from bagit_hooks.audit_log.index import Coverage, StoreCoverage
from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.stores.looking import ABSENT
from bagit_hooks.stores.settings import load_stores
from icat_plugin.base.errors import UsageError
from icat_plugin.base.text import counted, visible
from icat_plugin.concerns import Concern, Level, kept_concerns, some_of
from tasks.alerts.audit_messages import describe_faults
from tasks.alerts.look import Look, Topic
from tasks.settings import schedule_settings

_MOST_NAMED = 3


class _Wording(NamedTuple):
    code: str
    level: Level
    state: str
    detail: str
    hint: str


_RESTORE = (
    "Run `icat repair`, which mends from other copies, or restore from a backup. "
    "Use `icat accept` or `icat withdraw` if it was meant."
)
_RESULTS = {
    "damaged": _Wording(
        *("package_damaged", "damage", "{is} damaged"),
        *("The files found differ from those that were recorded.", _RESTORE),
    ),
    "missing": _Wording(
        *("package_missing", "damage", "{is} missing"),
        *("Nothing was found at the recorded place.", _RESTORE),
    ),
    "review": _Wording(
        *("package_review", "damage", "{is} awaiting review"),
        "Archivematica reports a change that nobody has accepted.",
        "Look at the change, and run `icat accept` if it was meant.",
    ),
    "unchecked": _Wording(
        *("package_unchecked", "warning", "could not be checked"),
        "The storage could not be read, so nothing is known.",
        "Check the mount and the permissions, then run `icat audit`.",
    ),
    "overdue": _Wording(
        *("package_overdue", "warning", "{is} overdue for an audit"),
        "The last check is too old to rely on.",
        "Keep `icat serve` running, or run `icat audit --due`.",
    ),
    "never": _Wording(
        *("package_not_audited", "notice", "{is} not yet audited"),
        "No audit has a result yet.",
        "Wait for the scheduled audit, or run `icat audit --due`.",
    ),
}


@dataclass(frozen=True)
class PackageFacts:
    """For each result: how many copies have it, a few of their ids, and the texts for an alert.

    `absent_since` is set if every copy that could not be checked lies in a store that is absent.
    `may_catch_up` tells that the schedule will come to the copies that are overdue.
    """

    coverage: Coverage
    counts: Mapping[str, int]
    named: Mapping[str, Sequence[str]] = field(default_factory=dict)
    texts: Mapping[str, dict[str, str]] = field(default_factory=dict)
    absent_since: float | None = None
    may_catch_up: bool = False


def gather(look: Look) -> PackageFacts:
    """Count the copies by their latest result."""
    coverage, audit_log = look.coverage, look.audit_log
    counts = dict(by_state(*coverage.stores))
    # No schedule will come to these. Their volumes fall due in time, and that is a concern.
    offline = {store.name for store in load_stores(look.home) if store.offline}
    shelved = by_state(*(one for one in coverage.stores if one.name in offline))["never"]
    counts["never"] = counts.get("never", 0) - shelved
    named = {
        result: [
            audit_log.called(row.id) for row in audit_log.copies("", result, limit=_MOST_NAMED).rows
        ]
        for result in (*FAULTS, "unchecked")
        if counts.get(result)
    }
    checks = audit_log.faults() if named and look.is_for_alerts else []
    # An audit may have saved more since the count, and an alert's number must match its items.
    counts |= Counter(check.result for check in checks if check.result in named)
    texts = {
        result: describe_faults([check for check in checks if check.result == result])
        for result in named
    }
    absent = {one.subject: one.since for one in kept_concerns(look.home, ABSENT)}
    times = [absent.get(visible(s.name)) for s in coverage.stores if s.results.get("unchecked")]
    since = min(filter(None, times)) if times and all(times) else None
    return PackageFacts(coverage, counts, named, texts, since, _has_scheduled_audits(look))


def by_state(*stores: StoreCoverage) -> Counter[str]:
    """Count each copy once, by its result. An old pass, or a long wait for one, is "overdue"."""
    states = Counter[str]()
    for store in stores:
        states.update(store.results)
        for result in ("ok", "never"):
            late = store.overdue_results.get(result, 0)
            states[result] -= late
            states["overdue"] += late
    return +states


def _has_scheduled_audits(look: Look) -> bool:
    """A mistake in the settings is a concern of its own, and must not hide the packages'."""
    with suppress(UsageError):
        schedule = schedule_settings(look.home)
        return schedule.enabled and schedule.audit > 0
    return False


def concerns(facts: PackageFacts, now: float) -> Iterator[Concern]:
    """One concern for each result other than a recent pass."""
    coverage = facts.coverage
    noun = ("package", "") if coverage.copies == coverage.packages else ("copy", "copies")
    for result, words in _RESULTS.items():
        if number := facts.counts.get(result, 0):
            state = words.state.format_map({"is": "is" if number == 1 else "are"})
            named = facts.named.get(result)
            since = facts.absent_since if result == "unchecked" else None
            yield Concern(
                words.code,
                words.level,
                f"{counted(number, *noun)} {state}",
                words.detail + (f" See {some_of(named, number)}." if named else ""),
                words.hint,
                since=since,
                patience="store" if since else None,
                page=f"/packages?result={'late' if result == 'overdue' else result}",
                items=facts.texts.get(result, {}),
                alert_patience="overdue" if result == "overdue" and facts.may_catch_up else None,
            )
    if coverage.results.keys() - {"ok", *_RESULTS}:
        detail = "ICAT never writes such a result, so the log may be damaged or edited."
        title = "The audit log holds an unknown result"
        yield Concern("results_unknown", "warning", title, detail, "Run `icat audit`.")


TOPICS = [Topic("packages", gather, concerns)]
