import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket_core.network.phased.admittance import Admittance
from feedermarket_core.network.phased.flow import CircuitFlow
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.views.inspection import inspection, inspection_text
from tests.core.readers.feeders.feeder_files import quick
from tests.core.readers.feeders.opendss_files import WIDE, opendss, ports_pu, read_lines, said, settled

RURAL = [
    "New Circuit.c bus1=grid basekv=12.47 pu=1.02",
    "New Linecode.wire r1=0.4 x1=0.5 r0=0.8 x0=1.4",
    "New Line.a bus1=grid bus2=a linecode=wire length=6",
    "New Line.b bus1=b bus2=town linecode=wire length=4",
    f"New Load.town bus1=town conn=delta kv=12.47 kw=1500 kvar=700 {WIDE}",
    f"New Load.farm bus1=town.2.3 phases=1 kv=12.47 kw=300 {WIDE}",
]
GANGED = "New Transformer.r buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.5"
CONTROL = "New RegControl.r transformer=r winding=2 vreg=122 band=2 ptratio=60"
BANK = ["New Line.r bus1=a bus2=b switch=y", "New Capacitor.c bus1=town kv=12.47 kvar=600"]
SWITCH = "New CapControl.c capacitor=c element=Line.b terminal=2 ptratio=60"
AT_HEAD = "element=Line.a terminal=1"
SCALES = np.array([0.1, 1.5, -1.2, 0.6])  # of the file's load


def units(windings, kv, connection="wye"):
    for at, nodes in enumerate(windings):
        yield f"New Transformer.r{at} phases=1 buses=[a.{nodes} b.{nodes}] kvs=[{kv} {kv}] kvas=[2000 2000] xhl=0.5"
        yield f"~ conns=[{connection} {connection}]"
        yield f"New RegControl.r{at} transformer=r{at} winding=2 vreg={121 + at} band=2 ptratio={kv / 0.12} r=2 x=3"


CONTROLS = {
    "plain": [GANGED, CONTROL],
    "compensated": [GANGED, f"{CONTROL} r=3 x=5 ctprim=150 ptphase=2"],
    "by impedance": [GANGED, f"{CONTROL} ldc_z=4 ctprim=150"],
    "highest phase": [GANGED, f"{CONTROL} ptphase=max r=2"],
    "lowest phase": [GANGED, f"{CONTROL} ptphase=min r=2"],
    "remote": [GANGED, f"{CONTROL} bus=town.3 remoteptratio=61"],
    "limited": [GANGED, f"{CONTROL} bus=town vreg=124 vlimit=127.5 band=6"],
    "few taps": [f"{GANGED} wdg=2 mintap=0.97 maxtap=1.03 numtaps=6", f"{CONTROL} maxtapchange=1"],
    "tapped on the primary": [GANGED, f"{CONTROL} tapwinding=1"],
    "off its grid": [f"{GANGED} taps=[1 1.003] %imag=2 %noloadloss=1", CONTROL],
    "earthed through a resistor": [
        *(f"{GANGED} buses=[a b.1.2.3.4] conns=[delta wye] wdg=2 rneut=20", f"{CONTROL} r=1"),
        f"New Load.one bus1=town.1 phases=1 kv=7.2 kw=90 {WIDE}",
    ],
    "delta": [f"{GANGED} conns=[wye delta]", f"{CONTROL} ptratio=104 r=2 x=3"],
    "leading delta": [f"{GANGED} conns=[wye delta] leadlag=lead", f"{CONTROL} ptratio=104 r=2 x=3"],
    "autotransformer": [
        "Edit Vsource.source basekv=24.9",
        *("New AutoTrans.r buses=[a b] kvs=[24.9 12.47] kvas=[5000 5000] xhx=4", f"{CONTROL} r=2"),
    ],
    "cogeneration": [GANGED, f"{CONTROL} cogen=yes revvreg=121 revband=1 delay=90"],
    "neutral in reverse": [GANGED, f"{CONTROL} reversible=yes revneutral=yes"],
    "reversible": [GANGED, f"{CONTROL} reversible=yes revvreg=124 revband=2 delay=90"],
    "single-phase units": [*units("123", 7.2)],
    "open delta": [
        *units(["1.2", "3.2"], 12.47, "delta"),
        "New Line.j phases=1 bus1=a.2 bus2=b.2 switch=y",
    ],
    "in series": [
        *(GANGED, f"{CONTROL} delay=30", "Edit Line.a bus1=head"),
        "New Transformer.h buses=[grid head] kvs=[12.47 12.47] kvas=[5000 5000] xhl=6",
        "New RegControl.h transformer=h winding=2 vreg=124 band=2 ptratio=60 r=3",
    ],
    "capacitor by voltage": [*BANK, f"{SWITCH} type=voltage on=116 off=122"],
    "by the mean voltage": [*BANK, f"{SWITCH} type=voltage on=116 off=122 ptphase=avg"],
    "in delta": [*BANK, "~ conn=delta", f"{SWITCH} type=voltage on=116 off=122 ptratio=104"],
    "with a floating star": [*BANK, "~ bus2=town.4.4.4", f"{SWITCH} type=voltage on=116 off=122", "Calcv"],
    "by kvar": [*BANK, f"{SWITCH} {AT_HEAD} type=kvar on=500 off=-300"],
    "by current": [*BANK, f"{SWITCH} {AT_HEAD} type=current ctratio=10 on=8 off=4 ctphase=max"],
    "by power factor": [*BANK, f"{SWITCH} {AT_HEAD} type=pf on=0.95 off=-0.95"],
    "overridden": [*BANK, f"{SWITCH} type=kvar on=9000 off=-9000 voltoverride=yes vmin=112 vmax=121"],
    "in steps": [*BANK, "~ kvar=1200 numsteps=4", f"{SWITCH} {AT_HEAD} type=kvar on=250 off=-150"],
    "with a regulator": [GANGED, BANK[1], f"{CONTROL} delay=30", f"{SWITCH} {AT_HEAD} type=kvar on=500 off=-300"],
}


