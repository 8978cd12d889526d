"""docs/alerts.md says what to do about every concern in the source, and about no other."""

import re
from pathlib import Path
from typing import get_args, get_type_hints

from bagit_hooks.stores import looking
from icat_plugin.peers.serving.origins import OriginConcern

CHECKOUT = Path(__file__).parents[3]
PACKAGES = ("icat_plugin", "bagit_hooks", "tasks", "icat_admin")
# Where a concern is made, its code comes just before its level, as a text or as a constant.
_CODE = re.compile(r'(?:"([a-z]+_[a-z_]+)"|\b([A-Z][A-Z_]+)),\s+"(?:notice|warning|damage)"(?!:)')
_CONSTANT = re.compile(r'^([A-Z][A-Z_]+) = "(\w+)"$', re.M)


def codes_in_the_source():
    files = [file for package in PACKAGES for file in (CHECKOUT / package).rglob("*.py")]
    source = "\n".join(file.read_text() for file in files)
    constants = dict(_CONSTANT.findall(source)) | vars(looking)
    written = {text or constants[name] for text, name in _CODE.findall(source)}
    of_origins = {f"origin_{kind}" for kind in get_args(get_type_hints(OriginConcern)["kind"])}
    return written | of_origins | {looking.ABSENT, looking.HANGS}


def test_each_concern_has_one_row():
    page = (CHECKOUT / "docs/alerts.md").read_text()
    first_cells = re.findall(r"^\| (`.*?`) \|", page, re.M)
    listed = re.findall(r"`(\w+)`", " ".join(first_cells))
    assert sorted(listed) == sorted(codes_in_the_source())
