"""The utility's records, as a table of branches."""

import re

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Floats
from gridpipe.network.network import LINE, REGULATOR, TRANSFORMER
from gridpipe.readings.cells.labels import lost_zeros
from gridpipe.readings.cells.numbers import number_parts
from gridpipe.readings.faults import Settings, quoted
from gridpipe.readings.names.fields import UNITS, find_unit
from gridpipe.readings.names.words import NO, YES, name_phases, squash, whole_word
from gridpipe.readings.tables.table import Show, Table, TableColumn

_SYMBOLS = ("r", "x", "r0", "x0")
_FIGURES = (
    "rating_a", "rating_kva", "base_v", "from_x", "from_y", "to_x", "to_y", "capacitor_kvar",
    "set_point_v", "band_v",
)  # fmt: skip
_KINDS = {
    LINE: "line|cable|kabel|overhead(line)?|underground",
    TRANSFORMER: "transformer|trafo|xfmr|substation|source",
    REGULATOR: "(voltage)?regulator",
}
# With the statuses of gridpipe's own branches.csv.
_CLOSED = re.compile(
    r"(normally|normal)?closed|nc|on|inservice|inuse|active|enabled|energi[sz]ed|live|existing"
    r"|operational|commissioned|connected|inbetrieb|geschlossen|confirmed|corrected|recorded"
)
_OPEN = re.compile(
    r"(normally|normal)?open(point|switch)?|nop|off|outofservice|notinservice|inactive|disabled"
    r"|deenergi[sz]ed|abandoned|retired|removed|decommissioned|disconnected|planned|proposed"
    r"|ausserbetrieb|stillgelegt|offen|geplant"
)
# A column that is not understood, with one of these in its header, may change an impedance.
_TELLING = re.compile(
    r"ohm|imped|resist|react|widerst|^[rxz][01]?(pu|percent|$)|length|l[aä]e?nge|paralle|circuits"
    r"|runs|factor|multipl|status|state$|open"
)
_HARMLESS = re.compile(
    r"[rx]0?std.*|(n|no|num)?(of)?(phases|cores|wires)|layer|correction|(f|g|object)?id"
)


def branch_rows(table: Table, show: Show | None, drawn_m: Floats | None = None) -> pd.DataFrame:
    """A row for each of the file's, in the columns and units that docs/records.md gives.

    Impedances and ratings are those of one of the `parallel` units. Rows that are not `in_service`
    are kept. drawn_m: the lengths of a GIS's lines, which need no buses.
    """
    _stand_in(table, to_bus="bus", line_id="name")
    if drawn_m is None:
        table.require("from_bus", "to_bus")
    ids = ("feeder_id", "from_bus", "to_bus", "meter_id")
    rows = pd.DataFrame({name: table.ids(name) for name in ids}, dtype=object)
    for name in ("line_id", "conductor"):
        rows[name] = [cell or None for cell in table.column(name).cells]
    rows["kind"] = _kinds(table)
    rows["in_service"] = closed = _in_service(table)
    rows["length_m"] = _lengths(table)
    if drawn_m is not None:
        rows["length_m"] = rows["length_m"].fillna(pd.Series(drawn_m))
    rows["verified"] = np.array(table.truths("verified"), bool)
    for symbol in _SYMBOLS:
        rows[f"{symbol}_ohm"] = _ohms(table, symbol, rows["length_m"].to_numpy(), closed)
    rows["parallel"] = np.nan_to_num(table.numbers("parallel", positive=True), nan=1.0)
    for name in _FIGURES:
        rows[name] = table.numbers(name)
    derating = np.nan_to_num(table.numbers("df", positive=True), nan=1.0)
    rows[["rating_a", "rating_kva"]] *= derating[:, None]
    if squash(table.column("rating_a").header) == "rating":
        table.ask_unit("rating_a", ["rating_a", "rating_kva"])
    rows["phase"] = _phases(table)
    for name in ("from_bus", "to_bus") if drawn_m is None else ():
        table.fault(name, np.where(closed & (rows[name] == ""), "must name a bus", ""))
    for column in table.columns:
        if column.field in ("", "kind") and not column.is_declared:
            _ask_if_telling(table, column)
    table.notes += lost_zeros([*rows["from_bus"], *rows["to_bus"]])
    table.finish(show)
    return rows


def point_rows(table: Table, show: Show | None) -> pd.DataFrame:
    """Likewise for a GIS's service points and transformers. `kind` is "" where it is not given."""
    _stand_in(table, line_id="name")
    rows = pd.DataFrame({n: table.ids(n) for n in ("feeder_id", "bus", "meter_id")}, dtype=object)
    names = zip(table.column("line_id").cells, table.column("transformer_id").cells, strict=True)
    rows = rows.assign(
        line_id=[own or of_transformer or None for own, of_transformer in names],
        kind=[kind or "" for kind in _kinds(table)],
        phase=_phases(table),
        rating_kva=table.numbers("rating_kva"),
        verified=np.array(table.truths("verified"), bool),
        in_service=_in_service(table),
    )
    table.finish(show)
    return rows


def _stand_in(table: Table, **others: str) -> None:
    for field, other in others.items():
        for column in table.having(other):
            column.field = field if len(table.having(field)) == 0 else ""


