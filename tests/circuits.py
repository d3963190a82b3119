"""Made-up feeders in OpenDSS, and the settings of short runs on them."""

import numpy as np

from tests.stack import MEMORY

_FOUR_WIRES = """\
New LineCode.four nphases=4 units=km normamps=70 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.58|0.05 0.58|0.05 0.05 0.58|0.05 0.05 0.05 0.7] xmatrix=[0.8|0.62 0.8|0.57 0.62 0.8|0.55 0.57 0.62 0.8]
"""

# Four wires with an earthed neutral. The roofs on phase a export, and the street has a shop and a school with solar.
STREET = f"""\
Clear
Set DefaultBaseFrequency=50
New Circuit.street bus1=zone basekv=11 pu=1.015 MVAsc3=40 MVAsc1=30
New Transformer.kiosk buses=[zone kiosk.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[63 63] xhl=4 %loadloss=1.2
New Reactor.rod phases=1 bus1=kiosk.4 bus2=kiosk.0 r=1 x=0
New Reactor.far_rod phases=1 bus1=top.4 bus2=top.0 r=10 x=0
{_FOUR_WIRES}\
New Line.low bus1=kiosk.1.2.3.4 bus2=mid.1.2.3.4 linecode=four length=0.15 units=km
New Line.high bus1=mid.1.2.3.4 bus2=top.1.2.3.4 linecode=four length=0.2 units=km
New Line.side bus1=kiosk.1.2.3.4 bus2=side.1.2.3.4 linecode=four length=0.05 units=km
New LoadShape.trade npts=6 interval=4 mult=[0.2 0.3 0.7 1 0.8 0.3]
New LoadShape.sun npts=6 interval=4 mult=[0 0 0.6 1 0.2 0]
New Load.one bus1=mid.1.4 phases=1 kv=0.23 kw=2
New Load.two bus1=top.1.4 phases=1 kv=0.23 kw=2
New Load.three bus1=top.2.4 phases=1 kv=0.23 kw=2
New Load.four bus1=top.3.4 phases=1 kv=0.23 kw=2
New Load.five bus1=side.1.2.3.4 phases=3 kv=0.4 kw=3
New Load.shop bus1=mid.2.3 phases=1 conn=delta kv=0.4 kw=4 pf=0.9 daily=trade
New Load.school bus1=mid.1.2.3.4 phases=3 kv=0.4 kw=3 pf=0.95 model=2
New PVSystem.school bus1=mid.1.2.3.4 phases=3 kv=0.4 pmpp=6 kva=6 daily=sun
Set VoltageBases=[11 0.4]
CalcVoltageBases
Solve
"""
STREET_FLEET = """\
aggregator,connection,solar_kwp,ev_kwh,battery_kwh
a1,one,8,0,5
a2,two,10,0,5
a3,three,0,0,10
a4,four,3,0,0
a5,five,12,0,5
"""

# Medium voltage, with a regulator on each phase, a switched capacitor, a loop, a delta load and a centre tap.
COUNTRY = """\
Clear
Set DefaultBaseFrequency=60
New Circuit.country bus1=grid basekv=12.47 pu=1 MVAsc3=60 MVAsc1=50
New LineCode.wire nphases=3 r1=0.9 x1=0.5 r0=1.4 x0=1.6 c1=9 c0=5 units=km normamps=140
New Line.out bus1=grid bus2=hill linecode=wire length=5 units=km
New Transformer.ra phases=1 buses=[hill.1 boosted.1] kvs=[7.2 7.2] kvas=[900 900] xhl=0.1 %loadloss=0.01
New Transformer.rb phases=1 buses=[hill.2 boosted.2] kvs=[7.2 7.2] kvas=[900 900] xhl=0.1 %loadloss=0.01
New Transformer.rc phases=1 buses=[hill.3 boosted.3] kvs=[7.2 7.2] kvas=[900 900] xhl=0.1 %loadloss=0.01
New RegControl.ra transformer=ra winding=2 vreg=123 band=1.5 ptratio=60
New RegControl.rb transformer=rb winding=2 vreg=123 band=1.5 ptratio=60
New RegControl.rc transformer=rc winding=2 vreg=123 band=1.5 ptratio=60
New Line.north bus1=boosted bus2=mill linecode=wire length=3 units=km
New Line.south bus1=boosted bus2=farm linecode=wire length=2 units=km
New Line.tie bus1=farm bus2=mill linecode=wire length=2 units=km
New Capacitor.mill bus1=mill kv=12.47 kvar=300
New CapControl.mill capacitor=mill element=line.out terminal=1 type=kvar on=400 off=-100
New Transformer.pole phases=1 windings=3 buses=[farm.2 yard.1.0 yard.0.2] kvs=[7.2 0.12 0.12] kvas=[15 15 15]
~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.3
New Line.drop phases=2 bus1=yard.1.2 bus2=house.1.2 rmatrix=[1.3|0.4 1.3] xmatrix=[0.4|0.3 0.4] cmatrix=[0|0 0]
~ length=0.03 units=km normamps=150
New Transformer.shed buses=[farm shed] conns=[wye delta] kvs=[12.47 0.48] kvas=[45 45] xhl=3 %loadloss=1.5
New LoadShape.shift npts=24 interval=1
~ mult=[0.1 0.1 0.1 0.1 0.1 0.1 0.3 0.6 1 1 1 0.1 0.55 1 0.1 0.7 0.4 0.2 0.1 0.1 0.1 0.1 0.1 0.1]
New Load.mill bus1=mill conn=delta kv=12.47 kw=1300 pf=0.85 daily=shift
New Load.dairy bus1=farm.1 phases=1 kv=7.2 kw=120 pf=0.95
New Load.house bus1=house.1.2 phases=1 conn=delta kv=0.24 kw=3
New Load.cottage bus1=house.1.2 phases=2 kv=0.208 kw=2
New Load.lamp bus1=yard.1 phases=1 kv=0.12 kw=0.5
New Load.pump bus1=shed conn=delta kv=0.48 kw=10 pf=0.9
New Generator.wind bus1=farm kv=12.47 kw=60 pf=1
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
Solve
"""
COUNTRY_FLEET = """\
aggregator,connection,homes,solar_kwp,ev_kwh,battery_kwh
house,house,1,14,0,5
cottage,cottage,1,10,0,5
pump,pump,4,20,0,20
dairy,dairy,30,120,0,100
"""

