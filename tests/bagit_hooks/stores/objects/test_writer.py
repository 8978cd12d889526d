"""Repair's writer for S3 loses no byte, and trusts no upload that it has not read back."""

import pytest

from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.writing import WHOLE
from icat_plugin.base.errors import InconclusiveError, UsageError
from tests.support.bags import make_bag, random_bytes
from tests.support.s3_relay import error


def writer_for(cloud, place):
    writer = backend_for(place).writer(cloud.home, place, cloud.root)
    writer.check()
    return writer


@pytest.mark.parametrize(
    "name", ["back\\slash", "a\\..\\..\\b", "not-utf8-\udcff", "long/" * 210 + "name", "n" * 300]
)
def test_a_name_that_the_server_would_not_keep_is_never_written(cloud, name):
    writer = writer_for(cloud, cloud.add("maps"))
    with pytest.raises((UsageError, InconclusiveError)):
        writer.stage(f"data/{name}", [b"new"])
    writer.clean_up(is_recorded=False)
    assert cloud.objects() == {f"maps/{path}": data for path, data in make_bag().items()}


def test_a_draft_that_reads_back_wrong_is_not_staged(cloud):
    writer = writer_for(cloud, cloud.add("maps"))

    def rot(request, answer):
        answer.body = b"rot" if request.is_download else answer.body

    cloud.relay.fault = rot
    with pytest.raises(InconclusiveError, match="did not give back"):
        writer.stage("data/letter.txt", [b"new"])


def test_a_large_file_goes_up_in_parts_and_a_wrong_one_leaves_none(cloud, monkeypatch):
    for name in ("_LARGEST_PLAIN_COPY", "_COPIED_PART_BYTES"):
        monkeypatch.setattr(f"bagit_hooks.stores.objects.writer.{name}", 5 << 20)
    writer, piece = writer_for(cloud, cloud.add("maps")), random_bytes(1 << 20)

    def wrong():
        yield from [piece] * 9
        raise LookupError

    with pytest.raises(LookupError):
        writer.stage("data/film", wrong())
    assert not cloud.s3.client.list_multipart_uploads(Bucket=cloud.bucket).get("Uploads")
    writer.stage("data/film", [piece] * 9)
    writer.commit([], whole=False)
    writer.clean_up(is_recorded=True)
    assert cloud.objects("maps/data/film") == {"": piece * 9}
    assert not cloud.objects(".icat-repair/")


def test_nothing_is_replaced_unless_the_old_bytes_could_be_kept(cloud):
    writer = writer_for(cloud, cloud.add("maps"))
    writer.stage("data/letter.txt", [b"new"])
    cloud.relay.fault = lambda request, _: request.command == "PUT" and error(403, "AccessDenied")
    with pytest.raises(InconclusiveError):
        writer.commit(["bag-info.txt"], whole=False)
    assert cloud.objects("maps/") == make_bag()


def test_a_whole_copy_is_replaced_and_unfinished_until_it_is_recorded(cloud):
    place = cloud.add("maps")
    writer = writer_for(cloud, place)
    writer.stage("bagit.txt", [b"new"])
    kept = writer.commit([], whole=True)
    writer.clean_up(is_recorded=False)
    assert cloud.objects("maps/") == {"bagit.txt": b"new"}
    assert cloud.objects(kept.removeprefix(f"{cloud.root}/") + "/") == make_bag()
    assert writer_for(cloud, place).is_unfinished()
    writer.clean_up(is_recorded=True)
    assert not writer_for(cloud, place).is_unfinished()


def test_a_rotten_archive_is_kept_when_it_is_replaced_even_in_a_locked_bucket(cloud):
    cloud.bucket = cloud.s3.new_bucket(days=1)
    cloud.root = f"s3://{cloud.bucket}/{cloud.top}"
    cloud.configure()
    cloud.put("maps.zip", b"rot")
    writer = writer_for(cloud, f"{cloud.root}/maps.zip")
    writer.stage(WHOLE, [b"new"])
    kept = writer.commit([], whole=True).removeprefix(f"{cloud.root}/")
    writer.clean_up(is_recorded=True)
    assert cloud.objects() == {"maps.zip": b"new", kept: b"rot"}
