"""The code that keeps one site's queues and hash-only workers apart from another's in Redis.

It owes nothing to the site's name, which two sites may share, or to its key, which ingest code
cannot read. It is no secret.
"""

import hashlib
import os

from icat_plugin.base.errors import storage_failure
from icat_plugin.base.home import Home
from icat_plugin.jobs.database import jobs_folder
from tasks.settings import broker_settings

_SEED_BYTES = 16


def site_code(home: Home) -> str:
    """The code of the site that lives in this home. The first call makes it."""
    files, path = home.files, jobs_folder(home) / "site-code.seed"
    try:
        if not files.exists(path):
            files.ensure_folder(path.parent)
            with files.lock(path.with_suffix(".lock")):
                if not files.exists(path):
                    files.replace_bytes(path, os.urandom(_SEED_BYTES))
        # With the inode, a copy of the home, such as a staging site, gets a code of its own.
        seed = files.read_bytes(path, _SEED_BYTES) + b"%d" % path.stat().st_ino
    except OSError as error:
        raise storage_failure(error) from None
    return f"site-{hashlib.sha256(seed).hexdigest()[:16]}"


def holds_a_site(home: Home) -> bool:
    """Whether a site lives in this home. That of a hash-only worker has only settings."""
    marks = (home.catalog, home.path / "site.json", jobs_folder(home))
    return any(map(home.files.exists, marks))


def code_to_serve(home: Home) -> str | None:
    """The code of the site that a hash-only worker reads for, or None if it has not been told."""
    return broker_settings(home).site or (site_code(home) if holds_a_site(home) else None)
