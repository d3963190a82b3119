"""A made-up lane in OpenDSS, for tests of what a run with phases records and shows.

Homes are at `oak`, `elm` and `ash`. The barn's solar is outside the market, and breaks the band by itself at first.
"""

from tests.stack import MEMORY

SCRIPT = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.lane bus1=zone basekv=11 pu=1 MVAsc3=50 MVAsc1=50
New Transformer.pole xhl=4 %loadloss=1 buses=[zone pole] conns=[delta wye] kvs=[11 0.4] kvas=[100 100]
New RegControl.pole transformer=pole winding=2 vreg=118 band=1 ptratio=2
New LineCode.lane nphases=3 r1=0.6 x1=0.25 r0=1.8 x0=0.9 c1=0 c0=0 units=km normamps=60
New Line.first bus1=pole bus2=mid linecode=lane length=0.2 units=km
New Line.second bus1=mid bus2=end linecode=lane length=0.25 units=km
New Line.spur phases=1 bus1=mid.2 bus2=shed.2 r1=1 x1=0.2 r0=1 x0=0.2 c1=0 c0=0 length=0.1 units=km
New Capacitor.mid bus1=mid kv=0.4 kvar=3
New CapControl.mid capacitor=mid element=line.first terminal=2 type=voltage ptratio=1 on=233 off=238
New Load.oak bus1=mid.1 phases=1 kv=0.23 kw=2
New Load.elm bus1=end.1 phases=1 kv=0.23 kw=2
New Load.ash bus1=end.2 phases=1 kv=0.23 kw=2
New Load.yew bus1=end.3 phases=1 kv=0.23 kw=2 pf=0.9
New Load.barn bus1=shed.2 phases=1 kv=0.23 kw=1
New Load.mill bus1=mid phases=3 kv=0.4 kw=6 kvar=2
New PVSystem.roof bus1=shed.2 phases=1 kv=0.23 pmpp=18 kva=18
Set VoltageBases=[11 0.4]
CalcVoltageBases
Solve
"""
FLEET = """\
aggregator,connection,solar_kwp,ev_kwh,battery_kwh
o,oak,8,0,5
e1,elm,10,0,0
e2,elm,6,0,5
a,ash,0,0,5
"""
BAND_VOLTS = 216, 244
STEPS = 4


def settings_in(folder):
    (folder / "lane.dss").write_text(SCRIPT)
    (folder / "fleet.csv").write_text(FLEET)
    return MEMORY | {
        "feeder.file": folder / "lane.dss",
        "feeder.v_min_volts": BAND_VOLTS[0],
        "feeder.v_max_volts": BAND_VOLTS[1],
        "fleet.file": folder / "fleet.csv",
        "upstream.connected": True,
        "upstream.export_c_per_kwh": 8,
        "time.start": "2012-12-06T14:00:00",
        "time.step_minutes": 60,
        "time.steps": STEPS,
        "time.horizon": 2,
    }
