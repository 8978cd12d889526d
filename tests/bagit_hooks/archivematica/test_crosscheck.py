"""The digests in METS files and pointer files, against what was read."""

import subprocess
import sys
import tarfile
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bagit_hooks.archivematica.mets import MetsEvent, read_events, read_statements
from bagit_hooks.reading.orders import ReadOrder
from bagit_hooks.stores.reading import read_place
from icat_plugin.base.home import Home
from tests.bagit_hooks.archivematica.site import results
from tests.support import aips
from tests.support.aips import HELLO, OBJECTS, aip, document, mets_for, tech_md, write_aip
from tests.support.bags import AIP_UUID, make_bag, tar_bytes
from tests.support.storage_service import GENERIC_500

CHANGED = OBJECTS | {HELLO: b"Hullo.\n"}


@pytest.fixture
def facts(tmp_path):
    def read(mets, objects=OBJECTS):
        path = write_aip(tmp_path, AIP_UUID, aip(AIP_UUID, objects, mets))
        order = ReadOrder(str(path), validate=True)
        with read_place(Home(tmp_path / "home"), order, lambda _: None) as reading:
            assert (reading.facts.outcome, reading.facts.faults) == ("listed", ())
            return reading.facts

    return read


@pytest.fixture
def disagreements(facts):
    return lambda *arguments: list(facts(*arguments).disagreements)


@pytest.mark.parametrize("premis", [2, 3])
@pytest.mark.parametrize("algorithm", ["sha256", "SHA-256", "md5", "SHA-1", "sha512"])
def test_both_versions_of_premis_are_checked_in_any_algorithm(disagreements, premis, algorithm):
    mets = mets_for(OBJECTS, premis=premis, algorithm=algorithm)

    assert disagreements(mets) == []
    [found] = disagreements(mets, CHANGED)
    assert found.startswith(f"{HELLO} has the {algorithm.lower().replace('-', '')} ")


def test_a_file_that_was_taken_out_disagrees(disagreements):
    [found] = disagreements(mets_for(OBJECTS | {"data/objects/will.txt": b"All to Ann."}))
    assert (
        found == "data/objects/will.txt has a digest in the METS file, but is not in the package."
    )


@pytest.mark.parametrize(
    "mets",
    [
        b"<mets/>",
        document({"objects/hello.txt": ""}),
        document({"objects/hello.txt": tech_md(1, b"").replace(">sha256<", ">CRC32<")}),
        document({"objects/hello.txt": tech_md(1, b"", status="superseded")}),
        document({"objects/old.tif": tech_md(1, b"")}, use="deleted"),
        mets_for(OBJECTS, extra=mets_for(CHANGED).decode().partition("?>")[2]),
    ],
    ids=["empty", "no digest", "unknown algorithm", "superseded", "deleted", "in tool output"],
)
def test_what_states_no_present_digest_does_not_disagree(disagreements, mets):
    assert disagreements(mets) == []


def test_the_current_digest_counts_beside_a_superseded_one(disagreements):
    sections = tech_md(1, b"Hullo.\n", status="superseded") + tech_md(2, b"Hello.\n")
    mets = document({"objects/hello.txt": sections})

    assert (len(disagreements(mets)), len(disagreements(mets, CHANGED))) == (0, 1)


@pytest.mark.parametrize(
    ("location", "stored"),
    [
        ("a b&c.txt", "a b&c.txt"),
        ("a%20b.txt", "a b.txt"),
        ("a+b%2B.txt", "a b+.txt"),
        ("a%20b.txt", "a%20b.txt"),
        ("caf%C3%A9.txt", unicodedata.normalize("NFD", "café.txt")),
        (unicodedata.normalize("NFD", "café.txt"), "café.txt"),
    ],
)
def test_a_location_is_found_however_it_is_spelled(disagreements, location, stored):
    mets = document({f"objects/{location}": tech_md(1, b"one")})

    assert disagreements(mets, {f"data/objects/{stored}": b"one"}) == []
    [found] = disagreements(mets, {f"data/objects/{stored}": b"other"})
    assert " has the sha256 " in found


