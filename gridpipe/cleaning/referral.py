"""Each channel's voltage level, and all voltages referred to the level that most customers have.

A voltage unlike the others' is either another level or a fault of scale. It is taken as a level
only if it is a standard one that such a feeder can have.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.cleaning import robust
from gridpipe.cleaning.table import VOLTAGE, AlignedReadings
from gridpipe.network.levels import (
    AMERICAN_PRIMARY_V,
    AMERICAN_V,
    EUROPEAN_V,
    LOW_V,
    MEDIUM_FROM_V,
    MEDIUM_V,
    ROOT_3,
    SPLIT_PHASE_V,
    nominal_voltage,
)
from gridpipe.text import count

# The meters of one level have usual voltages within this factor of the middle one's.
SAME_SCALE = 1.25
# Usual voltages this far apart, with none between, may be on different levels. Those of 208, 240
# and 277 V are 14% apart, and a level's own meters spread over a few percent.
LEVEL_GAP = 0.06
# Load lowers the voltages, so a level is named by its head, or by this quantile of its meters.
NEAR_SOURCE = 0.9
# Line-to-line, both legs of a split phase, and misplaced decimal points (kV among them).
SCALES = np.array([ROOT_3, 2, 10, 100, 1000, 1000 * ROOT_3, 1000 / ROOT_3])
# Half the distance between the two closest scales, and between the closest low-voltage levels.
SCALE_TOLERANCE = 0.07
# Voltages are meant to be from phase to neutral, so a line-to-line level must fit this much better.
LINE_PENALTY = 0.03
# A primary runs at about this much over its nominal voltage, per unit, and over its customers'.
PRIMARY_PU, PRIMARY_OVER_CUSTOMERS = 1.02, 1.01
# What a meter behind a voltage transformer reads at the nominal voltage.
INSTRUMENT_V = np.array([120, 110 / ROOT_3, 100 / ROOT_3])
# Usual line-to-line voltages of low-voltage grids, none of which is common from phase to neutral.
LINE_TO_LINE_V = (370, 500)
LOWEST_SUPPLY_V = 50


@dataclass(frozen=True)
class Level:
    """base_v: the nominal voltage from phase to neutral.

    line: the channel reads from line to line.
    scale: what turns its readings into volts; NaN if nothing does.
    faulty: that scale is a fault, and not a voltage transformer's ratio.
    """

    base_v: float
    line: bool = False
    scale: float = 1
    faulty: bool = False

    @property
    def reading_v(self) -> float:
        return self.base_v * (ROOT_3 if self.line else 1)


STANDARD = [Level(base_v, line) for base_v in (*LOW_V, *MEDIUM_V) for line in (False, True)]


def refer_voltages(table: AlignedReadings, nominal_v: pd.Series) -> None:
    """Add `between_phases, base_v, voltage_factor` to the channels. nominal_v: by meter ID."""
    channels, usual = table.channels, robust.median(table.voltage)
    read = ~np.isnan(usual)
    if not read.any():
        return
    given = nominal_v.reindex(table.meter_of).to_numpy(float)
    groups = _groups(usual, table.is_head)
    main_v = float(robust.median(usual[groups[0]]))
    levels = _infer_levels(table, usual, groups, given)
    for channel in np.flatnonzero(read & (given > 0)).tolist():
        levels[channel] = _given_level(usual[channel], given[channel])
    base_v, line, scale, faulty = (
        np.array([getattr(level, name) for level in levels])
        for name in ("base_v", "line", "scale", "faulty")
    )
    reference_v = float(pd.Series(base_v[groups[0]]).mode()[0])
    several = bool((base_v[read & ~np.isnan(scale)] != reference_v).any())

    single = ((channels["phases"] == 1) & (channels["channel"] == "")).to_numpy() & ~table.is_head
    on_pair = single & (channels["recorded_phase"].str.len() == 2).to_numpy()
    # A transformer's primary may lie between two phases, whatever its secondary reads.
    has_primary = several or _records_transformers(table)
    across = on_pair & ~line & (~read | (has_primary & (base_v < MEDIUM_FROM_V)))
    base_v = np.where(across & read, base_v / ROOT_3, base_v)
    between = (single & line) | across
    converted = line & ~single
    scale = np.where(converted, scale / ROOT_3, scale)
    faulty |= converted & np.isnan(given) & (not several)

    for channel in np.flatnonzero(faulty).tolist():
        _flag_scale(table, channel, usual[channel], scale[channel], given[channel], main_v)
    factor = reference_v / base_v
    table.voltage[:] *= scale * factor
    table.channels = channels.assign(
        recorded_phase=channels["recorded_phase"].where(between == on_pair, ""),
        between_phases=between,
        base_v=base_v,
        voltage_factor=factor,
    )
    if several and np.isnan(given[read]).any():
        _note_levels(table)
    elif not several and np.isnan(given).all() and not line[groups[0]].any():
        _note_odd_voltage(table, main_v)


def _records_transformers(table: AlignedReadings) -> bool:
    return len(set(table.channels["recorded_transformer"]) - {""}) > 1


def _groups(usual: Floats, is_head: Bools) -> list[Ints]:
    """Channels of like voltage: first the group with most customers, then the head's."""
    order = np.argsort(usual)[: (~np.isnan(usual)).sum()]
    groups = np.split(order, np.flatnonzero(np.diff(np.log(usual[order])) > LEVEL_GAP) + 1)
    main, *others = sorted(groups, key=lambda group: -(~is_head[group]).sum())
    return [main, *sorted(others, key=lambda group: not is_head[group].any())]


