"""The settings of the network charges."""

from pydantic import Field

from feedermarket_core.base.validation import Checked
from feedermarket_core.scenario.settings.kinds import Bands


class ChargeSettings(Checked):
    """Network charges: what the network operator is paid for each kWh, on top of the price of the energy.

    The full rates apply to trade with the upstream grid. The local rates apply to trade within a local market.
    """

    import_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The full rate on imports (c/kWh): one rate, or time-of-use rates by the time at which each starts. With no
    market, each home pays it on its own import. In a market, the feeder's net import from the upstream grid is charged
    this rate less the local one."""

    export_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The full rate on exports (c/kWh). A negative rate is a reward."""

    local_import_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The rate that an aggregator pays on its net import in a market (c/kWh)."""

    local_export_c_per_kwh: Bands = Field(default={"00:00": 0.0})
    """The rate that an aggregator pays on its net export in a market (c/kWh)."""
