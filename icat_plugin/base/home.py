"""Where a site keeps its catalog, keys, settings and jobs."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from icat_plugin.base.errors import UsageError
from icat_plugin.base.files import DISK, Files

if TYPE_CHECKING:
    from icat_plugin.base.settings import GoodSettings

HomeLike: TypeAlias = Union["Home", str, "os.PathLike[str]", None]


@dataclass(frozen=True)
class Home:
    """A site's folder, with the file layer that reaches it and follows no link in it."""

    path: Path
    files: Files = DISK
    _loaded: dict[object, Any] | None = field(default=None, compare=False, repr=False)
    good_settings: "GoodSettings | None" = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self.files.guard(self.path)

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

    def for_operation(self) -> "Home":
        """This home for one command, job or hook, which reads its settings only once.

        Any other home reads them anew each time, as a service that runs for months must.
        """
        good = self.good_settings
        return Home(self.path, self.files, good.current() if good else {}, good)

    def for_service(self, check: Callable[["Home"], None], earlier: str | None = None) -> "Home":
        """This home for a server or worker, which keeps the last settings that passed `check`.

        Raises if the file does not pass now, unless `earlier` gives text that does.
        """
        from icat_plugin.base.settings import GoodSettings

        def check_loaded(loaded: dict[object, Any]) -> None:
            check(Home(self.path, self.files, loaded))

        good = GoodSettings(self.settings_file, check_loaded, earlier)
        return Home(self.path, self.files, None, good)

    def with_settings(self, text: str | None) -> "Home":
        """This home for one operation, with the `settings_text` that another process has sent."""
        from icat_plugin.base.settings import TEXT

        return Home(self.path, self.files, {} if text is None else {TEXT: text})

    @property
    def settings_text(self) -> str | None:
        """The text of the settings in force, for a child process. None if none were read."""
        from icat_plugin.base.settings import TEXT

        return (self.loaded_settings or {}).get(TEXT)

    @property
    def loaded_settings(self) -> dict[object, Any] | None:
        """The settings that were read already, or None if the file is to be read each time."""
        if self._loaded is None and self.good_settings:
            return self.good_settings.current()
        return self._loaded

    @property
    def catalog(self) -> Path:
        """The catalog's folder, which `[paths]` may put outside the home."""
        return self._folders[0]

    @property
    def audit_log(self) -> Path:
        """The audit log's folder, which `[paths]` may put outside the home."""
        return self._folders[1]

    @property
    def is_catalog_moved(self) -> bool:
        """Whether `[paths]` names another folder for the catalog."""
        return self.catalog != self.path / "catalog"

    @property
    def catalog_lock(self) -> Path:
        """The file that writers lock. It stays in the home, wherever the catalog is."""
        return self.path / "catalog.lock"

    @property
    def site_lock(self) -> Path:
        """The file to lock while the site's name, its key or its configuration changes."""
        return self.path / "site.lock"

    @property
    def started_mark(self) -> Path:
        """An empty file that outlives the catalog, so a lost one is not taken for a new home."""
        return self.path / "catalog.started"

    @property
    def settings_file(self) -> Path:
        """The file that `ICAT_CONFIG` names, or else `icat.toml` in the home."""
        elsewhere = os.environ.get("ICAT_CONFIG")
        if elsewhere:
            return Path(os.path.abspath(os.path.expanduser(elsewhere)))
        return self.path / "icat.toml"

    @cached_property
    def _folders(self) -> tuple[Path, Path]:
        """Read once, so that no edit of the settings moves the catalog in mid-task."""
        # Imported late, so that `icat --help` does not load the reader of settings.
        from icat_plugin.base.paths import find_folders

        return find_folders(self.path, self.files, self)