def _infer_levels(
    table: AlignedReadings, usual: Floats, groups: list[Ints], given: Floats
) -> list[Level]:
    """By channel. One without voltage gets the level of most customers."""
    volts = [float(robust.median(usual[group])) for group in groups]
    head_v = next((v for v, g in zip(volts, groups, strict=True) if table.is_head[g].any()), None)
    stated = [_given_level(usual[c], given[c]) for c in np.flatnonzero((given > 0) & (usual > 0))]
    # Meters without a nominal_v follow those that have one, but a delta service is an exception.
    known = [level for level in dict.fromkeys(stated) if level in (*STANDARD, Level(level.base_v))]
    is_primary = _records_transformers(table) or any(
        level.base_v > MEDIUM_FROM_V for level in stated
    )
    on_pairs = (table.channels["recorded_phase"].iloc[groups[0]].str.len() == 2).mean() > 0.5
    own_head = usual[groups[0]][table.is_head[groups[0]]]
    source_v = own_head.mean() if len(own_head) else np.quantile(usual[groups[0]], NEAR_SOURCE)
    main = _nearest(volts[0], known) or _main_level(volts, source_v, head_v, on_pairs)
    possible = _possible_levels(main, volts[0], head_v, is_primary)
    is_primary |= (head_v or 0) > MEDIUM_FROM_V
    per_unit = volts[0] / main.reading_v

    levels, phases = [main] * len(usual), table.channels["phases"].to_numpy()
    known.append(main)
    for group, v in zip(groups[1:], volts[1:], strict=True):
        is_head, medium = table.is_head[group].any(), v > MEDIUM_FROM_V > volts[0]
        at_nominal = v / (
            np.sqrt(PRIMARY_PU * PRIMARY_OVER_CUSTOMERS * per_unit) if medium else per_unit
        )
        slip = _rescaled(v, volts[0], main)
        # Ten times 240 V is also a level, and so is half, but one odd meter is likelier a fault.
        alone = len(set(table.meter_of[group])) == 1 and main.base_v < MEDIUM_FROM_V
        alone &= phases[group[0]] in phases[groups[0]]
        doubted = not is_head and (medium or (alone and not is_primary))
        slipped = doubted and slip.faulty and not np.isnan(slip.scale)
        level = _nearest(at_nominal, _both_readings(known)) or (
            None if slipped else _nearest(at_nominal, possible)
        )
        if level is None and is_head and medium and np.isnan(slip.scale):
            level = Level(nominal_voltage(at_nominal))
        if level is not None:
            known.append(level)
        for channel in group:
            levels[channel] = level or _rescaled(usual[channel], volts[0], main)
    return levels


def _main_level(volts: list[float], source_v: float, head_v: float | None, on_pairs: bool) -> Level:
    """It is line-to-line only if the records or a standard voltage at other meters say so."""
    others = [level for v in volts[1:] if (level := _nearest(v, STANDARD))]
    as_line = _nearest(volts[0], [level for level in STANDARD if level.line])
    if as_line and (
        Level(as_line.base_v) in others
        or ((others or on_pairs) and _nearest(volts[0], STANDARD) == as_line)
    ):
        return as_line
    head = _nearest(head_v, STANDARD) if head_v else None
    # A primary that runs high lifts its customers too, as from 230 to near 240 V.
    lift = head_v / head.reading_v if head_v and head and head.base_v > MEDIUM_FROM_V else 1
    own = Level(nominal_voltage(source_v / max(lift, 1)))
    # A head at ten times the customers' voltage may be a slip, unless a third level is there too.
    tenfold = head is not None and round(head.base_v / SPLIT_PHASE_V) == 10
    american = (
        head is not None and head.base_v in AMERICAN_PRIMARY_V and (not tenfold or len(others) > 1)
    )
    return Level(SPLIT_PHASE_V) if american and own.base_v == EUROPEAN_V else own


