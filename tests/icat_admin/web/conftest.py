import hashlib
import time

import pytest

from icat_plugin.base.home import Home
from icat_plugin.jobs.presence import shown_at_work
from icat_plugin.peers.protocol import client
from icat_plugin.recovery import restore
from tests.icat_admin.web.site import Site
from tests.support.mail import Mailbox
from tests.support.network import Network


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Hashing is made cheap here. The browser and command tests pay its real cost."""
    scrypt = hashlib.scrypt
    monkeypatch.setattr(
        hashlib, "scrypt", lambda *given, **costs: scrypt(*given, **costs | {"n": 2})
    )
    return Site(tmp_path)


@pytest.fixture
def network(site, tmp_path, monkeypatch):
    """Makes `site` a healthy one: audited, preserved by a peer in this process, with a worker."""
    network, connect = Network(tmp_path, {"anna": "preserver"}), client.connect
    network.now = time.time()
    for module in (client, restore):
        monkeypatch.setattr(module, "connect", lambda home, _: connect(home, network.environment))
    site.home = Home(network.origin.path)
    site.register("letters")
    site.register("maps")
    site.audit()
    network.seal()
    network.seal()
    with shown_at_work(site.home), Mailbox() as mailbox:
        for name, value in mailbox.env.items():
            monkeypatch.setenv(name, value)
        yield network
