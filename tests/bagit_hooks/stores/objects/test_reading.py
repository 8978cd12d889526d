"""Reading packages from a real S3 server, also when it misbehaves."""

import hashlib
import re
import socket
import sys
import tempfile
from collections import Counter

import pytest

from bagit_hooks.reading.orders import ReadOrder
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.reading import read_place
from bagit_hooks.stores.settings import load_stores
from icat_plugin.base.errors import UsageError
from tests.support.bags import archive_bytes, make_bag, random_bytes, under
from tests.support.s3_relay import error

MIB = 1 << 20
LARGE = make_bag({"data/film.bin": random_bytes(3 * MIB + 5), "data/a.txt": b"a"})


def read(cloud, place, **order):
    with read_place(cloud.home, ReadOrder(place, **order), lambda _: None) as reading:
        return reading.facts, {path.decode(): digest[:32] for path, _, digest in reading.files()}


def digests(tree):
    return {path: hashlib.sha256(data).digest() for path, data in tree.items()}


def test_a_prefix_gives_what_a_folder_would(cloud):
    names = ("a b+c%20.txt", "caf\u00e9", "cafe\u0301 2", "what?#.txt", "line\rbreak")
    tree = make_bag({f"data/{name}": name.encode() for name in names} | {"data/empty": b""})
    place = cloud.add("maps", tree)
    cloud.add("maps2")
    cloud.put("maps/data/folder/", b"")
    facts, files = read(cloud, place, validate=True)
    assert (facts.faults, facts.unreadable, files) == ((), {}, digests(tree))


@pytest.mark.parametrize("container", ["zip", "7z", "tar", "tar.gz"])
def test_an_archive_is_downloaded_about_once_and_never_stored(cloud, container, monkeypatch):
    tree = make_bag({f"data/{n}": random_bytes(MIB, b"%d" % n) for n in range(3)})
    place = cloud.add("maps", tree, container)
    (stored,) = cloud.objects().values()
    monkeypatch.setattr(tempfile, "TemporaryFile", None)
    facts, files = read(cloud, place, validate=True)
    assert (facts.faults, files) == ((), digests(tree))
    assert facts.archive["sha256"] == hashlib.sha256(stored).hexdigest()
    # The pieces that hold an index are fetched first, and again in their turn.
    assert len(stored) <= cloud.relay.sent < 1.5 * len(stored)
    assert read(cloud, place, archive=facts.archive)[0].outcome == "whole"


def test_an_archive_in_numbered_parts_is_one_package(cloud):
    packed = archive_bytes(under("maps", LARGE), "zip")
    for number, start in enumerate(range(0, len(packed), MIB + 7), 1):
        cloud.put(f"maps.zip.{number:03}", packed[start : start + MIB + 7])
    skipped = []
    (place,) = backend_for(cloud.root).search(cloud.home, cloud.root, None, skipped.append)
    assert (place, skipped) == (f"{cloud.root}/maps.zip.001", [])
    assert read(cloud, place, validate=True)[1] == digests(LARGE)


def test_the_bytes_count_though_size_and_etag_are_as_before(cloud):
    place = cloud.add("maps", make_bag({"data/a.txt": b"right"}))

    def rot(request, answer):
        answer.body = (
            answer.body.replace(b"right", b"wrong") if request.is_download else answer.body
        )

    cloud.relay.fault = rot
    assert read(cloud, place, validate=True)[0].fault_paths == ("data/a.txt",)


def test_a_listing_may_come_in_any_order_with_repeats_and_empty_pages(cloud):
    place, pages = cloud.add("maps"), []

    def scatter(request, answer):
        if request.is_listing and "max-keys=1000" in request.path:
            token = re.search(r"continuation-token=page(\d)", request.path)
            if not token:
                found = re.findall(rb"<Contents>.*?</Contents>", answer.body, re.DOTALL)[::-1]
                pages[:] = [found[:3], [], found[2:]]
            at = int(token[1]) if token else 0
            more = b"true</IsTruncated><NextContinuationToken>page%d</NextContinuationToken>"
            end = more % (at + 1) if at < 2 else b"false</IsTruncated>"
            answer.status = 200
            answer.body = b"<R><EncodingType>url</EncodingType>%b<IsTruncated>%b</R>" % (
                b"".join(pages[at]),
                end,
            )

    cloud.relay.fault = scatter
    facts, files = read(cloud, place, validate=True)
    assert (facts.faults, facts.unreadable, files) == ((), {}, digests(make_bag()))


@pytest.mark.parametrize(
    "body",
    [
        b"<html><body>Welcome</body></html>",
        b"Welcome",
        b"<R><IsTruncated>true</IsTruncated></R>",
        b"<R><IsTruncated>true</IsTruncated><NextContinuationToken>a</NextContinuationToken></R>",
    ],
)
def test_a_listing_that_makes_no_sense_is_not_a_missing_package(cloud, body):
    place = cloud.add("maps")

    def garble(request, answer):
        answer.status, answer.body = 200, body

    cloud.relay.fault = garble
    facts = read(cloud, place)[0]
    assert (facts.outcome, facts.why.code) == ("failed", "s3-failed")


def test_a_listing_that_is_not_found_is_no_missing_package(cloud):
    cloud.relay.fault = lambda *_: error(404, "NoSuchKey")
    assert read(cloud, f"{cloud.root}/maps.zip")[0].why.code == "s3-failed"


def test_a_prefix_may_be_named_like_an_archive(cloud):
    assert read(cloud, cloud.add("maps.zip"))[1] == digests(make_bag())


