"""The settings of the network charges."""

from pydantic import Field

from feedermarket_core.base.validation import Checked
from feedermarket_core.scenario.settings.kinds import Bands


class ChargeSettings(Checked):
    """What the network operator is paid for each kWh, on top of the upstream tariff or the market's price."""

    import_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The full rate on imports (c/kWh): one rate, or rates by the time at which they start. With no market, a home
    pays it. In a market, the root pays this rate less the local one."""

    export_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The full rate on exports (c/kWh). A negative rate is a reward."""

    local_import_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The rate that an aggregator pays on its net import in a market (c/kWh)."""

    local_export_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The rate that an aggregator pays on its net export in a market (c/kWh)."""
