import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from tests.core.readers.feeders.opendss_files import STREET, WIDE, assert_agrees, opendss, read_lines, said

SHAPES = [
    "New LoadShape.day npts=6 interval=2 mult=[0 0.1 0.7 1.2 0.5 0.05]",
    "New LoadShape.both npts=4 minterval=120 mult=[1 2 3 4] qmult=[0.5 0 -1 2]",
    "New LoadShape.kw npts=3 sinterval=7200 mult=[2 -1 5] useactual=yes",
    "New LoadShape.kva npts=3 interval=2 mult=[2 1 5] qmult=[1 0 -2] useactual=yes",
    "New LoadShape.uneven npts=3 interval=0 hour=[3 10 24] mult=[0.2 0.9 0.4]",
    "New LoadShape.steps npts=3 interval=0 hour=[0 7 25] mult=[0.2 0.9 0.4] interpolation=edge",
    "New LoadShape.cycle npts=12 interval=2 mult=[1 1 1 0 -1 -1 -1 -1 0 0.5 0 0]",
    "New XYCurve.efficiency npts=3 xarray=[0.1 0.5 1] yarray=[0.85 0.95 0.97]",
    "New XYCurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]",
    "New TShape.air npts=6 interval=2 temp=[10 20 40 60 45 20]",
    "Set LoadMult=0.8 GenMult=0.5",
]
DEVICES = [
    "Load.daily kw=3 pf=0.9 daily=day",
    "Load.yearly kw=3 kvar=1 yearly=both",
    "Load.either kw=3 daily=day yearly=both",
    "Load.fixed kw=3 daily=day status=fixed",
    "Load.actual pf=0.9 daily=kw",
    "Load.actual_alone daily=kw",
    "Load.actual_kvar daily=kva",
    "Load.uneven kw=2 daily=uneven",
    "Load.steps kw=2 pf=1 daily=steps",
    "Generator.shaped kw=4 pf=0.95 yearly=both",
    "Generator.actual kw=4 yearly=kva",
    "Generator.fixed kw=4 yearly=day status=fixed",
    "PVSystem.clipped pmpp=6 kva=5 irradiance=0.9 effcurve=efficiency daily=day",
    "PVSystem.twin pmpp=6 kva=5 irradiance=0.9 effcurve=efficiency daily=day",
    "PVSystem.hot pmpp=5 kva=5 pf=-0.9 p-tcurve=heat tdaily=air daily=day %cutin=1 %cutout=1",
    "PVSystem.var pmpp=5 kva=5 kvar=2 wattpriority=yes yearly=day",
    "PVSystem.dim pmpp=5 kva=5 irradiance=0.1 yearly=both",
    "PVSystem.uneven pmpp=5 kva=5 daily=uneven",
    "PVSystem.plain pmpp=5 kva=4",
    "Storage.follows kwrated=3 kva=3 kwhrated=10 dispmode=follow daily=cycle",
    "Storage.steady kwrated=3 kva=3 kwhrated=1000 state=discharging %discharge=50 dispmode=external",
]


def new(device):
    name, rest = device.split(" ", 1)
    return f"New {name} bus1=end.1 phases=1 kv=0.23 {rest} {WIDE}"


def value(shape, hour):
    """In the interval that ends at `hour`."""
    return 1 if shape is None else shape.values[np.searchsorted(shape.ends_hours, (hour - 0.01) % shape.ends_hours[-1])]


def test_power_times_shape_is_what_opendss_gives(tmp_path):
    lines = [*STREET, *SHAPES, *map(new, DEVICES), "Edit Line.main length=0.1"]
    file = read_lines(tmp_path, lines)
    assert_agrees(file, lines)
    dss = opendss([*lines, "set mode=yearly stepsize=2h number=1"])
    for hour in range(2, 25, 2):
        dss.Solution.Solve()
        for device in file.devices:
            dss.Circuit.SetActiveElement(device.name)
            found = device.kw * value(device.kw_shape, hour), device.kvar * value(device.kvar_shape, hour)
            assert found == pytest.approx(-np.array(dss.CktElement.TotalPowers()), abs=1e-4), (device.name, hour)
    assert len(file.devices) == len(DEVICES)
    devices = {device.name: device for device in file.devices}
    assert [devices[f"load.{name}"].kw_shape.period for name in ("daily", "yearly")] == ["daily", "yearly"]
    assert devices["load.daily"].kw_shape.ends_hours.tolist() == [2, 4, 6, 8, 10, 12]
    assert devices["pvsystem.twin"].kw_shape is devices["pvsystem.clipped"].kw_shape


def test_an_inverter_control_leaves_no_trace_in_the_power_at_the_files_load(tmp_path):
    plain = [*STREET, *SHAPES, new("PVSystem.p pmpp=30 kva=33 daily=day")]
    control = "New InvControl.i mode=voltvar vvc_curve1=vv"
    curve = "New XYCurve.vv npts=4 xarray=[0.5 1 1.1 1.5] yarray=[0 0 -1 -1]"
    file = read_lines(tmp_path, [*plain, curve, control, "Set VoltageBases=[11 0.4]", "Calcv", "Solve"])
    assert_agrees(file, plain)
    assert (file.devices[0].kw, file.devices[0].kvar, file.devices[0].kvar_shape) == (30, 0, None)
    assert file.devices[0].solar.inverter.has_curves
    assert "pu, at customer p" not in "".join(said(file))


def test_what_is_not_followed_is_warned_of(tmp_path):
    holding = "New Generator.g bus1=end kv=0.4 kw=50 model=3 vpu=1.01 maxkvar=90 minkvar=-90"
    lines = [*STREET, *SHAPES, holding, "Edit Vsource.source daily=day", new("Generator.u kw=1 usermodel=mine")]
    file = read_lines(tmp_path, lines)
    for words in ("solved kvar: Generator.g", "source_file: Vsource.source", "left out: usermodel=mine"):
        assert words in said(file)[1]
    assert np.mean(file.reference_port_volts["g"]) * 3**0.5 / 400 == pytest.approx(1.01, abs=1e-3)


def test_hours_that_fall_are_refused(tmp_path):
    shape = "New LoadShape.s npts=3 interval=0 hour=[5 3 24] mult=[1 2 3]"
    with pytest.raises(InputError, match=r"hours of LoadShape\.s do not rise"):
        read_lines(tmp_path, [*STREET, shape, new("Load.a daily=s")])
