"""Build AIPs whose METS and pointer files carry PREMIS digests, as Archivematica's do."""

import hashlib
import uuid as uuids
from xml.sax.saxutils import escape, quoteattr

from tests.support.bags import make_aip, write_bag

PREMIS = {2: "info:lc/xmlns/premis-v2", 3: "http://www.loc.gov/premis/v3"}
HELLO = "data/objects/hello.txt"
METADATA = "data/objects/metadata/metadata.csv"
OBJECTS = {HELLO: b"Hello.\n", "data/objects/maps/coast.tif": b"A coast.\n"}


def new_uuid(name):
    return str(uuids.uuid5(uuids.NAMESPACE_URL, name))


def tech_md(number, data, algorithm="sha256", premis=3, status=None, extra=""):
    digest = hashlib.new(algorithm.replace("-", ""), data).hexdigest()
    return f"""<mets:techMD ID="techMD_{number}"{f' STATUS="{status}"' if status else ""}>
    <mets:mdWrap MDTYPE="PREMIS:OBJECT"><mets:xmlData><p:object xmlns:p="{PREMIS[premis]}">
      <p:objectCharacteristics><p:fixity>
        <p:messageDigestAlgorithm>{algorithm}</p:messageDigestAlgorithm>
        <p:messageDigest>{digest}</p:messageDigest>
      </p:fixity><p:objectCharacteristicsExtension>{extra}</p:objectCharacteristicsExtension>
      </p:objectCharacteristics></p:object></mets:xmlData></mets:mdWrap></mets:techMD>"""


def event_md(kind, day, agent="Archivematica-1.17", premis=3):
    return f"""<mets:digiprovMD><mets:mdWrap MDTYPE="PREMIS:EVENT"><mets:xmlData>
    <p:event xmlns:p="{PREMIS[premis]}"><p:eventType>{kind}</p:eventType>
      <p:eventDateTime>{day}T09:00:00+00:00</p:eventDateTime><p:linkingAgentIdentifier>
      <p:linkingAgentIdentifierValue>{escape(agent)}</p:linkingAgentIdentifierValue>
    </p:linkingAgentIdentifier></p:event></mets:xmlData></mets:mdWrap></mets:digiprovMD>"""


def document(sections, use="original"):
    """METS for a mapping from each file's location to the content of its amdSec."""
    numbered = list(enumerate(sections.items()))
    described = [f'<mets:amdSec ID="amdSec_{n}">{body}</mets:amdSec>' for n, (_, body) in numbered]
    files = [
        f'<mets:file ADMID="amdSec_{n}"><mets:FLocat xlink:href={quoteattr(href)}/></mets:file>'
        for n, (href, _) in numbered
    ]
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <mets:mets xmlns:mets="http://www.loc.gov/METS/" xmlns:xlink="http://www.w3.org/1999/xlink">
    {"".join(described)}
    <mets:fileSec><mets:fileGrp USE="{use}">{"".join(files)}</mets:fileGrp></mets:fileSec>
    </mets:mets>""".encode()


def mets_for(objects, events="", **options):
    return document(
        {
            path.removeprefix("data/"): tech_md(number, data, **options) + events
            for number, (path, data) in enumerate(objects.items())
        }
    )


def pointer_for(path, **options):
    """None for a directory, which has no pointer file."""
    return (
        None if path.is_dir() else document({str(path): tech_md(0, path.read_bytes(), **options)})
    )


def aip(uuid, objects=OBJECTS, mets=None, **options):
    """A valid bag. Its METS describes `objects`, unless another is given."""
    files = objects | {f"data/METS.{uuid}.xml": mets_for(objects) if mets is None else mets}
    return make_aip(uuid, files, **options)


def tampered(uuid):
    """A file and both manifests are rewritten, and the METS file is not."""
    return aip(uuid, OBJECTS | {HELLO: b"Hullo.\n"}, mets_for(OBJECTS))


def reingested(uuid, day="2026-11-30", changes=None):
    objects = OBJECTS | {METADATA: day.encode()} | (changes or {})
    return aip(uuid, objects, mets_for(objects, event_md("reingestion", day)))


def with_stale_mets(uuid, path=METADATA, use="metadata"):
    """As a metadata reingest leaves it: the file is new, and its digest in the METS is not."""
    mets = document({path.removeprefix("data/"): tech_md(0, b"Old title.")}, use)
    return aip(uuid, OBJECTS | {path: b"New title."}, mets)


def write_aip(folder, uuid, tree=None, container="directory"):
    return write_bag(folder, f"letters-{uuid}", tree or aip(uuid), container)
