"""Replays a run with phases in OpenDSS, as a user would who does not trust it.

It uses the feeder's file, the run's scenario, summary and tables, and OpenDSS. It imports nothing of feedermarket.
"""

import re
import tomllib
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

AGREEMENT_PU, BAND_PU, OVERLOAD = 1e-4, 1e-3, 0.01
_DEFAULT_AMPS = 400
_DEVICES = ("load", "generator", "pvsystem", "storage", "indmach012")
_CONSTANT_POWER = "model=1 status=fixed vminpu=0 vlowpu=0 vmaxpu=100"


@dataclass(frozen=True)
class Replay:
    ports: pd.DataFrame
    """A row for each step and port: step, connection, phase, volts, v_pu, and the stated band as low_pu and high_pu."""
    loadings: pd.DataFrame
    """A row for each step and rated element: step, element and loading, which is 1 at its rating."""


def stored_scenario(folder):
    """A run's settings, with the feeder's paths made absolute."""
    scenario = tomllib.loads((folder / "scenario.toml").read_text())
    feeder = scenario["feeder"]
    for key in feeder.keys() & {"file", "source_file"}:
        feeder[key] = (folder / Path(feeder[key]).expanduser()).resolve()
    return scenario


def replay(run):
    """OpenDSS's solution of every step, with the powers in `connections` and the settings in `controls`."""
    scenario = stored_scenario(run.path)
    connections, controls = run.table("connections"), run.table("controls")
    first = connections[connections.step == 0]
    circuit = _Circuit(scenario["feeder"], first)
    source_pu = _source_pu(scenario, connections.time.drop_duplicates())
    ports, loadings = [], []
    for step, rows in connections.groupby("step"):
        circuit.set_powers(rows)
        circuit.set_controls(controls[controls.step == step])
        if source_pu is not None:
            circuit.set_source(source_pu[step])
        circuit.solve()
        volts = circuit.port_volts()
        ports.append(circuit.ports.assign(step=step, volts=volts, v_pu=volts / circuit.ports.base_volts))
        loadings += [(step, *found) for found in circuit.loadings()]
    loadings = pd.DataFrame(loadings, columns=["step", "element", "loading"]).astype({"step": int, "loading": float})
    return Replay(pd.concat(ports, ignore_index=True), loadings)


def faults(run, replayed=None, *, ac_safe=True):
    """What the replay contradicts in a run, as sentences.

    Voltages must agree, and what is past a stated limit must be counted, and warned of at its size. With `ac_safe`,
    nothing may be past a limit at all, but as far as the table `moved_limits` says.
    """
    replayed = replayed or replay(run)
    found = [*_disagreements(run, replayed.ports), *_unreported(run, replayed)]
    return [*found, *_past_moved_limits(run, replayed)] if ac_safe else found


def disagreement_pu(run, ports):
    """By step and connection, how far the run's lowest or highest voltage is from OpenDSS's."""
    theirs = ports.groupby(["step", "connection"]).agg(
        low=("volts", "min"), high=("volts", "max"), base=("base_volts", "first")
    )
    ours = run.table("connections").set_index(["step", "connection"]).loc[theirs.index]
    gaps = [
        gap
        for end, volts in (("min", theirs.low), ("max", theirs.high))
        for gap in ((ours[f"v_{end}_volts"] - volts) / theirs.base, ours[f"v_{end}_pu"] - volts / theirs.base)
    ]
    return pd.concat(gaps, axis=1).abs().fillna(np.inf).max(axis=1)


def _disagreements(run, ports):
    gap_pu = disagreement_pu(run, ports)
    if gap_pu.max() > AGREEMENT_PU:
        step, connection = gap_pu.idxmax()
        yield f"The voltage of {connection} in step {step} is {gap_pu.max():.2e} pu from OpenDSS's."


