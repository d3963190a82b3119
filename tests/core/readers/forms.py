"""Known series, written in random combinations of the forms that meter and price files have."""

import random
import re
import tomllib
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

# The second day of each is a usual one, or has a clock change.
FIRST_DAYS = {
    "Australia/Sydney": ["2024-01-14", "2024-04-06", "2024-10-05"],
    "Europe/Berlin": ["2024-06-03", "2024-03-30", "2024-10-26"],
    "America/Los_Angeles": ["2024-07-20", "2024-03-09", "2024-11-02"],
}
SPELLINGS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d.%m.%Y %H:%M",
    "%d-%b-%y %H:%M",
]
WORDS = {
    "load": ["Load", "Demand", "Energy Consumed"],
    "solar": ["Solar", "PV", "Energy Produced"],
    "import": ["Import", "Grid Consumption", "Offtake", "From grid"],
    "export": ["Export", "Feed-in", "Returned", "To grid"],
    "net": ["Net import"],
}
UNKNOWN_WORDS = {"load": "Kuorma", "solar": "Aurinko", "import": "Osto", "export": "Myynti", "net": "Netto"}


@dataclass
class Written:
    text: str
    zone: str  # of the homes or the market
    start: datetime
    minutes: int
    values: np.ndarray  # [series, intervals]: each home's net import in kWh, or the import and export price in c/kWh
    answers: dict  # what someone who knows the file would say
    form: dict = field(default_factory=dict)


def answered(message, answers):
    """The settings that a refusal offers, with each question mark answered. Optional lines are used if they apply."""
    lines = [line.strip() for line in message.splitlines() if line.startswith("    ")]
    assert lines, f"no settings are offered in: {message}"
    wanted = {
        *answers.get("optional", ()),
        *(f'"{name}"' for name, role in answers["columns"].items() if role != "ignore"),
    }
    lines = [line[2:] if line.startswith("# ") and line[2:].split(" = ")[0] in wanted else line for line in lines]
    (settings,) = tomllib.loads("\n".join(lines)).values()
    for key, value in settings.items():
        if isinstance(value, dict):
            for name in value:
                value[name] = answers[key].get(name, "ignore") if "?" in str(value[name]) else value[name]
        elif value == "?":
            settings[key] = answers[key]
    return settings


