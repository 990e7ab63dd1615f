"""The daemon's health in Prometheus's format. It needs no store, so it answers when the store does not."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(health: Mapping[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Health(health))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _Health(Collector):
    def __init__(self, health: Mapping[str, Any]) -> None:
        self._health = health

    def collect(self) -> Iterator[Metric]:
        health = self._health
        yield GaugeMetricFamily("harmd_problems", "Problems that /healthz lists.", len(health["problems"]))
        yield from _meters(health["meters"], health["uptime_s"])
        wild = CounterMetricFamily("harmd_wild_readings", "Readings that held a wild value.", labels=["bus"])
        for bus, count in health["wild_readings"].items():
            wild.add_metric([bus], count)
        yield wild
        restarts = CounterMetricFamily("harmd_task_restarts", "Restarts after a failure.", labels=["task"])
        for name, task in health["tasks"].items():
            restarts.add_metric([name], task["restarts"])
        yield restarts
        if health["outbox"] is not None:
            yield from _outbox(health["outbox"])
        if notifiers := health.get("notifiers"):
            yield from _notifiers(notifiers)


def _meters(meters: Mapping[str, Any], uptime_s: float) -> Iterator[Metric]:
    """A meter that was never heard is as old as the daemon, so that a rule on its age fires too."""
    age = GaugeMetricFamily("harmd_meter_age_seconds", "Time since the last reading.", labels=["meter"])
    readings = CounterMetricFamily("harmd_readings", "Readings received.", labels=["meter"])
    dropped = CounterMetricFamily("harmd_readings_dropped", "Readings not used.", labels=["meter", "reason"])
    gaps = CounterMetricFamily("harmd_meter_gaps", "Gaps in the series of time stamps.", labels=["meter"])
    missing = CounterMetricFamily("harmd_readings_missing", "Readings that the gaps lack.", labels=["meter"])
    for name, meter in meters.items():
        gaps.add_metric([name], meter["gaps"])
        missing.add_metric([name], meter["missing"])
        age.add_metric([name], uptime_s if meter["age_s"] is None else meter["age_s"])
        readings.add_metric([name], meter["readings"])
        for reason, count in meter["dropped"].items():
            dropped.add_metric([name, reason], count)
    yield from (age, readings, dropped, gaps, missing)


def _notifiers(notifiers: Mapping[str, Any]) -> Iterator[Metric]:
    for family, name, meaning, key in (
        (GaugeMetricFamily, "pending_alerts", "Alerts that wait for their turn.", "pending"),
        (GaugeMetricFamily, "held_alerts", "Active alerts that a mute holds back.", "held"),
        (CounterMetricFamily, "sent", "Messages that the receiver confirmed.", "sent"),
        (GaugeMetricFamily, "failing_seconds", "For how long sending has failed, or 0.", "failing_s"),
    ):
        metric = family(f"harmd_notifier_{name}", meaning, labels=["notifier"])
        for notifier, state in notifiers.items():
            metric.add_metric([notifier], state[key])
        yield metric


def _outbox(outbox: Mapping[str, Any]) -> Iterator[Metric]:
    for name, meaning, key in (
        ("harmd_outbox_pending_points", "Points that InfluxDB has yet to confirm.", "pending"),
        ("harmd_outbox_set_aside_points", "Points that InfluxDB refused for good.", "set_aside"),
        ("harmd_outbox_failing_seconds", "For how long writes have failed; 0 if they work.", "failing_s"),
    ):
        yield GaugeMetricFamily(name, meaning, outbox[key])
