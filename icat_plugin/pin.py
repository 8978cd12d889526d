"""The pin: a verified token in the configuration, which the catalog must extend from then on.

It lies beside the settings file, and is only as safe as that folder. `pinning` sets it.
"""

import os
from pathlib import Path

from msgspec.structs import replace

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import ContradictedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.concerns import Concern, keep_concern
from icat_plugin.damage import token_concern
from icat_plugin.treappad import History, Pad, Token
from icat_plugin.treappad.checks import SnapshotProgress, check_growth, contradiction

_WAY_BACK = (
    "Keep the catalog's files as evidence. Then restore a newer backup, or run `icat recover` if "
    "you have peers or a bucket. If you put back an older backup yourself, run "
    "`icat pin --replace`."
)

# For each pin, the newest token that this process has replayed to. It is never stored, since
# whoever can write to the home could then skip the replay of a forged snapshot.
_replayed: dict[Token, Token] = {}


class Pin(stored.Versioned, frozen=True, forbid_unknown_fields=True):
    """The pin's file: a token, and when it was pinned, in seconds since 1970."""

    FORMAT = formats.PIN

    pinned: str
    time: int

    @property
    def token(self) -> Token:
        """The token that the catalog must extend."""
        return Token.parse(self.pinned)

    def limit(self, newest: Token) -> str:
        """What the pin does not cover, in words. Empty if it covers the newest snapshot."""
        number = self.token.number
        if newest.number <= number:
            return ""
        return (
            f"The pin covers only what was sealed up to snapshot {number:,}, and not the "
            f"{counted(newest.number - number, 'snapshot')} since. Run `icat pin` to renew it."
        )


def pin_file(home: Home) -> Path:
    """Where the pin lies: beside the settings file."""
    return home.settings_file.with_suffix(".pin.json")


def load_pin(home: Home) -> Pin | None:
    """Read the pin, if there is one. A malformed file is a UsageError, and never "no pin"."""
    path = pin_file(home)
    try:
        pin = stored.load_pretty(home.files, path, Pin)
        return replace(pin, pinned=str(_parse_token(pin.pinned))) if pin else None
    except ValueError as error:
        raise UsageError(
            f"The pin, {path}, is malformed: {error}.",
            "Restore it from a backup, or run `icat pin --replace`.",
        ) from None


def save_pin(home: Home, pin: Pin) -> None:
    """Write the pin. The caller holds the site's lock."""
    home.files.replace_bytes(pin_file(home), stored.pretty(pin))


def pin_contradiction(pin: Pin, history: History) -> Concern | None:
    """The concern, if the history lacks the pinned snapshot. It replays nothing, so it is quick."""
    if fault := contradiction(history, pin.token):
        cause = f"The catalog does not extend the pinned token {pin.token}: {fault}."
        return token_concern(pin.token, cause, _WAY_BACK)
    return None


def check_pinned(home: Home, history: History, pin: Pin) -> None:
    """Raise, and keep the concern, unless the history holds the pinned snapshot."""
    if concern := pin_contradiction(pin, history):
        keep_concern(home, concern)
        raise ContradictedError(concern.detail, concern.hint)


def replay_since(pad: Pad, pin: Pin, progress: SnapshotProgress | None = None) -> None:
    """Raise unless the catalog has only grown since a pin that `check_pinned` has passed.

    The time that it takes grows with all that was added since. A short proof would not do: it shows
    that the pinned snapshot is still there, but not that a later one has left its entries alone.
    A process goes on from where it last stopped, so `icat serve` replays each snapshot once.
    """
    start = _replayed.get(pin.token, pin.token)
    if contradiction(pad.history, start):
        start = pin.token
    newest = pad.token
    check_growth(pad, start.number, progress)
    _replayed[pin.token] = newest


def configuration_concern(home: Home) -> Concern | None:
    """The concern, if the configuration lies in the home by its name or through a link."""
    homes = (home.path, Path(os.path.realpath(home.path)))
    named = (home.settings_file, pin_file(home))
    paths = (*named, *(Path(os.path.realpath(path)) for path in (*named, named[0].parent)))
    if not any(path.is_relative_to(folder) for path in paths for folder in homes):
        return None
    return Concern(
        "configuration_in_home",
        "notice",
        "The configuration lies in the home",
        "Whoever rewrites the home, or puts back an older one, also replaces what the catalog is "
        "checked against.",
        f"Move {home.settings_file.with_suffix('.*')} to a folder outside the home, where the "
        f"service cannot write. Set ICAT_CONFIG to the new path of {home.settings_file.name}, "
        "which may be an empty file.",
    )


def configuration_warnings(home: Home) -> tuple[str, ...]:
    """`configuration_concern` as a command's warning, or nothing if there is no such concern."""
    concern = configuration_concern(home)
    return (f"{concern.message} {concern.hint}",) if concern else ()


def _parse_token(text: str) -> Token:
    try:
        return Token.parse(text)
    except UsageError:
        raise ValueError("it holds no token") from None
