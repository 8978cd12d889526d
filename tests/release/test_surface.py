"""The public names, commands, routes and settings are those in surface.txt."""

import re
from pathlib import Path

from tests.release import surface

LISTED = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
MANUAL = "\n".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))


def test_nothing_that_was_offered_is_gone():
    assert sorted(LISTED - set(surface.surface())) == []


def test_nothing_becomes_public_by_accident():
    assert sorted(set(surface.surface()) - LISTED) == []


def test_the_manual_names_every_option_and_setting():
    options = {
        option
        for _, command in surface.commands()
        for parameter in surface.parameters(command)
        for option in parameter.opts
        if option.startswith("--")
    }
    names = {setting.partition(".")[2] for setting in surface.settings()}
    assert sorted(options - set(re.findall(r"--[a-z-]+", MANUAL))) == []
    assert sorted(names - set(re.findall(r"[`.](\w+)`", MANUAL))) == []
