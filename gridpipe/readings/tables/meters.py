"""The meters file."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats
from gridpipe.errors import InputError
from gridpipe.readings.cells.labels import lost_zeros
from gridpipe.readings.faults import Faults, quoted
from gridpipe.readings.files.listing import PathLike
from gridpipe.readings.names.fields import HEAD_ROLE
from gridpipe.readings.names.headers import find_measure, find_role
from gridpipe.readings.names.words import name_phases, squash, whole_word
from gridpipe.readings.options import ReadOptions
from gridpipe.readings.plan.planning import ReadingSources
from gridpipe.readings.reading import first_ids
from gridpipe.readings.tables.periods import read_periods
from gridpipe.readings.tables.table import Show, Table

# No supply lies outside these, so such a `nominal_v` is in kV or per unit, or a mistake.
NOMINAL_RANGE_V = (40, 100_000)
METRES_PER_DEGREE = 111_195
_PHASE_COUNTS = {
    1: r"(1|one|single|mono|ein)(p|ph|phase|phasig|fase|fasico)?",
    3: r"(3|three|tri|drei|poly)(p|ph|phase|phasig|fase|fasico)?|abcn?|rst|r[yw]b|l1l2l3",
}
_KEYS, _PLACE = ["feeder_id", "meter_id", "valid_from", "valid_to"], ["bus", "x_m", "y_m", "x", "y"]


def read_meters(
    source: pd.DataFrame | PathLike,
    *,
    options: ReadOptions,
    readings: ReadingSources = (),
    known: Collection[str] = (),
    transformers_are_feeders: bool = True,
    show: Show | None = None,
) -> pd.DataFrame:
    """`feeder_id` ("" if not given), `meter_id`, `is_head` (NA), `phases` (0), `phase` (""),
    `transformer_id` (""), `nominal_v` and `fuse_a` (NaN), `valid_from` and `valid_to` (NaT),
    `verified` (false), `bus` (""), `x_m` and `y_m` (NaN), and those two as given: `x` and `y`.

    A row holds for valid_from <= t < valid_to, in UTC. A meter's periods do not overlap.
    readings, known: where several columns have IDs, the meters of these readings, or these, decide.
    transformers_are_feeders: if the file has no column for the feeder.

    What was assumed is in `attrs["notes"]`, which `read_readings` adds to its summary.
    """
    table = Table(source, "meters", options)
    _refuse_readings(table)
    _choose_ids(table, readings, known, options)
    if transformers_are_feeders and not table.having("feeder_id"):
        table.column("transformer_id").field = "feeder_id"
    table.check("meter_id", lambda meter: "" if meter else "the meter's ID is missing")
    rows = pd.DataFrame({name: table.ids(name) for name in _KEYS[:2]}, dtype=object)
    rows["is_head"] = pd.array(_heads(table), "boolean")
    counts, phases = _phases(table)
    rows["phases"], rows["phase"] = np.array(counts, np.int64), np.array(phases, object)
    rows["transformer_id"] = np.array(table.text("transformer_id"), object)
    rows["nominal_v"], rows["fuse_a"] = _nominal_voltages(table), _fuses(table)
    rows = rows.join(read_periods(table))
    rows["verified"] = np.array(table.truths("verified"), bool)
    rows["bus"] = np.array(table.ids("bus"), object)
    rows[_PLACE[1:]] = _places(table).T

    is_other = rows.duplicated(_KEYS) & ~rows.duplicated(rows.columns.drop(_PLACE))
    table.fault("meter_id", np.where(is_other, "is listed above with other details. Keep one", ""))
    table.notes += lost_zeros(rows["meter_id"]) or _short_ids(set(rows["meter_id"]))
    table.finish(show)
    rows = rows.drop_duplicates()
    rows.loc[rows.duplicated(_KEYS, keep=False), _PLACE] = ["", *[np.nan] * 4]  # two places
    rows = rows.drop_duplicates(_KEYS, ignore_index=True)
    rows.attrs = {"notes": table.notes} if table.notes else {}
    return rows


def _refuse_readings(table: Table) -> None:
    others = [column for column in table.columns if not column.field]
    has_values = any(find_measure(c.header) or find_role(c.header)[0] == "value" for c in others)
    is_timed = any(find_role(c.header)[0] == "time" and ":" in "".join(c.cells[:1]) for c in others)
    is_repeated = any(len({*c.cells}) < len(c.cells) for c in table.having("meter_id")[:1])
    if has_values and is_timed and is_repeated:
        raise InputError(f"{table.name}: holds readings, and no list of meters. Give it as such.")


def _choose_ids(
    table: Table, readings: ReadingSources, known: Collection[str], options: ReadOptions
) -> None:
    """Of the columns that may name the meter, the one with the readings' IDs."""
    rivals = [*table.having("meter_id"), *table.having("bus")]
    rivals.sort(key=lambda c: (not c.is_declared, c.header != "meter_id", find_role(c.header)[1]))
    if rivals[1:] and not rivals[0].is_declared:
        candidates = {cell for column in rivals for cell in column.cells}
        is_given = isinstance(readings, pd.DataFrame) or readings
        ids = {*known, *(first_ids(readings, options, candidates) if is_given else ())}
        # A customer's or a bus's name is no rival, unless the readings have it.
        others = re.compile("(?i)bus|node")
        owners = [c for c in rivals if find_role(c.header)[1] < 8 and not others.search(c.header)]
        differ = len({tuple(column.cells) for column in owners if any(column.cells)}) > 1
        if differ and ids.isdisjoint(candidates) and rivals[0].header != "meter_id":
            answers = {f"they have {c.header!r}": table.means(c, "meter_id") for c in owners}
            cause = f"{quoted(c.header for c in owners)} may each be the ID that the readings have"
            table.faults.ask(table.name, cause, answers)
        rivals.sort(key=lambda column: -len(ids.intersection(column.cells)))
    for column in rivals:
        column.field = "meter_id" if column is rivals[0] else column.field.replace("meter_id", "")
    table.require("meter_id")


