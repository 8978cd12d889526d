"""The `[paths]` settings, which put the catalog or the audit log outside the home."""

import json
import os
from pathlib import Path

from icat_plugin.base.errors import UsageError
from icat_plugin.base.files import Files
from icat_plugin.base.settings import Configured, Section, load_section


class PathSettings(Section, frozen=True):
    """The table `[paths]`: other folders for the catalog and the audit log."""

    catalog: Path | None = None
    """The folder of the catalog's files. Default: `catalog` in the home."""
    audit_log: Path | None = None
    """The folder of the audit log. Default: `audit` in the home."""


def find_folders(home: Path, files: Files, configured: Configured) -> tuple[Path, Path]:
    """The catalog's folder and the audit log's. Raises UsageError if a link stands for one."""
    settings = load_section(configured, "paths", PathSettings)
    folders = {
        "catalog": _plain(settings.catalog) if settings.catalog else home / "catalog",
        "audit_log": _plain(settings.audit_log) if settings.audit_log else home / "audit",
    }
    for folder in folders.values():
        if not folder.is_relative_to(home):
            files.guard(folder)
    if links := {name: path for name, path in folders.items() if files.is_link(path)}:
        # A JSON string is a TOML string too.
        lines = " and ".join(
            f"`{name} = {json.dumps(os.path.realpath(link), ensure_ascii=False)}`"
            for name, link in links.items()
        )
        raise UsageError(
            f"ICAT follows no link in its home, and found one at "
            f"{' and at '.join(map(str, links.values()))}. Nothing was changed.",
            f"If you made it, put {lines} under `[paths]` in {configured.settings_file}, "
            "and remove the link. If you did not, somebody else has written to the home.",
        )
    return folders["catalog"], folders["audit_log"]


def _plain(path: Path) -> Path:
    """The path without `..`, so that the name shows whether it lies in the home."""
    for above in (path, *path.parents):
        if above.name == "..":
            return Path(os.path.realpath(above), path.relative_to(above))
    return path
