import json

import pytest

from bagit_hooks.archivematica import client
from icat_plugin.base.times import BackOff
from tests.bagit_hooks.archivematica import samples as cast
from tests.bagit_hooks.archivematica.site import Site
from tests.support.storage_service import StorageService


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    return cast.built(tmp_path_factory.mktemp("aips"))


@pytest.fixture(scope="session")
def real(reference_data):
    return cast.real(reference_data / "storage-service" / "aips")


@pytest.fixture(params=["built", "real"])
def samples(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def recording(reference_data):
    folder = reference_data / "storage-service" / "recordings"
    return lambda name: json.loads((folder / f"{name}.json").read_bytes())


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setattr(client, "BACK_OFF", BackOff(0, 0))
    with StorageService() as running:
        for name, value in running.env.items():
            monkeypatch.setenv(name, value)
        yield running


@pytest.fixture
def site(tmp_path, service, capsys, monkeypatch):
    monkeypatch.setenv("ICAT_ARCHIVEMATICA_SPOOL", str(tmp_path / "spool"))
    return Site(tmp_path, service, capsys)
