import numpy as np

from feedermarket_core.network.phased.street import StreetSeries
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario


def build(**settings):
    """One day. A double underscore in a name stands for the dot of a scenario key."""
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    small = {} if {"feeder.file", "fleet.file"} & settings.keys() else {"fleet.aggregators": 10}
    return build_scenario(load_scenario(None, small | {"time.shrinking": True} | settings))


# Houses on each phase at `near`, and a workshop of three phases and a fourth house at `far`.
STREET = """
New Circuit.street bus1=sub basekv=0.4 pu=1.0 mvasc3=200 mvasc1=200
New Linecode.cable nphases=3 r1=0.2 x1=0.08 r0=0.8 x0=0.3 c1=0 c0=0 units=km normamps=250
New Line.first bus1=sub bus2=near linecode=cable length=0.1 units=km
New Line.second bus1=near bus2=far linecode=cable length=0.1 units=km
New Load.HouseA bus1=near.1 phases=1 kv=0.23094 kw=2 kvar=1
New Load.HouseB bus1=near.2 phases=1 kv=0.23094 kw=-5 kvar=0
New Load.HouseC bus1=near.3 phases=1 kv=0.23094 kw=0 kvar=0
New Load.Workshop bus1=far phases=3 kv=0.4 kw=42 kvar=10
New Load.HouseD bus1=far.2 phases=1 kv=0.23094 kw=22 kvar=0
"""


def build_script(write, *lines, base=STREET, bases="0.4", **settings):
    """One day on an OpenDSS script, which is `base` and then `lines`."""
    script = write("feeder.dss", "Clear", base, *lines, f"Set Voltagebases=[{bases}]", "Calcvoltagebases")
    return build(feeder__file=script, **settings)


def street_kva(built):
    """What each customer injects outside the market, by its name, in every step that a window reaches."""
    circuit = built.setup.feeder.circuit
    kva = StreetSeries(circuit).kva(np.arange(built.scenario.time.data_steps))
    return dict(zip((customer.name for customer in circuit.customers), kva, strict=True))


def customers_of(built):
    return {customer.name: customer for customer in built.setup.feeder.circuit.customers}
