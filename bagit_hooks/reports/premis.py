"""The report as PREMIS 3: an object for the catalog and each package, their events, and agents."""

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO

from lxml import etree

from bagit_hooks.packages.additions import describe_event
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event, FileState
from bagit_hooks.packages.verdict import Difference
from bagit_hooks.reports.log import Logged
from bagit_hooks.reports.model import Report
from icat_plugin.base.release import VERSION
from icat_plugin.base.text import visible
from icat_plugin.base.times import format_utc

PREMIS = "http://www.loc.gov/premis/v3"
_XSI = "http://www.w3.org/2001/XMLSchema-instance"
_NAMESPACES = {None: PREMIS, "xsi": _XSI}
_ROOT_ATTRIBUTES = {
    "version": "3.0",
    f"{{{_XSI}}}schemaLocation": f"{PREMIS} https://www.loc.gov/standards/premis/v3/premis.xsd",
}
_DIGESTS = "message digest calculation"
_CHANGE = "metadata modification"
_EVENT_TYPES = {
    "registered": _DIGESTS,
    "accepted": _DIGESTS,
    "rehashed": _DIGESTS,
    "copy": "replication",
    "moved": "transfer",
    "withdrawn": "deaccession",
    "repaired": "recovery",
    "explained": _CHANGE,
}
_OUTCOMES = {"ok": "pass", "unchecked": "inconclusive"}
_SOFTWARE = ("software", "ICAT")

_Identifier = tuple[str, str]
_Element = etree._Element


@dataclass(frozen=True)
class _PremisEvent:
    """One event of the PREMIS document.

    `identity` is the same in every report, so that importing two makes no duplicates.
    """

    identity: object
    type: str
    time: float
    about: _Identifier
    detail: str
    outcome: str = "success"
    notes: Iterable[str] = ()
    who: str = ""


def write_premis(report: Report, out: IO[bytes]) -> None:
    """Write the report as a PREMIS 3 document, one element at a time."""
    with etree.xmlfile(out, encoding="UTF-8") as document:
        document.write_declaration()
        with document.element(f"{{{PREMIS}}}premis", _ROOT_ATTRIBUTES, nsmap=_NAMESPACES):
            document.write("\n")
            for element in _elements(report):
                document.write(element, pretty_print=True)
    out.write(b"\n")


def _elements(report: Report) -> Iterator[_Element]:
    yield _object("intellectualEntity", _catalog(report), f"The catalog of {report.site}")
    for package in report.packages:
        yield _package_object(package)
    people: set[str] = set()
    namespace = uuid.UUID(bytes=report.first.digest[:16])
    for event in _events(report):
        people.add(event.who)
        yield _event_element(event, uuid.uuid5(namespace, ascii(event.identity)))
    software = _agent(_SOFTWARE, "software")
    _add(software, "agentVersion", VERSION)
    yield software
    yield from (_agent(_user(who)) for who in sorted(filter(None, people)))


def _events(report: Report) -> Iterator[_PremisEvent]:
    yield from _catalog_events(report)
    for package in report.packages:
        for event in package.events:
            # Later additions and marks are never left out, whatever their date.
            if event.time in report.scope or event.marks or event.kind != "registered":
                yield _package_event(package, event)
        for number, sentence in enumerate(package.irregular):
            identity, about = (package.id, number, sentence), _package(package.id)
            yield _PremisEvent(identity, _CHANGE, report.made, about, sentence, "warning")
    yield from map(_check_event, report.checks())


def _catalog_events(report: Report) -> Iterator[_PremisEvent]:
    catalog, made, log = _catalog(report), report.made, report.log
    detail = f"Verification of the catalog, whose token is {report.token}."
    outcome = "pass" if report.catalog_result == "ok" else "inconclusive"
    notes = [report.catalog_sentence, *report.warnings]
    yield _PremisEvent(
        ("catalog", made), "validation", made, catalog, detail, outcome, notes, report.who
    )
    period = f"{format_utc(report.start)} to {format_utc(report.end)}"
    detail = f"Comparison of the audit log with its digests in the catalog, {period}."
    outcome, notes = "pass" if log.agrees else "fail", log.sentences()
    yield _PremisEvent(
        ("log", made), "validation", made, catalog, detail, outcome, notes, report.who
    )
    for note in report.notes:
        detail = f"Snapshot {note.snapshot}: {note.text}"
        yield _PremisEvent(note.key, _CHANGE, note.time or made, catalog, detail)