def _short_ids(meters: set[str]) -> list[str]:
    widths = {len(meter) for meter in meters if re.fullmatch(r"0\d+", meter)}
    short = [m for m in meters if len(widths) == 1 and m.isdigit() and len(m) < min(widths)]
    note = (
        f"The IDs {quoted(sorted(short))} are shorter than those with leading zeros. "
        "A spreadsheet may have dropped theirs."
    )
    return [note] if short else []


def _heads(table: Table) -> list[bool | None]:
    if not table.having("is_head"):
        return [bool(HEAD_ROLE.fullmatch(squash(role))) or None for role in table.text("role")]
    return table.truths("is_head", ["head"])


def _phase_count(cell: str) -> int | None:
    """0 if the cell is empty, and None if it is no count."""
    counts = (n for n, words in _PHASE_COUNTS.items() if re.fullmatch(words, whole_word(cell)))
    return next(counts, None if cell else 0)


def _phases(table: Table) -> tuple[list[int], list[str]]:
    """Each meter's number of phases and its phase. Either column may hold the other's words."""
    for column in () if table.having("phases") else table.columns:
        labels = column.labels if column.field in ("", "role") and not column.is_declared else ()
        if labels and all("ph" in label.lower() and _phase_count(label) for label in labels):
            column.field = "phases"  # such as "Service type", with words such as "3-phase"
    pairs = list(zip(table.text("phases"), table.text("phase"), strict=True))
    names = name_phases({cell for _, cell in pairs})
    misplaced = name_phases({cell for cell, _ in pairs if not whole_word(cell).isdigit()})
    # A column "phase" of ones and threes counts them: nobody has no meter on L2.
    are_counts = not table.having("phases") and set(map(whole_word, names)) - {""} == {"1", "3"}

    def read(count_cell: str, cell: str) -> tuple[int | None, str | None]:
        count, phase = _phase_count(count_cell), names[cell]
        if are_counts or (not phase and _phase_count(cell)):
            return count or _phase_count(cell), ""
        is_misplaced = count is None and not cell and misplaced.get(count_cell)
        return (1, misplaced[count_cell]) if is_misplaced else (count, phase)

    found = {pair: read(*pair) for pair in set(pairs)}
    for n, (field, what) in enumerate({"phases": "1 or 3", "phase": "a phase such as A"}.items()):
        table.fault(
            field, (f"{p[n]!r} is not {what}" if found[p][n] is None else "" for p in pairs)
        )
    return [found[pair][0] or 0 for pair in pairs], [found[pair][1] or "" for pair in pairs]


def _nominal_voltages(table: Table) -> Floats:
    volts, (lowest, highest) = table.numbers("nominal_v"), NOMINAL_RANGE_V
    is_wrong = (np.abs(volts) > 0) & ((volts < lowest) | (volts > highest))
    causes = [f"{value:g} is not in volts, such as 240 or 7200" for value in volts]
    table.fault("nominal_v", np.where(is_wrong, causes, ""))
    return np.where(volts > 0, volts, np.nan)


def _fuses(table: Table) -> Floats:
    """A three-phase fuse may be written 3x25, and none as 0."""
    column = table.column("fuse_a")
    column.cells = [
        cell and re.sub(r"^[13] ?[x\u00d7*] ?(?=\d)", "", cell) for cell in column.cells
    ]
    amperes = table.numbers("fuse_a")
    table.fault("fuse_a", np.where(amperes < 0, "must not be negative", ""))
    return np.where(amperes > 0, amperes, np.nan)


def _places(table: Table) -> Floats:
    """x and y in metres, and as given. Most uses need none, so a wrong one is only left out."""
    faults, table.faults = table.faults, Faults()
    x, y = given = table.numbers("x_m"), table.numbers("y_m")
    if table.having("latitude") and table.having("longitude"):
        longitude, latitude = given = table.numbers("longitude"), table.numbers("latitude")
        east = METRES_PER_DEGREE * np.cos(np.radians(pd.Series(latitude).median()))
        x, y = east * longitude, METRES_PER_DEGREE * latitude
    table.notes += [f"{line} It was left out." for line in table.faults.lines()[:1]]
    table.faults = faults
    return np.where(~np.isnan(x + y) & ((x != 0) | (y != 0)), [x, y, *given], np.nan)
