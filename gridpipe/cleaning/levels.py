"""Each channel's voltage level, from what it usually reads.

1. The channels are cut into bands of like voltage.
2. The band with most customers is tried on each standard level that is near it.
3. Each other band is then on a level that such a feeder can have, or else has a fault of scale.
4. Of those trials, the one that fits the whole feeder best is taken.
5. A `nominal_v` in the register overrides all that.

Voltages are compared by the log of their ratio.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Ints
from gridpipe.cleaning import robust
from gridpipe.network.levels import (
    AMERICAN_V,
    EUROPEAN_V,
    LOW_V,
    MEDIUM_FROM_V,
    MEDIUM_V,
    ROOT_3,
    SPLIT_PHASE_V,
    STANDARD_TOLERANCE,
    is_american,
    nominal_voltage,
    off_nominal,
)

# Usual voltages this far apart, with none between, may be on different levels. Those of 208, 240
# and 277 V are 14% apart, and a level's own meters spread over a few percent.
BAND_GAP = 0.06
# A meter within this factor of the voltage that is expected of it has no fault of scale.
SAME_SCALE = 1.25
# Load lowers the voltages, so a level is named by its head, or by this quantile of its meters.
NEAR_SOURCE = 0.9
# Line-to-line, both legs of a split phase, and misplaced decimal points (kV among them).
SCALES = np.array([ROOT_3, 2, 10, 100, 1000, 1000 * ROOT_3, 1000 / ROOT_3])
# Half the distance between the two closest scales, and between the closest low-voltage levels.
TOLERANCE = 0.07
# A `nominal_v` this close to a standard figure is that figure, rounded.
ROUNDED = 0.01
# Voltages are meant to be from phase to neutral, so a line-to-line level must fit this much better.
LINE_PENALTY = 0.03
# In the same terms: the cost of each further level or fault of scale, and of a band whose levels
# go against its meters' recorded phases or the region's custom.
LEVEL_PENALTY, CONTRADICTION_PENALTY = 0.05, 0.2
# A primary runs at about this much over its nominal voltage, per unit, and over its customers'.
PRIMARY_PU, PRIMARY_OVER_CUSTOMERS = 1.02, 1.01
# What a meter behind a voltage transformer reads at the nominal voltage.
INSTRUMENT_V = np.array([120, 110 / ROOT_3, 100 / ROOT_3])


@dataclass(frozen=True)
class ChannelLevel:
    """At the nominal voltage, `scale` times the channel's reading is `nominal_reading_v`.

    base_v: the nominal voltage from phase to neutral.
    scale: NaN if no usual factor turns its readings into volts.
    is_fault: that scale is a fault, and not a voltage transformer's ratio.
    """

    base_v: float
    line_to_line: bool = False
    scale: float = 1
    is_fault: bool = False

    @property
    def nominal_reading_v(self) -> float:
        return self.base_v * (ROOT_3 if self.line_to_line else 1)


def _read_either_way(base_v: Iterable[float]) -> list[ChannelLevel]:
    return [ChannelLevel(volts, line) for volts in base_v for line in (False, True)]


STANDARD = _read_either_way([*LOW_V, *MEDIUM_V])


@dataclass(frozen=True)
class Band:
    """Channels of like voltage. usual_v: that of the middle one."""

    channels: Ints
    usual_v: float
    has_head: bool


def voltage_bands(channels: pd.DataFrame) -> list[Band]:
    """First the main band, which has most customers, and then the head's."""
    usual_v, is_head = channels["usual_v"].to_numpy(), channels["is_head"].to_numpy()
    rising = np.argsort(usual_v)[: (~np.isnan(usual_v)).sum()]
    bands = [
        Band(own, float(robust.median(usual_v[own])), is_head[own].any())
        for own in np.split(rising, np.flatnonzero(np.diff(np.log(usual_v[rising])) > BAND_GAP) + 1)
    ]
    main, *others = sorted(bands, key=lambda band: -(~is_head[band.channels]).sum())
    return [main, *sorted(others, key=lambda band: not band.has_head)]


def records_transformers(channels: pd.DataFrame) -> bool:
    return len(set(channels["recorded_transformer"]) - {""}) > 1


