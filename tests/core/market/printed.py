"""The paper's problems (4) and (6) with nothing eliminated: every envelope w and every limit trade l is there.

This is the yardstick for the product's reduced forms, so it imports none of their code. From a window it reads raw
data only, and it derives the grid's constraints from the lines itself. It has the product's four additions to the
paper: load shedding, the upstream grid, network charges, and a band that reaches to where a storage starts.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

TIGHT = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    "PIQP": {"eps_abs": 1e-10, "eps_rel": 1e-11, "eps_duality_gap_abs": 1e-10, "eps_duality_gap_rel": 1e-11},
}


@dataclass(frozen=True)
class Printed:
    status: str
    objective_c: float  # welfare in (6), and the sum of all payoffs in (4)
    u_kw: np.ndarray  # [S, T]
    p_kw: np.ndarray  # [N, T]
    q_kvar: np.ndarray  # [N, T]
    shed_kw: np.ndarray  # [N, T]
    limit_sold: np.ndarray  # [N, M, T]
    energy_c_per_kwh: np.ndarray  # [T]
    reactive_c_per_kvarh: np.ndarray  # [T]
    limit_c: np.ndarray  # [M, T]


def printed_rows(feeder, nodes, names):
    """Equation (2) for injections at `nodes`: ∂g/∂p and ∂g/∂q, [M, n], and ν, [M], of the named constraints."""
    path = {feeder.root: frozenset()}  # the lines from the root to each node
    feeding = {}  # the last of them
    while len(feeding) < len(feeder.lines):
        for at, line in enumerate(feeder.lines):
            for known, new in ((line.near, line.far), (line.far, line.near)):
                if known in path and new not in path:
                    path[new], feeding[new] = path[known] | {at}, at
    per_kw, per_kvar = np.zeros((2, len(names), len(nodes)))
    bound = []
    for m, name in enumerate(names):
        kind, place, *side = name.split(":")
        if kind == "thermal":
            angle = np.pi / 8 + int(side[0]) * np.pi / 4
            below = np.array([feeding[place] in path[node] for node in nodes])
            per_kw[m], per_kvar[m] = np.cos(angle) * below, np.sin(angle) * below
            bound.append(feeder.lines[feeding[place]].limit_kva * np.cos(np.pi / 8))
        else:
            sign, v_pu = {"v_max": (1, feeder.v_max_pu), "v_min": (-1, feeder.v_min_pu)}[kind]
            common = [[feeder.lines[at] for at in path[place] & path[node]] for node in nodes]
            per_kw[m] = [sign * 2 * sum(line.r_ohm for line in lines) / 1000 for lines in common]
            per_kvar[m] = [sign * 2 * sum(line.x_ohm for line in lines) / 1000 for lines in common]
            bound.append(sign * feeder.base_kv**2 * (v_pu**2 - feeder.v_root_pu**2))
    return per_kw, per_kvar, np.array(bound)


def rows_of(window):
    """`printed_rows` with a column for each aggregator."""
    network = window.network
    return printed_rows(
        network.feeder, [network.point_names[at] for at in window.point], list(network.constraint_index)
    )


def solve_printed(window, shares, solver="clarabel", **options):
    """Problem (6) under the envelopes `shares`, [N, M, T]. The prices are the duals of the three balances in (5)."""
    prosumers = _Prosumers(window, shares)
    upstream, hours = window.upstream, window.step_hours
    sum_p, sum_q = cp.sum(prosumers.p, axis=0), cp.sum(prosumers.q, axis=0)
    cost = 0
    if upstream.import_max_kw or upstream.export_max_kw or upstream.q_max_kvar:
        bought, sold, supplied = (cp.Variable(window.steps) for _ in range(3))
        prosumers.bound(bought, 0, upstream.import_max_kw)
        prosumers.bound(sold, 0, upstream.export_max_kw)
        prosumers.bound(supplied, -upstream.q_max_kvar, upstream.q_max_kvar)
        sum_p, sum_q = sum_p + bought - sold, sum_q + supplied
        cost = hours * (upstream.import_c_per_kwh @ bought - upstream.export_c_per_kwh @ sold)
    balances = [sum_p == 0, sum_q == 0, prosumers.sum_l == 0]
    problem = prosumers.maximise(prosumers.utility - cost, balances, solver, options)
    energy, reactive, limit = (-balance.dual_value for balance in balances)
    return prosumers.answer(problem, energy / hours, reactive / hours, limit / prosumers.constraint_unit[:, None])


def respond_printed(window, shares, prices, solver="clarabel", **options):
    """Problem (4) of all aggregators side by side. Nothing links them, so each gets its own optimum."""
    prosumers = _Prosumers(window, shares)
    energy, reactive, limit = prices.energy_c_per_kwh, prices.reactive_c_per_kvarh, prices.limit_c
    income = window.step_hours * cp.sum(prosumers.p @ energy + prosumers.q @ reactive)
    income += cp.sum(cp.multiply(limit * prosumers.constraint_unit[:, None], prosumers.sum_l))
    # Where β = 0, buying any amount of limit is optimal, and solvers chase that ray. With β ≥ 0 a floor costs nothing.
    floor = prosumers.l >= prosumers.unused - 1
    return prosumers.answer(
        prosumers.maximise(prosumers.utility + income, [floor], solver, options), energy, reactive, limit
    )


class _Prosumers:
    """The variables, utility and constraints that (4) and (6) have in common."""

    def __init__(self, window, shares):
        fleet, hours = window.fleet, window.step_hours
        count, limits, steps = self.shape = shares.shape
        self.constraints = []
        self.p, self.q, self.shed = (cp.Variable((count, steps)) for _ in range(3))
        self.bound(self.p, fleet.p_min_kw[:, None], fleet.p_max_kw[:, None])
        self.bound(self.q, fleet.q_min_kvar[:, None], fleet.q_max_kvar[:, None])
        self.bound(self.shed, 0, fleet.sheddable_kw)
        self.utility = -window.lost_load_c_per_kwh * hours * cp.sum(self.shed)
        if window.charges is not None:
            exported, imported = cp.Variable((count, steps)), cp.Variable((count, steps))
            self.bound(exported, 0, fleet.p_max_kw[:, None])
            self.bound(imported, 0, -fleet.p_min_kw[:, None])
            self.constraints.append(self.p == exported - imported)
            rates = window.charges
            self.utility -= hours * cp.sum(exported @ rates.export_c_per_kwh + imported @ rates.import_c_per_kwh)

        self.u = None
        h = 0
        stores = len(fleet.x0_kwh)
        if stores:
            self.u, x = cp.Variable((stores, steps)), cp.Variable((stores, steps + 1))
            self.constraints += [
                x[:, 0] == fleet.x0_kwh,
                x[:, 1:] == x[:, :-1] + hours * sp.diags_array(fleet.efficiency) @ self.u,  # (1)
            ]
            low, high = np.minimum(fleet.x_min_kwh, fleet.x0_kwh), np.maximum(fleet.x_max_kwh, fleet.x0_kwh)
            self.bound(x[:, 1:], low[:, None], high[:, None])
            self.bound(self.u, fleet.u_min_kw, fleet.u_max_kw)
            weight = np.column_stack([fleet.state_weight, fleet.terminal_weight])
            self.utility -= cp.sum(cp.multiply(fleet.wear_weight[:, None], cp.square(self.u)))
            self.utility -= cp.sum(cp.multiply(weight, cp.square(x - fleet.target_kwh[:, None])))
            h = sp.eye_array(count, format="csc")[:, np.repeat(np.arange(count), fleet.storage_count)] @ self.u
        self.constraints.append(self.p <= fleet.net_supply_kw - h + self.shed)

        # Row i M + m of l is aggregator i's trade in limit m. Its unit is what a kW uses at most, to help the solver.
        per_kw, per_kvar, _ = rows_of(window)
        largest = np.hypot(per_kw, per_kvar).max(axis=1)
        self.constraint_unit = np.where(largest > 0, largest, 1.0)
        self.l = cp.Variable((count * limits, steps))
        entries = np.arange(count * limits), np.repeat(np.arange(count), limits)
        of_p, of_q = (sp.csr_array(((per.T / self.constraint_unit).ravel(), entries)) for per in (per_kw, per_kvar))
        w = (shares / self.constraint_unit[:, None]).reshape(count * limits, steps)
        self.unused = w - (of_p @ self.p + of_q @ self.q)
        self.constraints.append(self.l <= self.unused)
        self.sum_l = sp.hstack([sp.eye_array(limits)] * count, format="csr") @ self.l

    def bound(self, variable, low, high):
        self.constraints += [low <= variable, variable <= high]

    def maximise(self, objective, further, solver, options):
        problem = cp.Problem(cp.Maximize(objective), self.constraints + further)
        problem.solve(solver=solver.upper(), canon_backend="SCIPY", **(TIGHT.get(solver.upper(), {}) | options))
        if self.p.value is None:
            raise RuntimeError(f"{solver} called the printed problem {problem.status}")
        return problem

    def answer(self, problem, *prices):
        u_kw = np.zeros((0, self.shape[2])) if self.u is None else self.u.value
        sold = self.l.value.reshape(self.shape) * self.constraint_unit[:, None]
        powers = self.p.value, self.q.value, self.shed.value
        return Printed(problem.status, float(problem.value), u_kw, *powers, sold, *prices)
