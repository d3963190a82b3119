"""What the name of a column or channel says about its values."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

from feedermarket_core.readers.series.settings import Role, Unit
from feedermarket_core.readers.table import name_key
from feedermarket_core.readers.table.table import MOST_COLUMNS

MARKET_TIME_NAME = "settlementdate"  # in Australia's market data: the end of the interval, in UTC+10
CURRENCY = r"[$€£¥]|aud|usd|nzd|cad|eur|euros?|gbp|chf|dkk|nok|sek|pln|czk|dollars?|kr"
CENTS = r"c|ct|p|cents?|pence|¢|[øö]re|rp"
PER_ENERGY = r"(?:/|(?<![A-Za-z])per|(?<![A-Z])Per|(?<![A-Za-z])PER)[ _]*(?i:[km]?wh|(?:kilo|mega)watt)"
_SCALED_UNIT = r"\bmWh?\b|(?i:(\b0[.,]0*1|\bx ?10+) ?\S{0,5}[km]?wh?\b)"  # which counts as no unit
_ANY_UNIT = (
    r"[km]?(w|va|var)[ ·-]?h?|(kilo|mega)?watts?([ -]hours?)?|v|volts|a|amps|hz|%|(°|deg ?)?c|m[3³]|pu|w/m[2²]"
    rf"|{CURRENCY}|({CURRENCY}|{CENTS}) ?(/|per) ?[km]wh"
)


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# In order of preference: a table may have both a site and the serial number of its meter.
_METER_WORDS = _words("nmi customer meter site household home house dwelling building consumer user client icp mpan")
METER_NAMES = (
    *(word + ending for word in _METER_WORDS for ending in ("", "id", "no", "number", "name")),
    *_words("lclid dataid id name mprn"),
)
CHANNEL_NAMES = _words(
    "consumptioncategory category channel nmisuffix suffix direction register registerid flow type variable"
)
UNIT_NAMES = _words("unit units uom unitofmeasure")
QUALITY_NAMES = _words("rowquality quality qualityflag qualitymethod flag status")

UNITS: dict[str, Unit] = {unit.lower(): unit for unit in get_args(Unit)}
_ROLES: dict[Role, tuple[str, ...]] = {  # the first that matches holds: "solar export" is export
    "export": _words("export exports exported feedin injection injected returned sold"),
    "import": _words("import imports imported offtake purchased bought"),
    "solar": _words("solar pv generation generated gen production produced yield gg"),
    "load": _words("load consumption consumed demand usage gc cl"),
}
_TIME = _words("date day time timestamp datetime stamp ts utc gmt aest epoch unix")
_START = _words("start starting begin beginning from")
_END = _words("end ending to until")
_START_ABROAD = _words("von beginn van fra debut début inicio")
_END_ABROAD = _words("bis ende tot til fin")
_OTHER_QUANTITIES = _words(
    "price cost temp temperature voltage volts amps frequency hz irradiance humidity soc reactive "
    "kvar kvarh varh kva kvah pf factor postcode capacity kwp latitude longitude "
    "index unnamed serial forecast co2 apparent mvar mvarh qload qgen"
)
# These count only in brackets, since m3 may as well be the third meter.
_OTHER_UNITS = r"(?i)[(\[](m[3³]|therms?|ccf|[mg]j|litres|liters|gallons|var?h?|mva)[)\]]"
# A part of the load, or a flow between the home's own devices. `ev_home` and `no_battery` name homes.
_INSIDE_THE_HOME = (
    r"(?i)(?<!no_)(?<!with_)(?<!without_)(?<![a-z])(self|selfconsumption|direct|directly|battery|storage|(dis)?charg(e|ing)"
    r"|ev|wallbox|charger|(heat_?|pool_?)?pump|pool|boiler|heater|heating|hot_water|air_?con\w*|hvac|light(s|ing)"
    r"|kitchen|dishwasher|fridge|freezer|oven|dryer|washer)(_?\d+)?$"
)
_OTHER_UNLESS_UNIT = _words("year month weekday hour minute duration length current")
# The parts of one meter's flow. An uncertain register, such as T1, may also be the name of a meter.
_MARK = "(?i)(?<![a-z0-9])(?:{})(?![a-z0-9])".format
PHASE = _MARK(r"l[ _]?[123]|(?:ph(?:ase)?|fase)[ _-]?(?:l?[123]|[abcrst])|[abc][ _-]phase")
REGISTER = _MARK(
    r"(?:super[ _-]?)?(?:off|on|mid)?[ _-]?peak|shoulder|(?:low|high|normal|day|night)[ _-](?:tariff|rate)"
    r"|(?:tariff|rate|register)[ _]?\d\d?"
)
UNCERTAIN_REGISTER = _MARK(r"[tr][1-4]|day|night|low|high|normal|ht|nt|hp|hc|[12]\.8\.[1-4]")
_CUMULATIVE = _words("cumulative accumulated register counter")
_FILLERS = _words(
    "net supply general energy power active real gross grid value reading plus interval period local mean avg"
)
_ALL = {*UNITS, *sum(_ROLES.values(), ()), *_TIME, *_START, *_END, *_FILLERS, *_CUMULATIVE, "total", "controlled"}
_LATER_WORDS = set(  # that the first release gave no meaning
    _words("injected returned sold offtake purchased bought produced yield gas water heat qload qgen apparent co2")
)
# Short words would be found by chance inside the names of meters.
_JOINABLE = "|".join(sorted({word for word in _ALL if len(word) > 2} | {"kw", "pv"}, key=lambda w: (-len(w), w)))


@dataclass(frozen=True)
class Meaning:
    """What a column or channel holds, as far as its name says. None is unknown."""

    role: Role | None = None
    sign: Literal["import", "export"] | None = None  # the flow that is positive, for a net reading
    unit: Unit | None = None
    rest: str = ""  # the words that are left, which may name a meter
    other: bool = False  # not active power or energy
    total: bool = False
    cumulative: bool = False
    is_doubtful: bool = False  # it has a role, but may be a price, or the flow of one device and not of a home


@lru_cache(maxsize=16)
def _split(name: str) -> list[tuple[str, list[str]]]:
    """Each piece of a name as written, with its words: the piece `netLoad` has two."""
    name = re.sub(r"(?i)(?<![a-z])(kilo|mega|k)?[ _-]?watts?", lambda m: f" {(m[1] or '')[:1]}w", name[:200])
    name = re.sub(r"(?i)(?<![a-z])([km])[ _]([wv])[ _]?(h|ar?h?)?(?![a-z])", r"\1\2\3", name)
    name = re.sub(r"(?i)(?<![a-z])([km]?w)[ _.·*-]?h(?:r|ours?)?(?![a-z])", r"\1h", name)
    name = re.sub(r"(?i)(?<![a-z])([km]?w)h/h(?![a-z])", r"\1", name)
    name = re.sub(_SCALED_UNIT, " ", name)
    name = re.sub(r"(?i)feed[ _-]in", "feedin", name)
    pieces = []
    for piece in re.findall(r"[^\W_]+", name):
        numbered = re.fullmatch(rf"(?i)({_JOINABLE})(\d+)", piece)
        for part in numbered.groups() if numbered else [piece]:
            words = re.findall(_JOINABLE, part.lower())
            pieces.append((part, words if "".join(words) == part.lower() else [part.lower()]))
    return pieces


def words_of(name: str) -> list[str]:
    """A name's words in lower case, with units in their standard spelling."""
    return [word for _, words in _split(name) for word in words]


