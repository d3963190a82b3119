"""An OpenDSS file's PV systems and InvControls, against OpenDSS itself with tight tolerances of its controls."""

from datetime import UTC, datetime

import numpy as np
import pytest

from feedermarket_core.model.timeline import Timeline
from feedermarket_core.network.inverter_curves import InverterOutput
from feedermarket_core.network.phased.network import PhasedNetwork
from feedermarket_core.scenario.settings.grid import FeederSettings
from feedermarket_core.scenario.street import build_street
from tests.core.readers.feeders.opendss_files import WIDE, opendss, ports_pu, read_lines, said

TIGHT = (
    "varchangetolerance=1e-6 voltagechangetolerance=1e-7 activepchangetolerance=1e-6 "
    "deltaq_factor=0.2 deltap_factor=0.2"
)
LANE = [
    "New Circuit.c bus1=lv basekv=0.4 pu=1.05 mvasc3=50 mvasc1=50",
    "New Line.main bus1=lv bus2=end r1=0.3 x1=0.15 r0=0.6 x0=0.3 c1=0 c0=0",
    "New LoadShape.sun npts=6 interval=4 mult=[0 0.1 0.6 1 0.9 0]",
    "New LoadShape.evening npts=6 interval=4 mult=[0 0.1 0 0 0.1 1]",
    "New XYCurve.vv npts=4 xarray=[0.9 0.96 1.02 1.08] yarray=[0.44 0 0 -0.4]",
    "New XYCurve.vw npts=4 xarray=[0.5 1.06 1.13 2] yarray=[1 1 0.2 0.2]",
    "New XYCurve.efficiency npts=3 xarray=[0.1 0.5 1] yarray=[0.85 0.95 0.97]",
    f"New Load.a bus1=end.1 phases=1 kv=0.23 kw=16 daily=evening {WIDE}",
]
VOLT_VAR, VOLT_WATT = "mode=voltvar vvc_curve1=vv", "mode=voltwatt voltwatt_curve=vw"
BOTH = "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw"


def script(system, *controls, scale=1):
    """PV system `a` is behind a load, and `b` has three phases."""
    return [
        *LANE,
        f"New PVSystem.a bus1=end.1 phases=1 kv=0.23 kva={9 * scale} pmpp={8.8 * scale} daily=sun {WIDE} {system}",
        f"New PVSystem.b bus1=end phases=3 kv=0.41 kva={6 * scale} pmpp={5 * scale} daily=sun {WIDE}",
        *(f"New InvControl.i{at} {control} {TIGHT}" for at, control in enumerate(controls)),
        "Set VoltageBases=[0.4]",
        "CalcVoltageBases",
    ]


def day_of(file, scale=1.0):
    """In each four hours: the ports' voltages, and what the street does."""
    timeline = Timeline(datetime(2012, 12, 6, tzinfo=UTC), "UTC", 240, 6)
    street, _, _ = build_street(file.devices, (), FeederSettings(background_scale=scale), timeline)
    circuit = file.feeder.circuit.model_copy(update={"street": street})
    network = PhasedNetwork(file.feeder.model_copy(update={"circuit": circuit}), ["a"])
    for step in range(6):
        phases = network.run_flow().executed(step, None, np.zeros(1), np.zeros(1)).phases
        did = phases.street_inverters
        yield (
            phases.port_v_pu,
            network.states.street.power(step, None if did is None else InverterOutput(*np.hsplit(did, 3))),
        )


def assert_day_agrees(file, lines, scale=1.0):
    dss = opendss([*lines, "set mode=daily stepsize=4h number=1 controlmode=static"])
    dss.Solution.MaxControlIterations(2000)
    powers = []
    for v_pu, power in day_of(file, scale):
        dss.Solution.Solve()
        expected = []
        for name in "ab":
            dss.Circuit.SetActiveElement(f"pvsystem.{name}")
            expected.append(-np.array(dss.CktElement.TotalPowers()))
        np.testing.assert_allclose(np.column_stack([power.solar_kw, power.solar_kvar]), expected, rtol=0, atol=2e-3)
        np.testing.assert_allclose(v_pu, ports_pu(file, dss), rtol=0, atol=1e-5)
        powers.append(power)
    return powers


