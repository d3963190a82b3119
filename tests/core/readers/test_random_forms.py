"""Whatever the form of a file, it gives its series: at once, or with the settings that its one refusal offers."""

import numpy as np
import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.model.timeline import Timeline
from feedermarket_core.readers.meters.read import read_meters
from feedermarket_core.readers.meters.settings import MeterSettings
from feedermarket_core.readers.tariff import read_tariff
from feedermarket_core.readers.tariff_settings import TariffSettings
from tests.core.readers.forms import answered, meter_file, price_file


def net_import_kwh(written, settings):
    meters = read_meters(MeterSettings(**settings), written.zone)
    steps = written.values.shape[1]
    assert meters.span(written.zone)[0] == written.start
    assert meters.net_import_kwh == pytest.approx(written.values.sum(), abs=1e-4)
    assert not meters.warnings
    return -meters.series(written.start, steps, written.minutes, written.zone).net_supply_kw * written.minutes / 60


def prices(written, settings):
    series = read_tariff(TariffSettings(**settings), written.zone)
    timeline = Timeline(written.start, written.zone, written.minutes, written.values.shape[1])
    values, notes = series.levels.means_by_step(timeline)
    assert (series.levels.edges[0], notes) == (written.start.timestamp(), [])
    return values


def is_read_unaided(written, read, path):
    path.write_text(written.text)
    try:
        values, is_unaided = read(written, {"file": path}), True
    except InputError as refusal:
        values, is_unaided = read(written, {"file": path, **answered(str(refusal), written.answers)}), False
    np.testing.assert_allclose(values, written.values, atol=1e-6, err_msg=str(written.form))
    return is_unaided


@pytest.mark.parametrize("batch", range(4))
@pytest.mark.parametrize(
    ("write", "read"), [(meter_file, net_import_kwh), (price_file, prices)], ids=["meters", "prices"]
)
def test_a_series_comes_back_from_any_form(write, read, batch, tmp_path):
    unaided = [
        is_read_unaided(write(seed), read, tmp_path / f"{seed}.csv") for seed in range(60 * batch, 60 * batch + 60)
    ]
    assert 10 < sum(unaided) < 50
