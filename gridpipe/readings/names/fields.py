"""The columns of the meters, conductors, connections and records files, and their units."""

import re
from functools import lru_cache
from typing import NamedTuple

from gridpipe.readings.names.headers import find_role
from gridpipe.readings.names.words import squash

_METRES = {"m": 1.0, "km": 1e3, "cm": 0.01, "100m": 100.0, "ft": 0.3048, "kft": 304.8}
_METRES |= {"yd": 0.9144, "mile": 1609.344}
_OHMS = {"ohm": 1.0, "mohm": 1e-3, "uohm": 1e-6}
# By dimension, the size of each unit in the one that the clean table has.
UNITS = {
    "m": _METRES,
    "ohm": _OHMS,
    "ohm_per_km": {
        f"{ohm}_per_{length}": size * 1e3 / metres
        for ohm, size in _OHMS.items()
        for length, metres in _METRES.items()
    },
    "a": {"a": 1.0, "ka": 1e3},
    "kw": {"w": 1e-3, "kw": 1.0, "mw": 1e3},
    "kva": {"kva": 1.0, "mva": 1e3},
    "v": {"v": 1.0, "kv": 1e3, "ll_v": 3**-0.5, "ll_kv": 1e3 * 3**-0.5},
}
_SPELLINGS = {
    r"^per": "ohm", r"per|pro": "", "ohms": "ohm", "milli": "m", "micro|\u03bc": "u", "kilo": "k",
    "met(er|re)s?": "m", "feet|foot": "ft", "1000ft": "kft", "mi(les?)?": "mile", "yards?": "yd",
    "amp(ere)?s?": "a", "volts?": "v",
}  # fmt: skip


class Field(NamedTuple):
    """headers: a pattern for them, without their case, spaces, punctuation and unit."""

    headers: str = ""
    dimension: str = ""


def _impedance(symbol: str, headers: str, *dimensions: str) -> dict[str, Field]:
    return {f"{symbol}_{dimension}": Field(headers, dimension) for dimension in dimensions}


_HEAD = "head|headend|source|root|slack|transformer|trafo|substation|busbar"
HEAD_ROLE = re.compile(rf"(feeder)?({_HEAD})(meter)?")
_COUNT = "count|cnt|qty|config|configuration|type"
_R = "(ac|total|line)?(r|resistance|widerstand)(1|ac|pos|20|20c)?"
_X = "(inductive|total|line)?(x|reactance|reaktanz)(1|l|pos)?"
_CONDUCTOR = "(conductor|cable|wire)(name|type|id|code)?|line(type|code)|stdtype|leiter|kabel(typ)?"
_BUS = "(bus|node|knoten)?(id|name|no)?"
_PHASE = Field(
    r"(recorded|connected|connection|gis|service|supply|meter)?phase"
    rf"(id|code|label|name|recorded|onrecord|connection|abc|{_COUNT})?|phasing|fase|aussenleiter"
)
_VERIFIED = Field("(is|field)?(verified|surveyed)")
_AXES = {"x": "x|lon|long|longitude|easting", "y": "y|lat|latitude|northing"}

