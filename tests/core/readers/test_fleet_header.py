import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.views.inspection import inspection


def test_a_faulty_fleet_is_not_taken_for_meter_data_because_a_name_sounds_like_a_time(write):
    path = write(["aggregator,node,battery_kwh", "start,pole1,about 5", "end,pole2,10"], "fleet.csv")
    with pytest.raises(InputError, match="line 2, column 'battery_kwh': 'about 5' is not a number"):
        inspection(path, Scenario())