@lru_cache(maxsize=MOST_COLUMNS + 1024)
def meaning(name: str, first_release: bool = False) -> Meaning:
    """What a name says about a column or channel. With `first_release`, only that release's words are recognised."""
    words = [word for word in words_of(name) if not (first_release and word in _LATER_WORDS)]
    known = _ALL - _LATER_WORDS if first_release else _ALL
    # A leading W is more likely "west" than watts.
    units = {UNITS[word] for at, word in enumerate(words) if word in UNITS and (at or word != "w" or len(words) == 1)}
    has_unit = bool(units)
    role = next((role for role, names in _ROLES.items() if set(names) & set(words)), None)
    if "grid" in words and role not in ("import", "export") and not first_release:
        role = _flow_at_the_grid(words) or role
    sign: Literal["import", "export"] | None = None
    if "net" in words:
        if role in ("export", "solar") or "supply" in words:
            sign = "export"
        elif role:
            sign = "import"
        role = "net"
    unit = units.pop() if len(units) == 1 else None
    rest = "_".join(piece for piece, parts in _split(name) if not known.issuperset(parts))
    is_energy_flow = bool(role and unit and unit.endswith("h")) and not first_release
    other, may_be_other = _is_other_quantity(name, set(words), has_unit, is_energy_flow)
    return Meaning(
        role=role,
        sign=sign,
        unit=unit,
        rest=rest,
        other=other,
        total=bool({"total", "sum", "aggregate"} & set(words)),
        cumulative=bool(set(words) & set(_CUMULATIVE)),
        is_doubtful=bool(role) and (may_be_other or bool(re.search(_INSIDE_THE_HOME, rest))),
    )


