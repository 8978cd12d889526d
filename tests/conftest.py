import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch, tmp_path_factory):
    for variable in [name for name in os.environ if name.startswith("ICAT_")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path_factory.getbasetemp() / "user-data"))


@pytest.fixture(scope="session", autouse=True)
def _fork_as_a_command_does():
    """Overlook the idle thread of pytest-xdist, which would make every reader start Python anew."""
    if os.path.isdir(threads := "/proc/self/task") and "PYTEST_XDIST_WORKER" in os.environ:
        from bagit_hooks.stores import apart

        apart._is_alone = lambda: len(os.listdir(threads)) <= 2


@pytest.fixture(scope="session")
def reference_data():
    """Third-party samples, which their licences keep out of this repository."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "storage-service").is_dir():
        pytest.skip("the folder of third-party samples is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    from tests.support.s3 import SeaweedFS

    with SeaweedFS(tmp_path_factory.mktemp("seaweedfs")) as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """The shared S3 server, with dummy credentials for it in the environment."""
    from tests.support.s3 import use_dummy_environment

    use_dummy_environment(monkeypatch, s3_server.endpoint)
    return s3_server
