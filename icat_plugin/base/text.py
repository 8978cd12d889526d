"""Make other people's text safe to show, while it stays recognisable."""

import unicodedata

_NAMED = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}
_UNSEEN_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
# Persian, Indic scripts and emoji need the two joiners to be spelled rightly.
_JOINERS = "\u200c\u200d"
_NOT_IN_XML = "\ufffe\uffff"
_UNDECODED_BYTES = range(0xDC80, 0xDD00)


def visible(text: str) -> str:
    """Spell out control characters, direction overrides and undecodable bytes as escapes."""
    if text.isprintable():
        return text
    return "".join(map(_visible_character, text))


def _visible_character(character: str) -> str:
    unseen = unicodedata.category(character) in _UNSEEN_CATEGORIES or character in _NOT_IN_XML
    if not unseen or character in _JOINERS:
        return character
    code = ord(character)
    if code in _UNDECODED_BYTES:
        return f"\\x{code - 0xDC00:02x}"
    return _NAMED.get(character) or ascii(character)[1:-1]


def counted(number: int, noun: str, plural: str = "") -> str:
    """A number with its noun, as in "1 file" and "2,000 files"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