def test_an_intact_namesake_does_not_cover_for_a_file(disagreements):
    mets = document({"objects/a%20b": tech_md(1, b"one")})
    [found] = disagreements(mets, {"data/objects/a%20b": b"other", "data/objects/a b": b"one"})
    assert found.startswith("data/objects/a%20b has")


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))


@pytest.mark.parametrize(
    "mets",
    [
        b"",
        b"not XML",
        mets_for(OBJECTS)[:-20],
        b"<other>" + mets_for(OBJECTS).partition(b"?>")[2] + b"</other>",
        b"<other>" + b"<a/>" * 600_000,
        f'<!DOCTYPE mets [<!ENTITY e0 "ha">{LAUGHS}]><mets a="&e12;">&e12;</mets>'.encode(),
        b"<mets>" + b"<a>" * 5000,
    ],
    ids=["empty", "text", "cut short", "wrapped", "large", "entities", "deep"],
)
def test_a_mets_file_that_cannot_be_parsed_gives_a_warning(facts, mets):
    found = facts(mets)
    [warning] = found.warnings
    assert found.disagreements == ()
    assert warning.startswith("The METS file ")
    assert warning.endswith("so not all its digests could be compared.")


def test_a_stray_byte_at_the_end_silences_nothing(disagreements):
    [found] = disagreements(mets_for(OBJECTS) + b"<\0", CHANGED)
    assert found.startswith(HELLO)


def test_no_outside_entity_is_read(facts, tmp_path):
    (tmp_path / "secret").write_text("hunter2")
    body = mets_for(OBJECTS).decode().partition("?>")[2]
    body = body.replace("<p:messageDigest>", "<p:messageDigest>&e;")
    mets = f'<!DOCTYPE mets [<!ENTITY e SYSTEM "{(tmp_path / "secret").as_uri()}">]>{body}'

    found = facts(mets.encode())
    assert "document type declaration" in found.warnings[0]
    assert "hunter2" not in repr(found)


def test_many_disagreements_are_counted(disagreements):
    found = disagreements(mets_for({f"data/objects/{n}": b"" for n in range(25)}))
    assert (len(found), found[-1]) == (21, "And 5 more.")


@given(st.integers(1, 400), st.sampled_from([2, 3]))
def test_where_the_chunks_end_makes_no_difference(size, premis):
    events = aips.event_md("ingestion", "2020-01-01") + aips.event_md(
        "reingestion", "2026-11-30", "Ann", premis
    )
    mets = mets_for(OBJECTS, events, premis=premis)
    chunks = [mets[start : start + size] for start in range(0, len(mets), size)]

    assert len(list(read_statements(chunks).by_file())) == 2
    assert read_statements(chunks) == read_statements([mets])
    assert read_events(chunks, ["reingestion"]) == {
        MetsEvent("2026-11-30", "reingestion", ("Ann",)): 2
    }


