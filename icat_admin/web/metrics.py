"""The site's state as Prometheus gauges, read from the home at each scrape and from no peer."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bagit_hooks.audit_log.log import AuditLog
from icat_plugin.base.errors import IcatError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from icat_plugin.peers.witnessing.known import last_agreed
from tasks.alerts.announce import CATALOG_TAMPERED, is_alert_open, known_faults

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_RESULTS = ("ok", "damaged", "missing", "review", "unchecked", "never")


def exposition(home: Home) -> bytes:
    """The site's metrics, in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_SiteCollector(home))
    return generate_latest(registry)


class _SiteCollector(Collector):
    """Gathers the site's metrics whenever Prometheus asks."""

    def __init__(self, home: Home) -> None:
        self._home = home

    def collect(self) -> Iterator[Metric]:
        """A part that is damaged is shown as such, and does not take the others with it."""
        readable = {}
        for part, gauges in (("catalog", _catalog), ("audits", _audits), ("jobs", _jobs)):
            try:
                yield from list(gauges(self._home))
                readable[part] = 1
            except (IcatError, OSError) as error:
                readable[part] = int(isinstance(error, NotFoundError))
        yield _gauges("readable", "0 if this part of the home is damaged or gone", "part", readable)


def _catalog(home: Home) -> Iterator[Metric]:
    with Origin.open(home) as origin:
        sealed = origin.token.number
    witnessed, preserved = last_agreed(home)
    reached = {"sealed": sealed, "witnessed": witnessed, "preserved": preserved}
    known = {stage: number for stage, number in reached.items() if number is not None}
    yield _gauges("snapshot", "The newest snapshot at each stage", "stage", known)


def _audits(home: Home) -> Iterator[Metric]:
    with AuditLog(home) as audit_log:
        coverage = audit_log.coverage()
    results = {result: coverage.results.get(result, 0) for result in _RESULTS}
    overdue = {store.name: store.overdue for store in coverage.stores}
    yield _gauge("packages", "Registered packages", coverage.packages)
    yield _gauge("stored_bytes", "Size of the registered packages", coverage.bytes)
    yield _gauges("copies", "Copies of packages, by their latest audit", "result", results)
    yield _gauges("overdue_copies", "Copies that are overdue for an audit", "store", overdue)
    last = coverage.last_checked or 0
    yield _gauge("last_check_timestamp_seconds", "When a package was last audited", last)


def _jobs(home: Home) -> Iterator[Metric]:
    jobs = Jobs(home)
    counts = {str(state): count for state, count in jobs.counts().items()}
    yield _gauges("jobs", "Jobs in the table", "state", counts)
    yield _gauge("job_wait_seconds", "The longest that a due job has waited", jobs.longest_wait())
    successes = jobs.last_successes()
    yield _gauges("job_success_timestamp_seconds", "When a job was last done", "kind", successes)
    yield _gauge("open_alerts", "Faults announced and not yet mended", len(known_faults(home)))
    is_tampered = is_alert_open(home, CATALOG_TAMPERED)
    yield _gauge("catalog_tampered", "1 if a job has found the catalog damaged", is_tampered)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"icat_{name}", f"{meaning}.", value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"icat_{name}", f"{meaning}.", labels=[label])
    for key, value in values.items():
        family.add_metric([visible(key)], value)
    return family