@pytest.mark.parametrize(
    ("system", "controls"),
    [
        ("", [VOLT_VAR]),
        ("varfollowinverter=yes pf=0.9 kv=0.235", [VOLT_VAR]),
        ("varfollowinverter=yes %cutin=0 %cutout=0 kvarmax=2 kvarmaxabs=3", [VOLT_VAR]),
        ("kvarmax=4 kvarmaxabs=7", [f"{VOLT_VAR} refreactivepower=varmax"]),
        ("wattpriority=yes", [f"{VOLT_VAR} refreactivepower=varmax pvsystemlist=[a]"]),
        ("pf=-0.9", [VOLT_WATT]),
        ("kvar=-2 effcurve=efficiency", [f"{VOLT_WATT} voltwattyaxis=pavailablepu"]),
        ("%pmpp=80", [f"{VOLT_WATT} voltwattyaxis=pctpmpppu derlist=[pvsystem.a]"]),
        ("pmpp=12", [f"{BOTH} voltwattyaxis=kvaratingpu"]),
        ("pmpp=12", [f"{BOTH} refreactivepower=varmax"]),
        ("pmpp=12", []),
        ("pmpp=12 pf=0.8", []),
        ("pmpp=12 pf=0.9 kvarmax=3", []),
        ("pmpp=12 pf=-0.8 pfpriority=yes", []),
        ("kvar=5 wattpriority=yes pmpp=12", []),
    ],
)
def test_a_day_of_solar_is_what_opendss_gives(tmp_path, system, controls):
    lines = script(system, *controls)
    file = read_lines(tmp_path, lines)
    assert file.devices[1].solar is not None
    assert not file.warnings
    assert_day_agrees(file, lines)


def test_the_background_scale_makes_each_system_larger(tmp_path):
    control = f"{BOTH} refreactivepower=varmax"
    larger = [*script("", control, scale=1.5), "Edit Load.a kw=24"]
    file = read_lines(tmp_path, script("", control))
    noon = assert_day_agrees(file, larger, 1.5)[3]
    assert noon.solar_available_kw == pytest.approx([1.5 * 8.8, 1.5 * 5])
    assert min(noon.volt_watt_kw[0], noon.rating_kw[0]) > 0.5
    np.testing.assert_allclose(noon.solar_kw + noon.volt_watt_kw + noon.rating_kw, noon.solar_available_kw)


def test_what_the_rating_clips_is_lost_solar_with_no_control_too(tmp_path):
    file = read_lines(tmp_path, script("pmpp=12"))
    _, noon = list(day_of(file))[3]
    assert (noon.solar_available_kw[0], noon.solar_kw[0], noon.rating_kw[0]) == pytest.approx((12, 9, 3))
    assert file.devices[2].solar is None, "it never reaches its rating"


@pytest.mark.parametrize(
    ("system", "more", "words"),
    [
        ("", ["New InvControl.i mode=dynamicreaccurr"], "so not: InvControl.i (dynamicreaccurr)"),
        ("", ["New InvControl.i combimode=vv_drc vvc_curve1=vv"], "so not: InvControl.i (vv_drc)"),
        ("", ["New ExpControl.e"], "absent: ExpControl.e"),
        ("", [f"New InvControl.i {VOLT_VAR} hysteresis_offset=-0.01"], "InvControl.i (hysteresis_offset=-0.01)"),
        ("", [f"New InvControl.i {VOLT_VAR} monvoltagecalc=max"], "PVSystem.b (monvoltagecalc)"),
        ("%pminnovars=10", [f"New InvControl.i {VOLT_VAR}"], "PVSystem.a (%pminnovars)"),
        ("bus1=end.1.2 kv=0.4", [f"New InvControl.i {VOLT_VAR}"], "takes that to the earth: PVSystem.a"),
        ("", ["New Storage.s bus1=end kv=0.4", f"New InvControl.i {VOLT_VAR}"], "so not by: storage.s"),
        ("", [f"New InvControl.i {VOLT_VAR}", f"New InvControl.j {BOTH}"], "use combimode=VV_VW: pvsystem.a"),
        ("", ["Edit XYCurve.vv yarray=[0 0 0.2 0]", f"New InvControl.i {VOLT_VAR}"], "so not: InvControl.i (vvc_"),
        ("", ["Edit XYCurve.vw yarray=[1 1 0.5 0]", f"New InvControl.i {VOLT_WATT}"], "Volt-Watt stops at no output"),
    ],
)
def test_what_is_not_modelled_is_named_in_a_warning(tmp_path, system, more, words):
    assert words in said(read_lines(tmp_path, [*script(system), *more]))[1]


def test_a_balanced_equivalent_says_that_it_does_not_follow_the_curves(tmp_path):
    file = read_lines(tmp_path, script("", BOTH), phases="balanced")
    assert "PV systems follow an InvControl: InvControl.i0" in said(file)[1]
