"""The set-up forms change nothing, and what they give to copy does what they say."""

import os
import shlex
import subprocess

import pytest

from bagit_hooks.stores.settings import load_stores
from icat_admin.web.pages.rendering import link
from icat_plugin.base.home import Home
from icat_plugin.jobs.table import Jobs
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.site import card_bytes, set_up_site
from icat_plugin.pin import load_pin
from tasks.settings import alert_settings
from tests.support.bags import write_bag
from tests.support.command import ICAT
from tests.support.mail import Mailbox
from tests.support.sites import card_of

CHECK = "Check, and show"


def to_copy(page):
    return page.document.findtext(".//pre")


def run_in_shell(line):
    """With none of the service's variables, as in an administrator's own terminal."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("ICAT_")}
    script = f'icat() {{ {shlex.join(ICAT)} "$@"; }}; {line}'
    subprocess.run(["bash", "-c", script], check=True, capture_output=True, env=env)


def states(person):
    return person.get("/setup").document.xpath("//ol/li/div/span[contains(@class, 'badge')]/text()")


def test_the_lines_for_a_store_hold_any_name_and_mistakes_keep_the_form(site, tmp_path):
    folder = tmp_path / 'Łódź "a\\b" <i>'
    write_bag(folder, "letters")
    marta = site.person()
    form = marta.get("/setup/store")
    for typed, cause in (
        ({"path": "srv/aips"}, "not a full path"),
        ({"path": tmp_path / "absent"}, "cannot list"),
        ({"path": site.home.path / "keys"}, "own folder"),
        ({"path": folder, "interval": "now and then"}, "interval"),
        ({"path": folder, "name": "x\nrepair = true"}, "cannot be seen"),
        ({"path": folder, "watch": "on", "offline": "on"}, "cannot be watched"),
        ({"path": "s3://bucket/../x"}, "s3://bucket/prefix"),
    ):
        page = marta.press(form, CHECK, **{name: str(value) for name, value in typed.items()})
        assert (page.status, to_copy(page)) == (400, None)
        assert cause in page.document.xpath("string(//main//*[@role='alert'])")
        assert page.document.xpath("//input[@name='path']/@value") == [str(typed["path"])]
    lines = to_copy(marta.press(form, CHECK, path=str(folder), repair="on"))
    assert not site.home.settings_file.exists()
    site.home.settings_file.write_text(lines)
    assert [(one.path, one.repair) for one in load_stores(site.home)] == [(str(folder), True)]
    assert "already have the store" in marta.press(form, CHECK, path=f"{folder}/").text


def test_pages_register_only_in_a_configured_store_as_it_was_shown(site, tmp_path):
    for folder in (site.store, tmp_path / "elsewhere"):
        write_bag(folder, "letters")
    site.home.settings_file.write_text(f'[[stores]]\nname = "a"\npath = "{site.store}"\n')
    marta = site.person()
    steps = marta.get("/setup")
    key = dict(steps.document.forms[0].form_values())
    assert (
        marta.send("POST", link("/register", store=tmp_path / "elsewhere"), data=key).status == 400
    )
    site.home.settings_file.write_text(f'[[stores]]\nname = "a"\npath = "{tmp_path}/elsewhere"\n')
    assert marta.press(steps, "Register its packages").status == 409
    assert not Jobs(site.home).recent()


def test_the_lines_for_alerts_deliver_a_test_message(site):
    marta = site.person()
    form = marta.get("/setup/alerts")
    assert "Nobody would be told" in marta.press(form, CHECK).text
    assert marta.press(form, CHECK, webhook_url="ftp://example.org").status == 400
    with Mailbox(security="none") as mailbox:
        port = str(mailbox.env["ICAT_ALERTS_SMTP_PORT"])
        typed = {"smtp_host": "127.0.0.1", "smtp_port": port, "smtp_security": "none"}
        page = marta.press(form, CHECK, to="marta@example.org", **typed)
        site.home.settings_file.write_text(to_copy(page))
        assert alert_settings(site.home).channels == ["e-mail"]
        assert states(marta)[3] == "Done"
        marta.outcome(marta.press(marta.get("/setup"), "Send a test message"))
        assert ["Test message" in one["Subject"] for one in mailbox.messages] == [True]


def test_the_commands_for_a_pin_and_a_peer_work_as_they_are(site, tmp_path, monkeypatch):
    (tmp_path / "my settings.toml").touch()
    monkeypatch.setenv("ICAT_CONFIG", str(tmp_path / "my settings.toml"))
    site.register("letters")
    marta = site.person()
    run_in_shell(to_copy(marta.get("/setup/pin")))
    assert load_pin(site.home)
    assert states(marta) == ["Done", "Done", "To do", "To do", "Only a pin"]

    name, form = 'O\'Brien "$(exit)" \\ Łódź', marta.get("/setup/peer")
    cards = []
    for folder in ("library", "impostor"):
        set_up_site(Home(tmp_path / folder), name, "https://library.example")
        cards.append(card_bytes(card_of(tmp_path / folder)).decode())
    run_in_shell(to_copy(marta.press(form, CHECK, card=cards[0], role="verifier")))
    [peer] = load_roster(site.home).peers
    assert (peer.card, peer.role) == (card_of(tmp_path / "library"), "verifier")
    assert "have not been asked yet" in marta.get("/peers").text
    own = card_bytes(card_of(site.home)).decode()
    for card, cause in ((cards[1], "replace the key"), (own, "own name"), ("{", "not a site's")):
        page = marta.press(form, CHECK, card=card)
        assert (to_copy(page), cause in page.text) == (None, True)


@pytest.mark.parametrize("endpoint", ["", "https://s3.example.org"])
def test_the_command_for_a_bucket_is_one_that_icat_takes(site, endpoint, monkeypatch):
    from icat_admin.commands.bucket import add

    monkeypatch.setattr("icat_plugin.bucket_enrolment.s3_client", pytest.fail)
    marta = site.person()
    form = marta.get("/setup/bucket")
    for typed in ({"address": "archive"}, {"address": "s3://a/b", "endpoint": "http://s3.example"}):
        assert marta.press(form, CHECK, **typed).status == 400
    line = to_copy(marta.press(form, CHECK, address="s3://archive/my icat/", endpoint=endpoint))
    assert shlex.split(line)[:3] == ["icat", "bucket", "add"]
    given = add.make_context("add", shlex.split(line)[3:]).params
    assert (given["address"], given["role"]) == ("s3://archive/my icat", "preserver")
    assert given["endpoint"] == endpoint


def test_a_reader_sees_the_steps_and_no_form(site):
    reader = site.person("Reader", "read-only")
    assert states(reader) == ["To do"] * 5
    assert reader.get("/setup").document.xpath("//button/text()") == ["Log out"]
    assert reader.get("/setup/store").status == 403
