"""The per-phase power flow and the search for limits in kW, each beside the same work in OpenDSS."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
import pandas as pd

import feedermarket
from benchmarks.measure import Row, timed
from benchmarks.measured_run import compile_all
from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.protocol.context import RunContext
from feedermarket_core.protocol.issuing import Issuer
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario

_AGREE_PU = 1e-4
_AGREE_KW = 0.4
_MOST_EXPORT_KW, _MOST_IMPORT_KW = 10.0, 14.0  # as the authors of LV28 set them
_BAND_VOLTS = 216.0, 253.0
_WITHIN_KW = 0.05


def _opendss(script: Path) -> Any:
    dss = opendssdirect.NewContext()
    for allow in (dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowChangeDir):
        allow(False)
    dss.Text.Command(f'redirect "{script}"')
    return dss


def power_flows(folder: Path) -> Iterator[Row]:
    """48 flows with every node's voltage: the file's loads at constant power, from 30% to 100%, and no controls."""
    compile_all()
    shares = np.linspace(0.3, 1, 48)
    for script in (folder / "LVTestCase" / "Master.dss", folder / "ckt5" / "Master_ckt5.dss"):
        dss = _opendss(script)
        dss.Solution.Solve()  # which leaves the controls as the reader finds them
        dss.Text.Command("batchedit load..* model=1 vminpu=0 vlowpu=0 vmaxpu=100 status=variable")
        dss.Text.Command("set mode=snapshot controlmode=off maxiterations=1000 tolerance=1e-9")

        def theirs(dss: Any = dss) -> Any:
            volts = []
            for share in shares:
                dss.Solution.LoadMult(share)
                dss.Solution.Solve()
                volts.append(dss.Circuit.AllBusVMag())
            return np.transpose(volts)

        their_s, their_volts = timed(theirs, 5)
        circuit = build_scenario(load_scenario(None, {"feeder.file": script, "time.horizon": 1})).setup.feeder.circuit
        flow, kva = CircuitFlow(Admittance(circuit)), np.zeros(len(circuit.customers), complex)
        place = {customer.name: at for at, customer in enumerate(circuit.customers)}
        for load in dss.Loads:
            kva[place[load.Name()]] -= complex(load.kW(), load.kvar())
        our_s, state = timed(partial(flow.settle, np.outer(kva, shares), controls_act=False), 5)

        ours = {f"{bus.name}.{label}": bus.base_volts for bus in circuit.buses for label in bus.conductors}
        row_of = {name: at for at, name in enumerate(dss.Circuit.AllNodeNames())}
        apart_volts = np.abs(np.abs(state.volts) - their_volts[[row_of[name] for name in ours]])
        apart_pu = (apart_volts / np.array([*ours.values()])[:, None]).max()
        measured = (
            f"{our_s * 1e3:.1f} ms. OpenDSS takes {their_s / our_s:.1f} times as long, and differs by {apart_pu:.0e} pu"
        )
        yield Row(f"48 power flows of {script.parent.name}", measured, f"{_AGREE_PU} pu", bool(apart_pu <= _AGREE_PU))


def lv28_envelopes(folder: Path) -> Iterator[Row]:
    """Equal export and import limits for the 16 flexible homes in all 288 steps, safe at full use."""
    compile_all()
    with tempfile.TemporaryDirectory() as scratch:
        whole_day = {"bus.transport": "memory", "time.steps": 1, "time.horizon": 288}
        first = RunFolder(
            feedermarket.run(folder / "lv28" / "envelopes.toml", out=scratch, settings=whole_day).path
        ).round(0)
    our_s, notice = timed(lambda: Issuer(RunContext(first.setup)).answer(first.request, None), 3)
    ours_kw = np.array([np.minimum(notice.export_limit_kw[0], _MOST_EXPORT_KW), notice.import_limit_kw[0]])
    their_s, theirs_kw = timed(_Lv28Search(folder / "lv28").limits_kw)
    apart_kw = np.abs(ours_kw - theirs_kw).max()
    measured = f"{our_s:.1f} s. A bisection with OpenDSS takes {their_s / our_s:.1f} times as long"
    measured += f", and differs by {apart_kw:.2f} kW"
    yield Row("LV28's limits in 288 steps", measured, f"{_AGREE_KW} kW", bool(apart_kw <= _AGREE_KW))


class _Lv28Search:
    """The authors' method: all flexible homes at the limit, until the band and every rating hold."""

    def __init__(self, folder: Path) -> None:
        self._dss = dss = _opendss(folder / "Master.txt")
        self._source_pu = pd.read_csv(folder / "source_voltage.csv").iloc[:, 1:].to_numpy()
        self._flexible = pd.read_csv(folder / "flexible.csv").connection.tolist()
        solar = set(dss.PVsystems.AllNames())
        for name in self._flexible:
            dss.Text.Command(f"edit load.{name} status=fixed")
            if f"pv_{name}" in solar:
                dss.Text.Command(f"edit pvsystem.pv_{name} enabled=no")
        dss.Text.Command("set mode=daily stepsize=5m number=1")
        nodes = {name: at for at, name in enumerate(dss.Circuit.AllNodeNames())}
        self._customers = [nodes[dss.CktElement.BusNames()[0]] for _ in dss.Loads]

    def limits_kw(self) -> Any:
        """[2, steps]"""
        found = []
        for step, source_pu in enumerate(self._source_pu):
            for source, v_pu in zip(self._dss.Vsources, source_pu, strict=False):
                source.PU(v_pu)
            found.append([self._largest_kw(step, -1, _MOST_EXPORT_KW), self._largest_kw(step, 1, _MOST_IMPORT_KW)])
        return np.transpose(found)

    def _largest_kw(self, step: int, sign: int, most_kw: float) -> float:
        if self._is_safe(step, sign * most_kw):
            return most_kw
        safe_kw, unsafe_kw = 0.0, most_kw
        while unsafe_kw - safe_kw > _WITHIN_KW:
            middle_kw = (safe_kw + unsafe_kw) / 2
            if self._is_safe(step, sign * middle_kw):
                safe_kw = middle_kw
            else:
                unsafe_kw = middle_kw
        return safe_kw

    def _is_safe(self, step: int, load_kw: float) -> bool:
        dss = self._dss
        for name in self._flexible:
            dss.Loads.Name(name)
            dss.Loads.kW(load_kw)
            dss.Loads.kvar(0.0)
        dss.Solution.DblHour(step / 12)  # a solve first moves on by a step, to the end of this one
        dss.Solution.Solve()
        volts = np.array(dss.Circuit.AllBusVMag())[self._customers]
        dss.Transformers.First()
        transformer_kva = abs(np.array(dss.CktElement.TotalPowers()).view(complex)).max()
        is_line = np.char.startswith(np.char.lower(dss.PDElements.AllNames()), "line.")
        lines_hold = np.array(dss.PDElements.AllPctNorm(True))[is_line].max() <= 100
        in_band = _BAND_VOLTS[0] <= volts.min() and volts.max() <= _BAND_VOLTS[1]
        return bool(in_band and lines_hold and transformer_kva <= dss.Transformers.kVA())
