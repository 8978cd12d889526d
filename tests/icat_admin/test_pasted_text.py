"""Settings and cards as people type and paste them."""

import pytest

from icat_plugin.base.errors import UsageError
from icat_plugin.base.units import Size
from icat_plugin.peers.identity.site import parse_card
from tests.support.command import icat


def said_of(tmp_path, settings):
    (tmp_path / "icat.toml").write_text(settings)
    return icat(tmp_path, "init", "--name", "here")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('interval\N{NO-BREAK SPACE}= "9 days"', "no-break space"),
        ('\N{ZERO WIDTH SPACE}interval = "9 days"', "zero width space"),
        ("interval = \u201c9 days\u201d", "quotation mark"),
        ("```", "``` lines"),
        ("interval = 9 days", "needs quotes"),
    ],
)
def test_what_breaks_a_line_of_settings_is_named(tmp_path, line, words):
    run = said_of(tmp_path, f"[audit]\n{line}\n")
    assert run.code == 2
    assert words in run.err


def test_a_unit_with_two_meanings_is_said_to_be_read_one_way(tmp_path):
    run = said_of(tmp_path, '[[stores]]\npath = "."\nrate = "80 Mb/s"\ninterval = "6M"\n')
    assert run.code == 0
    assert run.err.count('"80 Mb/s", which was read as 80 MB') == 1
    assert '"6M", which was read as minutes' in run.err
    assert "read as" not in said_of(tmp_path, '[[stores]]\npath = "."\nrate = "80 MB/s"\n').err
    assert Size.parse("80 Mbit/s") == 10_000_000


def test_a_card_is_read_among_the_words_that_came_with_it(tmp_path):
    shown = icat(tmp_path, "peer", "card")
    card = parse_card(shown.out.encode())
    quoted = "".join(f"> {line}" for line in shown.out.splitlines(keepends=True))
    indented = shown.out.replace("  ", "\N{NO-BREAK SPACE} ")
    for text in (shown.err + shown.out, shown.out + shown.err, f"Hello,\n{quoted}Bye", indented):
        assert parse_card(text.encode()) == card
    for text, words in {
        shown.out + shown.err.replace(card.fingerprint, "0000-0000"): "fingerprint 0000-0000",
        shown.out * 2: "more than one card",
        shown.out.replace('"name"', "\u201cname\u201d"): "quotation mark",
    }.items():
        with pytest.raises(UsageError, match=words):
            parse_card(text.encode())
