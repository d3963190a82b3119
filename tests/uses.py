"""Tries uses of a run's export and import limits in OpenDSS, to find the worst. It imports nothing of feedermarket.

`python -m tests.uses RUN` prints the worst excess in each step of a run with phases.
"""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.replay import _Circuit, stored_scenario


class _QuickCircuit(_Circuit):
    """For thousands of solutions: it looks up each port's nodes and each rating only once."""

    _rated = None

    def __init__(self, feeder, customers):
        super().__init__(feeder, customers)
        self.set_powers(customers)
        self.solve()
        place = {name: at for at, name in enumerate(self._dss.Circuit.AllNodeNames())}
        self._ends = np.array([[place.get(node, -1) for node in pair] for pair in self._nodes]).T
        self._share, self._set_kva = self.ports.share.to_numpy(), np.full(len(self.ports), np.nan)
        self._rated = [name for name, _ in self.loadings()]

    def set_homes(self, of_home, kva):
        """`of_home` [homes, ports] says whose each port is. The others stay as they are."""
        port_kva, loads = kva @ of_home * self._share, self._dss.Loads
        for at in np.flatnonzero(of_home.any(axis=0) & (port_kva != self._set_kva)):
            loads.Name(f"port-{at}")
            loads.kW(-port_kva[at].real)
            loads.kvar(-port_kva[at].imag)
        self._set_kva = port_kva

    def port_volts(self):
        volts = np.append(np.asarray(self._dss.Circuit.AllBusVolts()).view(complex), 0)
        return np.abs(volts[self._ends[0]] - volts[self._ends[1]])

    def _each(self, kind):
        if self._rated is None:
            yield from super()._each(kind)
            return
        for name in self._rated:
            if name.startswith(f"{kind}."):
                self._dss.Circuit.SetActiveElement(name)
                yield name


