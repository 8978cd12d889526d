"""The site's state as Prometheus gauges, read from the home at each scrape and from no peer."""

from collections import Counter
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.concerns import LEVELS
from icat_plugin.damage import CATALOG_CODES
from icat_plugin.jobs.table import Jobs
from icat_plugin.peers.witnessing.known import last_agreed
from tasks.alerts.look import Look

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
        with Look(self._home) as look:
            yield from _standing(look)
            for part, gauges in (("catalog", _catalog), ("audits", _audits), ("jobs", _jobs)):
                try:
                    yield from list(gauges(look))
                    readable[part] = 1
                except (IcatError, OSError):
                    readable[part] = 0
        yield _gauges("readable", "0 if this part of the home is damaged or gone", "part", readable)


def _standing(look: Look) -> Iterator[Metric]:
    found = look.standing
    levels = {str(level): level == found.level for level in LEVELS}
    yield _gauges("standing", "1 for the site's standing, and 0 for the others", "level", levels)
    family = GaugeMetricFamily("icat_concerns", "Open concerns.", labels=["code", "level"])
    for labels, count in Counter((one.code, one.level) for one in found.concerns).items():
        family.add_metric([visible(label) for label in labels], count)
    yield family
    alerts = sum(one.level != "notice" for one in found.concerns)
    yield _gauge("open_alerts", "Concerns that are warnings or damage", alerts)
    is_tampered = any(one.code in CATALOG_CODES for one in found.concerns)
    yield _gauge("catalog_tampered", "1 if the catalog is damaged or contradicted", is_tampered)


def _catalog(look: Look) -> Iterator[Metric]:
    if not look.origin:
        if look.catalog_error:
            raise look.catalog_error
        return
    sealed = look.origin.token.number
    witnessed, preserved = last_agreed(look.home)
    reached = {"sealed": sealed, "witnessed": witnessed, "preserved": preserved}
    known = {stage: number for stage, number in reached.items() if number is not None}
    yield _gauges("snapshot", "The newest snapshot at each stage", "stage", known)


def _audits(look: Look) -> Iterator[Metric]:
    coverage = look.coverage
    results = {result: coverage.results.get(result, 0) for result in _RESULTS}
    overdue = {store.name: store.overdue for store in coverage.stores}
    yield _gauge("packages", "Registered packages", coverage.packages)
    yield _gauge("stored_bytes", "Size of the registered packages", coverage.bytes)
    yield _gauges("copies", "Copies of packages, by their latest audit", "result", results)
    yield _gauges("overdue_copies", "Copies that are overdue for an audit", "store", overdue)
    policy = look.audit_log.policy
    yield _gauge("short_of_copies", "Packages with too few good copies", policy.count_short())
    yield _gauge("minimum_copies", "How many good copies each package should have", policy.minimum)
    due = sum(volume.is_due for volume in policy.volumes())
    yield _gauge("volumes_due", "Tapes and shelved disks that are due for an audit", due)
    last = coverage.last_checked or 0
    yield _gauge("last_check_timestamp_seconds", "When a package was last audited", last)


def _jobs(look: Look) -> Iterator[Metric]:
    jobs = Jobs(look.home)
    counts = {str(state): count for state, count in jobs.counts().items()}
    yield _gauges("jobs", "Jobs in the table", "state", counts)
    yield _gauge("job_wait_seconds", "The longest that a due job has waited", jobs.longest_wait())
    successes = jobs.last_successes()
    yield _gauges("job_success_timestamp_seconds", "When a job was last done", "kind", successes)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"icat_{name}", f"{meaning}.", value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"icat_{name}", f"{meaning}.", labels=[label])
    for key, value in values.items():
        family.add_metric([visible(key)], value)
    return family
