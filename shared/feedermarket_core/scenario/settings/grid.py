"""The settings of the feeder and of the upstream grid."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from feedermarket_core.base.validation import Checked, Name, Positive, Size
from feedermarket_core.network.feeder import Line
from feedermarket_core.scenario.settings.kinds import Bands


class FeederSettings(Checked):
    """The network. With neither a file nor lines, the paper's modified IEEE 13-node feeder, or a preset's street."""

    file: Path | None = None
    """Your own feeder: OpenDSS, pandapower JSON, MATPOWER, or a table of lines in CSV or Excel."""

    lines: list[Line] | None = None
    """Your own feeder written inline, in place of a file, as [{ from = "0", to = "1", r_ohm = 0.07, x_ohm = 0.2,
    limit_kva = 400 }, ...]. The rating is optional."""

    phases: Literal["auto", "each", "balanced"] = "auto"
    """The network model: "each" customer on its own phases, or a "balanced" equivalent. "auto" means "each" for OpenDSS
    files and for other files that have zero-sequence data, but never with "peer" clearing."""

    root: Name | None = None
    """The node at the substation. Unset, the file's source, or where the first line starts."""

    base_kv: Positive | None = None
    """Nominal voltage (kV). Unset, the file's, or else 2.4. To stress the built-in feeder alike, scale it with the
    square root of the fleet's size."""

    v_root_pu: Positive | None = None
    """Voltage at the root (pu). With phases, it is the source's, behind its impedance. Unset, the file's, or else 1."""

    source_file: Path | None = None
    """With phases, a table of the source's voltage over time: a column of times, and v_pu or else v_a_pu, v_b_pu and
    v_c_pu."""

    v_min_pu: Positive | None = None
    """Lowest voltage allowed (pu). Unset, 0.95. A balanced model lowers that, with a warning, to 0.01 below the
    lowest voltage without the market."""

    v_max_pu: Positive | None = None
    """Highest voltage allowed (pu). Unset, 1.05. A balanced model raises that, with a warning, to 0.01 above the
    highest voltage without the market."""

    v_min_volts: Positive | None = None
    """Lowest voltage allowed at customers below 1 kV (V, from phase to neutral), such as 216. Other customers keep
    v_min_pu."""

    v_max_volts: Positive | None = None
    """Highest voltage allowed at customers below 1 kV (V, from phase to neutral), such as 253. Other customers keep
    v_max_pu."""

    background: Literal["none", "others", "all"] = "others"
    """Which of the file's loads stay as background load, outside the market: "none", "all", or the "others" that no
    built-in aggregator stands for. A custom participant never replaces a load. With phases, the file's solar and
    generators are background too, and all of it follows the file's shapes. In a balanced model it is constant."""

    background_scale: Size = 1.0
    """Factor on the background loads, and with phases on the background's solar and generators too (no unit)."""

    sheet: str | None = None
    """Name of the sheet, where a workbook has several."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of a table of lines. Unset, the numbers must show it."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.file and self.lines is not None:
            raise ValueError("has both a file and lines. Keep one.")
        if self.source_file and self.v_root_pu:
            raise ValueError("has both source_file and v_root_pu, and each gives the source's voltage. Keep one.")
        return self

    @model_validator(mode="after")
    def _band_ascends(self) -> Self:
        if self.v_min_volts and self.v_max_volts and self.v_min_volts >= self.v_max_volts:
            raise ValueError(
                f"v_min_volts is {self.v_min_volts:g}, which is not below v_max_volts ({self.v_max_volts:g})."
            )
        return self


class UpstreamSettings(Checked):
    """The upstream grid, behind the feeder's root."""

    connected: bool = False
    """Whether the feeder can trade with the upstream grid. If not, the feeder is an island, as in the paper."""

    import_c_per_kwh: Bands = Field(default={"00:00": 12.0, "07:00": 22.0, "15:00": 45.0, "21:00": 22.0, "22:00": 12.0})
    """What the feeder pays (c/kWh): one price, or prices by the time at which they start."""

    export_c_per_kwh: Bands = Field(default={"00:00": 5.0, "10:00": -2.0, "14:00": 5.0})
    """What the feeder is paid (c/kWh), never more than it pays at that time."""

    import_max_kw: Size | None = None
    """Most that the feeder can buy (kW). Unset, it does not bind."""

    export_max_kw: Size | None = None
    """Most that the feeder can sell (kW). Unset, it does not bind."""

    q_max_kvar: Size | None = None
    """Most reactive power that the upstream grid supplies or absorbs, at no cost (kvar). Unset, it does not bind."""
