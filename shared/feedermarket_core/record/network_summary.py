"""The summary's figures on the network: voltage violations, the worst voltage and loading, and curtailment."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feedermarket_core.base.arrays import Floats
from feedermarket_core.base.counting import counted
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.record.connections import import_short_kw
from feedermarket_core.record.counted import CountedRows
from feedermarket_core.record.customers import RunCustomers
from feedermarket_core.record.extremes import Extremes

NOTICEABLE_PU = 1e-3

_LEAST_SOLAR_KWH = 1e-6  # below which a share of it would be that of a rounding error


class NetworkFigures:
    """The network's figures over the counted steps. `loading` has each step's extremes of flow over rating."""

    def __init__(self, context: RunContext, rows: CountedRows, loading: Extremes) -> None:
        self._context, self._rows, self._loading = context, rows, loading
        self._customers = RunCustomers(context)
        lowest_pu, highest_pu = self._customers.voltages_pu(len(rows.steps), rows.column)
        self._v_pu = {"min": lowest_pu, "max": highest_pu}
        self.outside_pu = self._customers.outside_pu(lowest_pu, highest_pu)  # [steps, places]
        self._import_short = self._short_import_limits()

    def summary(self) -> dict[str, Any]:
        return {
            "customer_voltage": self._customer_voltage(),
            "outside_band": self._outside_band(),
            "worst_loading": self._worst_loading(),
            "solar": self._solar(),
            "import_short": self._import_short,
        }

    def worst_voltage(self) -> str:
        """A sentence on the voltage that is furthest outside its band."""
        row, place = _place_of(np.nanargmax, self.outside_pu)
        low_pu, high_pu = self._customers.band_pu[:, place]
        is_high = self._v_pu["max"][row, place] - high_pu >= self.outside_pu[row, place]
        end, limit_pu = ("max", high_pu) if is_high else ("min", low_pu)
        at = self._first_at(place)
        reached, limit = (self._customers.voltage_in_words(pu, at) for pu in (self._v_pu[end][row, place], limit_pu))
        who, step = self._customers.in_words(at), self._rows.steps[row]
        return f"The worst is {reached} at {who} in {when(self._context, step)}, against a limit of {limit}."

    def worst_overload(self) -> str:
        """A sentence on the flow that is furthest above its rating."""
        worst = self._worst_loading() or {}
        place = f"from node {worst['from_node']} to node {worst['to_node']}"
        return f"The worst is {worst['share']:.1%} of a rating, {place} in {when(self._context, worst['step'])}."

    def import_warnings(self) -> Iterator[str]:
        """Warns where import limits were below the homes' uncontrolled load."""
        if not (short := self._import_short) or not _limits_have_effect(self._context):
            return
        traits = self._context.traits
        if traits.has_limit_market:
            effect = "A home may draw more, and pays for that where a constraint has a price."
        else:
            effect = "Storage had to supply the rest, or load was shed."
        yield (
            f"Import limits were below the homes' uncontrolled import in {counted(len(short['steps']), 'step')}, for "
            f"{counted(short['customers'], self._customers.noun)} and by {short['kwh']:,.2f} kWh in all. The largest "
            f"gap is at {self._customers.in_words(self._customers.names.index(short['connection']))} in "
            f"{when(self._context, short['step'])}: a limit of {short['import_limit_kw']:,.2f} kW for "
            f"{short['uncontrolled_import_kw']:,.2f} kW. {effect}"
        )

    def _first_at(self, place: int) -> int:
        """The first customer at a place."""
        return int((self._customers.place == place).argmax())

    def _customer_voltage(self) -> dict[str, Any] | None:
        """The lowest and the highest voltage in pu, with its customer and its step, and with phases its volts."""
        if np.isnan(self.outside_pu).all():
            return None
        extremes: dict[str, Any] = {}
        for end, find in (("min", np.nanargmin), ("max", np.nanargmax)):
            row, place = _place_of(find, self._v_pu[end])
            v_pu, at = float(self._v_pu[end][row, place]), self._first_at(place)
            found = {"pu": v_pu, "connection": self._customers.names[at], "step": self._rows.steps[row]}
            if self._customers.base_volts is not None:
                found["volts"] = v_pu * float(self._customers.base_volts[at])
            extremes |= {f"{end}_{key}": value for key, value in found.items()}
        return extremes

    def _outside_band(self) -> dict[str, Any]:
        steps_outside = (self.outside_pu > NOTICEABLE_PU).sum(axis=0)[self._customers.place]
        hours = self._context.setup.step_hours * steps_outside
        return {
            "customers": int(np.count_nonzero(hours)),
            "all_customers": len(hours),
            "customer_hours": float(hours.sum()),
            "longest_hours": float(hours.max()),
            "longest_connection": self._customers.names[hours.argmax()] if hours.any() else None,
            "unsolved_steps": int(np.isnan(self.outside_pu).any(axis=1).sum()),
        }

    def _worst_loading(self) -> dict[str, Any] | None:
        """The highest loading, with its line and step. None where no line has a rating."""
        if (worst := self._loading.most()) is None:
            return None
        branch, step = self._context.network.branches[worst.place], self._rows.steps[worst.row]
        return {"share": worst.value, "from_node": branch.near, "to_node": branch.far, "step": step}

    def _solar(self) -> dict[str, Any]:
        def total(name: str) -> float:
            return float(self._rows.column("totals", name).sum())

        lost = {
            "spilled_kwh": total("solar_spilled_kwh"),
            "volt_watt_kwh": total("volt_watt_kwh"),
            "rating_kwh": total("rating_kwh"),
        }
        available_kwh, curtailed_kwh = total("solar_available_kwh"), sum(lost.values())
        return {
            "available_kwh": available_kwh,
            "output_kwh": total("solar_kwh"),
            "curtailed_kwh": curtailed_kwh,
            "curtailed_share": curtailed_kwh / available_kwh if available_kwh > _LEAST_SOLAR_KWH else None,
            **lost,
        }

    def _short_import_limits(self) -> dict[str, Any] | None:
        """When and for how many the import limit was below the uncontrolled import, and the largest gap."""
        short_kwh = self._rows.column("totals", "import_short_kwh")
        if not short_kwh.any():  # then `connections`, which may be very large, is not read
            return None
        wanted_kw, limit_kw = (
            self._rows.by_step("connections", name) for name in ("uncontrolled_import_kw", "import_limit_kw")
        )
        short_kw = import_short_kw(wanted_kw, limit_kw)
        row, at = _place_of(np.argmax, short_kw)
        return {
            "steps": self._rows.steps_where(short_kwh),
            "customers": int(short_kw.any(axis=0).sum()),
            "kwh": float(short_kwh.sum()),
            "step": self._rows.steps[row],
            "connection": self._customers.names[at],
            "import_limit_kw": float(limit_kw[row, at]),
            "uncontrolled_import_kw": float(wanted_kw[row, at]),
        }


def _limits_have_effect(context: RunContext) -> bool:
    """Whether the limits in kW bind homes or give their shares. A balanced market trades the shares of (3) instead."""
    traits = context.traits
    return context.setup.has_phases or not traits.has_limit_market


def _place_of(find: Callable[[Floats], Any], by_step: Floats) -> tuple[int, int]:
    """The row and the column of the value that `find` picks."""
    return divmod(int(find(by_step)), by_step.shape[1])


def when(context: RunContext, step: int) -> str:
    """A step's number and time of day, for a sentence."""
    return f"step {step} ({context.setup.timeline.time_of(step):%H:%M})"
