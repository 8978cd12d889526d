import pytest

from tasks.broker import connection
from tests.support.mail import Mailbox
from tests.support.servers import Redis
from tests.tasks.sites import Site


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def redis(tmp_path, monkeypatch):
    with Redis(tmp_path / "redis") as server:
        monkeypatch.setenv("ICAT_BROKER_URL", server.url)
        yield server


@pytest.fixture(params=["embedded", "redis"])
def transport(request):
    if request.param == "redis":
        request.getfixturevalue("redis")
    return request.param


@pytest.fixture
def sure_wakes(monkeypatch):
    """A hook gives up on the broker within a second, which a busy machine may need."""
    monkeypatch.setattr(connection, "_WAKE_SECONDS", 60)


@pytest.fixture
def settings(monkeypatch):
    """Set `ICAT_*` variables, for this process and those it starts."""

    def apply(variables=(), **named):
        for name, value in {**dict(variables), **named}.items():
            monkeypatch.setenv(name, str(value))

    return apply


@pytest.fixture
def mailbox(settings):
    with Mailbox() as box:
        settings(box.env)
        yield box
