"""What the name of a column or channel says about its readings."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

from feedermarket_core.readers.meters.settings import Role, Unit
from feedermarket_core.readers.table import name_key


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# In order of preference: a table may have both a site and the serial number of its meter.
_METER_WORDS = _words("nmi customer meter site household home house dwelling building consumer user client icp mpan")
METER_NAMES = (
    *(word + ending for word in _METER_WORDS for ending in ("", "id", "no", "number", "name")),
    *_words("lclid dataid id name"),
)
CHANNEL_NAMES = _words(
    "consumptioncategory category channel nmisuffix suffix direction register registerid flow type variable"
)
UNIT_NAMES = _words("unit units uom unitofmeasure")
QUALITY_NAMES = _words("rowquality quality qualityflag qualitymethod flag status")

UNITS: dict[str, Unit] = {unit.lower(): unit for unit in get_args(Unit)}
_ROLES: dict[Role, tuple[str, ...]] = {  # the first that matches holds: "solar export" is export
    "export": _words("export exports exported feedin injection"),
    "import": _words("import imports imported"),
    "solar": _words("solar pv generation generated gen production gg"),
    "load": _words("load consumption consumed demand usage gc cl"),
}
_TIME = _words("date day time timestamp datetime stamp ts utc gmt aest epoch unix")
_START = _words("start starting begin beginning from")
_END = _words("end ending to until")
_OTHER_QUANTITIES = _words(
    "price cost tariff rate temp temperature voltage volts amps frequency hz irradiance humidity soc reactive "
    "kvar kvarh varh kva kvah pf factor postcode capacity kwp latitude longitude "
    "index unnamed serial forecast"
)
_OTHER_UNLESS_UNIT = _words("year month weekday hour minute duration length current")
_CUMULATIVE = _words("cumulative accumulated register counter")
_FILLERS = _words(
    "net supply general energy power active real gross grid value reading plus interval period local mean avg"
)
_ALL = {*UNITS, *sum(_ROLES.values(), ()), *_TIME, *_START, *_END, *_FILLERS, *_CUMULATIVE, "total", "controlled"}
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


def _split(name: str) -> list[tuple[str, list[str]]]:
    """Each piece of a name as written, with its words: `netLoad` has two."""
    name = re.sub(r"(?i)(?<![a-z])(kilo|mega)?[ _-]?watts?", lambda m: f" {(m[1] or '')[:1]}w", name[:200])
    name = re.sub(r"(?i)(?<![a-z])([km])[ _]([wv])[ _]?(h|ar?h?)?(?![a-z])", r"\1\2\3", name)
    name = re.sub(r"(?i)(?<![a-z])([km]?w)[ _.·*-]?h(?:r|ours?)?(?![a-z])", r"\1h", name)
    name = re.sub(r"(?i)feed[ _-]in", "feedin", name)
    pieces = []
    for piece in re.findall(r"[^\W_]+", name):
        numbered = re.fullmatch(rf"(?i)({_JOINABLE})(\d+)", piece)
        for part in numbered.groups() if numbered else [piece]:
            words = re.findall(_JOINABLE, part.lower())
            pieces.append((part, words if "".join(words) == part.lower() else [part.lower()]))
    return pieces


def _words_of(name: str) -> list[str]:
    return [word for _, words in _split(name) for word in words]


@lru_cache(maxsize=1024)
def meaning(name: str) -> Meaning:
    words = _words_of(name)
    # A leading W is more likely "west" than watts.
    units = {UNITS[word] for at, word in enumerate(words) if word in UNITS and (at or word != "w" or len(words) == 1)}
    has_unit = bool(units)
    role = next((role for role, names in _ROLES.items() if set(names) & set(words)), None)
    sign: Literal["import", "export"] | None = None
    if "net" in words:
        sign = "export" if role in ("export", "solar") or "supply" in words else "import" if role else None
        role = "net"
    return Meaning(
        role=role,
        sign=sign,
        unit=units.pop() if len(units) == 1 else None,
        rest="_".join(piece for piece, parts in _split(name) if not _ALL.issuperset(parts)),
        other=bool(set(words) & {*_OTHER_QUANTITIES, *(() if has_unit else _OTHER_UNLESS_UNIT)})
        or bool(re.search(r"(?i)(/|per[ _])\s*[km]?wh", name)),
        total=bool({"total", "sum", "aggregate"} & set(words)),
        cumulative=bool(set(words) & set(_CUMULATIVE)),
    )


def names_time(name: str) -> bool:
    """Whether a column's name suggests dates or times."""
    return bool({*_TIME, *_START, *_END} & set(_words_of(name)))


def stamp_in(name: str) -> Literal["start", "end"] | None:
    """Whether a column's name says that its times mark the start or the end of an interval."""
    words = set(_words_of(name))
    start, end = bool(words & set(_START)), bool(words & set(_END))
    return None if start == end else "start" if start else "end"


def zone_in(name: str) -> str | None:
    """The time zone in a column's name, as in `start (UTC)`."""
    if offset := re.search(r"(?i)(?:utc|gmt) ?([+-]\d\d?(?::\d\d)?)", name):
        return f"UTC{offset[1]}"
    words = set(_words_of(name))
    return "UTC" if words & {"utc", "gmt"} else "UTC+10" if "aest" in words else None


def is_header_word(name: str) -> bool:
    """Whether a cell could only be in the header of a table of readings."""
    return name_key(name) in METER_NAMES or (len(name) < 40 and (names_time(name) or bool(meaning(name).unit)))