def _unreported(run, replayed):
    ports, loadings, summary = replayed.ports, replayed.loadings, run.summary
    warnings = " ".join(summary["warnings"])
    outside = ports.assign(by=np.maximum(ports.low_pu - ports.v_pu, ports.v_pu - ports.high_pu))
    outside, overloaded = outside[outside.by > BAND_PU + 1e-6], loadings[loadings.loading > 1 + OVERLOAD + 1e-6]
    if uncounted := sorted({*outside.step, *overloaded.step} - {*summary["violation_steps"]}):
        yield f"The violations in the steps {uncounted} are not counted."
    if len(outside):
        worst = outside.loc[outside.by.idxmax()]
        said = re.search(r"left their band.*?The worst is ([\d.]+) pu", warnings)
        if not said or abs(float(said[1]) - worst.v_pu) > AGREEMENT_PU:
            yield f"No warning gives the {worst.v_pu:.4f} pu of {worst.connection} in step {worst.step}."
    if len(overloaded):
        worst = overloaded.loc[overloaded.loading.idxmax()]
        said = re.search(r"The worst is ([\d.]+)% of a rating", warnings)
        if not said or float(said[1]) / 100 < worst.loading - 1e-3:
            yield f"No warning gives the loading of {worst.loading:.1%} of {worst.element} in step {worst.step}."
    if len(run.table("moved_limits")) and "moved furthest at" not in warnings:
        yield "Limits moved with no warning."


def _past_moved_limits(run, replayed):
    moved = run.table("moved_limits")
    ports, loadings = replayed.ports, replayed.loadings
    # The two ports of a centre tap have one phase, which the table numbers.
    moved = moved.assign(phase=moved.phase.str.rstrip("0123456789"))
    places = pd.MultiIndex.from_frame(ports[["step", "connection", "phase"]])
    for kind, sign, stated_pu in (("v_max", 1, ports.high_pu), ("v_min", -1, ports.low_pu)):
        rows = moved[moved.kind == kind]
        moved_to = (sign * rows.moved_to).groupby([rows.step, rows.element, rows.phase]).max()
        limit_pu = sign * np.fmax(moved_to.reindex(places).to_numpy(), sign * stated_pu)
        past_pu = sign * (ports.v_pu - limit_pu)
        if past_pu.max() > BAND_PU:
            worst = ports.loc[past_pu.idxmax()]
            yield (
                f"{worst.connection}, phase {worst.phase}, has {worst.v_pu:.4f} pu in step {worst.step}, which is "
                f"{past_pu.max():.4f} past its {kind}. {ports.step[past_pu > BAND_PU].nunique()} steps are past it."
            )
    rows = moved[moved.kind == "thermal"]
    raised = (rows.moved_to / rows.stated).groupby([rows.step, rows.element]).max()
    limit = np.fmax(raised.reindex(pd.MultiIndex.from_frame(loadings[["step", "element"]])).to_numpy(), 1)
    past = loadings.loading / limit - 1
    if past.max() > OVERLOAD:
        worst = loadings.loc[past.idxmax()]
        yield f"{worst.element} is at {worst.loading:.1%} in step {worst.step}, which is {past.max():.1%} too much."


def _source_pu(scenario, starts):
    """[steps, 3]: the mean over each step of a source file whose first column has the times at which rows start."""
    if "source_file" not in scenario["feeder"]:
        return None
    table = pd.read_csv(scenario["feeder"]["source_file"])
    values = table[["v_pu"] * 3 if "v_pu" in table else ["v_a_pu", "v_b_pu", "v_c_pu"]].to_numpy()
    starts = starts.dt.tz_localize(None).to_numpy()
    minutes = starts[:, None] + np.arange(scenario["time"]["step_minutes"]).astype("timedelta64[m]")
    times = table.iloc[:, 0]
    if times.str.fullmatch(r"\d\d:\d\d").all():
        times, minutes = pd.to_timedelta(times + ":00"), minutes - minutes.astype("datetime64[D]")
    else:
        times = pd.to_datetime(times)
    return values[np.searchsorted(times.to_numpy(), minutes, side="right") - 1].mean(axis=1)


