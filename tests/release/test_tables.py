"""The manual's tables of commands and settings are those of the code."""

import click
import pytest

from icat_plugin.base.settings import Secret, Section
from icat_plugin.base.units import Duration, Size
from tests.release import surface, tables


class Example(Section, frozen=True):
    wait: Duration = Duration(90)
    """How long."""
    odd_wait: Duration = Duration(150)
    """Longer."""
    room: Size = Size.parse("2 GiB")
    """How much,
    at most."""
    spare: int = 0
    """How many."""
    key: Secret | None = None
    """The key. Default: a new one."""


class Undescribed(Section, frozen=True):
    spare: int = 0


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_a_page_is_up_to_date(page):
    text = page.read_text()
    refreshed = tables.refreshed(text, tables.stretches())
    assert text == refreshed, "Refresh it with `.venv/bin/python -m tests.release.tables`."


def test_each_command_and_section_has_one_place():
    text = "".join(page.read_text() for page in tables.PAGES)
    marked = [name for _, name, _ in tables.STRETCH.findall(text)]
    assert sorted(marked) == sorted(tables.stretches()), "Mark its place on the page."


def test_a_default_is_shown_exactly_and_as_it_would_be_written():
    assert list(tables.setting_rows(Example)) == [
        ("`wait`", '`"90 seconds"`', "How long."),
        ("`odd_wait`", "`150.0`", "Longer."),
        ("`room`", '`"2 GiB"`', "How much, at most."),
        ("`spare`", "`0`", "How many."),
        ("`key`", "a new one", "The key. A [secret](#how-values-are-written)."),
    ]


def test_a_setting_needs_a_description():
    with pytest.raises(AssertionError, match=r"Undescribed\.spare"):
        list(tables.setting_rows(Undescribed))


def test_no_summary_is_cut_short_in_a_terminal_of_80_columns():
    for name, command in surface.commands():
        shown = command.get_help(click.Context(command, info_name=name, terminal_width=78))
        assert "..." not in shown.partition("Commands:")[2], name
