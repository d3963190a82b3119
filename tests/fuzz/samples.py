"""The valid inputs that mutation starts from. All are made up. Each is a dictionary of files, by name."""

import gzip
import io
import json
import re
from functools import cache

import pyarrow as pa
import pyarrow.parquet as parquet

from tests.core.readers import forms
from tests.core.readers.feeders.feeder_files import EXAMPLES, SMALL_CASE
from tests.fuzz.mutations import zipped

STORED = EXAMPLES.parents[1] / "tests" / "stored"
RUNS = ("run", "interrupted_night", "interrupted_participant")
_HALF_HOURS = [f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30)]


def _text(*lines):
    return "".join(f"{line}\n" for line in lines).encode()


def _example(name):
    return {name: (EXAMPLES / name).read_bytes()}


def _series(lines, *settings):
    """A file of time series, with the settings that describe it."""
    return {"series.csv": _text(*lines)} | ({"scenario.toml": _text(*settings)} if settings else {})


def _readings(count):
    return ",".join(str(at % 7 / 8) for at in range(count))


def _workbook():
    cells = '<c r="A{0}" t="s"><v>0</v></c><c r="B{0}" s="1"><v>45000.5</v></c><c r="C{0}"><v>1.5</v></c>'
    rows = "\n".join(f'<row r="{row}">{cells.format(row)}</row>' for row in (2, 3))
    header = "".join(f'<c r="{column}1" t="inlineStr"><is><t>{column}</t></is></c>' for column in "ABC")
    data = f'<sheetData><row r="1">{header}</row>\n{rows}</sheetData>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    relation = f'<Relationships><Relationship Id="rId1" Type="{kind}/{{}}" Target="{{}}"/></Relationships>'
    return zipped(
        {
            "_rels/.rels": relation.format("officeDocument", "xl/workbook.xml"),
            "xl/workbook.xml": f'<workbook xmlns:r="{kind}"><sheets><sheet name="A" r:id="rId1"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": relation.format("worksheet", "worksheets/sheet1.xml"),
            "xl/sharedStrings.xml": '<sst count="1" uniqueCount="1"><si><t>pole</t></si></sst>',
            "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="46"/><xf numFmtId="22"/></cellXfs></styleSheet>',
            "xl/worksheets/sheet1.xml": f'<worksheet><dimension ref="A1:C3"/>{data}</worksheet>',
        }
    )


@cache
def tables():
    columns = {"from": ["a", "b"], "r_ohm": [0.5, None], "at": pa.array([0, 1800], pa.timestamp("s", "UTC"))}
    parquet.write_table(pa.table(columns), buffer := io.BytesIO(), compression="none")
    return [
        _example("street.csv"),
        {"a.csv": _text("sep=;", "Lines of a street", "", "from;to;r_ohm", "a;b;0,5", "b;c;1.200,25", "c;d;n/a")},
        {"a.csv": _text('"from","to","r_ohm"', '"a, ""one""","b\nc",1e-3', '"b","c","1,200.5"')},
        {"a.txt": _text("from\tto\tr_ohm", "Süd\tb\t−1 200.5", "from\tto\tr_ohm", "b\tc\t7")},
        {"a.zip": zipped({"lines.csv": "from|to|r_ohm\na|b|1\n", "notes.txt": "Made up.\n"})},
        {"a.xlsx": _workbook()},
        {"a.parquet": buffer.getvalue()},
    ]


@cache
def times():
    def hourly(names, spelling, *settings):
        rows = [f"{spelling.format(hour, hour + 1)},{hour % 3 / 2}" for hour in range(1, 9)]
        return _series([f"{names},load_kwh", *rows], "[meters]", 'stamp = "start"', *settings)

    return [
        hourly("start", "2024-04-07T{:02}:00:00.000+10:00"),
        hourly("start (Europe/Berlin)", "27.10.2024 {}.00"),
        hourly("start", '"Saturday, July 14th, 2012 {}:00 pm AEST"'),
        hourly("start", "20120714{:02}00"),
        hourly("start", "45000.{}25", "interval_minutes = 60"),
        hourly("start", "17{}0000000", "interval_minutes = 60"),
        hourly("date,time,tz", "14-Jul-12,{}:00,+10:00"),
        hourly("period", "14/07/2012 {:02}:00 - 14/07/2012 {:02}:00"),
        hourly("from,to", "2012-07-14 {:02}:00,2012-07-14 {:02}:00"),
        hourly("year,month,day,hour,minute", "2012,7,14,{},0"),
        hourly("start", "2024 197 {:02}h00 +1000", 'time_format = "%Y %j %Hh%M %z"'),
        hourly("time", "{:02}:00", "start = 2024-01-01T01:00:00", 'timezone = "UTC+10"'),
    ]


