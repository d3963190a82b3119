"""Reduce a network to the radial feeder that one source supplies."""

from collections import defaultdict
from collections.abc import Collection

from feedermarket_core.base import limits
from feedermarket_core.base.counting import listed
from feedermarket_core.network.feeder import Feeder, Line, Site
from feedermarket_core.readers.feeders.network import ParsedBranch, ParsedNetwork
from feedermarket_core.readers.feeders.result import FeederFile, Load
from feedermarket_core.readers.feeders.supply import Supply, branch_problems, power_problems, refuse
from feedermarket_core.readers.feeders.tree import radial_branches

_WIDE_BAND = {"v_min_pu": 0.1, "v_max_pu": 2.0}


def reduce_network(network: ParsedNetwork, base_kv: float | None = None, root: str | None = None) -> FeederFile:
    """The radial feeder and the loads that one source supplies, with notes on what was dropped.

    `root` chooses among sources that supply separate feeders, and `base_kv` among the voltage levels.
    """
    supply = Supply.of(network, root)
    source, supplied, branches = supply.source, supply.buses, supply.branches
    tree = radial_branches(network, source.bus, branches)
    if not tree:
        refuse(network, [f"no closed line leaves the source at bus {source.bus}."])
    base_kv = supply.base_kv(base_kv)
    loads = [(bus, kva) for bus, kva in network.loads if bus in supplied and kva]
    refuse(network, power_problems(loads))
    feeder = Feeder(
        root=source.bus,
        base_kv=base_kv,
        v_root_pu=source.v_pu,
        lines=[_line(network, branch, base_kv) for branch in tree],
        sites=_sites(network, supplied, branches),
        **_WIDE_BAND,
    )
    return FeederFile(
        format=network.format,
        feeder=feeder,
        loads=[Load(bus, kva.real, kva.imag) for bus, kva in loads],
        notes=network.notes,
        files=network.files,
        reference_v_pu={bus: phases for bus, phases in network.reference_v_pu.items() if bus in supplied},
        base_kv_known=network.base_kv_known,
        warnings=_solar_warnings(network, supplied),
        node_kv={bus: network.kv[bus] for bus in supplied},
    )


def _solar_warnings(network: ParsedNetwork, supplied: Collection[str]) -> list[str]:
    solar = [one for one in network.devices if one.kind == "solar" and one.bus in supplied and one.kva.real < 0]
    if not solar:
        return []
    return [
        f"In a balanced run, the file's solar gives its {-sum(one.kva.real for one in solar):,.1f} kW by night too. "
        f'With feeder.phases = "each" these follow the sun: {listed(one.label for one in solar)}.'
    ]


def _line(network: ParsedNetwork, branch: ParsedBranch, base_kv: float) -> Line:
    # Rounding to 14 digits undoes the round-off of converting to pu and back, so a table's ohms stay as written.
    r_ohm, x_ohm = (abs(float(f"{part * base_kv**2:.14g}")) for part in (branch.z_pu.real, branch.z_pu.imag))
    if not (r_ohm <= limits.MAGNITUDE and x_ohm <= limits.MAGNITUDE):
        refuse(network, [f"{branch.name} has an impedance above the limit of {limits.MAGNITUDE:g} ohm."])
    refuse(network, branch_problems(branch))
    limit_kva = branch.limit_kva if branch.limit_kva and branch.limit_kva <= limits.MAGNITUDE else None
    ends = {"from": branch.near, "to": branch.far}
    return Line.model_validate(ends | {"r_ohm": r_ohm, "x_ohm": x_ohm, "limit_kva": limit_kva, "ratio": branch.ratio})


def _sites(network: ParsedNetwork, supplied: Collection[str], branches: list[ParsedBranch]) -> list[Site]:
    """The constant power, shunts and position of each supplied bus that has any. Loads are kept apart."""
    fixed: dict[str, complex] = defaultdict(complex)
    shunts: dict[str, complex] = defaultdict(complex)
    for bus, kva in network.fixed:
        fixed[bus] += kva
    for bus, kva in network.shunts:
        shunts[bus] += kva
    for branch in branches:
        shunts[branch.near] += branch.near_shunt_kva
        shunts[branch.far] += branch.far_shunt_kva
    refuse(network, power_problems((bus, sums[bus]) for sums in (fixed, shunts) for bus in supplied))
    return [
        Site(
            node=bus,
            load_kw=fixed[bus].real,
            load_kvar=fixed[bus].imag,
            shunt_kw=shunts[bus].real,
            shunt_kvar=shunts[bus].imag,
            position=network.positions.get(bus),
        )
        for bus in supplied
        if fixed[bus] or shunts[bus] or bus in network.positions
    ]
