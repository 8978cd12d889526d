"""BagIt's rules, and the slips that real bags have."""

import codecs
import hashlib
import os
from unicodedata import normalize

import bagit
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bagit_hooks.reading import read_bag, read_stream, results
from tests.bagit_hooks.reading.checks import assert_holds, assert_valid, paths, said
from tests.support.bags import (
    CONTAINERS,
    escape,
    make_bag,
    manifest,
    payload,
    tar_bytes,
    under,
    write_bag,
    write_tree,
)

FILES = payload("a.txt", "sub/b.txt")
LISTING = manifest(FILES)
NFC, NFD = (normalize(form, "data/caf\u00e9.txt") for form in ("NFC", "NFD"))
LATIN_1_NAME = os.fsdecode(b"data/caf\xe9.txt")


def listed_as(listing, files=FILES, version="1.0", **tags):
    return make_bag(files, version=version, tags={"manifest-sha256.txt": listing} | tags)


def spelled(files, spell, version="1.0"):
    return listed_as(manifest(files, spell=spell), files, version)


def with_tag(name, content, version="1.0"):
    return make_bag(FILES, version=version, tags={name: content})


def declared(text):
    return with_tag("bagit.txt", text.encode())


def in_encoding(label, codec, files):
    text = {"manifest-sha256.txt": manifest(files).decode(), "bag-info.txt": "Place: Z\u00fcrich\n"}
    declaration = f"BagIt-Version: 0.97\nTag-File-Character-Encoding: {label}\n".encode()
    return files | {"bagit.txt": declaration} | {k: v.encode(codec) for k, v in text.items()}


def without(tree, *gone):
    return {path: data for path, data in tree.items() if path not in gone}


def renamed(tree, old, new):
    return without(tree, old) | {new: tree[old]}


ODD_NAMES = payload(
    "100% wool", "a%0Ab", "a\nb", "Icon\r", "%25", "%", "ends ", " starts", "tab\there", "*star",
    "back\\slash", "form\x0cfeed", "line\u2028separator", "next\x85line", "\U0001f4e6", "~", "-x",
    "README", "readme", "..dots", "a.b", "a/b", "a b", "#hash", ".DS_Store", "._sidecar",
)  # fmt: skip
TWINS = {NFC: b"one", NFD: b"another"}

SOUND = {
    "odd names": make_bag(ODD_NAMES),
    "two Unicode forms of a name": make_bag(TWINS),
    "percent signs before 1.0": make_bag(payload("a%20b", "up%25", "x\ny"), version="0.97"),
    "four algorithms": make_bag(algorithms=("md5", "sha1", "sha256", "sha512")),
    "rare algorithms": make_bag(algorithms=("sha384", "sha3_256")),
    "only md5": make_bag(algorithms=("md5",), version="0.93"),
    "no payload": make_bag({"data/": b""}),
    "empty files and folders": make_bag({"data/empty": b"", "data/none/": b""}),
    "a bag in a bag": make_bag(under("data/inner", make_bag(algorithms=("sha384",)))),
    "tag folders": with_tag("notes/origin.txt", b"A gift.\n") | {"unlisted.txt": b"A tag file."},
    "CRLF": listed_as(LISTING.replace(b"\n", b"\r\n").rstrip()),
    "CR": listed_as(LISTING.replace(b"\n", b"\r")),
    "tabs and blank lines": listed_as(LISTING.replace(b"  ", b"\t").replace(b"\n", b"\n\n")),
    "upper-case digests": listed_as(LISTING[:64].upper() + LISTING[64:]),
    "lower-case escapes": spelled(payload("a\nb"), lambda path: escape(path).lower()),
    "UTF-16": in_encoding("UTF-16", "utf-16", {NFC: b"x"}),
    "UTF-16 without a mark": in_encoding("UTF-16", "utf-16-be", {NFC: b"x"}),
    "Latin-1": in_encoding("ISO-8859-1", "latin-1", {NFC: b"x"}),
    "Latin-1 names too": renamed(in_encoding("latin1", "latin-1", {NFC: b"x"}), NFC, LATIN_1_NAME),
    "folded fields": with_tag("bag-info.txt", b"Note: one\n  Payload-Oxum: 1.1\nNote : two\n"),
    "no bag-info": with_tag("bag-info.txt", None),
    "fetched already": with_tag("fetch.txt", b"https://example.invalid/a - data/a.txt\n"),
    "split manifests before 1.0": listed_as(
        manifest(payload("a.txt")),
        version="0.97",
        **{"manifest-md5.txt": manifest(payload("sub/b.txt"), "md5")},
    ),
}