def test_what_has_been_parsed_is_let_go():
    """As a tree, these 8 MB of small elements would take over 200 MB."""
    script = """
import resource
from bagit_hooks.archivematica.mets import read_statements
resource.setrlimit(resource.RLIMIT_AS, (150 << 20, 150 << 20))
chunks = [b"<mets><amdSec><tool>", *[b"<a>b</a>" * 12_500] * 80, b"</tool></amdSec></mets>"]
assert not read_statements(chunks).flaw
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_registering_by_path_is_checked_too(site, samples):
    _, after = samples.tampered[0]

    done = site.run("register", after.content)
    assert done.code == 1
    assert f"{HELLO} has the sha256" in done.out


def test_the_pointer_file_shows_a_rewritten_archive(site, samples):
    site.store(samples.tampered[1][1])

    [package] = site.sync(code=1)["packages"]
    assert package["result"] == "registered"
    assert package["errors"][-1].startswith("The archive has the sha256 ")


@pytest.mark.parametrize(("premis", "algorithm"), [(3, "sha256"), (2, "sha256"), (2, "md5")])
def test_the_pointer_file_counts_even_with_no_mets_file(site, service, tmp_path, premis, algorithm):
    for name, text in [("intact", b"Hello.\n"), ("rewritten", b"Hullo.\n")]:
        uuid = aips.new_uuid(name)
        path = write_aip(tmp_path, uuid, make_bag({HELLO: b"Hello.\n"}), "tar.gz")
        pointer = aips.pointer_for(path, premis=premis, algorithm=algorithm)
        service.store(write_aip(tmp_path, uuid, make_bag({HELLO: text}), "tar.gz"), pointer)

    assert [len(package["marks"]) for package in site.sync(code=1)["packages"]] == [0, 1]


def test_a_pointer_file_that_cannot_be_fetched_is_not_taken_as_absent(site, service, built):
    [uuid] = site.store(built.nine[1])
    service.interfere = lambda _, path: GENERIC_500 if "pointer_file" in path else None

    assert results(site.sync(code=3)["packages"]) == {uuid: "unchecked"}


def test_one_aip_put_in_anothers_place_is_marked(site, service, tmp_path):
    service.store(write_aip(tmp_path, aips.new_uuid("a"), aip(AIP_UUID)))

    [package] = site.sync(code=1)["packages"]
    assert package["errors"] == [
        f"It is stored as {aips.new_uuid('a')}, but holds the METS file of {AIP_UUID}."
    ]


def test_a_second_read_must_find_what_the_first_did(site, service, tmp_path):
    mets = mets_for(OBJECTS, algorithm="md5")
    service.store(write_aip(tmp_path, AIP_UUID, aip(AIP_UUID, CHANGED, mets)))

    def restore_for_the_second_read(*_):
        if len(service.downloads()) == 2:
            write_aip(tmp_path, AIP_UUID, aip(AIP_UUID, OBJECTS, mets))

    service.interfere = restore_for_the_second_read
    [package] = site.sync(code=3)["packages"]
    assert "changed while it was read" in package["errors"][0]


def test_a_mets_file_that_is_a_hard_link_does_not_make_the_package_absent(site, tmp_path):
    path, mets = f"data/METS.{AIP_UUID}.xml", mets_for(OBJECTS)
    tree = aip(AIP_UUID, OBJECTS | {"data/objects/copy.xml": mets}, mets)
    link = tarfile.TarInfo(path)
    link.type, link.linkname = tarfile.LNKTYPE, "data/objects/copy.xml"
    del tree[path]
    (tmp_path / "a.tar").write_bytes(tar_bytes(tree, [(link, b"")]))

    [package] = site.run("register", tmp_path / "a.tar", "--json").json["packages"]
    assert package["result"] == "registered"
    assert "hard link" in package["warnings"][0]


@pytest.mark.parametrize(
    ("where", "code"), [("mounted", 1), ("same host", 1), ("another copy", 0), ("service away", 0)]
)
def test_the_services_own_file_is_held_to_its_pointer_file_when_registered_by_path(
    site, service, tmp_path, where, code
):
    archive = write_aip(tmp_path, AIP_UUID, container="tar")
    pointer = aips.pointer_for(archive)
    write_aip(tmp_path, AIP_UUID, aip(AIP_UUID, CHANGED), "tar")
    service.store(
        archive, pointer, **({"location": str(site.mount)} if where == "same host" else {})
    )
    path = site.put_in_mount(archive, AIP_UUID)
    if where == "mounted":
        site.use_mount()
    elif where == "service away":
        service.interfere = lambda *_: GENERIC_500

    done = site.run("register", path, "--json")

    [package] = done.json["packages"]
    assert (done.code, package["result"], len(package["marks"])) == (code, "registered", code)
    assert ("not compared" in " ".join(package["warnings"])) == (where == "service away")


def test_a_disagreement_is_shown_once(site, tmp_path):
    shown = site.run("register", write_aip(tmp_path, AIP_UUID, aips.tampered(AIP_UUID))).out
    assert (shown.count(HELLO), shown.count("Disagreed")) == (1, 1)
