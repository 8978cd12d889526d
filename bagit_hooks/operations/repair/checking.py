"""What planning and carrying out share: a verified catalog, and audits of single copies."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from bagit_hooks.audit_log import runs
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check, RunDigest
from bagit_hooks.operations.examine import Examiner
from bagit_hooks.operations.repair.safety import Safety
from bagit_hooks.operations.session import Session
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import order_for
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.orders import Reading, ReadOrder
from bagit_hooks.stores.reading import Batch, ReadProgress, ReadTask, local_reader
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin


class Checker:
    """Audits copies one at a time, against the sealed catalog alone."""

    def __init__(
        self, origin: Origin, audit_log: AuditLog, who: str, progress: ReadProgress | None
    ) -> None:
        self.home, self.audit_log, self._who = origin.home, audit_log, who
        self.session = Session(origin, audit_log, who)
        if self.session.finish(seal=False).inconclusive:
            raise InconclusiveError(
                "The catalog could not be verified, so it cannot say which bytes are right.",
                "`icat verify` says why. Repair when that exits 0.",
            )
        self.sealed = Holdings(origin, origin.token.number)
        self.stores = Stores(self.home)
        self.safety = Safety(origin, self.stores)
        self.batch = Batch(local_reader(self.home), progress=progress)
        self._examiner = Examiner(self.home, self.sealed, self.stores)
        self._checks: list[Check] = []

    def examine(self, package: Package, copy: Copy) -> tuple[Reading, Verdict]:
        """Read a copy and judge it. The caller closes the reading."""

        def read(order: ReadOrder) -> Reading:
            return self.batch.read(ReadTask(None, order, package.version.bytes))

        reading = read(order_for(package, copy.place))
        reading = self._examiner.folders.own_files(package, copy.place, reading)
        verdict = self._examiner.examine(package, copy, reading)
        verdict = self._examiner.look_for_mending(package, copy, verdict, read)
        label, path = split_volume(copy.place)
        # Nobody has said which volume is mounted, and another one may look the same.
        if label and self._examiner.presence.labels_with(path) - {label}:
            return reading, verdict
        logged = self._examiner.as_audited(package, copy, verdict)
        logged = replace(logged, warnings=(*logged.warnings, *package.irregular))
        store, now = self.stores.of(copy.place, copy.root).name, self.session.clock()
        version, marks = package.version.number, tuple(package.marks)
        self._checks.append(Check(package.id, copy.place, store, now, version, logged, marks))
        return reading, verdict

    def log_results(self) -> None:
        """Keep the checks made so far in the audit log, as one audit run."""
        checks, self._checks = self._checks, []
        if not checks:
            return
        started, digest = checks[0].time, RunDigest()
        key = runs.new_run_key(started)
        for check in checks:
            self.audit_log.save(key, check, digest.add(check))
        if not self.audit_log.warnings:
            totals = dict(Counter(check.result for check in checks))
            finished = max(started, self.session.clock())
            run = runs.AuditRun(self._who, started, finished, totals, digest.digest)
            runs.add_run(self.session.origin, key, run)


@contextmanager
def open_checker(home: Home, who: str, progress: ReadProgress | None) -> Iterator[Checker]:
    """Open the catalog. Raises unless `icat verify` would exit 0."""
    with Origin.open(home) as origin, AuditLog(home, is_optional=True) as audit_log:
        yield Checker(origin, audit_log, who, progress)
