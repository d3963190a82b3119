"""Run a script's commands in OpenDSS, and solve the circuit in the ways that the readers need."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from feedermarket_core.readers.feeders.opendss.engine import elements, inverters, shapes
from feedermarket_core.readers.feeders.opendss.engine.elements import DEVICE_CONTROLS, DEVICES, Dss, each_of

_CONTROLS_DO_NOT_SETTLE = 485  # OpenDSS's number for the error
_CONSTANT_POWER = "model=1 vminpu=0.3 vmaxpu=3"  # a device on a dead phase must still become an impedance


class Repair(NamedTuple):
    """A change to a device, without which OpenDSS cannot keep it at constant power."""

    kind: str
    place: int
    in_delta: bool  # whether to connect it between its phases
    kv: float | None  # in place of its own


class _UnsolvedError(Exception):
    """OpenDSS failed. The arguments are the cause, and the index of the failed command or None."""


def describe(commands: list[str], by_phase: bool, repairs: Sequence[Repair] = ()) -> dict[str, Any]:
    """Run the commands and describe the solved circuit. On failure, return the `error` and the failed `command`."""
    import opendssdirect

    try:
        dss = _run_commands(commands)
        is_settled = _solve(dss)
        inverter_controls = inverters.inverter_controls(dss) if by_phase else []
        if inverter_controls:  # the run solves these itself, and they have changed their devices, so start again
            dss = _run_commands(commands, ["invcontrol"])
            is_settled = _solve(dss)
        if not dss.Solution.Converged():
            raise _UnsolvedError("the power flow does not converge at the file's own load", None)
        circuit = _describe_by_phase(dss, commands, repairs) if by_phase else _describe_for_balanced(dss)
        return circuit | {"is_settled": is_settled, "inverter_controls": inverter_controls}
    except _UnsolvedError as error:
        return {"error": error.args[0], "command": error.args[1]}
    except opendssdirect.DSSException as error:
        return {"error": str(error.args[-1]), "command": None}


def _run_commands(commands: list[str], disabled: Sequence[str] = ()) -> Dss:
    """A new instance of OpenDSS that has run the commands. Controls of the `disabled` classes never act."""
    import opendssdirect

    dss = opendssdirect.NewContext()
    for forbid in (dss.Basic.AllowDOScmd, dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowChangeDir):
        forbid(False)
    for at, command in enumerate(commands):
        try:
            if command == "solve":
                elements.disable(dss, disabled)
            dss.Text.Command(command)
        except opendssdirect.DSSException as error:
            if error.args[0] != _CONTROLS_DO_NOT_SETTLE:
                raise _UnsolvedError(str(error.args[-1]), at) from None
    elements.disable(dss, disabled)
    return dss


def _solve(dss: Dss) -> bool:
    """Solve one snapshot, and return whether its controls settled."""
    import opendssdirect

    dss.Solution.MaxIterations(max(dss.Solution.MaxIterations(), 100))
    dss.Solution.MaxControlIterations(max(dss.Solution.MaxControlIterations(), 100))
    try:
        dss.Text.Command("solve")
    except opendssdirect.DSSException as error:
        if error.args[0] != _CONTROLS_DO_NOT_SETTLE:
            raise
        dss.Solution.SolveNoControl()
        return False
    return True


def _describe_for_balanced(dss: Dss) -> dict[str, Any]:
    """Describe the circuit as the file's own models solve it, and add its voltages with no load."""
    circuit = _circuit(dss)
    # A second solution, with the same taps and no load, shows which nodes are phases, and at which angles.
    dss.Text.Command("set controlmode=off")
    elements.disable(dss, DEVICES)
    for _ in each_of(dss, "capacitor"):
        if len(set(elements.buses(dss))) == 1:
            dss.CktElement.Enabled(False)
    dss.Solution.Solve()
    return circuit | {"no_load_volts": _volts(dss)}


