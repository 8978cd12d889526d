"""The client against a service that is slow, unsteady, or not the service at all."""

import logging
import ssl
import threading

import pytest
import trustme

from bagit_hooks.archivematica import client as client_module
from bagit_hooks.archivematica.client import ServiceClient
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.causes import FAILED_DOWNLOADS, CodedError
from icat_plugin.base.errors import InconclusiveError, UsageError
from tests.support.aips import new_uuid
from tests.support.storage_service import GENERIC_500, KEY, USER, Reply, StorageService, as_json


@pytest.fixture
def client(service):
    return ServiceClient(service.url, USER, KEY, timeout=60)


@pytest.fixture
def uuids(service, built, monkeypatch):
    monkeypatch.setattr(client_module, "PAGE_SIZE", 2)
    return [service.store(sample.content) for sample in built.nine[:5]]


def test_a_list_that_is_reordered_between_pages_loses_no_package(client, service, uuids):
    def move_the_first_to_the_end(*_):
        if len(service.requests) == 2:
            service.packages[uuids[0]] = service.packages.pop(uuids[0])

    service.interfere = move_the_first_to_the_end
    assert sorted(record.uuid for record in client.records()) == sorted(uuids)
    assert len(service.requests) == 6
    assert not any("status" in path for _, path in service.requests)


def test_a_list_without_end_is_given_up(client, service, uuids):
    meta = {"total_count": 10**9, "next": "/api/v2/file/?offset=1"}
    page = as_json(200, {"meta": meta, "objects": [service.packages[uuids[0]].record]})
    service.interfere = lambda *_: page

    with pytest.raises(InconclusiveError, match="listed only 1"):
        list(client.records())
    assert len(service.requests) == 6


@pytest.mark.parametrize("date", [None, "2026-03-08T02:30:00", "2026-11-01T01:30:00.5", "never"])
def test_no_date_is_relied_on(client, service, built, date):
    service.store(built.nine[0].content, stored_date=date)
    assert next(client.records()).is_stored


def test_a_page_is_asked_for_only_when_its_records_are_wanted(client, service, uuids):
    assert next(client.records()).uuid == uuids[0]
    assert len(service.requests) == 1


@pytest.mark.parametrize("fault", ["silent", "gateway", "cut"])
def test_a_page_that_times_out_is_asked_for_again_in_a_smaller_size(service, built, fault):
    uuid, released = service.store(built.nine[0].content), threading.Event()
    faults = {
        "silent": lambda: released.wait(60) and None,
        "gateway": lambda: Reply(504),
        "cut": lambda: Reply(200, b"{}", cut_at=1),
    }
    service.interfere = lambda _, path: faults[fault]() if "limit=1000" in path else None

    listed = list(ServiceClient(service.url, USER, KEY, timeout=1).records())
    released.set()
    assert [record.uuid for record in listed] == [uuid]
    assert "limit=1000" not in service.requests[-1][1]


def test_a_passing_fault_is_retried_and_a_lasting_one_is_not_for_ever(client, service, uuids):
    service.interfere = lambda *_: GENERIC_500 if len(service.requests) < 3 else None
    assert client.record(uuids[0]).uuid == uuids[0]

    service.interfere = lambda *_: Reply(503)
    with pytest.raises(InconclusiveError, match="HTTP 503"):
        client.record(uuids[0])
    assert len(service.requests) == 6


@pytest.mark.parametrize(("status", "tries"), [(500, 1), (502, 1), (202, 1), (503, 3)])
def test_a_download_is_repeated_only_for_a_busy_service(client, service, uuids, status, tries):
    record = client.record(uuids[0])
    service.interfere = lambda *_: Reply(status)

    with pytest.raises(InconclusiveError), client.download(record):
        pass
    assert service.downloads() == [uuids[0]] * tries


def test_a_stopped_service_costs_one_round_of_pauses(client, service, monkeypatch):
    pauses = []
    monkeypatch.setattr("icat_plugin.base.times.sleep", pauses.append)
    service.stop()
    for _ in range(5):
        with pytest.raises(InconclusiveError, match="cannot be reached"):
            client.count()
    assert len(pauses) == 2


def test_a_silent_service_is_waited_for_only_so_long(service):
    released = threading.Event()
    service.interfere = lambda *_: released.wait(60) and None
    with pytest.raises(InconclusiveError, match="did not answer within"):
        ServiceClient(service.url, USER, KEY, timeout=0.2).count()
    released.set()


