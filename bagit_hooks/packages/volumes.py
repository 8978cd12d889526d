"""How a volume's label is part of a place: `volume:<label>:<path>`. No I/O.

A volume is a tape or disk that takes turns with others at one mount point. Its copies' places and
roots both carry the label, so the same path on two volumes is two places.
"""

import re

from bagit_hooks.packages.keys import normal_form
from icat_plugin.base.errors import UsageError

PREFIX = "volume:"
_LABEL = r"\w[\w.+ -]{0,63}(?<! )"
_PLACE = re.compile(f"{PREFIX}({_LABEL}):(.*)", re.DOTALL)


def checked_label(label: str) -> str:
    """The label. Raises UsageError if it could not be part of a place."""
    if not re.fullmatch(_LABEL, normal_form(label)):
        raise UsageError(
            f'"{label}" cannot be the label of a volume.',
            "Use up to 64 letters, digits, spaces, dots and hyphens, as in LTO-0042.",
        )
    return normal_form(label)


def on_volume(label: str, path: str) -> str:
    """The place of a path on the volume with this label. With no label it is the path."""
    return f"{PREFIX}{label}:{path}" if label else path


def split_volume(place: str) -> tuple[str, str]:
    """A place's label, which is empty if it has none, and the rest: where it lies when mounted."""
    match = _PLACE.fullmatch(place)
    return (match[1], match[2]) if match else ("", place)