def _possible_levels(
    main: Level, main_v: float, head_v: float | None, is_primary: bool
) -> list[Level]:
    """The standard levels that a feeder with these customers and this head can have."""
    low_head = head_v is not None and head_v < MEDIUM_FROM_V
    low: tuple[float, ...] = AMERICAN_V
    medium: tuple[float, ...] = () if low_head and not is_primary else MEDIUM_V
    if main.base_v > MEDIUM_FROM_V:
        low, medium = LOW_V, MEDIUM_V
    elif main.base_v not in AMERICAN_V and not is_primary:
        low, medium = (), tuple(v for v in medium if abs(np.log(v / main_v / 10)) > SCALE_TOLERANCE)
    elif main.base_v == SPLIT_PHASE_V and head_v == main_v and not is_primary:
        return [Level(SPLIT_PHASE_V / 2)]  # one secondary, and one of its legs
    return _both_readings([Level(v) for v in (*low, *medium)])


def _both_readings(levels: list[Level]) -> list[Level]:
    return [Level(level.base_v, line) for level in levels for line in (False, True)]


def _nearest(volts: float, levels: list[Level]) -> Level | None:
    errors = {level: abs(np.log(volts / level.reading_v)) for level in levels}
    near = [level for level, error in errors.items() if error < SCALE_TOLERANCE]
    return min(near, key=lambda level: errors[level] + LINE_PENALTY * level.line, default=None)


def _rescaled(volts: float, expected_v: float, level: Level) -> Level:
    """The level, with the scale that brings a reading to the expected one."""
    if abs(np.log(volts / expected_v)) <= np.log(SAME_SCALE):
        return level
    scales = np.concatenate([SCALES, 1 / SCALES])
    error = np.abs(np.log(scales * volts / expected_v))
    scale = scales[error.argmin()] if error.min() < SCALE_TOLERANCE else np.nan
    return replace(level, scale=float(scale), faulty=True)


def _given_level(volts: float, nominal_v: float) -> Level:
    """A service may be named by its line voltage and read from phase to neutral, or conversely."""
    exact = [level for level in STANDARD if abs(level.reading_v / nominal_v - 1) < 0.01]
    named = Level(exact[0].base_v, True) if exact and exact[0].line else Level(nominal_v)
    if abs(np.log(volts * ROOT_3 / nominal_v)) < SCALE_TOLERANCE:
        return Level(named.base_v if named.line else nominal_v / ROOT_3)
    if abs(np.log(volts / ROOT_3 / nominal_v)) < SCALE_TOLERANCE:
        return Level(nominal_v, True)
    error = np.abs(np.log(volts / INSTRUMENT_V))
    if nominal_v > MEDIUM_FROM_V and error.min() < SCALE_TOLERANCE:
        return Level(named.base_v, scale=named.base_v / INSTRUMENT_V[error.argmin()])
    return _rescaled(volts, nominal_v, named)


def _flag_scale(
    table: AlignedReadings, channel: int, volts: float, scale: float, given_v: float, main_v: float
) -> None:
    column = (~np.isnan(table.voltage[:, channel]), channel)
    if np.isnan(scale):
        table.blank(VOLTAGE, column, "voltage on another scale")
    else:
        table.mark(column, "voltage on another scale")
    expected = f"its nominal_v is {given_v:g}" if given_v > 0 else f"the feeder's is {main_v:.4g}"
    action = "set aside" if np.isnan(scale) else f"multiplied by {scale:.4g}"
    table.flag(
        table.meter_of[channel],
        "voltage_scale",
        f"Its voltage is about {volts:.4g} where {expected} V, and was {action}.",
    )


def _note_levels(table: AlignedReadings) -> None:
    meters = table.channels.drop_duplicates("meter_id")["base_v"].round().value_counts()
    listed = ", ".join(f"{volts:,.0f} V at {count(n, 'meter')}" for volts, n in meters.items())
    table.note(
        "assumption",
        f"The nominal voltages, from phase to neutral, were taken from the readings: {listed}. "
        "Set nominal_v in the meters file to say otherwise.",
    )


def _note_odd_voltage(table: AlignedReadings, main_v: float) -> None:
    if main_v < LOWEST_SUPPLY_V or LINE_TO_LINE_V[0] < main_v < LINE_TO_LINE_V[1]:
        guess = "in kV or per unit" if main_v < LOWEST_SUPPLY_V else "line-to-line"
        table.note(
            "assumption",
            f"The voltages, about {main_v:.4g}, were taken as volts from phase to neutral. If "
            f"they are {guess}, the impedances are on the wrong scale: convert the voltages.",
        )
