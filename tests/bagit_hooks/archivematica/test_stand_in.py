"""The stand-in answers as the real service did, and the client understands the real answers."""

import hashlib
import json
from functools import partial

import httpx
import msgspec
import pytest

from bagit_hooks.archivematica.records import ServiceRecord
from tests.support.storage_service import FILES, LOCATION, StorageService

REPLAYED = """auth_none_401 auth_wrong_key_401 detail_7z_bzip2 detail_aic detail_tar_gz
detail_uncompressed detail_replica detail_replicated detail_gpg_7z detail_gpg_dir
detail_malformed_uuid detail_no_trailing_slash detail_unknown_uuid_404 download_7z_bzip2
download_tar_bz2 download_tar_gz download_uncompressed download_gpg_7z download_gpg_dir
download_replica download_range_ignored download_head download_offline_202 download_package_missing
download_unknown_uuid_404 extract_7z_bzip2_manifest extract_tar_gz_manifest extract_7z_absent
extract_uncompressed_manifest extract_uncompressed_no_prefix extract_7z_no_prefix
extract_tar_gz_absent extract_replica_master_name extract_replica_own_name extract_offline_202
extract_package_missing pointer_7z_bzip2 pointer_replica pointer_uncompressed
list_bad_limit_400 list_order_by_uuid_400 list_filter_uuid fixity_7z_rewritten_db_checksum_null
fixity_dir_rewritten_db_checksum_null fixity_7z_package_missing_500""".split()  # noqa: SIM905
# The stand-in makes these up, and ICAT reads none of them.
INVENTED = ("current_location", "origin_pipeline", "stored_date")


@pytest.fixture(scope="module")
def http():
    with httpx.Client(trust_env=False) as client:
        yield client


@pytest.fixture(scope="module")
def stocked(real, recording):
    with StorageService() as service:
        for sample in [*real.nine, *(after for _, after in real.tampered)]:
            kind = "AIC" if sample.content.name.startswith("aic") else "AIP"
            service.store(sample.content, sample.pointer, package_type=kind)
        for master, replica in real.replicated:
            service.store(master.content, location="/var/archivematica/AIPsStoreReplicated")
            replicas = "/var/archivematica/replicas"
            service.store(replica.content, replica.pointer, master.uuid, replicas)
        for plain, stored in real.encrypted:
            location = "/var/archivematica/encrypted/aips"
            service.store(plain.content, location=location, name=stored.name, encrypted=True)
        for name in ("download_offline_202", "download_package_missing", REPLAYED[-1]):
            path = recording(name)["request"]["path"]
            package = service.packages[service.store(real.nine[0].content, name=path)]
            package.content, package.is_offline = None, "offline" in name
        yield service


def replay(http, service, request):
    address = service.url + request["path"]
    return http.request(
        request["method"], address, params=request["query"], headers=request["headers"]
    )


def essentials(record):
    # A directory's size is the sum of its files here, and the file system's count there.
    left_out = INVENTED if "." in record["current_path"] else (*INVENTED, "size")
    return {name: name in left_out or value for name, value in record.items()}


@pytest.mark.parametrize("name", REPLAYED)
def test_the_stand_in_answers_as_recorded(http, stocked, recording, name):
    exchange = recording(name)
    recorded, answer = exchange["response"], replay(http, stocked, exchange["request"])
    headers = httpx.Headers(recorded["headers"])

    assert answer.status_code == recorded["status"]
    assert answer.headers.get("location") == headers.get("location")
    if name.startswith("extract") and answer.status_code == 200:
        assert answer.text == recorded["text"]
        return
    assert answer.headers["content-type"] == headers["content-type"]
    if "json" in recorded:
        check_json(answer, recorded["json"])
    elif "binary" in recorded and answer.content:
        is_generated = headers["content-disposition"].endswith('.tar"') and "gpg" not in name
        digest = hashlib.sha256(answer.content).hexdigest()
        assert (digest == recorded["binary"]["sha256"]) != is_generated
    elif name.startswith("pointer") and answer.status_code == 200:
        assert answer.text.strip() == recorded["text"].strip()
    else:
        assert bool(answer.content) == bool(recorded.get("text"))


def check_json(answer, recorded):
    found = answer.json()
    assert found.keys() == recorded.keys()
    if "uuid" in recorded:
        assert essentials(found) == essentials(recorded)
    elif "objects" in recorded:
        assert found["meta"] == recorded["meta"]
        assert [*map(essentials, found["objects"])] == [*map(essentials, recorded["objects"])]
    elif answer.status_code in (200, 500):
        assert found == recorded


@pytest.mark.parametrize(
    "name", ["list_page2", "list_offset_past_end", "list_limit_0_capped", "list_limit_5000_capped"]
)
def test_the_stand_in_pages_as_recorded(http, service, built, recording, name):
    exchange = recording(name)
    meta = exchange["response"]["json"]["meta"]
    for number in range(meta["total_count"]):
        service.store(built.nine[1].content, name=f"{number:08}-0000-4000-8000-{0:012}")

    assert replay(http, service, exchange["request"]).json()["meta"] == meta


def test_the_stand_in_changes_records_as_the_real_life_cycle_does(service, real, recording):
    def recorded(name):
        return recording(name)["response"]["json"]

    before, after = real.reingested[1]
    uuid = service.store(before.content)
    service.reingest(after.content)
    assert essentials(service.packages[uuid].record) == essentials(
        recorded("reingest_dir_to_7z_5_detail_after")
    )

    move = partial(service.move, location="/var/archivematica/AIPsStore2")
    for first, last, act in [
        ("move_1_detail_before", "move_4_detail_after", move),
        ("delete_3_detail_requested", "delete_4_detail_deleted", service.delete),
    ]:
        uuid = service.store(before.content, name=recorded(first)["uuid"])
        service.packages[uuid].record = recorded(first)
        for link in recorded(first)["replicas"]:
            service.store(before.content, name=link)
        act(uuid)
        assert essentials(service.packages[uuid].record) == essentials(recorded(last))
    replica = recorded("delete_5_replica_deleted")
    assert service.packages[replica["uuid"]].record["status"] == replica["status"]


def test_every_recorded_package_record_is_understood(reference_data):
    records = []
    for path in (reference_data / "storage-service" / "recordings").iterdir():
        exchange = json.loads(path.read_bytes())
        body = exchange.get("response", {}).get("json", {})
        if exchange["request"]["method"] == "GET" and exchange["request"].get(
            "path", ""
        ).startswith(FILES):
            records += body.get("objects", [body] if "package_type" in body else [])

    parsed = msgspec.convert(records, list[ServiceRecord])
    assert len(parsed) > 50
    assert any(record.current_full_path.startswith(LOCATION) for record in parsed)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("move_1_detail_before", "move_4_detail_after"),
        ("delete_3_detail_requested", "delete_4_detail_deleted"),
        ("reingest_7z_3_detail_during", "reingest_7z_5_detail_after"),
        ("reingest_dir_1_detail_before", "reingest_dir_5_detail_after"),
    ],
)
def test_each_recorded_change_shows_in_the_fingerprint(recording, before, after):
    one, other = (
        msgspec.convert(recording(name)["response"]["json"], ServiceRecord)
        for name in (before, after)
    )
    assert one.uuid == other.uuid
    assert one.fingerprint != other.fingerprint
