"""Plain folders, and the checksum lists that come with them."""

import hashlib
import subprocess

import pytest

from bagit_hooks.reading import read_folder
from bagit_hooks.reading.folders.ignoring import Patterns
from tests.bagit_hooks.reading.checks import assert_valid, paths, said
from tests.support.bags import make_bag, write_tree

FILES = {"cover.tif": b"Cover", "pages/é 1, left.tif": b"One", "pages/2.tif": b"Two"}
ODD = "pages/é 1, left.tif"


def md5(data):
    return hashlib.md5(data).hexdigest()


def listing(line="{digest}  {name}\n", algorithm="md5", files=FILES):
    return "".join(
        line.format(
            digest=hashlib.new(algorithm, data).hexdigest(),
            upper=hashlib.new(algorithm, data).hexdigest().upper(),
            name=name,
            windows=name.replace("/", "\\"),
        )
        for name, data in files.items()
    )


def read(tmp_path, tree, ignore=()):
    return read_folder(write_tree(tmp_path / "box", tree), ignore)


def assert_is_checked(tmp_path, lists):
    """The clean folder passes without a word, and one changed file is named alone."""
    reading = read(tmp_path, FILES | lists)
    assert_valid(reading, FILES | lists)
    assert (reading.disagreements, reading.warnings) == ([], [])
    assert paths(read(tmp_path, {ODD: b"0ne"}).disagreements) == [ODD]


LISTS = {
    "GNU": ("MD5SUMS", listing().encode()),
    "binary": ("SHA256SUMS", listing("{digest} *./{name}\n", "sha256").encode()),
    "one space": ("box.sha1", listing("{digest} {name}\n", "sha1").encode()),
    "BSD": ("CHECKSUMS", listing("SHA512 ({name}) = {digest}\n", "sha512").encode()),
    "OpenSSL": ("a.txt", listing("SHA2-256({name})= {digest}\n", "sha256").encode()),
    "BLAKE2": ("B2SUMS", listing(algorithm="blake2b").encode()),
    "Windows": (
        "box.md5",
        f"; Made\r\n{listing('{upper} *{windows}|')}".replace("|", "\r\n").encode("cp1252"),
    ),
    "hashdeep from a spreadsheet": (
        "known.csv",
        ('"%%%% Size";"MD5";"Filename"\n' + listing('"3";"{digest}";"{name}"\n')).encode(),
    ),
    "UTF-16": ("box.md5", listing("{digest}  .\\{windows}\r\n").encode("utf-16")),
    "a drive": ("box.md5", listing("{digest}  E:\\In\\Box 1\\{windows}\n").encode("utf-8-sig")),
    "renamed": ("MD5SUMS", listing("{digest}  delivery/{name}\n").encode()),
    "from below": ("metadata/checksum.md5", listing("{digest}  ../{name}\n").encode()),
    "from the top": ("lists/all.md5", listing().encode()),
    "decomposed": ("MD5SUMS", listing().replace("é", "e\u0301").encode()),
    "itself": ("MD5SUMS", listing(files=FILES | {"MD5SUMS": b""}).encode()),
}


@pytest.mark.parametrize("form", LISTS)
def test_a_list_in_any_form_is_checked(tmp_path, form):
    assert_is_checked(tmp_path, dict([LISTS[form]]))


@pytest.mark.parametrize(
    "command",
    ["hashdeep -r .", "hashdeep -lr -c sha1,tiger .", "md5sum --tag *.tif */*", "md5deep -r ."],
)
def test_what_real_programs_write_is_checked(tmp_path, command):
    made = write_tree(tmp_path / "elsewhere", FILES)
    output = subprocess.run(command, shell=True, cwd=made, capture_output=True, check=True).stdout
    assert_is_checked(tmp_path, {"inventory.txt": output})


@pytest.mark.parametrize(
    "line",
    ["{}", "{}  -\n", "{} */scans/old name.tif\r\n", "MD5 hash of x:\r\n{}\r\nCertUtil: done.\r\n"],
)
@pytest.mark.parametrize("cut", ["", ".tif"])
def test_a_sidecar_is_about_the_file_beside_it(tmp_path, line, cut):
    sidecars = {
        f"{name.removesuffix(cut)}.md5": line.format(md5(data)).encode()
        for name, data in FILES.items()
    }
    assert_is_checked(tmp_path, sidecars)


def test_gnu_escapes_are_undone(tmp_path):
    tree = {"a\\b\nc": b"x", "MD5SUMS": f"\\{md5(b'y')}  a\\\\b\\nc\n".encode()}
    assert "a\\b\nc does not match" in said(read(tmp_path, tree).disagreements)


def test_a_lost_file_is_named_and_not_taken_for_a_namesake(tmp_path):
    lists = {
        "MD5SUMS": listing(files={"a": b"", "old/a": b""}).encode(),
        "b.md5": md5(b"").encode(),
    }
    assert paths(read(tmp_path, {"a": b""} | lists).disagreements) == ["b", "old/a"]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("MD5SUMS", listing().replace(md5(b"Two"), md5(b"Two")[1:]), "line 3"),
        ("MD5SUMS", "", "holds no checksum"),
        ("box.sfv", "cover.tif 1234abcd\n", "does not compute sfv"),
        ("MD5SUMS", listing("{digest}  ../../{name}\n", files={"far": b""}), "outside the folder"),
        ("notes.txt", listing(files={"other": b""}), "lists no file of this folder"),
        ("cover.tif.md5", md5(b"Cover"), "leave out 2 files"),
    ],
)
def test_what_was_not_checked_is_said(tmp_path, name, text, words):
    reading = read(tmp_path, FILES | {name: text.encode()})
    assert not reading.disagreements
    assert words in said(reading.warnings)


def test_a_list_need_not_be_right_about_clutter(tmp_path):
    tree = FILES | {"MD5SUMS": listing(files=FILES | {"Thumbs.db": b""}).encode()}
    assert read(tmp_path, tree, ["thumbs.db"]).disagreements == []


def test_a_broken_bag_is_no_folder(tmp_path):
    reading = read(tmp_path, make_bag() | {"data/letter.txt": b"Other."}, ["*.txt"])
    assert not reading.is_plain_folder
    assert "data/letter.txt" in paths(reading.faults)


def test_patterns_match_names_folders_and_paths():
    patterns = Patterns(["Thumbs.db", "*.tmp", "@eaDir/", "work\\cache", "/top", ""])
    left_out = ["a/THUMBS.DB", "x.tmp", "a/@eaDir/b/c", "work/cache/x", "top/x"]
    kept = ["Thumbs.db.tif", "x.tmp2", "a/work/cache/x", "a/top"]
    assert [path for path in left_out + kept if patterns.match(path)] == left_out
