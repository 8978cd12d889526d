"""What the service says of a package. No I/O."""

import hashlib
import re
from pathlib import PurePosixPath
from typing import Annotated, Any

import msgspec

from bagit_hooks.packages.package import name_from_path
from bagit_hooks.reading.names import UUID_PATTERN

SERVICE_STORE = "archivematica"
SERVICE_PREFIX = f"{SERVICE_STORE}:"
METADATA_FOLDER = "data/objects/metadata/"
_ARCHIVE_EXTENSION = re.compile(r"\.(7z|zip|tar|tar\.bz2|tar\.gz)$")
_NOT_YET_STORED = ("PENDING", "STAGING", "FAIL")

_Uuid = Annotated[str, msgspec.Meta(pattern=rf"^{UUID_PATTERN}\Z")]
_Link = Annotated[str, msgspec.Meta(pattern=rf"/{UUID_PATTERN}/\Z")]


def is_filed_under(uuid: str, path: str) -> bool:
    """Whether a path spells out this UUID, as the service does in eight folders."""
    return uuid.replace("-", "") in path.replace("/", "").replace("-", "")


def parse_uuid(text: str) -> str | None:
    """The UUID as the service spells it, or None for anything else."""
    return text.lower() if re.fullmatch(UUID_PATTERN, text.lower()) else None


def place_of(uuid: str) -> str:
    """The place of the package that the service holds under this UUID."""
    return SERVICE_PREFIX + uuid


def is_service_place(place: str) -> bool:
    """Whether a place names a package by its UUID in the service."""
    return place.startswith(SERVICE_PREFIX)


def uuid_at(place: str) -> str:
    """The UUID in one of the service's places."""
    return place.removeprefix(SERVICE_PREFIX)


class ServiceRecord(msgspec.Struct, frozen=True):
    """What the Storage Service says of one package.

    `stored_date` is left out: it has no time zone, and a reingest does not change it.
    """

    uuid: _Uuid
    package_type: str
    status: str
    size: int | None = None
    current_path: str = ""
    current_full_path: str = ""
    current_location: str | None = None
    origin_pipeline: str | None = None
    encrypted: bool = False
    misc_attributes: Any = None
    replicas: tuple[_Link, ...] = ()
    replicated_package: _Link | None = None

    @property
    def place(self) -> str:
        """The place under which the catalog knows this copy."""
        return place_of(self.uuid)

    @property
    def package_id(self) -> str:
        """The id in the catalog. A replica is a copy of its master, and has the master's UUID."""
        return _linked_uuid(self.replicated_package) if self.replicated_package else self.uuid

    @property
    def replica_uuids(self) -> list[str]:
        """The UUIDs of the replicas that were made of it, sorted."""
        return sorted(map(_linked_uuid, self.replicas))

    @property
    def is_replica(self) -> bool:
        """Whether the service made it as a copy of another package."""
        return self.package_id != self.uuid

    @property
    def is_bag(self) -> bool:
        """Whether it is an AIP or an AIC, the only types that ICAT registers."""
        return self.package_type in ("AIP", "AIC")

    @property
    def is_deleted(self) -> bool:
        """Whether the service has deleted its bytes. The record stays."""
        return self.status == "DELETED"

    @property
    def is_stored(self) -> bool:
        """Whether it has fully arrived in its store, and has not been deleted."""
        return not self.is_deleted and self.status not in _NOT_YET_STORED

    @property
    def is_recovering(self) -> bool:
        """Whether a recovery has been requested, and has not succeeded or been rejected."""
        return self.status == "RECOVER_REQ"

    @property
    def is_unsettled(self) -> bool:
        """Whether its status is one that should soon pass."""
        return self.is_recovering or self.status in (*_NOT_YET_STORED, "MOVING")

    @property
    def is_archive(self) -> bool:
        """Whether it is one file. A directory downloads as a tar made on request."""
        return bool(_ARCHIVE_EXTENSION.search(self.current_path))

    @property
    def was_reingested(self) -> bool:
        """Whether a reingest was ever started on it."""
        return "reingest_pipeline" in self._attributes

    @property
    def may_be_offline(self) -> bool:
        """Whether it is in Arkivum, which may have to recall it from tape."""
        return "arkivum_identifier" in self._attributes

    @property
    def fingerprint(self) -> str:
        """A short digest of the record, to tell when it has changed.

        Changes with a move, a deletion and most reingests. A record has no checksum or date.
        """
        reingest = self._attributes.get("reingest_pipeline", "never")
        traces = (self.is_deleted, self.size, self.current_full_path, reingest, self.replica_uuids)
        return hashlib.sha256(ascii(traces).encode()).hexdigest()[:16]

    @property
    def _attributes(self) -> dict[str, Any]:
        return self.misc_attributes if isinstance(self.misc_attributes, dict) else {}

    @property
    def name(self) -> str:
        """What people call it: its file's name, less the UUID and the extension."""
        return name_from_path(self.current_path)

    @property
    def bag_folder(self) -> str:
        """The top directory. In a replica that is an archive, it keeps the master's UUID."""
        name = _ARCHIVE_EXTENSION.sub("", PurePosixPath(self.current_path).name)
        return name.replace(self.uuid, self.package_id) if self.is_archive else name


class Location(msgspec.Struct, frozen=True):
    """A folder in one of the service's spaces, and what it is used for."""

    resource_uri: str
    purpose: str
    path: str
    space: str
    pipeline: tuple[str, ...] = ()

    def recovers_for(self, record: ServiceRecord) -> bool:
        """Whether the service looks here for the files that are to restore this package."""
        return self.purpose == "AR" and record.origin_pipeline in self.pipeline


def _linked_uuid(link: str) -> str:
    return link.split("/")[-2]
