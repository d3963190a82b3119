"""The run's feeder where it is modelled as balanced: with its background load, its voltage band and its ratings."""

from collections.abc import Collection

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.validation import validate
from feedermarket_core.network.base_case import NO_SOLUTION, BaseCase
from feedermarket_core.network.feeder import Feeder
from feedermarket_core.network.merging import implied_nodes
from feedermarket_core.readers.feeders.result import FeederFile, Load
from feedermarket_core.scenario.band import CLEARANCE_PU, Band, band_around, stated_band
from feedermarket_core.scenario.feeder import FeederInUse, LoadedFeeder
from feedermarket_core.scenario.settings.grid import FeederSettings

_HEADROOM = 1.05  # over the background's flow, on a line that the background alone overloads
_MOST_LINES_NAMED = 4


def balanced_in_use(loaded: LoadedFeeder, replaced: Collection[str], constrained: Collection[str]) -> FeederInUse:
    """The balanced feeder that the market sees.

    The fleet replaces the file's loads at the `replaced` nodes. The `constrained` nodes keep voltage and thermal
    constraints of their own, even where a neighbour's would imply them.
    """
    feeder, settings, notes = loaded.feeder, loaded.settings, list(loaded.notes)
    if loaded.file:
        loads = _background_loads(loaded.file, settings, replaced)
        feeder = loaded.file.with_loads(loads, settings.background_scale)
        feeder = feeder.model_copy(update={"v_root_pu": settings.v_root_pu or feeder.v_root_pu})
        if loads:
            total_kw = settings.background_scale * sum(load.kw for load in loads)
            notes.append(
                f"{len(loads):,} of the feeder's loads, {total_kw:,.1f} kW, stay as background. They are constant, and "
                "fed from the root outside the market."
            )
    feeder, warnings = _with_room_for_the_market(feeder, settings)
    if loaded.file:
        feeder = validate(Feeder, dict(feeder) | {"merged": implied_nodes(feeder, constrained)}, "feeder")
    if feeder.merged:
        notes.append(
            f"{len(feeder.merged):,} of {len(feeder.lines) + 1:,} nodes need no limits of their own in the market. "
            "They still get their voltages."
        )
    return FeederInUse(feeder, notes, [*loaded.warnings, *warnings])


def _background_loads(file: FeederFile, settings: FeederSettings, replaced: Collection[str]) -> list[Load]:
    if not settings.has_background:
        return []
    return [load for load in file.loads if settings.background == "all" or load.node not in replaced]


def _with_room_for_the_market(feeder: Feeder, settings: FeederSettings) -> tuple[Feeder, list[str]]:
    """Widens an unset voltage band, and raises ratings that the base case uses up, with a warning for each.

    Raises InputError if the base case violates a band that the user has set.
    """
    base_case = BaseCase.of(feeder)
    if base_case is None:
        raise InputError(
            f"{settings.file or 'feeder.lines'}: {NO_SOLUTION} Check feeder.base_kv, or lower feeder.background_scale."
        )
    band = band_around(settings, base_case.lowest_pu.min(), base_case.highest_pu.max())
    if problems := list(base_case.band_problems(**band)):
        cure = (
            "Widen the band in volts that gives it"
            if settings.v_min_volts or settings.v_max_volts
            else "Widen the band"
        )
        raise InputError(*(f"{problem} {cure}, or leave it unset." for problem in problems))
    warnings = _widening(base_case, stated_band(settings), **band)

    lines = list(feeder.lines)
    raised = []
    for at, line in enumerate(lines):
        least_kva = _HEADROOM * base_case.needed_kva[at]
        if line.limit_kva and line.limit_kva < least_kva:
            lines[at] = line.model_copy(update={"limit_kva": float(f"{least_kva:.4g}")})
            raised.append(f"to {base_case.nodes[at + 1]} from {line.limit_kva:,.1f} to {lines[at].limit_kva:,.1f} kVA")
    if raised:
        named = "; ".join(raised[:_MOST_LINES_NAMED])
        if len(raised) > _MOST_LINES_NAMED:
            named += "; ..."
        warnings.append(
            f"Background load alone fills {len(raised):,} of the lines, whose ratings are raised to leave the market "
            f"5% of room: {named}."
        )
    return feeder.model_copy(update=band | {"lines": lines}), warnings


def _widening(base_case: BaseCase, stated: Band, v_min_pu: float, v_max_pu: float) -> list[str]:
    """The warning that the band is wider than the `stated` one, if it is."""
    places = []
    for limit_pu, stated_pu, v_pu, at in (
        (v_min_pu, stated[0], base_case.lowest_pu, base_case.lowest_pu.argmin()),
        (v_max_pu, stated[1], base_case.highest_pu, base_case.highest_pu.argmax()),
    ):
        if limit_pu != stated_pu:
            places.append(
                f"by {abs(limit_pu - stated_pu):.3f} pu for node {base_case.nodes[at]!r}, at {v_pu[at]:.3f} pu"
            )
    if not places:
        return []
    return [
        f"The voltage band is widened to {v_min_pu:g} to {v_max_pu:g} pu, to clear the voltages without the market by "
        f"{CLEARANCE_PU} pu: {', and '.join(places)}."
    ]
