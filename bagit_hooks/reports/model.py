"""What a report says, whatever its format. No I/O."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from bagit_hooks.audit_log.results import Check
from bagit_hooks.causes import AWAY
from bagit_hooks.operations.unregistered import Unregistered
from bagit_hooks.packages.additions import Addition, package_additions
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Version
from bagit_hooks.packages.verdict import FAULTS, RESULT_WORDS, exit_code
from bagit_hooks.reports.incidents import Incident
from bagit_hooks.reports.log import CheckedLog, Logged
from bagit_hooks.reports.scope import Scope
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_date
from icat_plugin.origin import Verification
from icat_plugin.peers.witnessing.known import PeerState
from icat_plugin.treappad import Record, Token
from icat_plugin.treappad.format.records import SiteNote

STATES = {state: words.capitalize() for state, words in RESULT_WORDS.items()}


@dataclass(slots=True)
class CopyAtEnd:
    """One copy at the period's end. `checked` is when it last had a verdict, or zero.

    `recorded` is the time of its last event, and `arrived` that of the one that put it there.
    """

    id: str
    place: str
    store: str
    version: Version
    recorded: float
    arrived: float
    is_marked: bool
    is_as_found: bool
    is_in_doubt: bool
    is_offline: bool
    holds: int
    shares_with: str
    state: str = "never"
    detail: str = ""
    checked: float = 0
    attempted: float = 0
    is_overdue: bool = False
    # The last check that read it while an earlier version was the current one.
    earlier: Check | None = None

    @property
    def last_read(self) -> float:
        """When it last had a verdict, against any version. Zero for never."""
        return self.checked or (self.earlier.time if self.earlier else 0)

    @property
    def history(self) -> str:
        """How an earlier version fared here, if no audit has read the current one."""
        if self.checked or not (last := self.earlier):
            return ""
        return (
            f"Version {self.version.number} is not yet audited. Against version {last.version}, "
            f"this copy was {RESULT_WORDS[last.result]} on {format_date(last.time)}."
        )

    @property
    def is_intact(self) -> bool:
        """Whether other copies could be restored from it."""
        return self.state == "ok" and self.holds == self.version.number and not self.is_in_doubt

    def take(self, check: Check) -> None:
        """Update the state from an audit result, unless that is older or of another version."""
        is_earlier = check.version < self.version.number and check.result != "unchecked"
        if is_earlier and check.time >= (self.earlier.time if self.earlier else 0):
            self.earlier = check
        is_news = check.time >= max(self.arrived, self.attempted)
        if check.version != self.version.number or not is_news:
            return
        if self.is_offline and check.verdict.has_cause(AWAY):
            return
        self.attempted = check.time
        if check.result != "unchecked":
            self.checked = check.time
            self.holds, self.shares_with = check.holds_version or 0, check.verdict.shares_with
        # That a copy cannot be checked now does not undo the damage that was last shown.
        if check.result != "unchecked" or self.state not in FAULTS:
            self.state, self.detail = check.result, check.verdict.summary()


@dataclass
class Totals:
    """The sums for one store, or for all.

    `audited` counts the copies that had a verdict in the period, against any version.
    """

    copies: int = 0
    bytes: int = 0
    audited: int = 0
    overdue: int = 0
    states: Counter[str] = field(default_factory=Counter)

    @property
    def faults(self) -> int:
        """How many copies are in a state that counts as a fault."""
        return sum(self.states[state] for state in FAULTS)


@dataclass
class Report:
    """All the facts of a fixity report. `packages` are as they are now."""

    scope: Scope
    made: float
    who: str
    first: Record
    newest: Record
    token: Token
    verification: Verification
    peers: list[PeerState]
    notes: list[Addition]
    log: CheckedLog
    # The newest snapshot that the verifiers, or else a token that is kept elsewhere, confirm.
    confirmed: int
    packages: list[Package] = field(default_factory=list)
    copies: list[CopyAtEnd] = field(default_factory=list)
    intervals: dict[str, float] = field(default_factory=dict)
    incidents: list[Incident] = field(default_factory=list)
    checks_by_day: dict[int, Counter[str]] = field(default_factory=dict)
    # A package that has left the store still has its checks there.
    places: set[tuple[str, str]] = field(default_factory=set)
    minimum: int = 1
    # The number of good copies of each package that has too few, counting those in every store.
    short: dict[str, int] = field(default_factory=dict)
    # As audits last found them, whatever the period.
    unregistered: list[Unregistered] = field(default_factory=list)
    # A sentence on the packages that a later release registered, and that the report cannot show.
    left_out: str = ""

    @property
    def site(self) -> str:
        """The name of the site that started the catalog."""
        return next(note.name for note in self.first.notes if isinstance(note, SiteNote))

    @property
    def start(self) -> float:
        """When the period starts: as asked, or else with the catalog's first snapshot."""
        return self.scope.since or min(self.first.time, self.end)

    @property
    def end(self) -> float:
        """When the period ends, which is never in the future."""
        return self.log.end

    def covers(self, check: Check) -> bool:
        """Whether an audit result belongs to the store that the report is about, if any."""
        return not self.scope.store or (check.id, check.place) in self.places

    def checks(self) -> Iterator[Logged]:
        """The audit results of the period and the store, read anew from the audit log."""
        return (one for one in self.log if one.check.time in self.scope and self.covers(one.check))

    @cached_property
    def additions(self) -> list[Addition]:
        """Every later addition, whatever the period: whoever adds one also chooses its date."""
        every = (added for package in self.packages for added in package_additions(package))
        return sorted(every, key=lambda added: added.time or 0)

    @cached_property
    def marks(self) -> list[Addition]:
        """Every mark on the report's packages."""
        return [
            Addition("", mark.kind, f"{one.id}: {mark}", one.id, e.snapshot, e.time, e.who)
            for one in self.packages
            for e in one.events
            for mark in e.marks
        ]

    @cached_property
    def held(self) -> dict[str, Version]:
        """The version of each package held at the end of the period, by id."""
        return {copy.id: copy.version for copy in self.copies}

    @cached_property
    def totals(self) -> Totals:
        """The sums over all copies."""
        return self._add_up(self.copies)

    @cached_property
    def stores(self) -> dict[str, Totals]:
        """The sums for each store, in order of name."""
        by_store: dict[str, list[CopyAtEnd]] = {}
        for copy in self.copies:
            by_store.setdefault(copy.store, []).append(copy)
        return {name: self._add_up(by_store[name]) for name in sorted(by_store)}

    @property
    def check_count(self) -> int:
        """How many audit results fall in the period."""
        return sum(day.total() for day in self.checks_by_day.values())

    @property
    def catalog_result(self) -> str:
        """The result of verifying the catalog for this report."""
        return self.verification.result

    @property
    def result(self) -> str:
        """The result for the holdings.

        It is "ok" only if every copy was found intact in the period, and on time. That cannot be
        said of a package that is left out, or from a log that may have lost its bad news.
        """
        totals = self.totals
        if totals.faults:
            return "damaged"
        is_covered = totals.states["ok"] == totals.audited == totals.copies and not totals.overdue
        is_whole = self.log.agrees and not self.left_out
        return "ok" if is_covered and is_whole and totals.copies else "incomplete"

    @property
    def headline(self) -> str:
        """The state of the copies, in the words that open the report."""
        if self.left_out and not self.totals.faults:
            return f"No damage is known, but this report leaves packages out. {self.left_out}"
        totals = self.totals
        copies = counted(totals.copies, "copy", "copies")
        if not totals.copies:
            return "No package was held at the end of this period."
        if totals.faults:
            faults = (f"{totals.states[f]:,} {RESULT_WORDS[f]}" for f in FAULTS if totals.states[f])
            return f"{', '.join(faults)}, out of {copies}. {self.left_out}".rstrip()
        if not self.log.agrees:
            return "The state of the copies is not known, since audit results were changed or lost."
        if self.result == "ok":
            every = "Every registered copy" if self.unregistered else "Every copy"
            return f"{every} was audited in this period, and was intact when last checked."
        if totals.audited < totals.copies:
            return f"No damage is known, but audits reached only {totals.audited:,} of {copies}."
        if totals.states["never"]:
            return "No damage is known, but the newest version of some copies is not yet audited."
        return "No damage is known, but some copies are overdue or could not be checked."

    @property
    def policy_sentence(self) -> str:
        """How the packages stand against `copies.minimum`, in words."""
        wanted = counted(self.minimum, "good copy", "good copies")
        if not self.short:
            return f"Each package should have {wanted}, and none is short of that."
        short = counted(len(self.short), "is", "are")
        return f"Each package should have {wanted}, and {short} short of that."

    @property
    def unregistered_count(self) -> int:
        """How many bags lie in the stores, and are not in the catalog."""
        return sum(one.bags for one in self.unregistered)

    @property
    def unregistered_sentence(self) -> str:
        """Those bags in words, or nothing if none is known."""
        bags = counted(self.unregistered_count, "bag is", "bags are")
        return f"{bags} not registered, and so not protected or audited." * bool(self.unregistered)

    @property
    def catalog_sentence(self) -> str:
        """What verifying the catalog showed, in words."""
        if self.catalog_result != "ok":
            return _CATALOG_SENTENCES[self.catalog_result]
        extent = "" if self.is_confirmed else f", but only up to snapshot {self.confirmed}"
        if self.verification.witnessed is None:
            alone = "" if self.peers else " It has no verifiers."
            return f"A token that is kept elsewhere confirms the catalog{extent}.{alone}"
        return f"A quorum of verifiers has just confirmed the catalog{extent}."

    @property
    def is_confirmed(self) -> bool:
        """Whether something outside the home confirms the newest snapshot."""
        return self.catalog_result == "ok" and self.confirmed == self.token.number

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings from verifying the catalog."""
        return self.verification.warnings

    @property
    def exit_code(self) -> int:
        """The exit code for what the report itself found. Damage that it retells gives zero."""
        is_inconclusive = self.catalog_result == "inconclusive" or bool(self.left_out)
        return exit_code(has_fault=not self.log.agrees, is_inconclusive=is_inconclusive)

    def _add_up(self, copies: list[CopyAtEnd]) -> Totals:
        return Totals(
            len(copies),
            sum(copy.version.bytes for copy in copies),
            sum(copy.last_read > 0 and copy.last_read in self.scope for copy in copies),
            sum(copy.is_overdue for copy in copies),
            Counter(copy.state for copy in copies),
        )


_CATALOG_SENTENCES = {
    "unwitnessed": "The catalog is consistent, but has no verifiers: it vouches only for itself.",
    "inconclusive": "The catalog could not be confirmed: too few verifiers or buckets answered.",
}
