"""The settings of the feeder and of the upstream grid."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from feedermarket_core.base.validation import Checked, Name, Positive, Size
from feedermarket_core.network.feeder import Line
from feedermarket_core.scenario.settings.kinds import Bands


class FeederSettings(Checked):
    """The network. With neither a file nor lines, it is a modified IEEE 13-node feeder, or that of the preset."""

    file: Path | None = None
    """Your own feeder: OpenDSS, pandapower JSON, MATPOWER, or a table of lines in CSV or Excel."""

    lines: list[Line] | None = None
    """Your own feeder written inline, in place of a file, as [{ from = "0", to = "1", r_ohm = 0.07, x_ohm = 0.2,
    limit_kva = 400 }, ...]. The thermal rating, limit_kva, is optional."""

    phases: Literal["auto", "each", "balanced"] = "auto"
    """The network model. "each" is the per-phase (unbalanced) model, with each customer on its own phases. "balanced"
    is a single-phase equivalent. "auto" means "each" for OpenDSS files and for other files that have zero-sequence
    data, but never with "peer" clearing."""

    root: Name | None = None
    """The slack bus, where the feeder joins the upstream grid. Unset, the file's source, or the node where the first
    line starts."""

    base_kv: Positive | None = None
    """Nominal voltage between phases (kV). Unset, the file's, or else 2.4. To keep the IEEE 13-node feeder equally
    stressed with another number of homes, scale this with the square root of that number."""

    v_root_pu: Positive | None = None
    """Voltage at the slack bus (pu). In a per-phase model, it is the source's voltage behind its impedance. Unset, the
    file's, or else 1."""

    source_file: Path | None = None
    """For a per-phase model, a table of the source's voltage over time. It has a column of times, and either v_pu or
    the three columns v_a_pu, v_b_pu and v_c_pu."""

    v_min_pu: Positive | None = None
    """Lower voltage limit (pu). Unset, 0.95. A balanced model then lowers it where needed, with a warning, to 0.01
    below the lowest voltage that the feeder has without the aggregators."""

    v_max_pu: Positive | None = None
    """Upper voltage limit (pu). Unset, 1.05. A balanced model then raises it where needed, with a warning, to 0.01
    above the highest voltage that the feeder has without the aggregators."""

    v_min_volts: Positive | None = None
    """Lowest voltage allowed at customers below 1 kV (V, from phase to neutral), such as 216. Other customers keep
    v_min_pu."""

    v_max_volts: Positive | None = None
    """Highest voltage allowed at customers below 1 kV (V, from phase to neutral), such as 253. Other customers keep
    v_max_pu."""

    background: Literal["none", "others", "all"] = "others"
    """Which of the file's loads stay as background load, which does not trade: "none", "all", or the "others" that no
    aggregator of the fleet replaces. A custom participant never replaces a load. In a per-phase model, the file's solar
    and generators are background too, and all of it follows the file's load shapes. In a balanced model it is
    constant."""

    background_scale: Size = 1.0
    """Factor on the background loads, and in a per-phase model also on the background solar and generators (no
    unit)."""

    sheet: str | None = None
    """Name of the sheet, where a workbook has several."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark in a table of lines, "point" or "comma". Unset, it is inferred from the numbers."""

    @property
    def has_background(self) -> bool:
        """Whether any of the file's loads and generators can stay as background."""
        return self.background != "none" and self.background_scale > 0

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
    """The upstream grid, which supplies the feeder at its slack bus."""

    connected: bool = False
    """Whether the feeder can trade with the upstream grid. If not, it is an island, and the aggregators must balance
    supply and demand among themselves."""

    import_c_per_kwh: Bands = Field(default={"00:00": 12.0, "07:00": 22.0, "15:00": 45.0, "21:00": 22.0, "22:00": 12.0})
    """Price of energy that is bought from the upstream grid (c/kWh): one price, or time-of-use prices by the time at
    which each starts."""

    export_c_per_kwh: Bands = Field(default={"00:00": 5.0, "10:00": -2.0, "14:00": 5.0})
    """Price of energy that is sold to the upstream grid (c/kWh), in the same form. It may never be above the import
    price."""

    import_max_kw: Size | None = None
    """Limit on the feeder's import from the upstream grid (kW). Unset, there is no limit."""

    export_max_kw: Size | None = None
    """Limit on the feeder's export to the upstream grid (kW). Unset, there is no limit."""

    q_max_kvar: Size | None = None
    """Limit on the reactive power that the upstream grid supplies or absorbs, which costs nothing (kvar). Unset, there
    is no limit."""
