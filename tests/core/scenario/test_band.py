"""The voltage band, in pu and in volts."""

import pytest

from feedermarket_core.base.errors import InputError
from tests.core.scenario.scenarios import build, customers_of

VOLTS = {"feeder__v_min_volts": 216, "feeder__v_max_volts": 253}
TWO_LEVELS = """
New Circuit.town bus1=zone basekv=11 pu=1.0 mvasc3=300 mvasc1=300
New Line.one bus1=zone bus2=mid r1=0.3 x1=0.3 r0=0.9 x0=0.9 length=2 units=km
New Line.two bus1=mid bus2=pole r1=0.3 x1=0.3 r0=0.9 x0=0.9 length=2 units=km
New Load.Mill bus1=mid kv=11 kw=20
New Transformer.pole buses=[pole lv] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4
New Load.House bus1=lv.1 phases=1 kv=0.23094 kw=2
"""
CENTRE_TAP = """
New Circuit.town bus1=zone basekv=12.47 pu=1.0 mvasc3=300 mvasc1=300
New Transformer.pole phases=1 windings=3 buses=[zone.1.0 lv.1.0 lv.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]
~ xhl=2 xht=2 xlt=1.4
New Load.Lights bus1=lv.1 phases=1 kv=0.12 kw=1
New Load.Stove bus1=lv.1.2 phases=1 kv=0.24 kw=3
"""


def volts_at(built, name):
    customer = customers_of(built)[name]
    return pytest.approx([customer.base_volts * limit_pu for limit_pu in customer.band_pu], rel=1e-3)


def test_volts_hold_to_neutral_and_are_scaled_between_phases(scripted):
    built = scripted("New Load.Welder bus1=far.1.2 phases=1 conn=delta kv=0.4 kw=3", **VOLTS)
    assert volts_at(built, "housea") == [216, 253] == volts_at(built, "workshop")
    assert volts_at(built, "welder") == [216 * 3**0.5, 253 * 3**0.5]
    assert (built.setup.feeder.v_min_pu, built.setup.feeder.v_max_pu) == customers_of(built)["housea"].band_pu


def test_volts_are_doubled_across_a_centre_tap(scripted):
    built = scripted(base=CENTRE_TAP, bases="12.47 0.208", feeder__v_min_volts=114, feeder__v_max_volts=126)
    assert (volts_at(built, "lights"), volts_at(built, "stove")) == ([114, 126], [228, 252])


def test_customers_of_another_voltage_keep_the_band_in_pu(scripted):
    built = scripted(base=TWO_LEVELS, bases="11 0.4", feeder__v_max_volts=253, feeder__v_max_pu=1.06)
    assert volts_at(built, "house") == [0.95 * 230.94, 253]
    assert customers_of(built)["mill"].band_pu is None
    assert (built.setup.feeder.v_min_pu, built.setup.feeder.v_max_pu) == (0.95, 1.06)
    assert any("6,351 V, keep the band of 0.95 to 1.06 pu" in note for note in built.setup.notes)


def test_a_balanced_model_converts_volts_by_the_base_of_its_lv_customers(scripted):
    feeder = scripted(base=TWO_LEVELS, bases="11 0.4", feeder__phases="balanced", **VOLTS).setup.feeder
    assert feeder.base_kv == 11
    assert (feeder.v_min_pu, feeder.v_max_pu) == pytest.approx((216 / 230.94, 253 / 230.94), rel=1e-5)


@pytest.mark.parametrize("phases", ["each", "balanced"])
@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"feeder__v_min_volts": 114, "feeder__v_max_volts": 126}, "suits no customer. .* voltage of 231 V"),
        ({"feeder__v_max_volts": 440}, "suits no customer"),
        ({"feeder__v_max_volts": 253, "feeder__v_max_pu": 1.1}, "has both v_max_volts and v_max_pu"),
        ({"feeder__v_min_volts": 245}, "would go from 245.0 V down to 242.5 V"),
        ({"feeder__v_min_volts": 240, "feeder__v_max_volts": 230}, "240, which is not below v_max_volts"),
        (VOLTS | {"feeder__base_kv": 11}, "is for customers below 1 kV, and the feeder has none"),
    ],
)
def test_volts_that_make_no_sense_are_refused(phases, settings, said):
    with pytest.raises(InputError, match=said):
        build(**{"feeder__base_kv": 0.4, "feeder__phases": phases} | settings)


def test_only_a_balanced_model_widens_its_band_or_refuses_one_that_the_street_breaks(scripted):
    high = {"feeder__v_root_pu": 1.07}
    assert scripted(**high).setup.feeder.v_max_pu == 1.05
    assert scripted(**high, feeder__v_max_pu=1.06).setup.feeder.v_max_pu == 1.06

    setup = scripted(**high, feeder__phases="balanced").setup
    assert setup.feeder.v_max_pu == 1.08
    assert any("by 0.030 pu for node 'sub', at 1.070 pu" in warning for warning in setup.warnings)
    with pytest.raises(InputError, match="Widen the band in volts"):
        scripted(**high, feeder__phases="balanced", feeder__v_max_volts=244)


@pytest.mark.parametrize(("v_root_pu", "is_said"), [(1.05, True), (1.04, False)])
def test_many_customers_with_no_room_to_export_are_named_before_the_run(
    scripted, monkeypatch, caplog, v_root_pu, is_said
):
    monkeypatch.setattr("feedermarket_core.scenario.circuit._MANY_CUSTOMERS", 2)
    scripted(feeder__v_root_pu=v_root_pu)
    assert ("at the top of their band before any home exports" in caplog.text) == is_said
