"""The list of packages: every copy, the packages that are short of copies, or a search."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from starlette.responses import Response

from bagit_hooks.audit_log.index import CopyRow
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.search import Match
from icat_admin.web.pages import words
from icat_admin.web.pages.facts import catalog_facts, open_audit_log, reading_catalog, store_meant
from icat_admin.web.pages.visit import Needs, View, Visit
from tasks.alerts.topics.catalog import CatalogFacts

PAGE_SIZE = 50
_LONGEST_SEARCH = 200


class CopyLine(NamedTuple):
    """One copy in a list, or a withdrawn package with the stores that it has left.

    `checked_version` is set if the last check, at `checked`, was of an earlier version.
    """

    row: CopyRow
    label: words.Label
    stores: Sequence[str]
    checked: float | None
    checked_version: int = 0


class MatchLine(NamedTuple):
    """What a search found, and the copies of its package, worst first."""

    match: Match
    copies: list[CopyLine]


@dataclass(frozen=True)
class Selection:
    """What a visitor has asked to see of the packages. A page and its export share it."""

    visit: Visit
    catalog: CatalogFacts
    audit_log: AuditLog
    search: str
    result: str
    store: str | None

    @property
    def kind(self) -> str:
        """Which list it is. Without the catalog, a search can only narrow the list of copies."""
        if self.search:
            return "matches" if self.catalog.state == "sound" else "copies"
        return "short" if self.result == "short" else "copies"

    def copies(self, skip: int, limit: int) -> tuple[int, Iterator[CopyLine]]:
        """How many copies match, and some of them."""
        found = self.audit_log.copies(self.search, self.result, self.store, skip, limit)
        return found.total, map(self._line, found.rows)

    def short(self, skip: int, limit: int) -> tuple[int, Iterator[list[CopyLine]]]:
        """How many packages are short of copies, and the copies of some of them."""
        policy = self.audit_log.policy
        if self.store is None:
            total, ids = policy.count_short(), policy.short(skip + limit if limit > 0 else -1)
        else:
            ids = list(
                filter(self.audit_log.ids_with(None, self.store).__contains__, policy.short())
            )
            total = len(ids)
        chosen = islice(ids, skip, skip + limit if limit > 0 else None)
        return total, filter(None, map(self._lines_of, chosen))

    def matches(self, skip: int, limit: int | None) -> Iterator[MatchLine]:
        """Some of what the search finds, best first."""
        is_filtered = self.result or self.store is not None
        with reading_catalog(self.visit.home) as origin:
            self.audit_log.list_all_files(origin)
            among = self.audit_log.ids_with(self.result, self.store) if is_filtered else None
            found = self.audit_log.search(origin, among).find(self.search)
            for match in islice(found, skip, limit and skip + limit):
                yield MatchLine(match, self._lines_of(match.id))

    def _lines_of(self, package_id: str) -> list[CopyLine]:
        return [self._line(row) for row in self.audit_log.copies_of(package_id)]

    def _line(self, row: CopyRow) -> CopyLine:
        is_on_record = self.catalog.state == "sound"
        label = words.result_label(row.result, row.is_overdue, is_on_record, row.marks)
        stores = [row.store] if row.place else self.audit_log.former_stores(row.id)
        last = None if row.checked else self.audit_log.last_verdict(row.id, row.place)
        # A result for this very version that the index no longer shows is not to be relied on.
        if last and (last.version != row.version or not row.place):
            return CopyLine(row, label, stores, last.time, last.version * bool(row.place))
        return CopyLine(row, label, stores, row.checked)


@contextmanager
def selected(visit: Visit) -> Iterator[Selection]:
    """The selection that the address asks for."""
    catalog, asked = catalog_facts(visit.home), visit.query
    search = asked.get("search", "")[:_LONGEST_SEARCH].strip()
    with open_audit_log(visit.home, catalog) as audit_log:
        store = store_meant(audit_log, asked.get("store", ""))
        yield Selection(visit, catalog, audit_log, search, asked.get("result", ""), store)


def list_packages(visit: Visit) -> Response:
    """The page that lists packages, by search, store and result."""
    with selected(visit) as chosen:
        number, total, lines = _page(chosen, max(visit.number("page", 1), 1))
        stores = chosen.audit_log.store_names()
        former = chosen.audit_log.former_stores() if chosen.result == "withdrawn" else []
        minimum = chosen.audit_log.policy.minimum
    return visit.page(
        "packages.html",
        catalog=chosen.catalog,
        kind=chosen.kind,
        lines=lines[:PAGE_SIZE],
        total=total,
        filters={"search": chosen.search, "result": chosen.result, "store": chosen.store or ""},
        stores=stores,
        retired=[name for name in former if name not in stores],
        minimum=minimum,
        number=number,
        last=number + (len(lines) > PAGE_SIZE) if total is None else _last_page(total),
        skipped=(number - 1) * PAGE_SIZE,
    )


def _page(chosen: Selection, number: int) -> tuple[int, int | None, Sequence[object]]:
    """The nearest page that exists, the length of the list if that is known, and the lines."""
    skip = (number - 1) * PAGE_SIZE
    if chosen.kind == "matches":
        # Counting the matches would mean reading them all.
        matches = list(chosen.matches(skip, PAGE_SIZE + 1))
        return (number, None, matches) if matches or number == 1 else _page(chosen, 1)
    total, lines = (chosen.short if chosen.kind == "short" else chosen.copies)(skip, PAGE_SIZE)
    last = _last_page(total)
    return (number, total, list(lines)) if number <= last else _page(chosen, last)


def _last_page(total: int) -> int:
    return max(-(-total // PAGE_SIZE), 1)


VIEWS = [View("GET", "/packages", list_packages, Needs.LOGIN)]
