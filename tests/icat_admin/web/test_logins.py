import pytest

from icat_admin.checks import examine
from icat_admin.web.logins import add_login, authenticate, load_logins
from icat_plugin.base import stored
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from tests.icat_admin.web.site import PASSWORD
from tests.support.command import icat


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
        ("Watched  store", PASSWORD),
        ("Archivematica", PASSWORD),
        ("Ann", "too short"),
    ],
)
def test_a_bad_login_is_refused_and_changes_nothing(site, name, password):
    before = {"marta": add_login(site.home, "Marta", "read-only", PASSWORD)}
    with pytest.raises(UsageError):
        add_login(site.home, name, "administrator", password)
    assert load_logins(site.home) == before


def test_a_newer_logins_file_is_refused_and_left_alone(site):
    file = site.home.path / "logins.json"
    stored.save(site.home.files, file, stored.Versioned(version=2))
    before = file.read_bytes()
    with pytest.raises(UsageError, match="has format version 2"):
        add_login(site.home, "Marta", "read-only", PASSWORD)
    assert file.read_bytes() == before


def test_doctor_says_why_logging_in_does_not_work(site):
    add_login(site.home, "Marta", "read-only", PASSWORD)
    assert [one.result for one in examine(site.home) if one.topic == "logins"] == ["ok"]
    (site.home.path / "logins.json").write_text("{")
    assert "icat doctor" in site.stranger().log_in("Marta").text
    [finding] = [one for one in examine(site.home) if one.topic == "logins"]
    assert (finding.result, "logins.json is damaged" in finding.message) == ("problem", True)