SLIPS = {
    "renormalised": (renamed(make_bag({NFC: b"x"}), NFC, NFD), "Unicode form"),
    "listed in both forms": (listed_as(manifest({NFC: b"", NFD: b""}), {NFC: b""}), "Unicode"),
    "bare percent": (spelled(payload("100% wool"), str), "does not write %"),
    "unescaped %25": (spelled(payload("a%25", "a%"), str), "does not write %"),
    "literal %0A": (spelled(payload("a%0Ab"), str, "0.97"), "does not write %"),
    "%25 before 1.0": (spelled(payload("50%"), escape, "0.97"), "does not write %"),
    "md5sum's star": (listed_as(LISTING.replace(b"  ", b" *")), "md5sum"),
    "md5sum's backslash": (
        listed_as(b"\\" + manifest({"data/a\\\\b": b""}), {"data/a\\b": b""}),
        "md5sum",
    ),
    "dot slash": (spelled(FILES, lambda path: f"./{path}"), "./data/a.txt and 1 more"),
    "BOM": (listed_as(codecs.BOM_UTF8 + LISTING), "byte order mark"),
    "UTF-16 manifest": (listed_as(LISTING.decode().encode("utf-16")), "UTF-16"),
    "comment": (listed_as(b"# made by hand\n" + LISTING), "comment"),
    "listed twice before 1.0": (listed_as(LISTING * 2, version="0.97"), "more than once"),
    "undecodable on both sides": (make_bag({LATIN_1_NAME: b"x"}), "not in the encoding"),
    "an unknown algorithm too": (with_tag("manifest-crc32.txt", b"0 data/a.txt\n"), "not checked"),
    "loose declaration": (
        declared("Bagit-Version: 0.97 \nTag-File-Character-Encoding:utf8"),
        "bagit.txt is not laid out",
    ),
    "stray line in bag-info": (with_tag("bag-info.txt", b"Note: a\nb\n"), "line 2"),
}

FAULTY = {
    "changed": (make_bag(FILES) | {"data/a.txt": b"This is A.txt.\n"}, "data/a.txt does not match"),
    "missing": (without(make_bag(FILES), "data/a.txt"), "data/a.txt is missing"),
    "unlisted": (make_bag(FILES) | {"data/.DS_Store": b""}, "data/.DS_Store is in the payload"),
    "other case": (renamed(make_bag(FILES), "data/a.txt", "data/A.txt"), "data/a.txt is missing"),
    "twins swapped": (make_bag(TWINS) | {NFC: TWINS[NFD], NFD: TWINS[NFC]}, "does not match"),
    "twin lost": (without(make_bag(TWINS), NFD), f"{NFD} is missing"),
    "twin planted": (make_bag({NFC: b""}) | {NFD: b""}, f"{NFD} is in the payload"),
    "renormalised and changed": (without(make_bag({NFC: b"x"}), NFC) | {NFD: b"y"}, "not match"),
    "escape planted": (make_bag({"data/%": b""}) | {"data/%25": b""}, "data/%25 is in the payload"),
    "Latin-1 twin planted": (
        in_encoding("latin1", "latin-1", {NFC: b""}) | {LATIN_1_NAME: b""},
        "two encodings",
    ),
    "edited tag file": (make_bag(FILES) | {"bag-info.txt": b"A: b\n"}, "bag-info.txt does not"),
    "lost tag file": (without(make_bag(FILES), "bag-info.txt"), "bag-info.txt is missing"),
    "one manifest wrong": (
        with_tag("manifest-md5.txt", manifest(FILES | {"data/a.txt": b"old"}, "md5")),
        "data/a.txt does not match its checksum in manifest-md5.txt.",
    ),
    "one manifest short in 1.0": (
        with_tag("manifest-md5.txt", manifest(payload("a.txt"), "md5")),
        "data/sub/b.txt is in the payload, but not listed in manifest-md5.txt.",
    ),
    "no manifest": (make_bag(FILES, algorithms=()), "no usable payload manifest"),
    "only an unknown algorithm": (
        make_bag(FILES, algorithms=(), tags={"manifest-crc32.txt": b""}),
        "no usable payload manifest",
    ),
    "no payload folder": (make_bag({}), "data/, is missing"),
    "listed twice in 1.0": (listed_as(LISTING * 2), "more than once"),
    "listed endlessly": (listed_as(LISTING * 300, version="0.97"), "over 200 times"),
    "garbled line": (listed_as(LISTING + b"what is this\n"), "manifest-sha256.txt line 3 is not"),
    "short digest": (listed_as(LISTING[1:]), "line 1 has 63 digits"),
    "backslashes": (spelled(FILES, lambda path: path.replace("/b", "\\b")), "only / separates"),
    "dot dot": (listed_as(LISTING + manifest({"data/../../x": b""})), "not a path inside the bag"),
    "absolute": (listed_as(LISTING + manifest({"/x": b""})), "not a path inside the bag"),
    "tag file as payload": (listed_as(LISTING + manifest({"x": b""}), x=b""), "outside data/"),
    "not fetched": (with_tag("fetch.txt", b"https://example.invalid/c 9 data/c\n"), "never fetch"),
    "fetch leads out": (with_tag("fetch.txt", b"https://example.invalid - ../c\n"), "lists ../c"),
    "garbled fetch": (with_tag("fetch.txt", b"https://example.invalid\n"), "fetch.txt line 1"),
    "wrong totals": (with_tag("bag-info.txt", b"payload-oxum: 34.3\n"), "34 bytes in 2 files"),
    "garbled totals": (with_tag("package-info.txt", b"Payload-Oxum: 1 MB\n"), "Payload-Oxum"),
    "wrong encoding": (with_tag("bag-info.txt", b"A: caf\xe9\n"), "bag-info.txt line 1 is not in"),
    "odd UTF-16": (in_encoding("UTF-16", "utf-16", FILES) | {"bag-info.txt": b"A"}, "UTF-16"),
    "no declaration": (with_tag("bagit.txt", None), "bagit.txt is missing"),
    "empty declaration": (declared(""), "no BagIt-Version"),
    "BOM in declaration": (declared("\ufeff" + make_bag()["bagit.txt"].decode()), "byte order"),
    "two versions": (declared("BagIt-Version: 0.97\n" + make_bag()["bagit.txt"].decode()), "two"),
    "future version": (make_bag(version="2.0"), 'version "2.0"'),
    "space before colon": (
        declared("BagIt-Version : 1.0\nTag-File-Character-Encoding: UTF-8\n"),
        "space before a colon",
    ),
    "codec that is no encoding": (
        declared("BagIt-Version: 1.0\nTag-File-Character-Encoding: zlib\n"),
        'unknown encoding "zlib"',
    ),
}

