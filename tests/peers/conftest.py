import pytest

from tests.support.network import Network


@pytest.fixture
def network(tmp_path):
    """Four peers, of which two are preservers, that hold snapshots 1 and 2."""
    network = Network(tmp_path)
    network.seal(b"a", b"b")
    network.seal(b"c")
    return network
