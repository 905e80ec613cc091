"""How a sheet is laid out: what its rows and its value columns stand for."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

from gridpipe.readings.cells import id_fault
from gridpipe.readings.columns import Column, Times, Unfit, best, default_zone, find_times
from gridpipe.readings.context import Context, is_quantity, split_meter
from gridpipe.readings.faults import listed, rename_setting, setting
from gridpipe.readings.headers import Kind, find_measure, find_role, rename, tags_of
from gridpipe.readings.sheets import HEAD_ROWS
from gridpipe.readings.stamps import are_stamps, clock_time
from gridpipe.readings.words import UNIT, split_words, squash
from gridpipe.readings.zones import DAY, HOUR, MINUTE, NO_TIME

QUALITY_ROLES = ("quality", "estimated", "valid")
# The length of a day's numbered intervals, by their count. The autumn's long day has more.
INTERVALS = {
    count: minutes * MINUTE
    for minutes in (60, 30, 15, 10, 5)
    for count in range(1380 // minutes, 1500 // minutes + 1)
}
_TOTALS = {"total", "totals", "sum", "summe", "gesamt", "average", "mean", "min", "max", "index"}


@dataclass(frozen=True)
class Values:
    """Columns of one quantity: a single one, or one per meter or per time.

    text: what names the quantity, together with each row's cells in the `qualifiers`.
    offsets: each column's time of day; or if `elapsed`, its time since midnight.
    stamps: each column's whole stamp, as written.
    flags: a column of quality flags for each of the columns.
    """

    columns: tuple[Column, ...]
    text: str
    qualifiers: tuple[Column, ...] = ()
    flags: tuple[Column, ...] = ()
    meters: tuple[str, ...] = ()
    offsets: tuple[int, ...] = ()
    elapsed: bool = False
    stamps: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """shape: in words. meter, feeder: a column, or the same for every row ("" if not given)."""

    shape: str
    columns: list[Column]
    times: Times
    values: list[Values]
    meter: Column | str
    feeder: Column | str
    flags: tuple[Column, ...]
    first_row: int = 0

    def column(self, role: str) -> Column | None:
        return best(self.columns, role)

    @property
    def states_units(self) -> bool:
        return all(
            group.qualifiers or ((measure := find_measure(group.text)) and measure.scale)
            for group in self.values
        )

    @property
    def used(self) -> list[Column]:
        others = [self.meter, self.feeder, *map(self.column, ("phase", "multiplier", "revision"))]
        used = [*self.times.columns, *self.flags, *(c for c in others if isinstance(c, Column))]
        return used + [c for v in self.values for c in (*v.columns, *v.qualifiers, *v.flags)]


def arrange(columns: list[Column], context: Context) -> Layout:
    """The layout that these columns make. Raises `Unfit` if they make none."""
    times, values, shape = _times_in_headers(columns, context)
    if not values:
        _drop_false_ids(columns, times, context)
    meter: Column | str = best(columns, "meter") or ""
    if not values:
        try:
            values, shape = _quantities_in_columns(columns, times, context, bool(meter))
        except Unfit as unfit:
            if meter:
                raise
            values, shape = _meters_in_columns(columns, times, context, unfit), "a column per meter"
    if not meter and not values[0].meters:
        meter, place = _meter_from_name(times, values, columns, context)
        shape += f", the meter named by {place}"
    attached = {flag.index for group in values for flag in group.flags}
    flags = [c for c in columns if c.role in QUALITY_ROLES and c.index not in attached]
    if len(values) > 1:  # the flag of a quantity that is not used says nothing of the others
        flags = [c for c in flags if not find_measure(c.meaning)]
    flags = [c for c in flags if "other" not in tags_of(c.meaning)]
    feeder = best(columns, "feeder") or context.declared("feeder")
    return Layout(shape, columns, times, values, meter, feeder, tuple(flags))


def _drop_false_ids(columns: list[Column], times: Times, context: Context) -> None:
    """Take the role from a column of row numbers, and from a meter called "Transformer"."""
    rest = [c for c in columns if c.is_numeric and c.sample and c not in times.columns]
    unnamed = [column for column in rest if not column.role and not column.measure]
    is_long = bool(best(rest, "value")) or any(
        column.measure and (column.measure.unit or not context.quantity) for column in rest
    )
    for column in rest:
        if column.role not in ("meter", "feeder") or column.is_renamed:
            continue
        tags, count = tags_of(column.meaning), len(column.sample)
        counts_rows = any(column.sample == [str(n + k) for n in range(count)] for k in (0, 1))
        if tags == {"id"} and counts_rows and count > HEAD_ROWS / 2:
            column.role = (
                "ignore" if any(len(set(c.sample)) > 9 for c in times.columns) else "meter"
            )
        elif "id" not in tags and not is_long and (len(unnamed) > 1 or column.has_fractions):
            column.role = ""


def _times_in_headers(columns: list[Column], context: Context) -> tuple[Times, list[Values], str]:
    """The time columns; and the values, if their headers are times."""
    dated = [c for c in columns if re.search(r"\d[-/. ]\w+[-/. ]\d", c.header)]
    dated = [c for c, ok in zip(dated, are_stamps([c.header for c in dated]), strict=True) if ok]
    if len(dated) >= 3:
        times = Times((), default_zone("", context), is_end=context.options.stamps == "end")
        stamps = tuple(column.header for column in dated)
        values = Values(tuple(dated), context.quantity, stamps=stamps)
        return times, [_qualify(values, columns, context)], "a column per time"
    series: dict[str, list[tuple[Column, str]]] = defaultdict(list)
    for column in columns:
        number = r"\d\d?:\d\d(?::\d\d)?(?:\s*[AP]M)?(?:\s*-\s*\d\d?:\d\d(?:\s*[AP]M)?)?|\d{1,4}"
        if (
            m := re.fullmatch(rf"(?i)(.*?)({number})(\D*)", column.header)
        ) and not column.is_renamed:
            series[f"{m[1]} {m[3]}".strip()].append((column, m[2]))
    series = {name: found for name, found in series.items() if len(found) >= 23}
    inside = {column.index for found in series.values() for column, _ in found}
    times = find_times([c for c in columns if c.index not in inside], context)
    if times.clock or (len(times.stamp) == 1 and times.stamp[0].holds != "dates"):
        return times, [], ""
    groups = []
    flags: tuple[Column, ...] = ()
    for name, found in series.items():
        members = tuple(column for column, _ in found)
        if find_role(name)[0] in QUALITY_ROLES or not members[0].is_numeric:
            flags = members
        elif spacing := _day_offsets([label for _, label in found]):
            offsets, elapsed = spacing
            is_end = context.options.stamps == "end" or offsets[0] > 0
            times = replace(times, is_end=is_end and not elapsed)
            named = rename(name, context.options.columns) or name
            text = named if is_quantity(named) and len(series) > 1 else ""
            text = text or (named if is_quantity(named, with_unit=True) else context.quantity)
            groups.append(Values(members, text, offsets=offsets, elapsed=elapsed))
    groups = [replace(g, flags=flags) if len(flags) == len(g.columns) else g for g in groups]
    return times, [_qualify(group, columns, context) for group in groups], "a row per day"


def _day_offsets(labels: list[str]) -> tuple[tuple[int, ...], bool] | None:
    """Each column's time of day, and whether they are counted intervals rather than clock times."""
    if all(label.isdigit() for label in labels):
        numbers = list(map(int, labels))
        if numbers[0] < 2 and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
            step = INTERVALS.get(len(numbers))
            return (tuple(range(0, len(numbers) * step, step)), True) if step else None
        labels = [f"{number // 100}:{number % 100:02}" for number in numbers]
    offsets = [clock_time(label) for label in labels]
    offsets[-1] = offsets[-1] or DAY
    return (tuple(offsets), False) if NO_TIME not in offsets and offsets[0] <= HOUR else None


