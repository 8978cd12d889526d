"""Read bags as a stream, from a directory or an archive, without unpacking them."""

from bagit_hooks.reading.archives.formats import bag_name
from bagit_hooks.reading.bags import (
    digest_archive,
    read_bag,
    read_folder,
    read_remote,
    read_seekable,
    read_stream,
)
from bagit_hooks.reading.digests import ALGORITHMS, algorithm_name
from bagit_hooks.reading.names import METS_PATTERN
from bagit_hooks.reading.request import DEFAULTS, Limits, ReadingConfig, ReadingSettings
from bagit_hooks.reading.results import (
    ArchiveDigests,
    BagFile,
    BagReading,
    BagRemark,
    FileTable,
    Progress,
    UnreadableError,
    decode_path,
    encode_path,
)
from bagit_hooks.reading.search import expected_bytes, find_bags, stored_parts

__all__ = [
    "ALGORITHMS",
    "DEFAULTS",
    "METS_PATTERN",
    "ArchiveDigests",
    "BagFile",
    "BagReading",
    "BagRemark",
    "FileTable",
    "Limits",
    "Progress",
    "ReadingConfig",
    "ReadingSettings",
    "UnreadableError",
    "algorithm_name",
    "bag_name",
    "decode_path",
    "digest_archive",
    "encode_path",
    "expected_bytes",
    "find_bags",
    "read_bag",
    "read_folder",
    "read_remote",
    "read_seekable",
    "read_stream",
    "stored_parts",
]