def _kinds(table: Table) -> list[str | None]:
    return [
        next((kind for kind, words in _KINDS.items() if re.fullmatch(words, squash(cell))), None)
        for cell in table.text("kind")
    ]


def _phases(table: Table) -> list[str]:
    phases = name_phases(cells := table.text("phase"))
    table.check("phase", lambda c: f"{c!r} is no phase such as A" * (phases.get(c, "") is None))
    return [phase if (phase := phases[cell] or "") in ("A", "B", "C") else "" for cell in cells]


def _is_closed(label: str, field: str) -> bool | None:
    word = whole_word(label)
    if word in YES | NO:
        return (word in YES) == (field == "in_service")
    return False if _OPEN.fullmatch(word) else True if _CLOSED.fullmatch(word) or not word else None


def _in_service(table: Table) -> Bools:
    """Every column of states must say so."""
    closed = np.ones(len(table), bool)
    for column in (*table.having("in_service"), *table.having("is_open")):
        states = {label: _is_closed(label, column.field) for label in set(column.cells)}
        unknown = sorted(label for label in column.labels if states[label] is None)
        if table.options.kept(column.header) is not None:
            continue
        if unknown:
            cause = (
                f"it is not known whether {quoted(unknown)} under {column.header!r} is in service"
            )
            table.faults.ask(table.name, cause, _state_answers(table, column))
        closed &= np.array([states[cell] is not False for cell in column.cells], bool)
    return closed


def _state_answers(table: Table, column: TableColumn) -> dict[str, Settings]:
    counts = pd.Series(column.cells).value_counts()
    possible = [label for label in counts.index if not _OPEN.fullmatch(whole_word(label))]
    sure = [label for label in possible if _CLOSED.fullmatch(whole_word(label)) or not label]
    answers: dict[str, Settings] = {
        f"only rows with {quoted(labels)} are in service": {
            "keep": {f"records: {column.header}": labels}
        }
        for labels in (sure if counts[sure].sum() * 2 > len(table) else possible[:1], possible)
        if labels
    }
    return answers | {"it does not matter": table.means(column, "ignore")}


def _lengths(table: Table) -> Floats:
    """A column of units is that of each row's length, unless the header has one."""
    lengths, units = table.numbers("length_m"), table.text("length_unit")
    if table.column("length_m").unit or not any(units):
        table.ask_unit("length_m", ["length_m", "length_km", "length_ft"])
        return lengths
    metres = np.array([UNITS["m"].get(find_unit(unit, "m") or "", np.nan) for unit in units])
    is_wrong = np.isnan(metres) & (lengths > 0)
    table.fault("length_unit", np.where(is_wrong, "is no unit of length, such as m or ft", ""))
    return lengths * metres


def _ohms(table: Table, symbol: str, metres: Floats, closed: Bools) -> Floats:
    whole, per_km = f"{symbol}_ohm", f"{symbol}_ohm_per_km"
    table.ask_unit(whole, [whole, per_km, f"{symbol}_mohm", f"{symbol}_ohm_per_mile"])
    if table.having(per_km) and not (table.having(whole) or np.isfinite(metres).any()):
        column = table.column(per_km)
        cause = f"{column.header!r} is per length, and there is no column length_m. Add one"
        answers = {"the wiring alone will do": table.means(column, "ignore")}
        table.faults.ask(table.name, cause, answers)
    ohms = table.numbers(whole)
    ohms = np.where(np.isnan(ohms), table.numbers(per_km) * metres / 1e3, ohms)
    is_negative = closed & (ohms < 0) & (symbol == "r")
    field = whole if table.having(whole) else per_km
    table.fault(field, np.where(is_negative, "must not be negative", ""))
    return ohms


def _ask_if_telling(table: Table, column: TableColumn) -> None:
    """About a column that is not understood, if it may hold a state, a count or an impedance."""
    name, words = squash(column.header.replace("%", "percent")), set(map(whole_word, column.labels))
    if not words or _HARMLESS.fullmatch(name):
        return
    ignore = {"it does not matter": table.means(column, "ignore")}
    is_numeric = all(map(number_parts, column.labels))
    varies = len(set(column.cells)) > 1
    if any(map(_OPEN.fullmatch, words)) or (varies and words <= YES | NO and words != {"1"}):
        what, answers = "say which branches are in service", _state_answers(table, column)
    elif {"1"} < words <= {"1", "2", "3", "4"}:
        what, answers = (
            "count parallel cables",
            {"it does": table.means(column, "parallel")} | ignore,
        )
    elif (
        is_numeric
        and varies
        and re.fullmatch(r"(rated|nominal)?((voltage|vn|un|base)(k?v)?|k?v)", name)
    ):
        unit = "kv" if name.endswith("kv") else "v"
        answers = {"it is between phases": table.means(column, f"base_ll_{unit}")}
        answers["it is to neutral"] = table.means(column, f"base_{unit}")
        what, answers = "be the voltage at which the ohms are stated", answers | ignore
    elif _TELLING.search(name) and words != {"1"} and (is_numeric or varies):
        what, answers = "change an impedance. Give its meaning, such as r_ohm or length_m", ignore
    else:
        return
    labels = quoted(sorted(column.labels), 3)
    cause = f"column {column.header!r} is not understood (it has {labels}), and may {what}"
    table.faults.ask(table.name, cause, answers)
