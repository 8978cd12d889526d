"""Any list as CSV: all its lines, and not only those of one page."""

from collections.abc import Callable, Iterable, Iterator

from starlette.responses import Response

from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.reports.spreadsheet import as_time, write_table
from icat_admin.web.pages import words
from icat_admin.web.pages.downloads import attachment, file_name
from icat_admin.web.pages.facts import catalog_facts, open_audit_log, reading_catalog
from icat_admin.web.pages.lists import unregistered_bags
from icat_admin.web.pages.packages import CopyLine, selected
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import NotFoundError
from icat_plugin.buckets.known import load_state
from icat_plugin.buckets.settings import load_buckets
from icat_plugin.jobs.actions import recent_actions
from icat_plugin.jobs.table import Jobs
from icat_plugin.peers.serving.origins import served_origins
from icat_plugin.peers.witnessing.known import peer_states

# The headings, and then the lines.
Table = Iterator[Iterable[object]]
_ALL = -1
_COPY = (
    *("name", "id", "state", "store", "place", "last_checked_utc", "version_checked", "version"),
    *("files", "bytes", "good_copies", "marks"),
)


def export(visit: Visit) -> Response:
    """Send the list that the address names, with the filters of its page."""
    name = visit.query.get("list", "")
    if name not in _LISTS:
        raise NotFoundError(f"There is no list {name}.", f"There are: {', '.join(_LISTS)}.")
    asked = visit.query | {"result": words.FILTERS.get(visit.query.get("result", ""), "")}
    about = [name, *(asked.get(one, "") for one in ("id", "result", "store", "search"))]
    return attachment(
        file_name(visit, about, ".csv"),
        "text/csv; charset=utf-8",
        lambda file: write_table(_LISTS[name](visit), file),
    )


def _packages(visit: Visit) -> Table:
    with selected(visit) as chosen:
        if chosen.kind == "matches":
            yield "name", "id", "state", "matched", "path", "version"
            for match, copies in chosen.matches(0, None):
                state, how = copies[0].label.text if copies else "", words.MATCHES[match.matched]
                yield match.name, match.id, state, how, match.path, match.version
        elif chosen.kind == "short":
            yield _COPY
            yield from (_copy(line) for lines in chosen.short(0, _ALL)[1] for line in lines)
        else:
            yield _COPY
            yield from map(_copy, chosen.copies(0, _ALL)[1])


def _copy(line: CopyLine) -> Iterable[object]:
    row = line.row
    version = line.checked_version or (row.version if row.checked else "")
    return (
        *(row.name, row.id, line.label.text, ", ".join(line.stores), row.place),
        *(as_time(line.checked), version, row.version, row.files, row.bytes, row.good_copies),
        " ".join(map(str, row.marks)),
    )


def _files(visit: Visit) -> Table:
    yield "path", "bytes", "digest"
    with reading_catalog(visit.home) as origin:
        holdings = Holdings(origin)
        package = holdings.get(visit.query.get("id", ""))
        for file in holdings.files(package, visit.number("version") or None):
            # Named, since a spreadsheet would turn a digest of digits and one "e" into a number.
            yield file.path, file.size, f"sha256:{file.digests['sha256']}"


def _volumes(visit: Visit) -> Table:
    yield "store", "volume", "copies", "due_utc", "is_due"
    with open_audit_log(visit.home, catalog_facts(visit.home)) as audit_log:
        for one in audit_log.policy.volumes():
            yield one.store, one.label, one.copies, as_time(one.due_at), one.is_due


def _unregistered(visit: Visit) -> Table:
    yield "store", "place", "remark"
    for store, places, bags in unregistered_bags(visit.home):
        yield from ((store.name, place, "") for place in places)
        if bags > len(places):
            yield store.name, "", f"And {bags - len(places):,} more, whose places were not kept."


def _peers(visit: Visit) -> Table:
    yield "name", "relation", "role", "fingerprint", "witnessed", "preserved", "last_heard_utc"
    for peer in peer_states(visit.home):
        held = peer.witnessed, peer.preserved, as_time(peer.heard_at)
        yield peer.name, "we rely on it", peer.role, peer.fingerprint, *held
    for bucket in load_buckets(visit.home):
        state = load_state(visit.home, bucket)
        held = state.held, state.restorable, as_time(state.heard_at)
        yield bucket.address, "we rely on it", bucket.role, "", *held
    for origin in served_origins(visit.home):
        held = origin.snapshot, origin.preserved, as_time(origin.heard_at)
        yield origin.name, "it relies on us", origin.role, origin.fingerprint, *held


def _jobs(visit: Visit) -> Table:
    yield "job", "kind", "about", "state", "asked_by", "asked_utc", "finished_utc", "error"
    for job in Jobs(visit.home).recent(limit=_ALL):
        about = ", ".join(job.arguments.get("ids") or job.arguments.get("paths") or ())
        yield (
            *(job.id, words.job_title(job.kind), about, words.job_label(job).text, job.asked_by),
            *(as_time(job.created), as_time(job.finished), job.error),
        )


def _actions(visit: Visit) -> Table:
    yield "time_utc", "who", "what", "job"
    for action in recent_actions(visit.home, limit=_ALL):
        yield as_time(action.time), action.who, action.what, action.job


_LISTS: dict[str, Callable[[Visit], Table]] = {
    "packages": _packages,
    "files": _files,
    "volumes": _volumes,
    "unregistered": _unregistered,
    "peers": _peers,
    "jobs": _jobs,
    "actions": _actions,
}

VIEWS = [View("GET", "/export", export, Needs.LOGIN)]
