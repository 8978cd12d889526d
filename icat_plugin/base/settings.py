"""Read settings: `ICAT_<SECTION>_<NAME>` variables first, then `icat.toml`.

Each feature declares its section as a `Section` beside its own code.
"""

import codecs
import difflib
import logging
import os
import re
import threading
import time
import tomllib
import unicodedata
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Protocol, TypeVar, get_args, get_origin

import msgspec

from icat_plugin.base import formats
from icat_plugin.base.errors import IcatError, UsageError, storage_failure
from icat_plugin.base.text import visible
from icat_plugin.base.units import Duration, Size, doubt_about

log = logging.getLogger(__name__)

Loaded = dict[object, Any]

# Only the names, so that a misspelt section is an error whichever feature reads first.
SECTIONS = (
    "admin",
    "alerts",
    "archivematica",
    "audit",
    "broker",
    "copies",
    "hook",
    "jobs",
    "limits",
    "paths",
    "patience",
    "peers",
    "reading",
    "schedule",
    "site",
    "stores",
    "timestamps",
    "web",
)
_VARIABLES_WITHOUT_SECTION = ("ICAT_HOME", "ICAT_CONFIG")
_SECRET_FILE = "_file"
_FRESH_SECONDS = 1.0  # A service reads the files that hold secrets again this often.
# Unicode's categories of spaces, unseen marks, quotes, dashes and signs.
_LOOKALIKES = ("Zs", "Zl", "Zp", "Cf", "Pi", "Pf", "Pd", "Ps", "Sm")
TEXT = "text"  # The key of the file's text among the settings that were loaded.
# Kubernetes sets these for each service, so one named icat or icat-web yields ICAT_ variables.
# Only its value tells ICAT_WEB_PORT=tcp://… from our own setting.
_SERVICE_VARIABLE = re.compile(
    r"\w+_(SERVICE_HOST=|SERVICE_PORT(_\w+)?=|PORT=(tcp|udp|sctp)://"
    r"|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?=)"
)


class Configured(Protocol):
    """Whatever has a settings file. In practice it is a `Home`, which itself reads settings."""

    @property
    def settings_file(self) -> Path:
        """Where the settings lie, whether or not the file exists."""

    @property
    def loaded_settings(self) -> Loaded | None:
        """What an operation has read already, or None if the file is to be read each time."""


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One table of settings. Fields may be `Duration`, `Size`, `Path` or `Secret` too.

    The string under each field is its row in docs/settings.md. It ends with "Default: …" if the
    field's own default only stands for another value.
    """


class Secret:
    """Text that is never printed. Its setting may be given as `<name>_file` instead."""

    def __init__(self, text: str) -> None:
        self._text = text

    def reveal(self) -> str:
        """The text itself, for the one call that must send or compare it."""
        return self._text

    def __bool__(self) -> bool:
        return bool(self._text)

    def __repr__(self) -> str:
        return "<secret>"


SectionT = TypeVar("SectionT", bound=Section)
T = TypeVar("T")


def load_section(home: Configured, name: str, kind: type[SectionT]) -> SectionT:
    """The table `[name]`, overridden by the environment."""
    return _once(home, (name, kind), lambda: _load_section(home, name, kind))


def _load_section(home: Configured, name: str, kind: type[SectionT]) -> SectionT:
    table = _read_settings(home).get(name, {})
    if not isinstance(table, dict):
        raise _malformed(f"{name} in {home.settings_file} must be a table, written [{name}].")
    given = {key: (value, f"{name}.{key} in {home.settings_file}") for key, value in table.items()}
    prefix = f"ICAT_{name.upper()}_"
    for variable, value in sorted(_variables().items()):
        if variable.startswith(prefix) and value:
            key = variable.removeprefix(prefix).lower()
            given.pop(key.removesuffix(_SECRET_FILE), None)
            given[key] = (value, variable)
    return _build(kind, given, f"[{name}] in {home.settings_file}", home.settings_file.parent)


def load_sections(home: Configured, name: str, kind: type[SectionT]) -> list[SectionT]:
    """Each table `[[name]]`."""
    file = home.settings_file
    tables = _read_settings(home).get(name, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise _malformed(f"Each of the {name} in {file} must start with [[{name}]].")
    for variable in _variables():
        if variable.startswith(f"ICAT_{name.upper()}_"):
            _warn_once(f"{variable} is ignored. Only {file} can set [[{name}]].")
    sections = []
    for number, table in enumerate(tables, start=1):
        where = f"[[{name}]] number {number} in {file}"
        given = {key: (value, f"{key} of {where}") for key, value in table.items()}
        sections.append(_build(kind, given, where, file.parent))
    return sections


def sections_in_use(home: Configured) -> set[str]:
    """The sections that the file or a variable names. The others need not even be imported."""
    named = {variable.split("_")[1].lower() for variable in _variables()}
    return (named | set(_read_settings(home))) & set(SECTIONS)


def decode_typed_text(data: bytes) -> str:
    """Text as editors save it: UTF-8, or UTF-16 with a mark, and any line ending."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_wide else "utf-8-sig")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_settings_text(file: Path) -> str:
    """The text of a settings file. The one in the home need not exist."""
    if not os.environ.get("ICAT_CONFIG") and not os.path.lexists(file):
        return ""
    return _read_text(file, "The settings file")