class Writer:
    """The choices that meter and price files share."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.noise = np.random.default_rng(seed)
        self.form = {}
        self.zone = rng.choice(list(FIRST_DAYS))
        day = rng.choice(FIRST_DAYS[self.zone])
        self.has_clock_change = day != FIRST_DAYS[self.zone][0]
        self.minutes = self.choose("minutes", [15, 30, 60])
        self.start = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(self.zone))
        count = round((self.start + timedelta(days=3)).timestamp() - self.start.timestamp()) // (60 * self.minutes)
        self.edges = [self.start.astimezone(UTC) + timedelta(minutes=self.minutes * k) for k in range(count + 1)]
        self.hours = np.array([(t := self.local(edge)).hour + t.minute / 60 for edge in self.edges[:-1]])
        self.answers = {"columns": {}, "where": {}, "optional": [], "timezone": self.zone}
        self.answers |= {"start": self.start.isoformat(), "interval_minutes": self.minutes}

    def choose(self, name, choices):
        self.form[name] = self.rng.choice(choices)
        return self.form[name]

    def maybe(self, name, chance=0.25):
        self.form[name] = self.rng.random() < chance
        return self.form[name]

    def local(self, moment):
        return moment.astimezone(ZoneInfo(self.zone))

    def choose_times(self, are_instants, needs_times):
        """The names of the columns of times, and a function that gives their cells for an interval."""
        kinds = ["wall", "wall", "offset", "utc", "zone", "apart", "unix", "unusual"]
        kinds += [] if are_instants else ["range", "both ends", "numbered"]
        kinds += [] if are_instants or needs_times else ["none"]
        kind = self.choose("times", kinds)
        spelling = self.choose("spelling", SPELLINGS)
        at_end = not are_instants and kind not in ("range", "both ends") and self.maybe("at end", 0.4)
        name = ("End" if at_end else "Start") if not are_instants and self.maybe("stamp named", 0.6) else "Time"
        self.answers |= {"stamp": "end" if at_end else "start", "day_first": "%m/%d" not in spelling}
        self.answers["time_format"] = "%Y %j %Hh%M"

        def wall(moment):
            return self.local(moment).strftime(spelling)

        def number(moment):
            midnight = self.local(moment).replace(hour=0, minute=0, fold=0)
            return [
                f"{midnight:%Y-%m-%d}",
                str(1 + round(moment.timestamp() - midnight.timestamp()) // 60 // self.minutes),
            ]

        def at(cells):
            return lambda start, end: cells(end if at_end else start)

        return {
            "wall": ([name], at(lambda t: [wall(t)])),
            "offset": ([name], at(lambda t: [self.local(t).isoformat()])),
            "utc": ([f"{name} (UTC)"], at(lambda t: [t.strftime(spelling)])),
            "zone": ([f"{name} [{self.zone}]"], at(lambda t: [wall(t)])),
            "apart": (["Date", name], at(lambda t: re.split("[ T]", wall(t), maxsplit=1))),
            "unix": ([name], at(lambda t: [str(round(t.timestamp()))])),
            "unusual": ([name], at(lambda t: [f"{self.local(t):%Y %j %Hh%M}"])),
            "range": (["Period"], lambda start, end: [f"{wall(start)} - {wall(end)}"]),
            "both ends": (
                ["From", "To"],
                lambda start, end: [wall(start), wall(end - timedelta(minutes=self.minutes > 15))],
            ),
            "numbered": (["Date", "Period"], lambda start, end: number(start)),
            "none": ([], lambda start, end: []),
        }[kind]

    def spans(self, may_change):
        """Each row's first interval and the one after its last. The first day may have rows of an hour."""
        count, size = len(self.edges) - 1, 60 // self.minutes
        coarse = 24 * size if may_change and self.maybe("changes interval", 0.2) else 0
        return [(k, k + size) for k in range(0, coarse, size)] + [(k, k + 1) for k in range(coarse, count)]

    def saved(self, header, rows, units=None):
        """The text of a table as some program would save it."""
        delimiter = self.choose("delimiter", [",", ",", ";", "\t"])
        comma = delimiter != "," and self.maybe("decimal comma", 0.5)
        self.answers["decimal"] = "comma" if comma else "point"
        if self.form["times"] != "none" and self.maybe("newest first"):
            rows = rows[::-1]

        def line(cells):
            texts = [
                f"{cell:.8f}".replace(".", "," if comma else ".") if isinstance(cell, float) else cell for cell in cells
            ]
            return delimiter.join(texts)

        lines = [line(header), *([line(units)] if units else []), *map(line, rows)]
        if self.maybe("comment among the rows", 0.15):
            lines.insert(len(lines) // 2, "# the logger was restarted")
        above = {
            "nothing": [],
            "comments": ["# Made up, for a test", '# {"version": 2, "site": "here"}'],
            "account": [line(["Name", "A Customer"]), line(["Account", "000123"]), ""],
            "dates": [line(["Id", "First day", "Last day", "Kind"]), line(["77", "2024-01-01", "2024-12-31", "Curve"])],
        }[self.choose("above", ["nothing", "nothing", "comments", "account", "dates"])]
        below = {"nothing": [], "legend": ["", "Estimates are not marked."], "total": [line(["Total", "1234"])]}[
            self.choose("below", ["nothing", "nothing", "legend", "total"])
        ]
        return "\n".join([*above, *lines, *below]) + "\n"


def meter_file(seed):
    w = Writer(seed)
    homes = ["North", "South", "Tower"][: w.choose("homes", [1, 1, 2, 3])]
    shape = (len(homes), len(w.hours))
    load = w.noise.uniform(0.2, 1.5, shape) * w.minutes / 60
    solar = np.clip(np.cos((w.hours - 12.5) / 4), 0, None) * w.noise.uniform(2, 4, shape) * w.minutes / 60
    roles = w.choose("roles", [["load"], ["load", "solar"], ["import", "export"], ["net"]])
    load, solar = load.round(3), solar.round(3) * (roles != ["load"])
    kwh = {"load": load, "solar": solar, "net": load - solar}
    kwh |= {"import": np.maximum(load - solar, 0), "export": np.maximum(solar - load, 0)}

    unit = w.choose("unit", ["kWh", "Wh", "kW", "W"])
    are_totals = unit.endswith("h") and roles != ["net"] and w.maybe("totals")
    layout = w.choose("layout", ["wide", "long", "channels"])
    time_names, time_cells = w.choose_times(are_totals, needs_times=layout != "wide")
    is_plain = w.form["times"] in ("none", "numbered")
    spans = w.spans(may_change=not are_totals and not is_plain)
    unit_in = w.choose("unit in", ["name", "name", "nowhere", "column" if layout == "channels" else "row"])
    is_unknown = (len(homes) == 1 or layout != "wide") and layout != "channels" and w.maybe("unknown names", 0.15)
    words = {role: UNKNOWN_WORDS[role] if is_unknown else w.rng.choice(WORDS[role]) for role in roles}
    parts = "whole" if is_unknown or roles == ["net"] else w.choose("parts", ["whole", "whole", "phases", "registers"])
    w.answers |= {"unit": unit, "cumulative": are_totals, "sign": "import"}
    w.answers["columns"] = {f"{words[role]}{end}": role for role in roles for end in ("", f" ({unit})")}
    w.answers["optional"] = ["cumulative"] * are_totals + ["sign"] * (roles == ["net"])

    is_peak = (w.hours >= 7) & (w.hours < 14)
    shares = {
        "whole": {"": 1},
        "phases": {" L1": 0.5, " L2": 0.3, " L3": 0.2},
        "registers": {" Peak": is_peak, " Off-peak": ~is_peak},
    }[parts]
    dial = w.choose("dial", [0, 0, 43210]) if are_totals else 0
    factor = 1000 if unit[0] == "W" else 1

    def series(home, role, share):
        own = kwh[role][home] * share
        if are_totals:
            return factor * (dial + np.append(0, np.cumsum(own)))
        return [factor * own[a:b].sum() / (1 if unit.endswith("h") else (b - a) * w.minutes / 60) for a, b in spans]

    times = (
        [time_cells(edge, edge) for edge in w.edges]
        if are_totals
        else [time_cells(w.edges[a], w.edges[b]) for a, b in spans]
    )
    suffix = f" ({unit})" if unit_in == "name" else ""
    flows = {f"{words[role]}{mark}": (role, share) for role in roles for mark, share in shares.items()}
    data = {(at, name): series(at, *flow) for at in range(len(homes)) for name, flow in flows.items()}
    has_gas = w.maybe("gas")
    if layout == "wide":
        header = [f"{homes[at]} {name}{suffix}" if len(homes) > 1 else name + suffix for at, name in data]
        rows = [[*time, *(float(values[k]) for values in data.values())] for k, time in enumerate(times)]
    elif layout == "long":
        header = ["Meter", *(name + suffix for name in flows)]
        rows = [
            [*time, home, *(float(data[at, name][k]) for name in flows)]
            for at, home in enumerate(homes)
            for k, time in enumerate(times)
        ]
    else:
        header = [
            "Meter",
            w.choose("channel name", ["Type", "What"]),
            "Amount" + suffix,
            *["Unit"] * (unit_in == "column"),
        ]
        data |= {(0, "Gas"): np.full(len(times), 0.1)} if has_gas else {}
        rows = [
            [*time, homes[at], name, float(values[k]), *[unit] * (unit_in == "column")]
            for k, time in enumerate(times)
            for (at, name), values in data.items()
        ]
    if layout != "wide" and w.maybe("id in two cases"):
        rows[3][len(time_names)] = rows[3][len(time_names)].upper()
    if not is_plain and w.form["times"] not in ("range", "both ends") and w.maybe("stray blank row"):
        stray = w.edges[-9] + timedelta(minutes=7)
        rows.append(
            [
                *time_cells(stray, stray),
                *("Null" if isinstance(cell, float) else cell for cell in rows[-1][len(time_names) :]),
            ]
        )
    units = (
        [*[""] * len(time_names), *("" if name == "Meter" else unit for name in header)] if unit_in == "row" else None
    )
    if has_gas and layout != "channels":
        header, rows, units = [*header, "Gas (m3)"], [[*row, 0.25] for row in rows], units and [*units, "m3"]

    net = kwh["net"].copy()
    for a, b in spans:
        net[:, a:b] = net[:, a:b].mean(axis=1, keepdims=True)
    return Written(w.saved([*time_names, *header], rows, units), w.zone, w.start, w.minutes, net, w.answers, w.form)


def price_file(seed):
    w = Writer(seed)
    layout = w.choose("layout", ["one", "two", "two by row", "regions", "currencies"])
    time_names, time_cells = w.choose_times(False, needs_times=layout in ("two by row", "regions"))
    spans = w.spans(may_change=w.form["times"] not in ("none", "numbered"))
    sold = w.noise.uniform(-2, 20, len(spans)).round(2)
    bought = sold + 10 * layout.startswith("two")
    unit, factor = w.choose("unit", [("c/kWh", 1), ("$/kWh", 0.01), ("$/MWh", 10)])
    unit_in = w.choose("unit in", ["name", "name", "row", "nowhere"])
    suffix = f" [{unit.replace('$', 'EUR')}]" if unit_in == "name" else ""
    times = [time_cells(w.edges[a], w.edges[b]) for a, b in spans]
    columns, labels = {
        "one": ({"Price": bought}, {}),
        "two": ({"Import price": bought, "Export price": sold}, {}),
        "currencies": ({"Price DKK": bought * 7.45, "Price": bought}, {}),
        "two by row": ({}, {"Import": bought, "Export": sold}),
        "regions": ({}, {"N1": bought + 3, "S2": bought}),
    }[layout]
    header = [name + suffix for name in columns] or ["Area", "Price" + suffix]
    rows = [[*time, *(float(factor * values[k]) for values in columns.values())] for k, time in enumerate(times)]
    if labels:
        rows = [
            [*time, label, float(factor * values[k])]
            for k, time in enumerate(times)
            for label, values in labels.items()
        ]
    units = (
        [*[""] * len(time_names), *("" if name == "Area" else unit for name in header)] if unit_in == "row" else None
    )
    w.answers |= {"unit": unit, "columns": {"Price" + suffix: "price"}, "where": {"Area": "S2"}}
    values = np.repeat([bought, sold], [b - a for a, b in spans], axis=1)
    return Written(w.saved([*time_names, *header], rows, units), w.zone, w.start, w.minutes, values, w.answers, w.form)