def _qualify(values: Values, columns: list[Column], context: Context) -> Values:
    """Values whose quantity is named in each row, or else by the sheet."""
    renames = context.options.columns

    def names_quantities(column: Column) -> bool:
        labels = [rename(label, renames) or label for label in set(column.sample)]
        if column.role == "channel":
            return any(find_measure(label) for label in labels)
        return not column.role and bool(labels) and all(map(is_quantity, labels))

    channels = [c for c in columns if not c.measure and names_quantities(c)]
    channels = channels or ([] if values.text else list(filter(None, [best(columns, "channel")])))
    extras = [column for role in ("direction", "unit") if (column := best(columns, role))]
    if not (values.text or channels or best(columns, "unit")):
        raise _no_quantity(Unfit.READINGS, columns, context)
    is_own = values.text != context.quantity
    text = values.text if is_own or not channels else ""
    return replace(values, text=text, qualifiers=(*channels, *extras))


def _quantities_in_columns(
    columns: list[Column], times: Times, context: Context, has_meter: bool
) -> tuple[list[Values], str]:
    free = [c for c in columns if c not in times.columns and c.role in ("", "value")]
    numeric = [column for column in free if column.is_numeric and column.header]
    measured = [c for c in free if c.measure and (c.is_numeric or c.measure.unit)]
    by_phase = [c for c in numeric if re.fullmatch(r"(?i)l[123]|phase.?[abc123]", c.meaning)]
    plain = best(numeric, "value") or best(free, "value")
    if not has_meter and context.quantity and not plain:
        clear = [c for c in measured if c.measure and not c.measure.unknown_words]
        bare = all(re.fullmatch(r"\D+\d+", c.header) and "L" not in c.header[1:] for c in clear)
        if (2 * len(clear) < len(numeric) or bare) and len(by_phase) < len(numeric):
            raise _no_quantity(Unfit.NO_QUANTITY, columns, context)
    if measured and not (plain and best(columns, "channel") and len(measured) < 2):
        values = [_describe(column, columns) for column in _without_rivals(measured, columns)]
        return values, "a row per reading"
    if has_meter and not plain and not by_phase and len(numeric) == 1:
        plain = numeric[0] if context.quantity or best(columns, "channel") else None
    if not (by_phase or plain):
        progress = Unfit.READINGS if has_meter and numeric else Unfit.NO_QUANTITY
        raise _no_quantity(progress if numeric else Unfit.NO_TABLE, columns, context)
    values = []
    for column in by_phase or filter(None, [plain]):
        group = _qualify(Values((column,), context.quantity), columns, context)
        values.append(replace(group, text=f"{group.text} {column.meaning}") if by_phase else group)
    return values, "a row per channel" if values[0].qualifiers else "a row per reading"