# A header stands for the first field that it fits: "is_feeder_head" names no feeder.
FIELDS = {
    "meters": {
        "is_head": Field(
            r"(is)?(feeder)?head(meter)?(flag|yn|indicator)?|kopfzahler|trafozahler"
            rf"|is(feeder)?({_HEAD})(meter)?|({_HEAD})(meter)?flag"
        ),
        "phases": Field(
            rf"((number|no|num|nb|nr|n)(of)?|service|meter)?phases({_COUNT}|1(or)?3)?|fases"
            r"|phase(count|cnt|qty)|(number|no|num|nb)ofphase|(num|n)phase|(anzahl)?phasen(zahl)?"
            r"|nombredephases"
        ),
        "phase": _PHASE,
        "role": Field("meter(role|type)|type|kind|category|function"),
        "transformer_id": Field(
            "(service|distribution)?(transformer|xfmr|trafo)(id|no|nr|number|name|code)?"
        ),
        "nominal_v": Field("nominal(voltage)?v?"),
        "fuse_a": Field("(main|service)?(fuse|sicherung)(size|rating)?", "a"),
        "valid_from": Field("(valid|effective)(from|since)(date)?|gultig(ab|von)"),
        "valid_to": Field("(valid|effective)(to|until)(date)?|gultigbis"),
        "verified": _VERIFIED,
        "latitude": Field("lat"),
        "longitude": Field("lon|lng|long"),
        "x_m": Field("x|easting"),
        "y_m": Field("y|northing"),
        "bus": Field("node"),
        "meter_id": Field(),
        "feeder_id": Field(),
    },
    "conductors": {
        "conductor": Field(_CONDUCTOR),
        "name": Field("type|typ|code|id"),
        "rx_ratio": Field("(ratio)?r(to|over)?x(verhaltnis)?"),
        "xr_ratio": Field("(ratio)?x(to|over)?r"),
        **_impedance("r", _R, "ohm_per_km"),
        **_impedance("x", _X, "ohm_per_km"),
    },
    "connections": {
        "connection_id": Field("(connection|application)(id|no|number|ref|reference)?"),
        "export_kw": Field("(max|requested)?export(power|capacity)?", "kw"),
        "import_kw": Field("(max|requested)?import(power|capacity)?", "kw"),
        "profile": Field(),
        "phase": Field("terminal"),
        "meter_id": Field("meter"),
        "feeder_id": Field("feeder"),
    },
    "records": {
        "from_bus": Field(f"(from|start|upstream|parent|von){_BUS}|(bus|node)(1|from|a)|fbus"),
        "to_bus": Field(f"(to|end|downstream|child|nach){_BUS}|(bus|node)(2|to|b)|tbus"),
        "bus": Field("node(id|name)?"),
        "length_m": Field("(line|cable|section|segment|shape)?(length|len|lange|laenge)|l", "m"),
        "length_unit": Field("(length)?units?|uom|einheit"),
        **_impedance("r", _R, "ohm", "ohm_per_km"),
        **_impedance("x", _X, "ohm", "ohm_per_km"),
        **_impedance("r0", "r0|rzero", "ohm", "ohm_per_km"),
        **_impedance("x0", "x0|xzero", "ohm", "ohm_per_km"),
        "parallel": Field(
            "(n|no|num|number)?(of)?(in)?parallel(s|lines|cables|circuits|runs|count)?"
            "|(cables|conductors)(perphase|inparallel)"
        ),
        "rating_a": Field("rating|ampacity|maxi|imax|ratedcurrent|norm", "a"),
        "rating_kva": Field("rating|sn|ratedpower|", "kva"),
        "capacitor_kvar": Field(),
        "set_point_v": Field(),
        "band_v": Field(),
        "verified": _VERIFIED,
        "transformer_id": Field("(transformer|xfmr|trafo)(id|no|nr)?"),
        "df": Field("derating(factor)?"),
        "base_v": Field("base", "v"),
        "in_service": Field(
            "(is)?(closed|enabled|active|energi[sz]ed|inservice)|(switch|normal|operating|asset"
            "|service|lifecycle)?(status|state|position)|zustand"
        ),
        "is_open": Field("(is)?(normally|normal)?(open|outofservice|abandoned)"),
        "line_id": Field("(line|branch|segment|section)(id|name)?|(asset|facility)(id|no)"),
        "name": Field("id"),
        "kind": Field("(element|asset|branch)?(type|kind)"),
        "conductor": Field(_CONDUCTOR),
        **{
            f"{end}_{axis}": Field(f"{end}({headers})|({headers}){end}")
            for end in ("from", "to")
            for axis, headers in _AXES.items()
        },
        "phase": _PHASE,
        "meter_id": Field("meter(s|ids)?"),
        "feeder_id": Field("feeder"),
    },
}


@lru_cache(maxsize=4096)
def find_unit(text: str, dimension: str) -> str | None:
    """The name in `UNITS` of a unit such as "Ω/mi"."""
    spelled = squash(text).removeprefix("in")
    for pattern, symbol in _SPELLINGS.items():
        spelled = re.sub(pattern, symbol, spelled)
    return next(
        (u for u in UNITS.get(dimension, ()) if squash(u.replace("per", "")) == spelled), None
    )


@lru_cache(maxsize=4096)
def find_field(header: str, table: str) -> tuple[str, str] | None:
    """The field that a header stands for, and the unit that it gives, which may be ""."""
    role, rank = find_role(header)
    text, fitting = squash(header.replace("%", "percent")), []
    for name, (headers, dimension) in FIELDS[table].items():
        pattern = re.compile(f"{headers or squash(name)}|{squash(name.removesuffix(dimension))}")
        for cut in range(min(len(text), 60), -1, -1) if dimension else [len(text)]:
            unit = find_unit(text[cut:], dimension) if text[cut:] else ""
            if text and unit is not None and pattern.fullmatch(text[:cut]):
                fitting.append((name, unit))
    # The meter and the feeder have the headers that they have in readings. In records, a bus or a
    # transformer stands for neither.
    is_own = table == "meters" or (
        rank < (8 if role == "meter" else 2) and not re.search("bus|node", text)
    )
    if f"{role}_id" in FIELDS[table] and is_own:
        fitting.append((f"{role}_id", ""))
    return max(fitting, key=lambda found: bool(found[1]), default=None)


def field_meaning(name: str, unit: str, table: str) -> str:
    """A plain header that stands for this field in this unit, such as "length_ft"."""
    return (name.removesuffix(FIELDS[table][name].dimension) + unit).rstrip("_")


def is_field(meaning: str) -> bool:
    return any(find_field(meaning, table) for table in FIELDS)
