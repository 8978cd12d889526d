"""The steps by which a person restores a copy through the Storage Service's recovery flow.

ICAT only prints them. The flow copies any valid bag over the package before it compares a
checksum, so a source is named only once all of it has matched the catalog.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from shlex import quote

from bagit_hooks.archivematica.client import connect
from bagit_hooks.archivematica.records import Location, ServiceRecord, is_service_place, uuid_at
from bagit_hooks.archivematica.settings import ArchivematicaSettings, load_settings
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import archive_digest, judge, order_for
from bagit_hooks.packages.records import FIRST_ALGORITHM
from bagit_hooks.reading.names import MANIFEST
from bagit_hooks.reading.orders import Reading, ReadOrder
from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin

_NO_SOURCE = (
    "The Storage Service restores only from a whole package, and no other copy matches the catalog "
    "in full. Put one together from the files above, or from a backup. Add it with "
    "`icat register PATH --id {id}`, and run `icat repair {id}` again."
)


@dataclass(frozen=True)
class _Source:
    """A copy that has just matched the catalog, with the SHA-256 of its archive and manifests."""

    id: str
    place: str
    archive: str
    manifests: dict[str, str]


def recovery_steps(
    home: Home, place: str, sources: Sequence[str], read: Callable[[ReadOrder], Reading]
) -> list[str]:
    """The numbered steps that restore the copy at `place`, or why there are none."""
    settings = load_settings(home)
    try:
        client = connect(settings)
        record, locations = client.record(uuid_at(place)), client.locations()
    except (InconclusiveError, UsageError) as error:
        return [f"The steps of a recovery could not be worked out. {error}"]
    if record is None or record.is_deleted:
        return ["The Storage Service cannot recover a package that it no longer lists or holds."]
    source = _intact_source(home, place, sources, read)
    if source is None:
        return [_NO_SOURCE.format(id=quote(record.package_id))]
    steps = _Steps(settings, record, source).through(locations)
    return [
        f"The copy at {source.place} has just been read in full, and matches the catalog.",
        *(f"{number}. {step}" for number, step in enumerate(steps, 1)),
    ]


def _intact_source(
    home: Home, place: str, likely: Sequence[str], read: Callable[[ReadOrder], Reading]
) -> _Source | None:
    """The first other copy that would pass an audit if it lay at `place`."""
    with Origin.open(home) as origin:
        holdings = Holdings(origin, origin.token.number)
        package = holdings.at_place(place)
        if package is None:
            return None
        others = [copy.place for copy in package.copies if copy.place != place]
        for other in sorted(others, key=lambda one: one not in likely):
            with read(order_for(package, other)) as reading:
                verdict = judge(package, package.copy_at(place), holdings.entries(package), reading)
            if verdict.result == "ok":
                manifests = {
                    file.path: file.digests[FIRST_ALGORITHM]
                    for file in holdings.files(package, after="manifest")
                    if MANIFEST.fullmatch(file.path)
                }
                return _Source(package.id, other, archive_digest(reading.facts), manifests)
    return None


@dataclass(frozen=True)
class _Steps:
    """Words the steps. Names come from the service, so each is quoted for the shell."""

    settings: ArchivematicaSettings
    record: ServiceRecord
    source: _Source

    def through(self, locations: list[Location]) -> Iterator[str]:
        record = self.record
        own = next((one for one in locations if one.resource_uri == record.current_location), None)
        recovery = next((one for one in locations if one.recovers_for(record)), None)
        if record.encrypted or (own and recovery and own.space != recovery.space):
            yield from self._by_the_administrator()
        elif recovery is None:
            yield (
                "Give the package's pipeline a location with the purpose AIP Recovery, in the "
                "same space as the package. Then run `icat repair` again."
            )
            return
        else:
            yield from self._by_the_service(recovery)
        yield f"Run `icat audit {quote(self.source.id)}`. Only that shows whether it is restored."

    def _by_the_administrator(self) -> Iterator[str]:
        yield (
            "Do not request a recovery: the service's flow fails for a package that is encrypted, "
            "or in another space than the recovery location, such as S3."
        )
        yield from self._fetch(f"./{self._name}")
        encrypted = ", encrypted as the service does it," if self.record.encrypted else ""
        yield (
            f"Have the storage administrator keep what is at {self.record.current_full_path}, and "
            f"put this{encrypted} in its place."
        )

    def _by_the_service(self, recovery: Location) -> Iterator[str]:
        staged, stored = f"{recovery.path}/{self._name}", quote(self.record.current_full_path)
        yield (
            "Work on the service's machine, as its user, with the API key of "
            f"{self.settings.user} in $KEY. If {quote(staged)} exists, move it away."
        )
        yield from self._fetch(staged)
        yield (
            "Give it new times, since the service skips a file that has the size and time of the "
            f"damaged one: find {quote(staged)} -exec touch {{}} +"
        )
        create = "install -D -m 644 /dev/null" if self.record.is_archive else "mkdir -p"
        yield (
            "If the package has vanished, put an empty one in its place: "
            f"test -e {stored} || {create} {stored}"
        )
        if not self.record.is_archive:
            yield (
                f"Take any file that is to be set aside out of {stored} yourself. The service "
                "removes none, and then fails."
            )
            yield (
                "If an earlier recovery has left a file named backup under the space's staging "
                "path, move it away. It makes the recovery of a folder fail."
            )
        yield f"Request the recovery: {self._request()}"
        yield (
            "Have a manager approve it under Packages, View recovery requests. The service keeps "
            f"the damaged bytes in {recovery.path}/backup, where the next recovery may overwrite "
            "them. If it fails, the status stays RECOVER_REQ, and it must be requested again. It "
            "also reports failure if its own checksum is wrong, though the bytes are restored."
        )

    def _fetch(self, target: str) -> Iterator[str]:
        source, path = self.source, quote(target)
        is_download = is_service_place(source.place)
        download = self._curl(f"{uuid_at(source.place)}/download/")
        if self.record.is_archive:
            how = f"{download} -o {path}" if is_download else f"copy {source.place} to {path}"
        elif is_download and not source.archive:
            how = f"mkdir {path} && {download} | tar -x --strip-components=1 -C {path}"
        else:
            how = f"copy or unpack {source.place}, so that its bagit.txt lies in {path}"
        yield f"Fetch the intact copy, under the damaged package's own name: {how}"
        # The service checks a folder's files against its manifests, so those stand for them all.
        digests = {f"{target}/{name}": digest for name, digest in source.manifests.items()}
        digests = {target: source.archive} if self.record.is_archive else digests
        lines = " ".join(quote(f"{digest}  {name}") for name, digest in digests.items())
        yield (
            "Check what arrived, since the service would restore from any valid bag: "
            f"printf '%s\\n' {lines} | sha256sum -c"
        )

    def _request(self) -> str:
        body = {
            "event_reason": "ICAT found damage",
            "pipeline": (self.record.origin_pipeline or "").rstrip("/").rpartition("/")[2],
            "user_id": 0,
            "user_email": self.settings.user,
        }
        curl = self._curl(f"{self.record.uuid}/recover_aip/")
        return f"{curl} -H 'Content-Type: application/json' -d {quote(json.dumps(body))}"

    def _curl(self, action: str) -> str:
        header = quote(f"Authorization: ApiKey {self.settings.user}:") + '"$KEY"'
        return f"curl -fsS -H {header} {quote(f'{self.settings.address}/api/v2/file/{action}')}"

    @property
    def _name(self) -> str:
        return PurePosixPath(self.record.current_path).name
