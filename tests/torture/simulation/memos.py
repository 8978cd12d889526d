"""Remember the results of pure functions, which would otherwise take most of the time.

No check is skipped. Ed25519 really signs everything, and really verifies any signature but one
that it has itself made, with that key and for those bytes.
"""

import logging
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache
from pathlib import PosixPath
from unittest.mock import patch

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from icat_plugin.base import stored
from icat_plugin.peers.identity import keys, settings, site
from icat_plugin.treappad import Record
from icat_plugin.treappad.format import skiplist

_remembered = lru_cache(maxsize=4096)
_made = set()


class KnownPath(PosixPath):
    """A path that works out each of its relatives once."""

    parent = cached_property(PosixPath.parent.fget)
    parts = cached_property(PosixPath.parts.fget)
    name = cached_property(PosixPath.name.fget)

    @cached_property
    def _relatives(self):
        return {}

    def _relative(method):  # noqa: N805
        def relative(self, text):
            try:
                return self._relatives[method, text]
            except KeyError:
                return self._relatives.setdefault((method, text), method(self, text))

        return relative

    __truediv__ = _relative(PosixPath.__truediv__)
    with_name = _relative(PosixPath.with_name)
    with_suffix = _relative(PosixPath.with_suffix)


class _PrivateKey:
    def __init__(self, seed):
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self._public_key = self._key.public_key()
        self._public_bytes = self._public_key.public_bytes_raw()

    @staticmethod
    @_remembered
    def from_private_bytes(seed):
        return _PrivateKey(seed)

    def public_key(self):
        return self._public_key

    @_remembered
    def sign(self, data):
        signature = self._key.sign(data)
        if len(_made) > 100_000:
            _made.clear()
        _made.add((self._public_bytes, signature, data))
        return signature


class _PublicKey:
    def __init__(self, public_bytes):
        self._public_bytes = public_bytes

    @classmethod
    def from_public_bytes(cls, public_bytes):
        return cls(public_bytes)

    def verify(self, signature, data):
        if (self._public_bytes, signature, data) not in _made:
            Ed25519PublicKey.from_public_bytes(self._public_bytes).verify(signature, data)


def _same_for_every_home(load_section):
    """No simulated site has a settings file."""
    sections = {}

    def load(home, name, kind):
        if name not in sections:
            sections[name] = load_section(home, name, kind)
        return sections[name]

    return load


@contextmanager
def memoised():
    replacements = [
        (keys, "Ed25519PrivateKey", _PrivateKey),
        (keys, "Ed25519PublicKey", _PublicKey),
        (site, "load_section", _same_for_every_home(site.load_section)),
        (settings, "load_section", _same_for_every_home(settings.load_section)),
    ]
    pure = [
        (Record, "decode"),
        (keys, "_framed"),
        (stored, "parse"),
        (stored, "file_name_for"),
        (site, "check_url"),
        (skiplist, "links"),
        (skiplist, "check_extension"),
    ]
    replacements += [(owner, name, _remembered(getattr(owner, name))) for owner, name in pure]
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        logging.disable(logging.WARNING)
        stack.callback(logging.disable, logging.NOTSET)
        yield
