"""Runs on a feeder whose own solar follows an InvControl, checked in OpenDSS."""

import numpy as np
import pytest

import feedermarket
from tests.circuits import STREET, STREET_FLEET, settings_in
from tests.replay import faults

CURVES = """\
Edit PVSystem.school pmpp=24 kva=24
New XYCurve.vv npts=4 xarray=[0.5 1 1.06 2] yarray=[0 0 -0.6 -0.6]
New XYCurve.vw npts=4 xarray=[0.5 1.01 1.07 2] yarray=[1 1 0.2 0.2]
New InvControl.i combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax deltaq_factor=0.3
~ deltap_factor=0.3
Set MaxControlIter=200
Set VoltageBases"""


@pytest.mark.parametrize("ac_safe", [True, False])
def test_the_tables_have_what_the_curves_gave_and_opendss_agrees(tmp_path, ac_safe):
    settings = settings_in(tmp_path, STREET.replace("Set VoltageBases", CURVES), STREET_FLEET)
    run = feedermarket.run(out=tmp_path / "run", settings=settings | {"envelopes.ac_safe": ac_safe})
    assert faults(run, ac_safe=ac_safe) == []
    assert run.verify() == []
    school = run.table("connections").query("connection == 'school'")
    assert list(school.solar_available_kw) == pytest.approx([14.4, 24, 24])
    assert school.volt_watt_kw.max() > 0.5
    # It reads the mean of its three phases, which the table does not have.
    low, high = (24 * np.interp(v_pu, [1, 1.06], [0, -0.6]) for v_pu in (school.v_max_pu, school.v_min_pu))
    assert ((low <= school.solar_kvar) & (school.solar_kvar <= high) & (school.solar_kvar < -0.5)).all()
