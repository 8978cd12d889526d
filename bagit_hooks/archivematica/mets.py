"""Read what METS files and pointer files state, as a stream.

Only leaf elements are looked at, and each is dropped once seen, so memory grows with the number
of files described and not with the size of the document.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from lxml import etree

from bagit_hooks.reading.digests import CHUNK_BYTES

_Element: TypeAlias = etree._Element

_HREF = "{http://www.w3.org/1999/xlink}href"
# PREMIS 2 and 3 name these elements alike, so namespaces are ignored. Position tells them from
# look-alikes in the output of tools.
_ABOVE_DIGEST = "/mets/amdSec/techMD/mdWrap/xmlData/object/objectCharacteristics/fixity"
_ABOVE_EVENT = "/mets/amdSec/digiprovMD/mdWrap/xmlData"
_ABOVE_LOCATION = "/mets/fileSec(/fileGrp)+(/file)+"
_NO_LONGER_TRUE = ("superseded", "deleted")
_MOST_AGENTS = 5


class MalformedError(Exception):
    """A document is not usable METS. The message completes a sentence about it."""


class Digest(NamedTuple):
    """A digest and its algorithm, spelled as in the document."""

    algorithm: str
    value: str


@dataclass
class Statements:
    """The current PREMIS digests, and the files that refer to them, by the sections' IDs.

    `metadata` has the locations in the file group of that name. A `flaw` completes a sentence on
    why the document could not be read to its end.
    """

    digests: dict[str, list[Digest]] = field(default_factory=dict)
    files: list[tuple[str, str]] = field(default_factory=list)
    metadata: set[str] = field(default_factory=set)
    flaw: str = ""

    def all_digests(self) -> set[Digest]:
        """Every current digest, whichever file it belongs to."""
        return {digest for digests in self.digests.values() for digest in digests}

    def by_file(self) -> Iterator[tuple[str, set[Digest]]]:
        """Each file that has a digest, by its location relative to the document."""
        for location, sections in self.files:
            digests = {each for name in sections.split() for each in self.digests.get(name, ())}
            if digests:
                yield location, digests


class MetsEvent(NamedTuple):
    """A PREMIS event: its day, its type and who caused it."""

    day: str
    kind: str
    agents: tuple[str, ...]


def read_statements(chunks: Iterable[bytes]) -> Statements:
    """Collect the digests that a METS or pointer file states.

    What comes before a flaw still counts, so that a stray byte at the end silences nothing.
    """
    statements, algorithm = Statements(), ""
    try:
        for name, element in _elements(chunks, "messageDigestAlgorithm", "messageDigest", "FLocat"):
            if name == "FLocat":
                _add_file(statements, element)
            elif name == "messageDigestAlgorithm":
                algorithm = _text(element)
            else:
                _add_digest(statements, element, algorithm)
                algorithm = ""
    except MalformedError as error:
        statements.flaw = str(error)
    return statements


def read_events(chunks: Iterable[bytes], kinds: Iterable[str]) -> Counter[MetsEvent]:
    """The PREMIS events of these kinds. Archivematica writes one for each file concerned."""
    events, wanted = Counter[MetsEvent](), set(kinds)
    kind, day, agents = "", "", list[str]()
    leaves = ("eventType", "eventDateTime", "linkingAgentIdentifierValue")
    for name, element in _elements(chunks, "event", *leaves):
        if name == "eventType":
            kind, day, agents = _text(element).lower(), "", []
        elif name == "eventDateTime":
            day = _text(element)[: len("2020-05-13")]
        elif name == "linkingAgentIdentifierValue":
            agents = [*agents, _text(element)][:_MOST_AGENTS]
        elif kind in wanted and _ancestors(element, _ABOVE_EVENT):
            events[MetsEvent(day, kind, tuple(agents))] += 1
            kind = ""
    return events


def _add_digest(statements: Statements, element: _Element, algorithm: str) -> None:
    above = _ancestors(element, _ABOVE_DIGEST)
    if above and _text(element) and above["techMD"].get("STATUS") not in _NO_LONGER_TRUE:
        digest = Digest(algorithm, _text(element).lower())
        # A file may refer to either section.
        for section in ("amdSec", "techMD"):
            statements.digests.setdefault(above[section].get("ID", ""), []).append(digest)


def _add_file(statements: Statements, location: _Element) -> None:
    above = _ancestors(location, _ABOVE_LOCATION)
    href = location.get(_HREF)
    if above and href and above["fileGrp"].get("USE") != "deleted":
        statements.files.append((href, above["file"].get("ADMID", "")))
        if above["fileGrp"].get("USE") == "metadata":
            statements.metadata.add(href)


def _elements(chunks: Iterable[bytes], *names: str) -> Iterator[tuple[str, _Element]]:
    """Each element of these names as it ends. Its ancestors are there, its children may not be."""
    parser = etree.XMLPullParser(
        ("start", "end"),
        tag=[f"{{*}}{name}" for name in ("mets", *names)],
        resolve_entities=False,
        no_network=True,
        # Tool output can hold text longer than libxml2's usual limit.
        huge_tree=True,
        remove_comments=True,
        remove_pis=True,
        collect_ids=False,
    )
    root, size = None, 0
    try:
        for chunk in chunks:
            for moment, element in _fed(parser, chunk):
                root = _checked_root(element) if root is None else root
                if moment == "end" and (name := _name(element)) != "mets":
                    yield name, element
            size += len(chunk)
            if root is not None:
                _drop_finished(root)
            elif size > CHUNK_BYTES:
                raise MalformedError("is not METS")
        _checked_root(parser.close())
    except etree.XMLSyntaxError as error:
        raise MalformedError(f"is not well-formed XML ({error.msg[:200]})") from None


def _fed(parser: etree.XMLPullParser, chunk: bytes) -> Iterator[tuple[str, Any]]:
    """The events of one chunk, up to any error in it."""
    try:
        parser.feed(chunk)
    except etree.XMLSyntaxError:
        yield from parser.read_events()
        raise
    yield from parser.read_events()


def _checked_root(element: _Element) -> _Element:
    if _name(element) != "mets" or element.getparent() is not None:
        raise MalformedError("is not METS")
    if element.getroottree().docinfo.doctype:
        raise MalformedError("has a document type declaration, which Archivematica never writes")
    return element


def _drop_finished(element: _Element) -> None:
    """Free the elements that have been parsed to their end.

    Only the last child at each level can still be open.
    """
    while len(element):
        del element[:-1]
        element = element[0]


def _ancestors(element: _Element, pattern: str) -> dict[str, _Element]:
    """The nearest ancestor of each name, if their path matches. Otherwise nothing."""
    above = [(_name(each), each) for each in element.iterancestors()][::-1]
    return dict(above) if re.fullmatch(pattern, "".join(f"/{name}" for name, _ in above)) else {}


def _name(element: _Element) -> str:
    return str(element.tag).rpartition("}")[2]


def _text(element: _Element) -> str:
    return (element.text or "").strip()[:256]