def _without_rivals(measured: list[Column], columns: list[Column]) -> list[Column]:
    """Of several columns for one quantity, the one whose header says that and nothing else."""
    lettered = {c.meaning[:-1] for c in measured if re.search(r"(?i)[\s_]b$", c.meaning)}
    rivals: dict[Kind, list[tuple[tuple[bool, int, bool], Column]]] = defaultdict(list)
    for column in measured:
        if column.meaning[:-1] in lettered and column.meaning[-1] in "aA":
            column.meaning = column.meaning[:-1] + "L1"  # beside a B, this A is not amperes
        if measure := column.measure:
            rank = not column.is_renamed, measure.unknown_words, not measure.unit
            kind = measure.kind._replace(unitless=False)
            rivals[kind].append((rank, column))
    chosen, causes = [], []
    for ranked in rivals.values():
        tied = [column for rank, column in ranked if rank == min(rank for rank, _ in ranked)]
        if len({(c.measure.unit, tuple(c.sample)) for c in tied if c.measure}) > len(
            {c.measure.unit for c in tied if c.measure}
        ):
            causes.append(
                f"the columns {listed(c.header for c in tied)} all read as {tied[0].measure}. "
                f"To leave one out, {rename_setting(tied[-1].header, 'ignore')}"
            )
        chosen.append(tied[0])
    if causes:
        raise Unfit(Unfit.READINGS, *causes)
    return sorted(chosen, key=lambda column: column.index)


def _describe(column: Column, columns: list[Column]) -> Values:
    """A column of one quantity, with the columns that give its unit, direction or quality."""
    assert column.measure is not None
    base = column.measure.kind.base

    def belongs(other: Column) -> bool:
        if named := find_measure(other.meaning):
            return named.kind.base == base and named.kind.phase in ("", column.measure.kind.phase)  # type: ignore[union-attr]
        is_one_of_many = sum(c.role == other.role for c in columns) > 1
        return other.index == column.index + 1 and (is_one_of_many or other.role == "unit")

    def gives_direction(other: Column) -> bool:
        return other.role == "direction" or (
            other.role == "channel"
            and any(tags_of(label) & {"import", "export"} for label in other.sample)
        )

    units = [c for c in columns if c.role == "unit" and belongs(c) and not column.is_renamed]
    directions = [c for c in columns if base in ("active", "reactive") and gives_direction(c)]
    flags = [c for c in columns if c.role in QUALITY_ROLES and belongs(c)]
    return Values((column,), column.meaning, (*directions[:1], *units[:1]), tuple(flags[:1]))