def test_a_download_that_never_starts_counts_as_a_failed_one(client, service, uuids):
    record, released = client.record(uuids[0]), threading.Event()
    service.interfere = lambda *_: released.wait(60) and None
    impatient = ServiceClient(service.url, USER, KEY, timeout=0.2)
    with pytest.raises(CodedError) as failure, impatient.download(record):
        pass
    released.set()
    assert failure.value.cause.code in FAILED_DOWNLOADS


def test_the_key_follows_no_redirect_link_or_proxy(service, uuids, monkeypatch):
    with StorageService() as other:
        for variable in ("HTTP_PROXY", "http_proxy", "ALL_PROXY"):
            monkeypatch.setenv(variable, other.url)
        for variable in ("NO_PROXY", "no_proxy"):
            monkeypatch.delenv(variable, raising=False)
        client = ServiceClient(service.url, USER, KEY, timeout=60)

        meta = {"total_count": 5, "next": f"{other.url}/api/v2/file/?offset=1"}
        first = as_json(200, {"meta": meta, "objects": [service.packages[uuids[0]].record]})
        service.interfere = lambda _, path: first if path.endswith("offset=0") else None
        assert sorted(record.uuid for record in client.records()) == sorted(uuids)

        service.interfere = lambda *_: Reply(302, headers={"Location": f"{other.url}/?key={KEY}"})
        with pytest.raises(InconclusiveError, match=f"redirects to {other.url}") as raised:
            client.count()
        assert KEY not in str(raised.value)
        assert other.requests == []


def test_the_key_is_in_no_log_and_no_file(site, built, caplog):
    caplog.set_level(logging.DEBUG)
    site.enrol(built.nine[1])

    assert "/download/" in caplog.text
    assert KEY not in caplog.text + repr(load_settings(site.home))
    files = [path for path in site.home.path.rglob("*") if path.is_file()]
    assert not [path for path in files if KEY.encode() in path.read_bytes()]


def test_a_certificate_is_checked(tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with StorageService(tls=context) as service:
        with pytest.raises(InconclusiveError, match="ca_file"):
            ServiceClient(service.url, USER, KEY, 60).count()
        assert service.requests == []
        assert ServiceClient(service.url, USER, KEY, 60, tmp_path / "ca.pem").count() == 0
        with pytest.raises(UsageError, match="ca_file"):
            ServiceClient(service.url, USER, KEY, 60, tmp_path / "absent.pem")


@pytest.mark.parametrize(
    "body",
    [
        b"<html>Sign in</html>",
        b"\xff\xfe",
        b"[]",
        b'{"uuid": "../../location", "package_type": "AIP", "status": "UPLOADED"}',
        b'{"uuid": "%b", "package_type": "AIP", "status": "UPLOADED"}' % new_uuid("b").encode(),
        b'{"misc_attributes": ' + b"[" * 100_000,
    ],
    ids=["page", "bytes", "list", "no uuid", "another uuid", "deep"],
)
def test_a_reply_that_is_not_the_record_is_inconclusive(client, service, body):
    service.interfere = lambda *_: Reply(200, body)
    with pytest.raises(InconclusiveError, match=r"archivematica\.url"):
        client.record(new_uuid("a"))


@pytest.mark.parametrize("ending", ["/", "/api", "/api/v2/", "/api/v2/file/"])
def test_the_address_of_the_api_does_as_well(site, service, monkeypatch, ending):
    monkeypatch.setenv("ICAT_ARCHIVEMATICA_URL", service.url + ending)
    assert site.sync()["packages"] == []


@pytest.mark.parametrize(
    ("name", "value", "told"),
    [
        ("URL", "127.0.0.1:8000", "url must look like"),
        ("URL", "http://icat:hunter2@127.0.0.1", "no password"),
        ("URL", "http://127.0.0.1:port", "url must look like"),
        ("URL", "", "no value for ICAT_ARCHIVEMATICA_URL"),
        ("API_KEY", "hunter2\nmore", "must be ASCII"),
        ("API_KEY", "", "no value for ICAT_ARCHIVEMATICA_API_KEY"),
        ("MOUNTS", "aips", "each of the mounts"),
        ("DOWNLOAD", "false", "name the stores in mounts"),
        ("TIMEOUT", "0", "more than zero"),
    ],
)
def test_a_bad_setting_is_named_and_changes_nothing(site, monkeypatch, name, value, told):
    monkeypatch.setenv(f"ICAT_ARCHIVEMATICA_{name}", value)

    error = site.sync(code=2)["error"]
    assert told in error
    assert "hunter2" not in error
    assert not site.home.catalog.exists()