def choose_levels(channels: pd.DataFrame, bands: list[Band]) -> list[ChannelLevel]:
    """By channel. One without voltage gets the main band's.

    channels: as in `MeterSamples`, with each one's `usual_v` and its `nominal_v` or NaN.
    """
    main = bands[0]
    usual_v, nominal_v = channels["usual_v"].to_numpy(), channels["nominal_v"].to_numpy()
    stated = {
        channel: _stated_level(usual_v[channel], nominal_v[channel])
        for channel in np.flatnonzero((nominal_v > 0) & (usual_v > 0)).tolist()
    }
    # Meters without a nominal_v follow those that have one, but a delta service is an exception.
    known = [
        level
        for level in dict.fromkeys(stated.values())
        if level in (*STANDARD, ChannelLevel(level.base_v))
    ]
    given = _nearest(main.usual_v, known)
    trials = (
        _levels_beside(customers, channels, bands, stated, known)
        for customers in ([given] if given else _main_levels(channels, bands))
    )
    return min(trials, key=lambda levels: _misfit(levels, channels, bands))


def _main_levels(channels: pd.DataFrame, bands: list[Band]) -> list[ChannelLevel]:
    """Those that the band with most customers may be on.

    It is line to line only if there are other levels to bear that out, or the records say so.
    """
    main = bands[0]
    on_pairs = (channels["recorded_phase"].iloc[main.channels].str.len() == 2).mean() > 0.5
    may_be_line = on_pairs or any(_nearest(band.usual_v, STANDARD) for band in bands[1:])
    near = [
        level
        for level in STANDARD
        if _apart(main.usual_v, level.nominal_reading_v)
        < (TOLERANCE * may_be_line if level.line_to_line else STANDARD_TOLERANCE)
    ]
    return near or [ChannelLevel(nominal_voltage(main.usual_v))]


def _levels_beside(
    customers: ChannelLevel,
    channels: pd.DataFrame,
    bands: list[Band],
    stated: dict[int, ChannelLevel],
    known: list[ChannelLevel],
) -> list[ChannelLevel]:
    """By channel, if the band with most customers is on that level."""
    (main, *others), usual_v = bands, channels["usual_v"].to_numpy()
    head = next((band for band in bands if band.has_head), None)
    has_primary = records_transformers(channels) or any(
        level.base_v > MEDIUM_FROM_V for level in stated.values()
    )
    possible = _possible_levels(customers, main, head, has_primary)
    has_primary |= head is not None and head.usual_v > MEDIUM_FROM_V
    levels, known = [customers] * len(channels), [*known, customers]
    for band in others:
        lone = not has_primary and _is_lone_customer(channels, band, main, customers)
        level = _other_level(band, main, customers, known, possible, lone=lone)
        known += [level] if level else []
        for channel in band.channels:
            levels[channel] = level or _rescaled(usual_v[channel], main.usual_v, customers)
    return [stated.get(channel, level) for channel, level in enumerate(levels)]


def _misfit(levels: list[ChannelLevel], channels: pd.DataFrame, bands: list[Band]) -> float:
    """The source should be near its nominal voltage, and every band about as high per unit."""
    scale = np.array([level.scale / level.nominal_reading_v for level in levels])
    per_unit, is_head = channels["usual_v"].to_numpy() * scale, channels["is_head"].to_numpy()
    near_source = [np.quantile(per_unit[band.channels], NEAR_SOURCE) for band in bands]
    head_pu = per_unit[is_head & ~np.isnan(per_unit)]
    source_pu = head_pu.mean() if len(head_pu) else near_source[0]
    apart = np.abs(np.log(np.divide(near_source, source_pu)))
    apart[0] *= not bands[0].has_head
    letters = channels["recorded_phase"].str.len().to_numpy()
    against = (letters == 1) & [level.line_to_line for level in levels]
    base_v = {level.base_v for level in levels}
    # An American primary feeds no 230 V.
    foreign = EUROPEAN_V in base_v and is_american(max(base_v))
    return (
        off_nominal(source_pu)
        + np.nan_to_num(apart, nan=CONTRADICTION_PENALTY).sum()
        + LINE_PENALTY * levels[bands[0].channels[0]].line_to_line
        + LEVEL_PENALTY * len({(level.base_v, level.is_fault) for level in levels})
        + CONTRADICTION_PENALTY * (against[bands[0].channels].mean() + foreign)
    )


