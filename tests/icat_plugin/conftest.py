import pytest

from icat_admin.cli import main
from tests.support.command import Run
from tests.support.network import Network


@pytest.fixture
def network(tmp_path):
    """Four peers, of which two are preservers, that hold snapshots 1 and 2."""
    network = Network(tmp_path)
    network.seal(b"a", b"b")
    network.seal(b"c")
    return network


@pytest.fixture
def icat(capsys):
    """Runs a command in this process, which spares the start-up."""

    def run(home, *arguments):
        capsys.readouterr()
        code = main(["--home", str(getattr(home, "path", home)), *map(str, arguments)])
        return Run(code, *capsys.readouterr())

    return run