class Uses:
    """The homes of a run in OpenDSS, on a low-voltage feeder with no controls. The street keeps the run's power.

    An excess has a value for each port's upper limit, then for each lower one, in pu, and then for each rating.
    """

    def __init__(self, folder, step=0):
        scenario = stored_scenario(folder)
        rows = pd.read_parquet(folder / "tables" / "connections.parquet").query(f"step == {step}")
        self.homes = rows[rows.in_market]
        self._circuit = circuit = _QuickCircuit(scenario["feeder"], rows)
        ports = circuit.ports
        self._of_home = ports.connection.to_numpy() == self.homes.connection.to_numpy()[:, None]  # [homes, ports]
        self._base_volts, self._low_pu, self._high_pu = ports[["base_volts", "low_pu", "high_pu"]].to_numpy().T
        self._to_neutral = np.where(ports.phase.str.len() == 2, 3**-0.5, 1.0)
        self._kva, self._volt_var = np.zeros(len(self.homes)), ([0], [0])
        with gzip.open(folder / "log" / "setup.jsonl.gz") as log:
            setup = json.loads(log.readline())["message"]
        if inverters := setup.get("inverters"):
            rating_kva = pd.Series(inverters["kva"]).groupby(pd.Series(setup["connections"])).sum()
            self._kva, self._volt_var = (
                rating_kva[self.homes.connection].to_numpy(),
                np.transpose(inverters["volt_var"]),
            )
        self.has_curves = bool(self._kva.any())

        none = np.zeros(len(self.homes))
        self._q_kvar = none
        if self.has_curves:
            at_none = self._home_volts(self._port_volts(none, none))
            self._volts_per_kvar = np.column_stack(
                [self._home_volts(self._port_volts(none, one)) - at_none for one in np.eye(len(none))]
            )
        idle = self.excess(none)
        self.is_rating = np.arange(len(idle)) >= 2 * len(ports)
        self._per_kw = np.column_stack([self.excess(0.1 * one) - idle for one in np.eye(len(none))])

    def excess(self, p_kw):
        """Of this use by the homes."""
        v_pu = self._on_curves(p_kw) / self._base_volts
        loadings = [loading for _, loading in self._circuit.loadings()]
        return np.concatenate([v_pu - self._high_pu, self._low_pu - v_pu, np.array(loadings) - 1])

    def at_full_use(self, export_kw, import_kw):
        return np.maximum(self.excess(export_kw), self.excess(-import_kw))

    def at_corners(self, export_kw, import_kw):
        """Each limit's worst excess over the corners that finite differences point to, and that corner."""
        rising = self._per_kw > 0
        everyone = np.ones((1, len(self.homes)), bool)
        corners = np.unique(np.vstack([rising, ~rising, everyone, ~everyone]), axis=0)
        excess = np.column_stack([self.excess(np.where(corner, export_kw, -import_kw)) for corner in corners])
        return excess.max(axis=1), corners[excess.argmax(axis=1)]

    def at_any_use(self, export_kw, import_kw, climbs=3):
        """`at_corners`, made worse by changing one home at a time, for so many of the limits that are nearest."""
        worst, corners = self.at_corners(export_kw, import_kw)
        solved = {}

        def at(corner):
            if (key := corner.tobytes()) not in solved:
                solved[key] = self.excess(np.where(corner, export_kw, -import_kw))
            return solved[key]

        for limit in np.argsort(-np.where(self.is_rating, worst / 10, worst))[:climbs]:
            corner = corners[limit]
            while True:
                neighbours = list(corner ^ np.eye(len(corner), dtype=bool))
                gains = np.array([at(other)[limit] for other in neighbours]) - at(corner)[limit]
                if gains.max() < 1e-5:
                    break
                corner = max(corner ^ (gains > 0), neighbours[gains.argmax()], key=lambda other: at(other)[limit])
        return np.max([worst, *solved.values()], axis=0)

    def _on_curves(self, p_kw):
        """The ports' volts, with each inverter on its Volt-VAr curve. Newton's method finds their reactive power."""
        for _ in range(100):
            port_volts = self._port_volts(p_kw, self._q_kvar)
            volts = self._home_volts(port_volts)
            wanted_kvar = self._kva * np.interp(volts, *self._volt_var)
            if np.abs(wanted_kvar - self._q_kvar).max() < 1e-4:
                return port_volts
            slope = (self._kva * np.interp(volts + 1e-3, *self._volt_var) - wanted_kvar) / 1e-3
            jacobian = np.eye(len(volts)) - slope[:, None] * self._volts_per_kvar
            self._q_kvar = self._q_kvar + np.linalg.solve(jacobian, wanted_kvar - self._q_kvar)
        raise AssertionError("The inverters do not settle.")

    def _home_volts(self, port_volts):
        return self._of_home @ (self._to_neutral * port_volts) / self._of_home.sum(axis=1)

    def _port_volts(self, p_kw, q_kvar):
        self._circuit.set_homes(self._of_home, p_kw + 1j * q_kvar)
        self._circuit.solve()
        return self._circuit.port_volts()


def main(folder):
    rows = []
    for step in pd.read_parquet(folder / "tables" / "connections.parquet").step.unique():
        uses = Uses(folder, step)
        limits_kw = uses.homes[["export_limit_kw", "import_limit_kw"]].to_numpy().T
        by_signs, worst = uses.at_corners(*limits_kw)[0], uses.at_any_use(*limits_kw, climbs=10)
        voltages, ratings = ~uses.is_rating, worst[uses.is_rating].max(initial=-1)
        rows.append([*limits_kw.mean(axis=1), worst[voltages].max(), ratings, (worst - by_signs)[voltages].max()])
    columns = ["export_kw", "import_kw", "past_band_pu", "past_rating", "beyond_signs_pu"]
    table = pd.DataFrame(rows, columns=columns)
    print(pd.concat([table, table.agg(["min", "max"])]).round(5).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