def _possible_levels(
    customers: ChannelLevel, main: Band, head: Band | None, has_primary: bool
) -> list[ChannelLevel]:
    """The standard levels that a feeder with these customers and this head can have."""
    if customers.base_v > MEDIUM_FROM_V:
        return STANDARD
    if has_primary:
        return _read_either_way([*AMERICAN_V, *MEDIUM_V])
    medium_v = () if head and head.usual_v < MEDIUM_FROM_V else MEDIUM_V
    if customers.base_v not in AMERICAN_V:  # one low voltage, and ten times it is no primary
        return _read_either_way(v for v in medium_v if _apart(v, 10 * main.usual_v) > TOLERANCE)
    if customers.base_v == SPLIT_PHASE_V and main.has_head:  # one secondary, and one of its legs
        return [ChannelLevel(SPLIT_PHASE_V / 2)]
    return _read_either_way([*AMERICAN_V, *medium_v])


def _is_lone_customer(
    channels: pd.DataFrame, band: Band, main: Band, customers: ChannelLevel
) -> bool:
    """Whether the band is one meter, with as many phases as low-voltage customers here have."""
    meter_ids, phases = channels["meter_id"].to_numpy(), channels["phases"].to_numpy()
    alike = phases[band.channels[0]] in phases[main.channels]
    return len(set(meter_ids[band.channels])) == 1 and alike and customers.base_v < MEDIUM_FROM_V


def _other_level(
    band: Band,
    main: Band,
    customers: ChannelLevel,
    known: list[ChannelLevel],
    possible: list[ChannelLevel],
    *,
    lone: bool,
) -> ChannelLevel | None:
    """The level of a band beside the main one, or None if it has a fault of scale.

    known: the levels that other meters of the feeder are on.
    """
    # All levels are taken to run as high as the customers' does, and a primary only half so.
    per_unit = main.usual_v / customers.nominal_reading_v
    is_primary = band.usual_v > MEDIUM_FROM_V > main.usual_v
    if is_primary:
        per_unit = np.sqrt(PRIMARY_PU * PRIMARY_OVER_CUSTOMERS * per_unit)
    at_nominal_v = band.usual_v / per_unit
    if level := _nearest(at_nominal_v, _read_either_way(each.base_v for each in known)):
        return level

    # Ten times 240 V is also a level, and so is half, but for such customers a fault is likelier.
    as_fault = _rescaled(band.usual_v, main.usual_v, customers)
    usual_fault = as_fault.is_fault and not np.isnan(as_fault.scale)
    if usual_fault and not band.has_head and (is_primary or lone):
        return None
    if level := _nearest(at_nominal_v, possible):
        return level
    unusual_primary = band.has_head and is_primary and not usual_fault
    return ChannelLevel(nominal_voltage(at_nominal_v)) if unusual_primary else None


def _stated_level(usual_v: float, nominal_v: float) -> ChannelLevel:
    """The level that a `nominal_v` names. It and the readings may each be line to line or not."""
    standard = min(STANDARD, key=lambda level: _apart(level.nominal_reading_v, nominal_v))
    names_line = standard.line_to_line and _apart(standard.nominal_reading_v, nominal_v) < ROUNDED
    named = standard if names_line else ChannelLevel(nominal_v)
    if _apart(usual_v * ROOT_3, nominal_v) < TOLERANCE:
        return ChannelLevel(named.base_v if names_line else nominal_v / ROOT_3)
    if _apart(usual_v / ROOT_3, nominal_v) < TOLERANCE:
        return ChannelLevel(nominal_v, line_to_line=True)
    instrument_v = min(INSTRUMENT_V, key=lambda volts: _apart(usual_v, volts))
    if nominal_v > MEDIUM_FROM_V and _apart(usual_v, instrument_v) < TOLERANCE:
        return ChannelLevel(named.base_v, scale=named.base_v / instrument_v)
    return _rescaled(usual_v, nominal_v, named)


def _rescaled(usual_v: float, expected_v: float, level: ChannelLevel) -> ChannelLevel:
    """The level, with the scale that brings a reading to the expected one."""
    if _apart(usual_v, expected_v) <= np.log(SAME_SCALE):
        return level
    scale = min([*SCALES, *1 / SCALES], key=lambda scale: _apart(scale * usual_v, expected_v))
    fits = _apart(scale * usual_v, expected_v) < TOLERANCE
    return replace(level, scale=float(scale) if fits else np.nan, is_fault=True)


def _nearest(volts: float, levels: list[ChannelLevel]) -> ChannelLevel | None:
    """The level that reads nearest to this voltage, if any is within TOLERANCE."""
    apart = {level: _apart(volts, level.nominal_reading_v) for level in levels}
    near = [level for level in levels if apart[level] < TOLERANCE]
    return min(near, key=lambda each: apart[each] + LINE_PENALTY * each.line_to_line, default=None)


def _apart(volts: float, other_v: float) -> float:
    return abs(math.log(volts / other_v))
