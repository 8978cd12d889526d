"""Kombu's file transport, mended so that a half-written message cannot stop a worker.

As it comes, it writes a message under its final name while readers take no lock, and it moves
each one through the system's temporary folder. It also follows links.
"""

import json
import time
import uuid
from pathlib import Path
from queue import Empty
from typing import Any

from kombu.transport import filesystem
from kombu.utils.json import dumps

from icat_plugin.base.files import DISK

_WAIT_SECONDS = 0.2
_LARGEST_MESSAGE = 64 << 20


class Channel(filesystem.Channel):
    """Kombu's channel over a folder, made safe for several processes."""

    supports_fanout = False

    def _put(self, queue: str, payload: Any, **kwargs: Any) -> None:  # type: ignore[override]
        folder = Path(self.data_folder_out)
        DISK.ensure_folder(folder)
        path = folder / f"{time.time_ns()}_{uuid.uuid4()}.{queue}.msg"
        with DISK.replacing(path, locked=False) as file:
            file.write(dumps(payload).encode(), 0)

    def _get(self, queue: str, timeout: float | None = None) -> dict[str, Any]:
        for name in self._names():
            if name.endswith(f".{queue}.msg"):
                message = _take(Path(self.data_folder_in, name))
                if message is not None:
                    return message
        raise Empty

    def _size(self, queue: str) -> int:
        return sum(name.endswith(f".{queue}.msg") for name in self._names())

    def _purge(self, queue: str) -> int:
        names = [name for name in self._names() if name.endswith(f".{queue}.msg")]
        for name in names:
            DISK.remove(Path(self.data_folder_in, name))
        return len(names)

    def _names(self) -> list[str]:
        try:
            return DISK.names(Path(self.data_folder_in))
        except FileNotFoundError:
            return []


class Transport(filesystem.Transport):
    """The broker of a site without Redis: a folder of messages in the home."""

    Channel = Channel

    def drain_events(self, connection: Any, timeout: float | None = None) -> None:  # type: ignore[override]
        """A worker notices SIGTERM only between two of these waits."""
        super().drain_events(connection, timeout=_WAIT_SECONDS)


def _take(file: Path) -> dict[str, Any] | None:
    """None if another worker was quicker, or the file is no whole message."""
    try:
        content = b"" if DISK.is_link(file) else DISK.read_bytes(file, _LARGEST_MESSAGE)
        # Of several workers, only one can rename it.
        DISK.rename(file, file.with_suffix(".taken"))
        DISK.remove(file.with_suffix(".taken"))
        message = json.loads(content)
    except (FileNotFoundError, ValueError):
        return None
    return message if isinstance(message, dict) and "properties" in message else None
