"""Each small file that release 0.2 newly stored is read with all its fields.

ICAT takes some of these files for empty if it cannot read them, so no command would show a loss.
"""

import json

import pytest

from bagit_hooks.archivematica.notes import SyncNotes
from bagit_hooks.operations.unregistered import _Places
from bagit_hooks.packages.recent import RecentAdditions
from icat_plugin import concerns
from icat_plugin.base import stored
from icat_plugin.base.files import DISK
from icat_plugin.buckets.known import BucketState
from icat_plugin.buckets.settings import _BucketList
from icat_plugin.pin import Pin
from tasks.alerts.concerns import _Announced
from tasks.alerts.topics.audit_log import _LostRuns
from tests.release.test_format_1 import as_far_as
from tests.release.test_format_2 import Stored

KINDS = {
    "archive/icat.pin.json": Pin,
    "archive/standing/additions.json": RecentAdditions,
    "archive/standing/announced.json": _Announced,
    "archive/standing/unregistered.json": _Places,
    "lone/archivematica/sync.json": SyncNotes,
    "lone/buckets/*.json": BucketState,
    "lone/icat.buckets.json": _BucketList,
    "lone/standing/audit-log.json": _LostRuns,
    "lone/standing/concerns/*.json": concerns._Kept,
}


def fields_of(data):
    """The marks of what was announced are a set, which is stored in any order."""
    fields = json.loads(data)
    fields = fields.get("content", fields)
    return fields | {"marks": sorted(fields["marks"])} if "marks" in fields else fields


@pytest.mark.parametrize("pattern", KINDS)
def test_a_file_keeps_every_field(tmp_path, pattern):
    [path] = Stored(tmp_path).folder.glob(pattern)
    recorded = fields_of(path.read_bytes())
    load = stored.load if "sha256" in json.loads(path.read_bytes()) else stored.load_pretty
    read = load(DISK, path, KINDS[pattern])
    assert as_far_as(recorded, fields_of(stored.pretty(read))) == recorded
