"""Settings as people type and save them."""

import codecs
from pathlib import Path

import pytest

from icat_plugin import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.settings import Secret, Section, load_section, load_sections
from icat_plugin.base.text import visible
from icat_plugin.base.units import Duration, Size
from tests.support.command import icat


class Example(Section, frozen=True):
    name: str = ""
    every: Duration = Duration(1)
    room: Size | None = None
    path: Path | None = None
    to: tuple[str, ...] = ()
    watch: bool = False
    password: Secret | None = None


def load(folder, text="", encode=str.encode):
    (folder / "icat.toml").write_bytes(encode(text))
    return load_section(Home(folder), "alerts", Example)


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
    ],
)
def test_the_file_reads_alike_however_it_was_saved(tmp_path, encode):
    found = load(tmp_path, '[alerts]\nname = "Mus\u00e9e"\npath = "~/bags"\n', encode)
    assert (found.name, found.path) == ("Mus\u00e9e", Path.home() / "bags")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(90, 90), ("90s", 90), ("1h30m", 5400), ("1.5 Hours", 5400), ("30 days", 2_592_000)],
)
def test_durations(text, seconds):
    assert Duration.parse(text) == seconds


@pytest.mark.parametrize(
    ("text", "size"),
    [(512, 512), ("2GiB", 2**31), ("500 MB", 5 * 10**8), ("1.5k", 1536), ("50 MB/s", 5 * 10**7)],
)
def test_sizes(text, size):
    assert Size.parse(text) == size


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('[alerts]\nevery = "soon"', r"alerts\.every.*not a duration"),
        ('[alerts]\nevery = "1,5 h"', r"alerts\.every"),
        ("[alerts]\nevery = -1", r"alerts\.every"),
        ('[alerts]\nroom = "5 parsecs"', r"alerts\.room.*not a size"),
        ("[alerts]\nwach = true", r"alerts\.wach.*Did you mean watch"),
        ("[alert]\n", "Did you mean alerts"),
        ("[alerts\n", "not valid TOML.*line 1"),
        ("version = 2", "format version 2"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, named):
    with pytest.raises(UsageError, match=named):
        load(tmp_path, text)


def test_variables_outrank_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("ICAT_ALERTS_WATCH", "true")
    monkeypatch.setenv("ICAT_ALERTS_TO", "a@example.org, b@example.org")
    found = load(tmp_path, "[alerts]\nwatch = false")
    assert (found.watch, found.to) == (True, ("a@example.org", "b@example.org"))


@pytest.mark.parametrize("variable", ["ICAT_ALERTS_WACH", "ICAT_ALARMS_WATCH"])
def test_an_unknown_variable_is_named(tmp_path, monkeypatch, variable):
    monkeypatch.setenv(variable, "1")
    with pytest.raises(UsageError, match=variable):
        load(tmp_path)


def test_a_secret_comes_from_a_file_and_is_never_printed(tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("sesame\r\n")
    monkeypatch.setenv("ICAT_ALERTS_PASSWORD_FILE", str(tmp_path / "secret"))
    found = load(tmp_path, '[alerts]\npassword = "outranked"')
    assert found.password.reveal() == "sesame"
    assert "sesame" not in f"{found} {found.password}"


def test_the_file_may_lie_elsewhere_and_must_then_exist(tmp_path, monkeypatch):
    monkeypatch.setenv("ICAT_CONFIG", str(tmp_path / "etc.toml"))
    with pytest.raises(UsageError, match="cannot be read"):
        load_sections(Home(tmp_path / "home"), "stores", Example)
    (tmp_path / "etc.toml").write_text('[[stores]]\npath = "bags"')
    (store,) = load_sections(Home(tmp_path / "home"), "stores", Example)
    assert store.path == tmp_path / "bags"


def test_control_characters_are_spelled_out_and_other_text_is_left():
    assert visible("a\x1b[2J\n\u202e\udce9") == "a\\x1b[2J\\n\\u202e\\xe9"
    assert visible("for\u00eat\u00a0\u65e5\u672c") == "for\u00eat\u00a0\u65e5\u672c"


@pytest.mark.parametrize("service", ["ICAT", "ICAT_WEB", "ICAT_REDIS", "ICAT_BROKER"])
def test_the_variables_of_a_kubernetes_service_are_no_settings(service, tmp_path):
    address = "127.0.0.1"
    made = {
        "SERVICE_HOST": address,
        "SERVICE_PORT": "8470",
        "SERVICE_PORT_HTTP": "8470",
        "PORT": f"tcp://{address}:8470",
        "PORT_8470_TCP": f"tcp://{address}:8470",
        "PORT_8470_TCP_PROTO": "tcp",
        "PORT_8470_TCP_PORT": "8470",
        "PORT_8470_TCP_ADDR": address,
    }
    variables = {f"{service}_{name}": value for name, value in made.items()}
    assert icat(tmp_path, "init", env=variables).code == 0
    for misspelt in ("ICAT_PORT", "ICAT_WEB_PROT"):
        done = icat(tmp_path, "init", env={**variables, misspelt: "8470"})
        assert (done.code, f"Unknown setting {misspelt}." in done.err) == (2, True)


def test_an_operation_keeps_the_settings_that_it_first_read(tmp_path):
    load(tmp_path, '[alerts]\nname = "old"')
    live = Home(tmp_path)
    operation = live.for_operation()
    assert load_sections(operation, "stores", Example) == []
    load(tmp_path, '[alerts]\nname = "new"')
    assert load_section(operation, "alerts", Example).name == "old"
    assert load_section(live, "alerts", Example).name == "new"
    assert load_section(operation.for_operation(), "alerts", Example).name == "new"


def test_a_variable_for_a_list_of_tables_is_not_ignored_in_silence(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("ICAT_STORES_PATH", "/srv/bags")
    assert load_sections(Home(tmp_path), "stores", Example) == []
    assert "ICAT_STORES_PATH is ignored" in caplog.text