def _is_other_quantity(name: str, words: set[str], has_unit: bool, is_energy_flow: bool) -> tuple[bool, bool]:
    """Whether a name certainly means something other than active power or energy, and whether it possibly does."""
    others = {*_OTHER_QUANTITIES, *(() if has_unit else _OTHER_UNLESS_UNIT)}
    if is_energy_flow:  # as in `Solar kWh (6.6 kWp)`
        others -= {"kwp", "index"}
    if words & others or re.search(_OTHER_UNITS, name) or re.search(PER_ENERGY, name) or re.search("[$€£¥¢]", name):
        return True, False
    is_water_or_heat = words - _ALL in ({"water"}, {"heat"})  # unlike `hot water` and `heat pump`
    if is_water_or_heat or ("gas" in words and "electricity" not in words):
        return "load" not in words, True
    if not words & {"tariff", "rate"}:
        return False, False
    if any(re.fullmatch(f"{CURRENCY}|{CENTS}", word) for word in words):
        return True, False
    if re.search(REGISTER, name) and (has_unit or words & {"electricity", "consumption", "usage"}):
        return False, False  # `Import tariff 2 (kWh)` is one register's energy
    return not is_energy_flow, True


def _flow_at_the_grid(words: list[str]) -> Role | None:
    """The role of a name with "grid" in it: `Grid consumption` and `from grid` are import, and `to grid` is export."""
    before = [word for word in words[: words.index("grid")] if word != "the"][-1:]
    if before in (["to"], ["into"]):
        return "export"
    return "import" if before == ["from"] or set(words) & set(_ROLES["load"]) else None


def unit_alone(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else, as in a row of units."""
    return bool(re.fullmatch(_ANY_UNIT, cell.strip("[]() "), re.IGNORECASE)) or bool(re.fullmatch(r"\[.{1,12}\]", cell))


def names_time(name: str) -> bool:
    """Whether a column's name suggests dates or times."""
    return bool({*_TIME, *_START, *_END} & set(words_of(name)))


def stamp_in(name: str) -> Literal["start", "end"] | None:
    """Whether a column's name says that its times mark the start or the end of an interval."""
    if name_key(name) == MARKET_TIME_NAME:
        return "end"
    words = {*words_of(name), *words_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))}
    start, end = bool(words & {*_START, *_START_ABROAD}), bool(words & {*_END, *_END_ABROAD})
    if start == end:
        return None
    return "start" if start else "end"


def is_header_word(name: str) -> bool:
    """Whether a cell could only be in the header of a time series."""
    return name_key(name) in METER_NAMES or (len(name) < 40 and (names_time(name) or bool(meaning(name).unit)))
