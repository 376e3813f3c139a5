"""The Prometheus metrics. No label names a user or any other key."""

import itertools
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from throttled.daemon.daemon import Daemon
from throttled.engine.statistics import Histogram
from throttled.rules.limits import Action


def exposition(daemon: Daemon) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    ProcessCollector(registry=registry)
    registry.register(_DaemonCollector(daemon))
    return generate_latest(registry)


class _DaemonCollector(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        daemon, engine = self._daemon, self._daemon.engine
        statistics, store = engine.statistics, engine.store.status()
        mail, feeds = daemon.on_demand.mail, [feed.status() for feed in daemon.on_demand.feeds]
        yield self._decisions()
        yield _histogram("delay_seconds", "Delays that were asked for.", statistics.delay)
        yield _histogram("decision_seconds", "Time to decide, store included.", statistics.latency)
        for name, text, value in (
            ("events", "Events decided.", statistics.events),
            ("blocked_events", "Events that met a block.", statistics.blocked),
            ("store_errors", "Failures of the store.", store.errors),
            ("keys_dropped", "Keys forgotten because of max_keys.", store.keys_dropped),
            ("webhook_failures", "Alerts that were not delivered.", daemon.webhook.failures),
            (
                "alert_mail_failures",
                "Failed attempts to mail alerts.",
                mail.failures if mail else 0,
            ),
        ):
            yield CounterMetricFamily(f"throttled_{name}", text, value)
        queued, held, oldest_at = engine.held.summary()
        waited = 0 if oldest_at is None else max(int(engine.clock() - oldest_at), 0)
        stale = daemon.reload_problems or any(file.error for file in daemon.config.maps)
        for name, text, value in (
            ("live_keys", "Keys held on this host.", store.keys),
            ("max_keys", "The setting max_keys.", daemon.config.settings.max_keys),
            ("store_up", "0 while the store is degraded.", store.error is None),
            ("config_ok", "0 after a failed reload, or while a map is broken.", not stale),
            ("queued_messages", "Messages that wait for room in a limit.", queued),
            ("held_messages", "Messages that wait for an admin.", held),
            ("oldest_queued_seconds", "How long the oldest queued message has waited.", waited),
            ("limits_from_up", "0 while a source fails.", not any(f["error"] for f in feeds)),
            ("limits_from_wrong_rows", "Rows skipped.", sum(f["wrong_rows"] for f in feeds)),
            (
                "interventions",
                "Blocks, exemptions and overrides.",
                len(engine.interventions.current()),
            ),
        ):
            yield GaugeMetricFamily(f"throttled_{name}", text, value)
        connections = GaugeMetricFamily(
            "throttled_connections", "Open connections.", labels=["source"]
        )
        for name, listener in daemon.listeners.items():
            connections.add_metric([name], len(listener.connections))
        yield connections

    def _decisions(self) -> Metric:
        engine = self._daemon.engine
        family = CounterMetricFamily(
            "throttled_decisions",
            "What each throttle asked for, once for each key of an event.",
            labels=["throttle", "action", "shadow"],
        )
        counts = dict(engine.statistics.over)
        over = engine.statistics.over_by_throttle()
        for name, throttle in engine.ruleset.throttles.items():
            shadow = throttle.limits.shadow
            counts[name, Action.ALLOW, shadow] = engine.statistics.weighed.get(name, 0) - over[name]
            # A series that starts at zero lets rate() see its first event.
            for limit in throttle.limits.bucket_rules:
                counts.setdefault((name, limit.action, shadow), 0)
        for (name, action, shadow), count in sorted(counts.items()):
            family.add_metric([name, str(action), str(shadow).lower()], count)
        return family


def _histogram(name: str, text: str, histogram: Histogram) -> Metric:
    bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
    buckets = list(zip(bounds, itertools.accumulate(histogram.counts), strict=True))
    return HistogramMetricFamily(f"throttled_{name}", text, buckets, histogram.total)
