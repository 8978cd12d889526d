"""The manual's examples run, and a reader can find each of its pages."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from itertools import takewhile
from pathlib import Path

import click
import pytest

from icat_admin.cli import icat as program
from icat_admin.settings import check_settings
from icat_plugin.base.home import Home
from tests.support.bags import bag_called, write_bag
from tests.support.command import icat
from tests.support.servers import Server

CHECKOUT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md")]}
_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)
# An optional prompt and variables, then the command up to a comment or a redirection.
_COMMAND = re.compile(r"^(?:(\w*)\$ )?(?:ICAT_\w+=\S+ )*icat ([^#<\n]*?)(?: *[#<].*)?$", re.M)


def blocks(*languages, pages=PAGES):
    return [
        pytest.param(textwrap.dedent(text), id=name)
        for name in sorted(pages)
        for language, text in _BLOCK.findall(PAGES[name].read_text())
        if language in languages
    ]


def commands_on(page):
    """Each as (the site in its prompt, its words)."""
    text = "\n".join(block.values[0] for block in blocks("sh", "console", pages=[page]))
    return [(site, shlex.split(line)) for site, line in _COMMAND.findall(text)]


def parse(words):
    command = program
    while isinstance(command, click.Group) and words and not words[0].startswith("-"):
        command, words = command.get_command(click.Context(command), words[0]), words[1:]
    assert command, "There is no such command."
    command.make_context("icat", words)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """The folder that the examples run in. It stands for /srv too."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ICAT_HOME", str(tmp_path / "site"))
    (tmp_path / "site").mkdir()
    (tmp_path / "site/icat.toml").write_text('[[stores]]\nname = "vault"\npath = "../vault"\n')
    write_bag(tmp_path / "vault", "maps-1921", bag_called("maps-1921"))
    write_bag(tmp_path / "aips", "letters")
    return tmp_path


@pytest.mark.parametrize("code", blocks("python"))
def test_a_python_example_runs(code, site):
    subprocess.run([sys.executable, "-c", code.replace("/srv/", f"{site}/")], check=True)


@pytest.mark.parametrize("text", blocks("toml"))
def test_a_settings_example_is_accepted(text, tmp_path):
    (tmp_path / "icat.toml").write_text(text)
    check_settings(Home(tmp_path))
    (tmp_path / "icat.toml").write_text(f"{text}misspelt = 1\n")
    assert "misspelt" in icat(tmp_path, "status").err


@pytest.mark.parametrize("page", [name for name in sorted(PAGES) if commands_on(name)])
def test_the_commands_on_a_page_are_well_formed(page, site):
    for _, words in commands_on(page):
        for card in (word for word in words if word.endswith(".card")):
            Path(card).touch()
        # What follows is a redirection, or a list of options and no example.
        parse(list(takewhile(lambda word: not word.startswith((">", "[")), words)))


@pytest.mark.parametrize("page", ["README.md", "commands.md", "reports.md", "web.md"])
def test_the_commands_on_a_page_run(page, site):
    assert icat(site / "site", "register", site / "vault").code == 0
    for _, words in commands_on(page):
        words = [word.replace("/srv/", f"{site}/") for word in words]
        if words == ["serve"]:
            with Server(site / "site") as server:
                assert "Serving at" in server.log
        else:
            done = icat(site / "site", *words, typed="a long enough password")
            assert done.code == 0, (words, done)


def test_a_peer_is_enrolled_and_confirms_evidence_as_the_pages_say(site):
    library = Server(site / "library")
    place = write_bag(site / "stacks", "maps-1921", container="7z")
    assert icat(site / "archive", "register", place).code == 0
    shutil.copy(place, site)
    try:
        for home, words in [*commands_on("peers.md"), *commands_on("evidence.md")]:
            words = [word.replace("https://icat.library.example", library.url) for word in words]
            words = [word.replace("city-museum", "library") for word in words]
            if words == ["serve"]:
                library.start()
                continue
            command, _, file = shlex.join(words).partition(" '>' ")
            done = icat(site / (home or "archive"), *shlex.split(command))
            assert done.code == 0, (words, done)
            Path(file or os.devnull).write_text(done.out)
    finally:
        library.stop()
    assert words[0] == "check-proof"
    assert icat(site / "nobody", *words, "--json").json["result"] == "ok"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", _BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ["README.md", "CHANGELOG.md"])
def test_the_links_on_a_page_outside_the_manual_lead_somewhere(page):
    """MkDocs checks those of the pages in docs/."""
    text = (CHECKOUT / page).read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = CHECKOUT / (path or page)
        assert target.is_file(), path
        assert not anchor or anchor in anchors(target), (path, anchor)


@pytest.mark.parametrize(("listing", "folder"), [("README.md", "docs/"), ("index.md", "")])
def test_every_page_is_listed(listing, folder):
    text = PAGES[listing].read_text()
    pages = PAGES.keys() - {"README.md", listing}
    assert [page for page in pages if f"({folder}{page})" not in text] == []
