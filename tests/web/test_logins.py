import pytest

from icat_admin.web.logins import add_login, authenticate, load_logins
from icat_plugin.errors import UsageError
from icat_plugin.home import Home
from tests.support.command import icat
from tests.web.site import PASSWORD


def test_the_command_adds_changes_lists_and_removes(tmp_path):
    home, file = Home(tmp_path), tmp_path / "logins.json"
    added = icat(tmp_path, "login", "add", "Zoë", "--role", "read-only", typed=f"{PASSWORD}\r\n")
    assert added.code == 0
    assert authenticate(home, "ZOE\u0308", PASSWORD).role == "read-only"
    assert PASSWORD not in file.read_text()
    assert file.stat().st_mode & 0o077 == 0
    assert icat(tmp_path, "login", "password", "zoë", typed="another long one\n").code == 0
    assert authenticate(home, "Zoë", PASSWORD) is None
    listed = icat(tmp_path, "login", "list", "--json").json
    assert listed == {"logins": [{"name": "Zoë", "role": "read-only"}]}
    assert [icat(tmp_path, "login", "remove", "Zoë").code for _ in range(2)] == [0, 2]


@pytest.mark.parametrize(
    ("name", "password"),
    [
        ("marta ", PASSWORD),
        ("", PASSWORD),
        ("x" * 65, PASSWORD),
        ("bell\x07", PASSWORD),
        ("Ann (admin token)", PASSWORD),
        ("Schedule", PASSWORD),
        ("Ann", "too short"),
    ],
)
def test_a_bad_login_is_refused_and_changes_nothing(site, name, password):
    before = {"marta": add_login(site.home, "Marta", "read-only", PASSWORD)}
    with pytest.raises(UsageError):
        add_login(site.home, name, "administrator", password)
    assert load_logins(site.home) == before