def _package_event(package: Package, event: Event) -> _PremisEvent:
    notes = [f"Sealed in snapshot {event.snapshot}." if event.snapshot else "Not yet sealed."]
    if event.kind in ("registered", "accepted"):
        version = package.versions[event.version]
        algorithms = [name for name in version.algorithms if name not in version.rehashed]
        notes.append(
            f"Version {version.number}: {version.files} files, {version.bytes} bytes, digested "
            f"with {', '.join(algorithms)}. Digest of the file list: {version.list_digest}."
        )
        archive = {name: value for name, value in version.archive.items() if name in algorithms}
        notes += [f"The archive's {name}: {value}." for name, value in archive.items()]
    return _PremisEvent(
        (package.id, event.number),
        _EVENT_TYPES[event.kind],
        event.time,
        _package(package.id),
        describe_event(event),
        "warning" if event.marks else "success",
        [*notes, *map(str, event.marks)],
        event.who,
    )


def _check_event(logged: Logged) -> _PremisEvent:
    check, verdict = logged.check, logged.check.verdict
    notes = [f"Result: {check.result}. {verdict.summary()}".rstrip(), *verdict.warnings]
    notes += filter(None, [check.caution, *map(_difference_note, verdict.differences)])
    return _PremisEvent(
        (check.id, check.place, check.time),
        "fixity check",
        check.time,
        _package(check.id),
        f"Version {check.version} at {check.place}. Audit log: {logged.status}.",
        _OUTCOMES.get(check.result, "fail") if logged.counts else "inconclusive",
        notes,
    )


def _difference_note(difference: Difference) -> str:
    def described(label: str, state: FileState | None) -> str:
        return f"{label} {state.size} bytes, sha256 {state.digests.get('sha256')}" if state else ""

    sides = (described("expected", difference.expected), described("found", difference.found))
    details = "; ".join(filter(None, (*sides, difference.note)))
    return f"{difference.kind}: {difference.path} ({details})"


def _catalog(report: Report) -> _Identifier:
    return "ICAT catalog", report.first.digest.hex()


def _package(package_id: str) -> _Identifier:
    """A package's identifier. Archivematica knows an AIP by its UUID, so that type is kept."""
    try:
        is_uuid = str(uuid.UUID(package_id)) == package_id
    except ValueError:
        is_uuid = False
    return "UUID" if is_uuid else "local", package_id


def _user(who: str) -> _Identifier:
    return "ICAT user", who


def _object(kind: str, identifier: _Identifier, name: str) -> _Element:
    element = _new("object")
    element.set(f"{{{_XSI}}}type", kind)
    _add_identifier(element, "objectIdentifier", identifier)
    _add(element, "originalName", name)
    return element


def _package_object(package: Package) -> _Element:
    element = _object("representation", _package(package.id), package.id)
    for copy in package.copies:
        location = _add(_add(element, "storage"), "contentLocation")
        _add(location, "contentLocationType", "ICAT place")
        _add(location, "contentLocationValue", copy.place)
    return element


def _event_element(event: _PremisEvent, identifier: uuid.UUID) -> _Element:
    element = _new("event")
    _add_identifier(element, "eventIdentifier", ("UUID", str(identifier)))
    _add(element, "eventType", event.type)
    _add(element, "eventDateTime", format_utc(event.time))
    _add(_add(element, "eventDetailInformation"), "eventDetail", event.detail)
    outcome = _add(element, "eventOutcomeInformation")
    _add(outcome, "eventOutcome", event.outcome)
    for note in event.notes:
        _add(_add(outcome, "eventOutcomeDetail"), "eventOutcomeDetailNote", note)
    _add_identifier(element, "linkingAgentIdentifier", _SOFTWARE)
    if event.who:
        _add_identifier(element, "linkingAgentIdentifier", _user(event.who))
    _add_identifier(element, "linkingObjectIdentifier", event.about)
    return element


def _agent(identifier: _Identifier, kind: str = "") -> _Element:
    """The element for an agent.

    A user has no type: the name may be a person's or a scheduled job's.
    """
    element = _new("agent")
    _add_identifier(element, "agentIdentifier", identifier)
    _add(element, "agentName", identifier[1])
    if kind:
        _add(element, "agentType", kind)
    return element


def _new(name: str) -> _Element:
    return etree.Element(f"{{{PREMIS}}}{name}", nsmap={None: PREMIS})


def _add(parent: _Element, name: str, text: str | None = None) -> _Element:
    child = etree.SubElement(parent, f"{{{PREMIS}}}{name}")
    child.text = text and visible(text)
    return child


def _add_identifier(parent: _Element, name: str, identifier: _Identifier) -> None:
    element = _add(parent, name)
    _add(element, f"{name}Type", identifier[0])
    _add(element, f"{name}Value", identifier[1])