def _forms(write, seeds):
    return [{"series.csv": write(seed).text.encode()} for seed in seeds]


@cache
def meters():
    days = [f"{home},{kind},{day}-Jul-12,{_readings(48)}" for home in "12" for day in "12" for kind in ("GC", "GG")]
    dates = [f"{time},0.5,0.25" for time in ("0:00", *_HALF_HOURS[:-1])]
    labelled = [f"2024-01-14 {hour}:00,{kind},{hour**2}" for hour in range(10, 20) for kind in ("Power", "Gas")]
    return [
        _example("meters.csv"),
        _series([",".join(["Customer", "Consumption Category", "date", *_HALF_HOURS]), *days]),
        _series(["Load (kWh)", "Start,2024-01-14,2024-01-15", *dates], "[meters]", 'unit = "kWh"', 'sign = "import"'),
        _series(
            ["Start,Type,P1", *labelled],
            *("[meters]", "header_row = 1", 'where = { Type = "Power" }', 'gaps = "interpolate"', 'duplicates = "sum"'),
            'columns = { "P*" = { role = "load", unit = "kWh", cumulative = true } }',
        ),
        *_forms(forms.meter_file, (3, 5, 12, 13, 14, 19, 60)),
    ]


@cache
def prices():
    daily = _series(["start,import c/kWh,export c/kWh", "0:00,20,5", "7:00,30,5", "15:00,50,10"])
    return [_example("prices.csv"), daily, *_forms(forms.price_file, (3, 6, 15, 19, 26, 33))]


@cache
def nem12():
    def channel(suffix, unit, minutes, serial="M1"):
        return f"200,N1,E1B1,1,{suffix},N1,{serial},{unit},{minutes},"

    def day(date, count, quality="A", updated="20230801000000"):
        return f"300,{date},{_readings(count)},{quality},,,{updated},"

    header = "100,NEM12,202301010000,FROM,TO"
    mixed = [channel("E1", "kWh", 30), day(20231001, 48, "V"), "400,1,20,A,,", "400,21,48,N,,", "500,O,1,20231001,"]
    mixed += [channel("B1", "Wh", 5), day(20231001, 288), channel("Q1", "kVArh", 60), day(20231001, 24)]
    revised = [channel("E1", "kW", 60), day(20230401, 24), day(20230402, 24), channel("E1", "kW", 60, "M2")]
    revised += [day(20230402, 24, "S14", "20230901000000"), channel("E2", "kWh", 60), day(20230404, 24)]
    return [
        _example("meters_nem12.csv"),
        _series([header, *mixed, "900"]),
        _series([header, *revised, "900"], "[meters]", 'gaps = "previous_day"', 'timezone = "Australia/Sydney"'),
        _series([line.replace(",", ";").replace(".", ",") for line in revised]),
    ]


@cache
def matlab():
    first_version = _text(
        "function [baseMVA, bus, gen, branch] = old",
        *("%{", "A block comment.", "%}", "baseMVA = 1d1; n = 1:2:5; k = (1:3)';"),
        "bus = [k, [3; 1; 1], [0; .1; .2], 0 * [k k k k k k], 11 + 0 * k];",
        "gen = [1, 0, 0, 9, -9, 1, 10, 1];",
        "branch = [1 2 .01 .02 0 0 0 0 0 0 1; 2 3 .01 .02 0 0 0 0 1.02 30 1];",
        "branch(1:end, 3) = sqrt(branch(:, 4) .^ 2) ./ -(-2);",
        "names = {'a', {\"b\"}};",
    )
    return [_example("village.m"), {"a.m": SMALL_CASE.encode()}, {"a.m": first_version}]