# Equal phases, three-phase customers and a stiff source, so that a balanced equivalent is exact.
BALANCED = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.even bus1=sub basekv=0.4 pu=1.02 r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7
New LineCode.cable nphases=3 r1=0.64 x1=0.3 r0=2 x0=0.9 c1=0 c0=0 units=km
New Line.first bus1=sub bus2=near linecode=cable length=0.2 units=km
New Line.second bus1=near bus2=far linecode=cable length=0.3 units=km
New Line.third bus1=near bus2=side linecode=cable length=0.1 units=km
New Load.near bus1=near kv=0.4 kw=4
New Load.far bus1=far kv=0.4 kw=4
New Load.side bus1=side kv=0.4 kw=4
Set VoltageBases=[0.4]
CalcVoltageBases
Solve
"""
BALANCED_FLEET = """\
node,homes,solar_kwp,ev_kwh,battery_kwh
near,2,10,0,10
far,3,30,0,20
side,2,12,0,10
"""

NOON = MEMORY | {
    "upstream.connected": True,
    "upstream.export_c_per_kwh": 15,
    "upstream.import_c_per_kwh": 25,
    "time.start": "2012-12-06T11:00:00",
    "time.step_minutes": 60,
    "time.steps": 3,
    "time.horizon": 3,
}


def settings_in(folder, script, fleet):
    """Writes the two files, and gives the settings of three hours from 11:00 in which exports pay."""
    folder.mkdir(exist_ok=True)
    (folder / "feeder.dss").write_text(script)
    (folder / "fleet.csv").write_text(fleet)
    return NOON | {"feeder.file": folder / "feeder.dss", "fleet.file": folder / "fleet.csv"}


def random_feeder(seed):
    """The script and the fleet of a low-voltage feeder, which may have a neutral, a loop, a regulator and solar."""
    random = np.random.default_rng(seed)
    has_neutral, has_loop, has_regulator = random.random(3) < 0.5
    wires, neutral, code = (".1.2.3.4", ".4", "four") if has_neutral else (".1.2.3", ".0", "three")
    kva, buses = random.choice([25, 50, 200]), int(random.integers(3, 7))
    script = [
        "Clear\nSet DefaultBaseFrequency=50",
        f"New Circuit.random bus1=zone basekv=11 pu={random.uniform(0.99, 1.04):.3f} MVAsc3=20 MVAsc1=20",
        f"New Transformer.t buses=[zone b0{wires}] conns=[delta wye] kvs=[11 0.4] kvas=[{kva} {kva}] xhl=4 %loadloss=1",
        _FOUR_WIRES + "New LineCode.three nphases=3 r1=0.5 x1=0.2 r0=1.7 x0=0.8 c1=0 c0=0 units=km",
    ]
    if has_neutral:
        script.append(f"New Reactor.rod phases=1 bus1=b0.4 bus2=b0.0 r={random.uniform(0.5, 10):.2f} x=0")
    if has_regulator:
        script.append(f"New RegControl.t transformer=t winding=2 vreg={random.uniform(115, 119):.1f} band=2 ptratio=2")
    ends = [(random.integers(far), far) for far in range(1, buses)] + [(0, buses - 1)] * int(has_loop)
    for at, (near, far) in enumerate(ends):
        script.append(
            f"New Line.l{at} bus1=b{near}{wires} bus2=b{far}{wires} linecode={code} units=km "
            f"length={random.uniform(0.03, 0.25):.3f} normamps={random.choice([25, 60, 200])}"
        )
    fleet = ["connection,solar_kwp,ev_kwh,battery_kwh"]
    for at in range(random.integers(4, 10)):
        bus, (one, other, _) = f"bus1=b{random.integers(1, buses)}", random.permutation([1, 2, 3])
        wirings = [
            f"{bus}.{one}{neutral} phases=1 kv=0.23",
            f"{bus}.{one}.{other} phases=1 conn=delta kv=0.4",
            f"{bus}.1.2.3{neutral} phases=3 kv=0.4",
            f"{bus}.1.2.3 phases=3 conn=delta kv=0.4",
        ]
        wiring = random.choice(wirings, p=[0.7, 0.1, 0.1, 0.1])
        script.append(f"New Load.c{at} {wiring} kw={random.uniform(0.5, 4):.2f} pf=0.95")
        if at < 2 or random.random() < 0.6:
            fleet.append(f"c{at},{random.choice([0, 6, 12])},0,{random.choice([0, 5, 13])}")
        elif random.random() < 0.5:
            script.append(f"New PVSystem.c{at} {wiring} pmpp={random.uniform(3, 14):.1f} kva=14")
    script.append("Set VoltageBases=[11 0.4]\nCalcVoltageBases\nSolve\n")
    return "\n".join(script), "\n".join(fleet) + "\n"