# Compression plays no part in these rules.
each_container = pytest.mark.parametrize("container", ["directory", "tar.gz", "zip", "7z"])


def read(tmp_path, tree, container):
    if container == "zip" and LATIN_1_NAME in tree:
        container = "tar"  # zipfile cannot write such a name; test_zip.py has the case.
    return read_bag(write_bag(tmp_path, "bag", tree, container))


@each_container
@pytest.mark.parametrize("case", SOUND)
def test_a_sound_bag_is_accepted_quietly(tmp_path, case, container):
    reading = read(tmp_path, SOUND[case], container)
    assert_valid(reading, SOUND[case])
    assert reading.warnings == []


@each_container
@pytest.mark.parametrize("case", SLIPS)
def test_a_bag_that_reads_only_one_way_is_accepted_with_a_warning(tmp_path, case, container):
    tree, words = SLIPS[case]
    reading = read(tmp_path, tree, container)
    assert_valid(reading, tree)
    assert words in said(reading.warnings)


@each_container
@pytest.mark.parametrize("case", FAULTY)
def test_a_faulty_bag_is_refused_with_the_cause_and_is_still_read_whole(tmp_path, case, container):
    tree, words = FAULTY[case]
    reading = read(tmp_path, tree, container)
    assert words in said(reading.faults)
    assert reading.is_complete
    assert_holds(reading, tree)


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_fault_is_listed_with_its_file(tmp_path, container):
    tree = without(make_bag(payload("changed", "gone", "kept")), "data/gone")
    reading = read(tmp_path, tree | {"data/changed": b"", "data/planted": b""}, container)
    assert paths(reading.faults) == ["data/changed", "data/gone", "data/planted", "bag-info.txt"]


@each_container
def test_what_is_no_bag_at_all_gets_one_plain_fault(tmp_path, container):
    (fault,) = read(tmp_path, {"photos/1.jpg": b""}, container).faults
    assert str(fault).startswith("This is not a bag")


def test_faults_past_the_most_that_are_listed_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "MOST_FAULTS", 3)
    reading = read(tmp_path, listed_as(LISTING + b"?\n" * 10), "directory")
    assert len(reading.faults) == 4
    assert "7 more faults" in str(reading.faults[-1])


def test_files_get_sha256_and_the_algorithms_of_the_manifests_and_of_the_caller(tmp_path):
    tree = make_bag(
        FILES, algorithms=("md5",), tags={"manifest-SHA-1.txt": manifest(FILES, "sha1")}
    )
    for container in ("directory", "tar", "zip"):
        path = write_bag(tmp_path, "bag", tree, container)
        reading = read_bag(path, algorithms=["BLAKE2b", "SHA3-256"])
        assert reading.algorithms == ("blake2b", "md5", "sha1", "sha256", "sha3_256")
        assert_valid(reading, tree)


def test_a_bag_that_the_bagit_package_made_is_accepted(tmp_path):
    write_tree(tmp_path, {"50% off.txt": b"a", "two\nlines": b"b", "\u00e9/x": b"c"})
    bagit.make_bag(str(tmp_path), checksums=["md5", "sha512"])
    reading = read_bag(tmp_path)
    assert reading.faults == []
    assert {file.path: file.digests["md5"] for file in reading.files}["data/two\nlines"] == (
        hashlib.md5(b"b").digest()
    )


PIECES = ["%", "25", "0A", "\n", "\r", " ", "\u00e9", "e\u0301", "e", "E", "\\", "*"]
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=3).map("".join)


@given(st.sets(NAMES, min_size=1, max_size=12), st.data())
def test_confusable_names_stay_apart(names, data):
    tree = make_bag(payload(*names))
    reading = read_stream([tar_bytes(tree)], "bag.tar")
    assert_valid(reading, tree)
    assert reading.warnings == []
    victim = f"data/{data.draw(st.sampled_from(sorted(names)))}"
    damaged = read_stream([tar_bytes(tree | {victim: tree[victim].swapcase()})], "bag.tar")
    assert paths(damaged.faults) == [victim]
