"""Where a site keeps its catalog, keys, settings and jobs."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, Union

from icat_plugin.errors import UsageError
from icat_plugin.files import DISK, Files

HomeLike: TypeAlias = Union["Home", str, "os.PathLike[str]", None]


@dataclass(frozen=True)
class Home:
    """A site's folder, with the file layer that reaches it."""

    path: Path
    files: Files = DISK

    @classmethod
    def find(cls, given: HomeLike = None) -> "Home":
        """The home that was given, else `ICAT_HOME`, else the user's data folder."""
        if isinstance(given, Home):
            return given
        chosen = given or os.environ.get("ICAT_HOME")
        if not chosen:
            import platformdirs

            chosen = platformdirs.user_data_dir("icat")
        path = Path(os.path.abspath(os.path.expanduser(chosen)))
        if os.path.isfile(path):
            raise UsageError(f"The home {path} is a file.", "Give a folder.")
        return cls(path)

    @property
    def catalog(self) -> Path:
        return self.path / "catalog"

    @property
    def started_mark(self) -> Path:
        """Outlives the catalog, so that a lost one is not taken for a new home."""
        return self.path / "catalog.started"

    @property
    def settings_file(self) -> Path:
        elsewhere = os.environ.get("ICAT_CONFIG")
        if elsewhere:
            return Path(os.path.abspath(os.path.expanduser(elsewhere)))
        return self.path / "icat.toml"
