"""Whose certificates to trust."""

import ssl
from pathlib import Path

from icat_plugin.errors import UsageError


def trusting(ca_file: Path | None, setting: str) -> ssl.SSLContext:
    """The system's authorities, and those in the file that `setting` names."""
    context = ssl.create_default_context()
    if ca_file:
        try:
            context.load_verify_locations(ca_file)
        except OSError as error:
            raise UsageError(
                f"The setting {setting}, {ca_file}, cannot be used: {error}.",
                "Name a file of PEM certificates.",
            ) from None
    return context
