"""The form in which a search compares text, and the text by which it finds a package."""

import re
import unicodedata

from bagit_hooks.packages.package import Package
from icat_plugin.base.text import visible

_APOSTROPHES = dict.fromkeys(map(ord, "`\xb4\u02b9\u02bb\u02bc\u2018\u2019\u201b\u2032"), "'")
# Unicode does not take these apart into a letter and an accent.
_PLAIN_LETTERS = str.maketrans(
    {"ł": "l", "ø": "o", "đ": "d", "ð": "d", "ħ": "h", "ŧ": "t", "\u0131": "i"}
    | {"æ": "ae", "œ": "oe", "þ": "th"}
)
_ACCENTS = re.compile("[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff]")


def fold(text: str) -> str:
    """The text on one line, without case or accents, and with one kind of apostrophe."""
    if text.isascii() and text.isprintable():
        return text.lower().replace("`", "'")
    apart = unicodedata.normalize("NFKD", visible(text).translate(_APOSTROPHES)).casefold()
    return _ACCENTS.sub("", apart).translate(_PLAIN_LETTERS)


def package_names(package: Package) -> str:
    """The package's id, name and identifiers, folded, with one to a line."""
    names = (package.id, package.name, *package.description.identifiers)
    return "\n".join(dict.fromkeys(map(fold, names)))


def package_places(package: Package) -> str:
    """Every place where the package has had a copy, folded, with one to a line."""
    return "\n".join(dict.fromkeys(fold(event.place) for event in package.events if event.place))