def _meters_in_columns(
    columns: list[Column], times: Times, context: Context, otherwise: Unfit
) -> list[Values]:
    candidates = [
        column
        for column in columns
        if column.header
        and column not in times.columns
        and column.is_numeric
        and (column.role in ("", "value") or column.header in context.known)
        and (squash(column.header) not in _TOTALS or column.header in context.known)
    ]
    pairs = [_meter_and_quantity(column, context) for column in candidates]
    if not all(text for _, text in pairs):
        pairs = [(column.parts[-1], "") for column in candidates]
    groups: dict[str, list[tuple[Column, str]]] = defaultdict(list)
    for column, (meter, text) in zip(candidates, pairs, strict=True):
        is_whole = (measure := find_measure(text)) and (measure.unit or not context.quantity)
        groups[text if is_whole else f"{context.quantity} {text}".strip()].append((column, meter))
    qualifiers: tuple[Column, ...] = ()
    if list(groups) == [""] or best(columns, "channel") or best(columns, "unit"):
        try:
            qualifiers = _qualify(Values((), context.quantity), columns, context).qualifiers
        except Unfit:
            raise otherwise from None
    if not groups:
        raise otherwise
    values = []
    for text, found in groups.items():
        members, meters = zip(*found, strict=True)
        if len(set(meters)) < len(meters):
            repeated = sorted({meter for meter in meters if meters.count(meter) > 1})
            raise Unfit(Unfit.READINGS, f"several columns are headed {listed(repeated)}. Keep one")
        if causes := list(filter(None, map(id_fault, meters))):
            raise Unfit(Unfit.READINGS, *causes)
        if any(column.role != "unit" for column in qualifiers) and text == context.quantity:
            text = ""
        values.append(Values(members, text, qualifiers, meters=meters))
    return values


def _meter_and_quantity(column: Column, context: Context) -> tuple[str, str]:
    if column.header in context.known:
        return column.header, ""
    parts = [rename(part, context.options.columns) or part for part in column.parts]
    names = [
        part
        for part in parts
        if part in context.known
        or not (is_quantity(part) or re.fullmatch(r"L[123]", part) or _is_unit(part))
    ]
    if names and len(names) < len(parts):
        return names[-1], " ".join(part for part in parts if part not in names)
    if phased := re.fullmatch(r"(.+)[\s_.:-](L[123])", column.header):
        meter, text = split_meter(phased[1]) or (phased[1], "")
        return meter, f"{text} {phased[2]}".strip()
    meter, text = split_meter(column.header) or (column.header, "")
    # In a file of voltages, "Load 7" is a name.
    return (meter, text if not context.quantity or is_quantity(text, with_unit=True) else "")


def _is_unit(text: str) -> bool:
    return bool(UNIT.fullmatch("".join(split_words(text))))


def _meter_from_name(
    times: Times, values: list[Values], columns: list[Column], context: Context
) -> tuple[str, str]:
    meter, place = context.meter()
    keys = [*times.stamp, *times.clock, *values[0].qualifiers, best(columns, "phase")]
    rows = list(zip(*(column.sample for column in keys if column), strict=False))
    if meter and len(set(rows)) > 0.6 * len(rows):
        return meter, place
    pattern = setting("meter_pattern = 'meter_(.+)'")
    raise Unfit(
        Unfit.READINGS,
        f"no column names the meter (there are {listed(c.header for c in columns)}). If one does, "
        f"{rename_setting('HEADER', 'meter_id')}; if the file's name does, {pattern}",
    )


def _no_quantity(progress: int, columns: list[Column], context: Context) -> Unfit:
    return Unfit(
        progress,
        f"nothing says what the values are (the columns are {listed(c.header for c in columns)}). "
        f"For a column, {rename_setting('HEADER', 'voltage_v')}; for a whole file or sheet, give "
        f'its name: "{context.sheet.tab or context.stem or "NAME"}" = "p_kw"',
        headers=tuple(column.header for column in columns),
    )
