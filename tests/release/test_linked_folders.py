"""A home of release 0.1 whose `catalog` and `audit` are links loses nothing in the upgrade."""

import re

from tests.release.test_format_1 import Stored, as_far_as
from tests.support.command import icat


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_message_gives_the_settings_that_replace_the_links(tmp_path):
    stored, disk = Stored(tmp_path), tmp_path / 'other "disk" ä'
    disk.mkdir()
    links = [stored.home / "catalog", stored.home / "audit"]
    for link in links:
        link.symlink_to(link.rename(disk / link.name))
    before = contents(disk)

    for command in (["status"], ["audit"], ["recover", "--yes"], ["seal"]):
        refused = icat(stored.home, *command, "--json")
        assert refused.code == 2, refused
    assert contents(disk) == before

    lines = re.findall(r"`(\w+ = [^`]+)`", refused.json["hint"])
    assert len(lines) == 2
    with (stored.home / "icat.toml").open("a", encoding="utf-8") as settings:
        settings.write("\n".join(["", "[paths]", *lines, ""]))
    for link in links:
        link.unlink()

    for question, recorded in stored.facts["answers"]:
        assert as_far_as(recorded, stored.ask(*question)) == recorded, question
    status = stored.ask("status")
    assert (status["token"], status["pending"]) == (stored.facts["token"], 1)
    assert status["last_checked"] == Stored(tmp_path / "plain").ask("status")["last_checked"]
    assert not any(link.exists() for link in links)