class _Circuit:
    """The feeder in OpenDSS, with its controls off, and a load across each port in place of all its devices."""

    def __init__(self, feeder, customers):
        self._dss = dss = opendssdirect.NewContext()
        for allow in (dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowChangeDir):
            allow(False)
        dss.Text.Command(f'redirect "{feeder["file"]}"')
        dss.Text.Command("set mode=snapshot maxiterations=1000 maxcontroliter=1000")
        dss.Solution.Solve()  # what `controls` does not list keeps the setting that it has now
        # In a positive-sequence circuit, one phase stands for three.
        self._phases_in_one = 3 if int(dss.Settings.CktModel()) == 1 else 1
        self._tapped = {
            f"transformer.{dss.Properties.Value('transformer').lower()}": dss.Properties.Value("tapwinding")
            for _ in self._each("regcontrol")
        }
        of_devices = dict(self._device_ports())
        for kind in (*_DEVICES, "invcontrol", "expcontrol", "storagecontroller"):
            for _ in self._each(kind):
                dss.CktElement.Enabled(False)
        dss.Text.Command("set controlmode=off loadmodel=powerflow")
        if "v_root_pu" in feeder:
            dss.Text.Command(f"batchedit vsource..* pu={feeder['v_root_pu']}")
        self._sources = self._phase_sources() if "source_file" in feeder else []
        self.solve()
        self._no_load = self._node_volts()
        self._nodes, rows = [], []
        for customer in customers.itertuples():
            pairs = of_devices.get((customer.connection, customer.node)) or self._new_ports(customer)
            for pair in pairs:
                rows.append(self._add_port(customer, pair, feeder) | {"share": 1 / len(pairs) / self._phases_in_one})
        self.ports = pd.DataFrame(rows)

    def set_powers(self, connections):
        kva = (connections.p_kw + 1j * connections.q_kvar).set_axis(connections.connection)
        for at, injected in enumerate(kva[self.ports.connection].to_numpy() * self.ports.share.to_numpy()):
            self._dss.Loads.Name(f"port-{at}")
            self._dss.Loads.kW(-injected.real)
            self._dss.Loads.kvar(-injected.imag)

    def set_controls(self, controls):
        dss = self._dss
        for element, setting in zip(controls.element, controls.setting, strict=True):
            if element in self._tapped:
                dss.Text.Command(f"edit {element} wdg={self._tapped[element]} tap={setting}")
                continue
            dss.Capacitors.Name(element.removeprefix("capacitor."))
            dss.CktElement.Close(1, 0)
            steps = dss.Capacitors.NumSteps()
            dss.Text.Command(f"edit {element} states={[int(at < round(setting * steps)) for at in range(steps)]}")

    def set_source(self, source_pu):
        for name, phase in self._sources:
            self._dss.Text.Command(f"edit {name} pu={source_pu[phase]}")

    def solve(self):
        solution = self._dss.Solution
        solution.Convergence(1e-8)
        solution.Solve()
        assert solution.Converged(), "OpenDSS finds no solution."

    def port_volts(self):
        volts = self._node_volts()
        return np.array([abs(volts.get(one, 0) - volts.get(other, 0)) for one, other in self._nodes])

    def loadings(self):
        """Of a line, its largest current. Of a transformer, the kVA through its most loaded winding."""
        dss, element = self._dss, self._dss.CktElement
        for name in self._each("line"):
            if (rating := element.NormalAmps()) not in (0, _DEFAULT_AMPS):
                yield name, max(element.CurrentsMagAng()[::2]) / rating
        for name in self._each("transformer"):
            kva = np.array(element.Powers()).view(complex).reshape(element.NumTerminals(), -1).sum(axis=1)
            rating = float(dss.Properties.Value("kvas").strip("[ ").split(",")[0])
            yield name, np.abs(kva).max() / self._phases_in_one / rating

    def _each(self, kind):
        """Makes each enabled element of a class the active one, and yields its name."""
        dss = self._dss
        dss.Circuit.SetActiveClass(kind)
        more = dss.ActiveClass.First()
        while more > 0:
            if dss.CktElement.Enabled():
                yield dss.CktElement.Name().lower()
            more = dss.ActiveClass.Next()

    def _node_volts(self):
        circuit = self._dss.Circuit
        return dict(zip(circuit.AllNodeNames(), np.array(circuit.AllBusVolts()).view(complex), strict=True))

    def _device_ports(self):
        """Each device's pairs of nodes, by its bus and each name that its connection may have. Loads come last."""
        element, seen = self._dss.CktElement, Counter()
        for kind in reversed(_DEVICES):
            for name in self._each(kind):
                seen[name] += 1
                name += f"_{seen[name]}" if seen[name] > 1 else ""
                nodes, bus = element.NodeOrder(), element.BusNames()[0].partition(".")[0]
                is_delta = self._dss.Properties.Value("conn").lower() == "delta"
                pairs = [
                    (nodes[at], nodes[(at + 1) % len(nodes) if is_delta else -1]) for at in range(element.NumPhases())
                ]
                yield from (((known_as, bus), pairs) for known_as in (name, name.partition(".")[2]))

    def _new_ports(self, customer):
        """A connection that is not in the file goes from its phases to the neutral, or else to earth.

        Where its nominal voltage is that between two phases, it goes between them.
        """
        labels = ["abc".index(phase) + 1 for phase in customer.phases]
        if customer.v_max_volts / customer.v_max_pu > 1.4 * abs(self._no_load[f"{customer.node}.{labels[0]}"]):
            return list(pairwise([*labels, labels[0]] if len(labels) == 3 else labels))
        neutral = 4 if f"{customer.node}.4" in self._no_load else 0
        return [(label, neutral) for label in labels]

    def _add_port(self, customer, pair, feeder):
        nodes = [f"{customer.node}.{label}" for label in pair]
        one, other = (self._no_load.get(node, 0) for node in nodes)
        load = f"load.port-{len(self._nodes)} phases=1 bus1={nodes[0]}.{pair[1]} kv={abs(one - other) / 1e3}"
        self._dss.Text.Command(f"new {load} kw=0 kvar=0 {_CONSTANT_POWER}")
        self._nodes.append(nodes)

        # The table defines 1 pu. Volts are stated from a phase to neutral, and suit a nominal voltage near them.
        base_volts = customer.v_max_volts / customer.v_max_pu
        factor = min((1, 3**0.5, 2), key=lambda times: abs(times - abs(one - other) / max(abs(one), abs(other))))
        band = {"low_pu": feeder.get("v_min_pu", 0.95), "high_pu": feeder.get("v_max_pu", 1.05)}
        stated = {"low_pu": ("v_min_volts", 0.7, 1.09), "high_pu": ("v_max_volts", 0.92, 1.35)}
        for end, (key, least, most) in stated.items():
            if least <= (v_pu := feeder.get(key, 0) * factor / base_volts) <= most:
                band[end] = v_pu
        phase = "".join("abc"[label - 1] for label in pair if 1 <= label <= 3)
        return {"connection": customer.connection, "phase": phase, "base_volts": base_volts, **band}

    def _phase_sources(self):
        """The name and the phase of a source for each phase. A three-phase one keeps only its impedance."""
        dss = self._dss
        sources = {name: dss.CktElement.NodeOrder() for name in self._each("vsource")}
        if len(sources["vsource.source"]) == 2:
            return [(name, nodes[0] - 1) for name, nodes in sources.items()]
        dss.Vsources.Name("source")
        kv, degrees = dss.Vsources.BasekV() / 3**0.5, dss.Vsources.AngleDeg()
        dss.Text.Command("edit vsource.source pu=0 bus2=behind-source.1.2.3")
        ohm = 1e-6 * kv**2
        for phase in range(3):
            dss.Text.Command(
                f"new vsource.phase-{phase} phases=1 bus1=behind-source.{phase + 1} basekv={kv} "
                f"angle={degrees - 120 * phase} r1={ohm} x1={ohm} r0={ohm} x0={ohm}"
            )
        return [(f"vsource.phase-{phase}", phase) for phase in range(3)]
