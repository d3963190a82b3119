"""The table `metrics`, for Prometheus. Counters cover the rounds on disk, and gauges the last of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from feedermarket_core.market.certificate import Certificate
from feedermarket_core.views.history import History

_COUNTERS = {
    "messages": ("messages", "Messages in the log."),
    "message_bytes": ("bytes", "Their size."),
    "discarded_messages": ("discarded", "Messages that changed nothing."),
    "restarts": ("restarts", "Restarts of services."),
    "fallbacks": ("fallback", "Windows that the first solver failed."),
    "shed_kwh": ("shed_kwh", "Load that was shed."),
}
_GAUGES = {
    "iterations": ("iterations", "The solver's iterations."),
    "lag_seconds": ("lag_s", "From the prices to the slowest worker's trade."),
    "energy_price_c_per_kwh": ("energy_c_per_kwh", "The energy price at the root."),
    "reactive_price_c_per_kvarh": ("reactive_c_per_kvarh", "The reactive price at the root."),
    "voltage_min_pu": ("v_ac_min_pu", "The lowest AC voltage."),
    "voltage_max_pu": ("v_ac_max_pu", "The highest AC voltage."),
}
_PHASE_GAUGES = {
    "customer_voltage_min_pu": ("v_customer_min_pu", "The lowest AC voltage at any customer."),
    "customer_voltage_max_pu": ("v_customer_max_pu", "The highest AC voltage at any customer."),
}
_HISTOGRAMS = {
    "round_seconds": ("round_s", "From a round's tick to its last message."),
    "solve_seconds": ("solve_s", "Clearing and certifying a window."),
}
_BUCKETS_S = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, float("inf"))


@dataclass(frozen=True)
class RunCollector:
    history: History | None
    rounds_opened: int

    def collect(self) -> Iterator[Metric]:
        steps = self.history.steps if self.history else 0
        yield CounterMetricFamily("feedermarket_rounds", "Rounds on disk.", steps)
        behind = max(self.rounds_opened - steps, 0)
        yield GaugeMetricFamily(
            "feedermarket_unrecorded_rounds", "Rounds that have opened and are not on disk.", behind
        )
        if not self.history or not steps:
            return
        column = self.history.column
        for name, (key, text) in _COUNTERS.items():
            yield CounterMetricFamily(f"feedermarket_{name}", text, column("metrics", key).sum())
        gauges = _GAUGES | _PHASE_GAUGES if self.history.setup.has_phases else _GAUGES
        for name, (key, text) in gauges.items():
            yield GaugeMetricFamily(f"feedermarket_{name}", text, column("metrics", key)[-1])
        for name, (key, text) in _HISTOGRAMS.items():
            seconds = column("metrics", key)
            buckets = [(floatToGoString(top), float((seconds <= top).sum())) for top in _BUCKETS_S]
            yield HistogramMetricFamily(f"feedermarket_{name}", text, buckets, seconds.sum())
        residuals = GaugeMetricFamily(
            "feedermarket_certificate_residual", "The certificate's errors.", labels=["check"]
        )
        for check in Certificate.__dataclass_fields__:
            if not math.isnan(error := column("metrics", check)[-1]):
                residuals.add_metric([check], error)
        yield residuals