@cache
def opendss():
    master = _text(
        *("Clear", 'var @kind=Line @kv=0.4 @both=[11 @kv] @file="parts.dss"', "New Circuit.c bus1=grid basekv=11"),
        *("/* Redirect master.dss", "*/", "Redirect @file", "Compile (LOADS)", "cd .", "BusCoords day.csv"),
        *("New @kind.a bus1=grid bus2=far.1 length=0 // no length", "Line.a.length=(@kv 2 *)", "r1=2"),
        *("Set voltagebases=@both mode=daily datapath=.", "Show voltages", "Solve number=24"),
    )
    parts = _text("New Transformer.t kvs=@both", "~ wdg=1 bus='grid'", "Redirect loads.dss", "!Redirect parts.dss")
    loads = _text(
        *("New LoadShape.s npts=2 mult=(file=day.csv, col=2) action=dblsave", "more sngfile=day.csv"),
        *("New Generator.g bus1=far kw=1 usermodel=a.dll debugtrace=yes", "BatchEdit Load..* kw={2}"),
        "!Compile master.dss",
    )
    files = {"master.dss": master, "parts.dss": parts, "loads.dss": loads, "day.csv": _text("1,2", "3,4")}
    doubling = _text("New Circuit.c", "var @a=(1 2) @a=(@a @a)", "Redirect parts.dss", "Redirect parts.dss")
    return [_example("village.dss"), files, files | {"master.dss": doubling}]


@cache
def messages():
    """One message of each kind in each stored run, in a file with that run's name, and the kinds that those lack."""
    found = {}
    for run in RUNS:
        for path in sorted((STORED / run / "log").iterdir()):
            for line in gzip.decompress(path.read_bytes()).splitlines()[:-1]:
                payload = line.partition(b'"message":')[2][:-1]
                found[run, json.loads(payload)["kind"]] = payload
    series, pair = [[1, 2, 3, 4]], [[1, 2, 3, 4]] * 2
    others = {
        "signal": {"call": 1, "aggregators": [0], "c_per_kwh": series, "c_per_kvarh": series, "slope": pair},
        "answer": {"call": 1, "aggregators": [0], "p_kw": series, "q_kvar": series},
        "sweep": {"call": 1, "phase": "offer", "values": pair},
        "node_result": {"aggregators": [0], "limits": ["a"], "limit_c": series}
        | dict.fromkeys(("signals", "plans", "slope", "prices", "upstream", "residuals"), pair),
        "discarded": {"cause": "late", "subject": "offer", "size": 9, "detail": "late"},
        "control": {"sender": "dashboard", "pause_before": 1, "pace_s": 0.5},
        "end": {"error": "stopped"},
    }
    for kind, fields in others.items():
        found["run", kind] = json.dumps({"kind": kind, "sender": "a001", "step": 0} | fields).encode()
    return [{f"{run}.json": payload} for (run, _), payload in found.items()]


@cache
def scenarios():
    whole = re.sub(rb"(?m)^#.*\n", b"", (STORED / "run" / "scenario.toml").read_bytes())
    street = _text('preset = "australia"', "[time]", "start = 2012-12-06T06:00:00", 'timezone = "Australia/Perth"')
    return [{"scenario.toml": whole}, {"scenario.toml": street}]


@cache
def cases():
    whole = (STORED / "case.json").read_bytes()
    return [{"case.json": whole}, {"case.json": json.dumps(json.loads(whole), separators=(",", ":")).encode()}]


@cache
def fleets():
    pooled = _text("id;bus;homes;battery_kwh;efficiency;notes", "a;pole2;3;13,5;0,9;new", "b;POLE4;1;;;")
    return [_example("fleet.csv"), {"fleet.csv": pooled}]


@cache
def line_tables():
    header = "from,to,r_ohm,x_ohm,r0_ohm,x0_ohm,load_kw,phase,base_kv"
    return [_example("street.csv"), {"a.csv": _text(header, "s,a,0.2,0.1,0.8,0.3,10,b,0.4", "a,b,0.1,0,,,4,ab,0.4")}]


@cache
def pandapower():
    return [_example("village.json")]