def test_throttling_is_waited_out_and_has_its_cause_if_it_lasts(cloud):
    place, tries = cloud.add("maps"), Counter()

    def throttle_once(request, answer):
        tries[request.key] += 1
        return error(503, "SlowDown") if tries[request.key] == 1 else None

    cloud.relay.fault = throttle_once
    assert read(cloud, place)[1] == digests(make_bag())
    cloud.relay.fault = lambda request, _: request.is_download and error(503, "SlowDown")
    facts = read(cloud, place)[0]
    assert (facts.is_complete, facts.why.code) == (False, "s3-busy")


@pytest.mark.parametrize("container", ["directory", "tar"])
def test_a_broken_download_is_resumed(cloud, container):
    place = cloud.add("film", LARGE, container)

    def cut(request, answer):
        answer.cut = 700_000 if len(answer.body) > 700_000 else None

    cloud.relay.fault = cut
    facts, files = read(cloud, place, validate=True)
    assert (facts.faults, facts.unreadable, files) == ((), {}, digests(LARGE))


def test_a_server_that_ignores_the_range_gives_no_false_damage(cloud):
    place = cloud.add("film", LARGE)

    def start_over(request, answer):
        if request.key.endswith("film.bin"):
            answer.status, answer.body, answer.cut = 200, LARGE["data/film.bin"], 2 * MIB
            answer.headers.pop("Content-Range", None)

    cloud.relay.fault = start_over
    facts = read(cloud, place, validate=True)[0]
    assert (facts.faults, list(facts.unreadable)) == ((), ["data/film.bin"])


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize(
    ("container", "key"), [("directory", "film/data/film.bin"), ("tar", "film.tar")]
)
def test_an_object_that_is_replaced_during_its_download_is_noticed(cloud, container, key, is_cut):
    place = cloud.add("film", LARGE, container)
    other = bytes(len(cloud.s3.content(cloud.bucket, f"{cloud.top}/{key}")))

    def replace(request, answer):
        if request.is_download and request.key.endswith(key) and len(answer.body) > MIB:
            cloud.put(key, other)
            answer.cut = MIB + 9 if is_cut else None

    cloud.relay.fault = replace
    facts = read(cloud, place, validate=True)[0]
    assert (facts.faults, facts.why.code) == ((), "s3-changed")
    assert facts.unreadable or facts.outcome == "failed"


@pytest.mark.parametrize("container", ["directory", "zip"])
def test_cold_storage_has_its_cause_and_starts_no_restore(cloud, container):
    place = cloud.add("maps", container=container)

    def freeze(request, answer):
        if request.is_download and request.key.endswith(("letter.txt", ".zip")):
            return error(403, "InvalidObjectState")
        return None

    cloud.relay.fault = freeze
    facts, files = read(cloud, place, validate=True)
    assert (facts.faults, facts.why.code) == ((), "s3-cold")
    assert len(files) == (len(make_bag()) - 1 if container == "directory" else 0)
    assert {method for method, _ in cloud.relay.requests} <= {"GET", "HEAD"}


@pytest.mark.parametrize("name", ["maps", "maps.zip"])
def test_each_way_to_be_out_of_reach_has_its_cause(cloud, monkeypatch, name):
    def cause(root=cloud.root):
        facts = read(cloud, f"{root}/{name}")[0]
        return facts.why.code if facts.outcome == "failed" else facts.outcome

    assert cause() == "absent"
    with monkeypatch.context() as patch:
        patch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
        assert cause() == "s3-refused"
    cloud.configure(path="s3://no-such-bucket")
    assert cause("s3://no-such-bucket") == "s3-no-bucket"
    cloud.configure('profile = "nobody"')
    assert cause() == "s3-settings"
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        cloud.configure(endpoint=f"http://127.0.0.1:{ours.getsockname()[1]}")
        assert cause() == "s3-away"
    cloud.configure("timeout = 33")
    monkeypatch.setitem(sys.modules, "boto3", None)
    assert "pip install boto3" in read(cloud, f"{cloud.root}/{name}")[0].cause


def test_a_key_that_is_no_path_is_named(cloud):
    place = cloud.add("maps")
    cloud.put("maps/data/xx/planted", b"x")

    def rename(request, answer):
        answer.body = answer.body.replace(b"xx", b"..") if request.is_listing else answer.body

    cloud.relay.fault = rename
    assert list(read(cloud, place)[0].irregular) == ["data/../planted"]


def test_a_plain_folder_is_checked_against_its_lists(cloud):
    sums = "".join(f"{hashlib.md5(b'a').hexdigest()}  scans\\{name}\r\n" for name in "ab")
    files = {"MD5SUMS": sums.encode(), "scans/a": b"a", "scans/b": b"b", "notes.txt": b"Hi."}
    facts, found = read(cloud, cloud.add("gift", files), validate=True, is_folder=True)
    assert facts.disagreements == ("scans/b does not match its checksum in MD5SUMS.",)
    assert (facts.is_folder, found.keys()) == (True, files.keys())
    cloud.put("gift/bagit.txt", b"broken")
    facts = read(cloud, f"{cloud.root}/gift", validate=True, is_folder=True)[0]
    assert not facts.is_folder
    assert facts.faults


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"path": "s3:/bucket"}, "s3://bucket/prefix"),
        ({"path": "s3://bucket/a//b"}, "s3://bucket/prefix"),
        ({"endpoint": "s3.example.org"}, "https://s3.example.org"),
        ({"path": "/a/folder"}, "only for a path like s3://"),
    ],
)
def test_a_wrong_setting_is_named(cloud, setting, words):
    cloud.configure(**setting)
    with pytest.raises(UsageError, match=words):
        load_stores(cloud.home)
