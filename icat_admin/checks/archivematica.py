"""Whether the Storage Service answers, its stores are mounted, and it can call back."""

from collections.abc import Iterator
from urllib.parse import urlsplit

from bagit_hooks.archivematica.settings import load_settings
from icat_admin.checks import Diagnosis, good, warning
from icat_plugin.base.home import Home
from icat_plugin.base.network import is_loopback
from icat_plugin.base.text import counted

_TOPIC = "archivematica"


def check(home: Home) -> Iterator[Diagnosis]:
    """Try the Storage Service, if the settings name one."""
    settings = load_settings(home)
    if settings.url or settings.user or settings.api_key:
        yield from diagnose(home)


def diagnose(home: Home) -> Iterator[Diagnosis]:
    """Diagnose the connection to the Storage Service. Raises if it cannot be used."""
    from bagit_hooks.archivematica.client import connect
    from bagit_hooks.reading.paths import is_mounted
    from icat_admin.web.tokens import hook_token

    settings = load_settings(home)
    held = counted(connect(settings).count(), "stored package")
    yield good(
        _TOPIC, f"The Storage Service at {settings.address} shows {held} to {settings.user}."
    )
    address = urlsplit(settings.address)
    if address.scheme == "http" and not is_loopback(address.hostname or ""):
        yield warning(
            _TOPIC,
            "The API key and the packages cross the network unencrypted.",
            "Give archivematica.url an https address if you can.",
        )
    for mount in settings.mounted:
        if not is_mounted(mount.ours):
            yield warning(
                _TOPIC,
                f"The store {mount.ours} is absent or empty.",
                "Mount it, or correct archivematica.mounts.",
            )
    if not hook_token(home):
        yield warning(
            _TOPIC,
            "No hook token is set, so a new AIP is not protected until the next sync.",
            "Set ICAT_HOOK_TOKEN to a long random text, such as `openssl rand -hex 32` gives.",
        )
