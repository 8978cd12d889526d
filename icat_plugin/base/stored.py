"""Small versioned JSON files, and folders, by way of the file layer."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import ClassVar, TypeVar

import msgspec

from icat_plugin.base import formats
from icat_plugin.base.files import Files

_UNCHOSEN = -1
MAX_FILE_BYTES = 16 << 20


class Versioned(msgspec.Struct, frozen=True, kw_only=True):
    """JSON that carries its version. A subclass names its `FORMAT`; a writer may pass `version`."""

    FORMAT: ClassVar[formats.Format]
    version: int = _UNCHOSEN

    def __post_init__(self) -> None:
        if self.version == _UNCHOSEN:
            msgspec.structs.force_setattr(self, "version", self.FORMAT.choose())


class _VersionOnly(msgspec.Struct):
    """The one field that every release can read."""

    version: int = 1


class _Checked(msgspec.Struct):
    sha256: str
    content: msgspec.Raw


VersionedT = TypeVar("VersionedT", bound=Versioned)


def parse(data: bytes, kind: type[VersionedT], what: str) -> VersionedT:
    """Decode JSON. Raises ValueError if it is malformed, and `UpgradeNeededError` if newer."""
    try:
        version = kind.FORMAT.check(msgspec.json.decode(data, type=_VersionOnly).version, what)
        return msgspec.structs.replace(msgspec.json.decode(data, type=kind), version=version)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def load(files: Files, path: Path, kind: type[VersionedT]) -> VersionedT | None:
    """What `save` wrote, or None if there is no such file. Raises as `parse` does."""
    try:
        checked = msgspec.json.decode(files.read_bytes(path, MAX_FILE_BYTES), type=_Checked)
    except FileNotFoundError:
        return None
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    # The checksum comes before the version, so that rot is never mistaken for a newer release.
    if hashlib.sha256(checked.content).hexdigest() != checked.sha256:
        raise ValueError("it does not match its checksum")
    return parse(bytes(checked.content), kind, str(path))


def load_if_sound(files: Files, path: Path, kind: type[VersionedT]) -> VersionedT | None:
    """Like `load`, but a damaged file counts as none. Use it only for what can be learnt again."""
    try:
        return load(files, path, kind)
    except ValueError:
        return None


def save(files: Files, path: Path, value: Versioned, *, private: bool = False) -> None:
    """Replace a file durably with the value and its checksum. The caller holds a lock."""
    content = msgspec.json.encode(value)
    checked = _Checked(hashlib.sha256(content).hexdigest(), msgspec.Raw(content))
    files.ensure_folder(path.parent)
    files.replace_bytes(path, msgspec.json.encode(checked), private=private)


def pretty(value: Versioned) -> bytes:
    """Indented JSON with no checksum, for files that people read and may edit."""
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def load_pretty(files: Files, path: Path, kind: type[VersionedT]) -> VersionedT | None:
    """Read a file that `pretty` made, or give None if there is none. Raises as `parse` does."""
    try:
        return parse(files.read_bytes(path, MAX_FILE_BYTES), kind, str(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def file_name_for(name: str) -> str:
    """A recognisable file name that no two site names share, whatever they contain."""
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or "site"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def names_in(files: Files, folder: Path) -> list[str]:
    """What a folder holds, sorted. Nothing for a file, or for a folder that is not there."""
    try:
        return files.names(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def unused_path(files: Files, folder: Path, stem: str) -> Path:
    """The first of `stem-1`, `stem-2` and so on that the folder does not hold."""
    number = 1
    while files.exists(path := folder / f"{stem}-{number}"):
        number += 1
    return path


def size_of(files: Files, path: Path) -> int:
    """A file's size, which is zero if it is not there."""
    try:
        with closing(files.open(path)) as file:
            return file.size()
    except FileNotFoundError:
        return 0


def flat_size(files: Files, folder: Path) -> int:
    """The size of a folder that holds only files."""
    return sum(size_of(files, folder / name) for name in names_in(files, folder))


def remove_tree(files: Files, path: Path) -> None:
    """Remove a file or a folder. Of a link, only the link goes."""
    for name in [] if files.is_link(path) else names_in(files, path):
        remove_tree(files, path / name)
    if files.exists(path):
        files.remove(path)


def read_chunks(files: Files, path: Path, size: int = 1 << 16) -> Iterator[bytes]:
    """A file's bytes from start to end, at most `size` at a time."""
    with closing(files.open(path)) as file:
        offset = 0
        while chunk := file.read(size, offset):
            yield chunk
            offset += len(chunk)