def _describe_by_phase(dss: Dss, commands: list[str], repairs: Sequence[Repair]) -> dict[str, Any]:
    """Describe the circuit solved at constant power, as feedermarket models it.

    `own_volts` are the voltages with the file's own models of its devices, for comparison.
    """
    own_volts = _volts(dss)
    unfollowed = [dss.CktElement.Name() for kind in DEVICE_CONTROLS for _ in each_of(dss, kind, enabled=True)]
    if unfollowed:  # these controls have changed their devices, so start again without them
        dss = _run_commands(commands, DEVICE_CONTROLS)
        _solve(dss)
    repaired = _repair(dss, repairs)
    holding = _make_power_constant(dss)
    _solve(dss)
    if not (is_constant_power := bool(dss.Solution.Converged())):
        dss = _run_commands(commands, DEVICE_CONTROLS)
        _repair(dss, repairs)
        _solve(dss)
    tolerance = dss.Solution.Convergence()
    dss.Solution.Convergence(1e-10)  # round-off may prevent this, so convergence is not checked
    _solve(dss)
    dss.Solution.Convergence(tolerance)

    circuit = _circuit(dss)
    circuit |= {"own_volts": own_volts, "is_constant_power": is_constant_power}
    circuit |= {"unfollowed": unfollowed, "holding_voltage": holding, **repaired}
    inverters.add_inverters(dss, circuit["elements"])
    circuit["shapes"] = shapes.load_shapes(dss, circuit["elements"])
    elements.add_switched_on(dss, circuit["elements"], circuit["controls"])
    circuit["outputs"] = shapes.simulate_outputs(dss, circuit["elements"], circuit["shapes"])
    return circuit


def _repair(dss: Dss, repairs: Sequence[Repair]) -> dict[str, list[str]]:
    """Apply the repairs, and return the names of the devices that were `reconnected` and `rerated`."""
    wanted = {(kind, place): (in_delta, kv) for kind, place, in_delta, kv in repairs}
    reconnected, rerated = [], []
    for kind in DEVICES if wanted else ():
        for place in each_of(dss, kind):
            in_delta, kv = wanted.get((kind, place), (False, None))
            if in_delta:
                reconnected.append(dss.CktElement.Name())
                elements.edit(dss, "conn=delta" if dss.CktElement.NumPhases() > 2 else "phases=1 conn=delta")
            if kv:
                rerated.append(f"{dss.CktElement.Name()} ({elements.number(dss, 'kv'):g} kV at {kv:.3g})")
                elements.edit(dss, f"kv={kv}")
    if reconnected:
        dss.Text.Command("reprocessbuses")
    return {"reconnected": reconnected, "rerated": rerated}


def _make_power_constant(dss: Dss) -> list[str]:
    """Set every device to constant power, and return the names of the generators that controlled their voltage.

    Those generators keep their solved reactive power.
    """
    holding = []
    for _ in each_of(dss, "generator", enabled=True):
        if elements.number(dss, "model") == 3:
            holding.append(dss.CktElement.Name())
            factor = dss.Solution.GenMult() if elements.word(dss, "status") == "variable" else 1.0
            elements.edit(dss, f"kvar={-sum(dss.CktElement.Powers()[1::2]) / (factor or 1.0)}")
    dss.Text.Command("set loadmodel=powerflow")
    dss.Text.Command(f"batchedit load..* {_CONSTANT_POWER} vlowpu=0.25")
    dss.Text.Command(f"batchedit generator..* {_CONSTANT_POWER}")
    for kind in shapes.INVERTERS:
        dss.Text.Command(f"batchedit {kind}..* {_CONSTANT_POWER} limitcurrent=no balanced=no")
    return holding


def _circuit(dss: Dss) -> dict[str, Any]:
    return {
        "buses": dict(_bus(dss, at) for at in range(dss.Circuit.NumBuses())),
        "elements": elements.power_elements(dss),
        "controls": elements.controls(dss),
        "volts": _volts(dss),
        "load_mult": dss.Solution.LoadMult(),
        "gen_mult": dss.Solution.GenMult(),
        "hertz": dss.Solution.Frequency(),
        "voltage_bases_kv": list(dss.Settings.VoltageBases()),
        "are_controls_on": int(dss.Solution.ControlMode()) >= 0,
        "is_positive_sequence": int(dss.Settings.CktModel()) == 1,
    }


def _volts(dss: Dss) -> dict[str, list[float]]:
    parts = dss.Circuit.AllBusVolts()
    return {node: list(parts[2 * at : 2 * at + 2]) for at, node in enumerate(dss.Circuit.AllNodeNames())}


def _bus(dss: Dss, at: int) -> tuple[str, dict[str, Any]]:
    dss.Circuit.SetActiveBusi(at)
    position = [dss.Bus.X(), dss.Bus.Y()] if dss.Bus.Coorddefined() else None
    return dss.Bus.Name(), {"base_kv": dss.Bus.kVBase(), "position": position}