def _read_settings(home: Configured) -> dict[str, Any]:
    return _once(home, "file", lambda: _parse_settings(home))


def _once(home: Configured, key: object, load: Callable[[], T]) -> T:
    loaded = home.loaded_settings
    if loaded is None:
        return load()
    if key not in loaded:
        loaded[key] = load()
    found: T = loaded[key]
    return found


def _parse_settings(home: Configured) -> dict[str, Any]:
    _check_variable_names()
    file = home.settings_file
    text = _once(home, TEXT, lambda: read_settings_text(file))
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _malformed(f"{file} is not valid TOML: {error}.{_typing_slip(text, error)}") from None
    version = settings.pop("version", 1)
    if not isinstance(version, int):
        raise _malformed(f"version in {file} must be a whole number.")
    formats.SETTINGS.refuse_newer(version, str(file))
    for name in settings.keys() - SECTIONS:
        raise _unknown(f"{name} in {file}", name, list(SECTIONS))
    return settings


def _typing_slip(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Name what a word processor, a web page or a Windows path has put where the error is."""
    lines = text.split("\n")
    # Before Python 3.14, only its text says where the error is.
    where = re.search(r"line (\d+), column (\d+)", str(error))
    line = lines[int(where[1]) - 1] if where else text.rstrip("\n").rpartition("\n")[2]
    start = int(where[2]) - 1 if where else 0
    if odd := odd_character(line[start : start + 1]) or odd_character(line):
        return f" That line has {odd}; type it again in a plain text editor."
    if line.lstrip().startswith("```"):
        return " Take out the ``` lines, which were pasted with the settings."
    if re.search(r'"[^"]*\\', line):
        return " Put text with a backslash in single quotes."
    if re.fullmatch(r"\s*[\w.-]+\s*=\s*[^\s\"'\[{].*", line):
        return " Text needs quotes round it, and true and false are in lower case."
    return ""


def odd_character(text: str) -> str:
    """The name of the first character that passes for a space, a quote or a dash, or is unseen."""
    for character in text:
        if not character.isascii() and unicodedata.category(character) in _LOOKALIKES:
            return f"a {unicodedata.name(character, 'character').lower()} (U+{ord(character):04X})"
    return ""


@cache
def _warn_once(message: str) -> None:
    log.warning("Warning: %s", message)


def _variables() -> dict[str, str]:
    """The environment's variables that are meant for ICAT."""
    ours = {name: os.environ[name] for name in os.environ if name.startswith("ICAT_")}
    return {
        name: value
        for name, value in ours.items()
        if not _SERVICE_VARIABLE.match(f"{name}={value}")
    }


def _check_variable_names() -> None:
    prefixes = tuple(f"ICAT_{name.upper()}_" for name in SECTIONS)
    for variable in _variables():
        if not variable.startswith(prefixes) and variable not in _VARIABLES_WITHOUT_SECTION:
            raise _unknown(variable, variable, [*_VARIABLES_WITHOUT_SECTION, *prefixes])


def _build(
    kind: type[SectionT], given: dict[str, tuple[Any, str]], where: str, folder: Path
) -> SectionT:
    """Convert each value on its own, so that an error can name where it came from."""
    types = {field.name: field.type for field in msgspec.structs.fields(kind)}
    values = {}
    for key, (value, source) in given.items():
        secret = key.removesuffix(_SECRET_FILE)
        if key not in types and Secret in (types.get(secret), *get_args(types.get(secret))):
            if secret not in given:
                file = _convert(value, Path, source, folder)
                values[secret] = Secret(_read_text(file, f"The file named by {source},").strip())
        elif key in types:
            values[key] = _convert(value, types[key], source, folder)
        else:
            raise _unknown(source, key, list(types))
    try:
        return kind(**values)
    except (TypeError, ValueError) as error:
        raise _malformed(f"{where}: {error}.") from None


def _convert(value: Any, wanted: Any, source: str, folder: Path) -> Any:
    def convert_own_type(kind: type, value: Any) -> Any:
        if kind in (Duration, Size):
            parsed = (Duration if kind is Duration else Size).parse(value)
            if doubt := doubt_about(str(value), parsed):
                _warn_once(f"The setting {source} is {doubt}")
            return parsed
        if not isinstance(value, str):
            raise TypeError("Expected text in quotes")
        return Secret(value) if kind is Secret else folder / os.path.expanduser(value)

    if isinstance(value, str) and get_origin(wanted) in (list, tuple):
        value = [item.strip() for item in value.split(",") if item.strip()]
    try:
        return msgspec.convert(value, wanted, strict=False, dec_hook=convert_own_type)
    except msgspec.ValidationError as error:
        raise _malformed(f"The setting {source} is malformed: {error}.") from None


def _read_text(file: Path, what: str) -> str:
    try:
        return decode_typed_text(file.read_bytes())
    except OSError as error:
        raise _malformed(f"{what} {file} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise UsageError(f"{what} {file} is not UTF-8 text.", "Save it as UTF-8.") from None


def _malformed(message: str) -> UsageError:
    return UsageError(message, "Correct the setting and try again.")


def _unknown(source: str, name: str, known: list[str]) -> UsageError:
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"Known here: {', '.join(known)}."
    return UsageError(f"Unknown setting {source}.", hint)


class GoodSettings:
    """The last good settings of a running service, which a mistake in the file must not stop.

    They follow the file for as long as it is sound, and any thread may use them. They are kept in
    memory only. A copy in the home would hold secrets, and would let whoever can write there
    choose the settings.

    `check` loads every section into the dictionary that it is given, and raises at a mistake.
    `earlier` is text that another process found sound, in case the file no longer is.
    """

    def __init__(
        self, file: Path, check: Callable[[Loaded], None], earlier: str | None = None
    ) -> None:
        self._file = file
        self._check = check
        self._lock = threading.Lock()
        self._read_at = time.monotonic()
        self._text = read_settings_text(file) if earlier is None else earlier
        self._current = self._fallback = self._checked(self._text)
        self._mistake: IcatError | None = None

    def current(self) -> Loaded:
        """The settings in force: the file's, or the last good ones."""
        with self._lock:
            self._follow()
            return self._current

    def mistake(self) -> IcatError | None:
        """What is wrong with the file now, if anything is."""
        with self._lock:
            self._follow()
            return self._mistake

    def _follow(self) -> None:
        try:
            text = read_settings_text(self._file)
            is_same = text == self._text
            if is_same and time.monotonic() - self._read_at < _FRESH_SECONDS:
                return
            self._text, self._read_at = text, time.monotonic()
            if self._fallback[TEXT] and not os.path.lexists(self._file):
                raise UsageError(
                    f"The settings file {self._file} is gone.",
                    "Put it back, or restart ICAT to go on with the default settings.",
                )
            self._current, self._mistake = self._checked(text), None
            # Only what has lasted: a file that an editor has half written may be sound too.
            if is_same:
                self._fallback = self._current
        except (IcatError, OSError) as failure:
            error = storage_failure(failure) if isinstance(failure, OSError) else failure
            if str(self._mistake) != str(error):
                log.error("The last good settings stay in force. %s", visible(str(error)))
            self._current, self._mistake = self._fallback, error

    def _checked(self, text: str) -> Loaded:
        loaded: Loaded = {TEXT: text}
        self._check(loaded)
        return loaded