def setting_in(dss, control):
    dss.Circuit.SetActiveElement(control.name)
    key = "states" if control.name.startswith("capacitor") else "taps"
    values = [float(word) for word in dss.Properties.Value(key).strip("[] ").replace(",", " ").split()]
    return values[control.terminal] if key == "taps" else np.mean(values) * (not dss.CktElement.IsOpen(1, 0))


def assert_acts_as_opendss(file, lines, scales):
    """From the settings for the file's load, to each multiple of it. Returns the settings."""
    state, v_pu = settled(file, scales)
    for step, scale in enumerate(scales):
        dss = opendss(lines)
        for command in ("solve", f"set loadmult={scale}", "solve"):
            dss.Text.Command(command)
        expected = [setting_in(dss, control) for control in file.feeder.circuit.controls]
        assert state.settings[:, step] == pytest.approx(expected, abs=1e-9), scale
        assert v_pu[:, step] == pytest.approx(ports_pu(file, dss), abs=1e-6)
    return state.settings


@pytest.mark.parametrize("kind", CONTROLS)
def test_each_kind_of_control_settles_where_it_does_in_opendss(tmp_path, kind):
    lines = [*RURAL, *CONTROLS[kind]]
    file = read_lines(tmp_path, lines)
    assert np.ptp(assert_acts_as_opendss(file, lines, SCALES), axis=1).all()
    assert not file.warnings


@pytest.mark.slow
@settings(quick, max_examples=25)
@given(st.floats(117, 126), st.floats(1.5, 4), st.floats(0, 5), st.sampled_from([10, 15, 40]), st.floats(-1, 1.5))
def test_random_regulators_in_series_settle_where_they_do_in_opendss(tmp_path, vreg, band, drop, delay, scale):
    lines = [*RURAL, *CONTROLS["in series"], f"Edit RegControl.r vreg={vreg} band={band} x={drop} delay={delay}"]
    assert_acts_as_opendss(read_lines(tmp_path, lines), lines, np.array([scale]))


def test_inspect_shows_a_capacitor_with_only_some_of_its_steps_on(tmp_path):
    lines = [*RURAL, *CONTROLS["in steps"]]
    share = settled(read_lines(tmp_path, lines))[0].settings[0, 0]
    assert 0 < share < 1
    path = tmp_path / "master.dss"
    assert f"Switched capacitors: capacitor.c {share:.0%} on" in inspection_text(path, inspection(path, Scenario()))


def test_hunting_ends_in_the_same_state_from_either_side(tmp_path):
    file = read_lines(tmp_path, [*RURAL, *BANK, f"{SWITCH} {AT_HEAD} type=kvar on=700 off=600", "Solve"])
    assert "do not come to rest" in said(file)[1]
    kva = np.array([[complex(device.kw, device.kvar)] * 2 for device in file.devices])
    state = CircuitFlow(Admittance(file.feeder.circuit)).settle(kva, settings=np.array([[0.0, 1.0]]))
    assert state.settings.tolist() == [[0, 0]]
    assert state.is_solved.all()


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([*BANK, f"{SWITCH} type=time on=23 off=22"], "by the time or by a signal: CapControl.c"),
        ([*BANK, "~ numsteps=2 kvar=[200 400]", f"{SWITCH} type=voltage on=116 off=122"], "unequal steps"),
        ([GANGED, CONTROL, "Set ControlMode=OFF"], "ControlMode=OFF"),
        ([f"{GANGED} taps=[1 1.05]", f"{CONTROL} maxtapchange=0"], "keep their tap: transformer.r"),
    ],
)
def test_a_control_that_is_not_followed_holds_its_state_and_is_named(tmp_path, lines, words):
    file = read_lines(tmp_path, [*RURAL, *lines])
    state, v_pu = settled(file, np.array([1.0, 0.1]))
    assert (state.settings[:, 0] == state.settings[:, 1]).all()
    assert v_pu[:, 0] == pytest.approx(
        ports_pu(file, opendss([*RURAL, *lines, "set tolerance=1e-9", "solve"])), abs=1e-6
    )
    assert words in "".join(said(file))


def test_the_balanced_equivalent_warns_of_its_frozen_regulators(tmp_path):
    warnings = said(read_lines(tmp_path, [*RURAL, GANGED, CONTROL], "balanced"))[1]
    assert "frozen" in warnings
    assert "transformer.r" in warnings
