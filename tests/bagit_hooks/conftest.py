import pytest

from icat_admin.cli import main
from icat_plugin.base.home import Home
from tests.support.command import Run


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path / "home")


@pytest.fixture
def store(tmp_path):
    (tmp_path / "store").mkdir()
    return tmp_path / "store"


@pytest.fixture
def icat(home, capsys):
    """Run a command in this process, with --json unless its text is wanted."""

    def run(command, *arguments, code=0, text=False):
        options = ["--home", str(home.path)] + ([] if text else ["--json"])
        capsys.readouterr()
        done = Run(main([command, *map(str, arguments), *options]), *capsys.readouterr())
        assert done.code == code, done
        return done.out + done.err if text else done.json

    return run


@pytest.fixture
def configure(home):
    def write(text):
        home.path.mkdir(exist_ok=True)
        home.settings_file.write_text(text)

    return write
