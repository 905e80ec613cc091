"""Clocks that are off by whole intervals, for all of the window or a part of it.

Every meter sees the source's voltage steps at the same moment, so a meter whose steps match the
others' only at a lag has its stamps wrong by that lag.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from gridpipe.arrays import Floats, Ints
from gridpipe.cleaning import robust
from gridpipe.cleaning.table import HOUR_US, AlignedReadings, duration

# Covers any time zone, and a date that is off by one.
MAX_SHIFT_US = 25 * HOUR_US
# With fewer meters there is no majority to say whose clock is right.
MIN_METERS = 3
# A correlation over fewer samples says little.
MIN_STRETCH = 24
# Meters whose steps correlate this well are on one phase, or near each other.
ALIKE_CORRELATION = 0.5
# The correlation at the lag must be this high, and this many times that at no lag. A snapshot
# beside interval means is half an interval off, and correlates about equally at both.
MIN_CORRELATION = 0.2
TIMES_BETTER = 2.0
# In standard errors. Some thousands of lags and stretches are tried for each meter.
MIN_EVIDENCE = 8.0
# Each round mends one stretch of each meter, and sharpens the reference for the next.
MAX_ROUNDS = 4
# Searching for lags, long gaps are closed up to this many samples.
LONGEST_GAP = 8
# Each meter is compared with every other on its panel, which is drawn evenly from the whole feeder.
PANEL_METERS = 500


@dataclass(frozen=True)
class Shift:
    """The meter's samples `start` to `stop` are stamped `lag` intervals late."""

    lag: int
    start: int
    stop: int


def repair_clocks(table: AlignedReadings) -> None:
    """Move the readings of each meter whose clock is off, and flag it."""
    meters, number = np.unique(table.meter_of, return_inverse=True)
    panels = math.ceil(len(meters) / PANEL_METERS)
    for panel in range(panels if len(table.stamps) >= 2 * MIN_STRETCH else 0):
        channels = np.flatnonzero(number % panels == panel)
        for _ in range(MAX_ROUNDS):
            if not (shifts := _find_shifts(table, channels)):
                break
            for meter, shift in shifts.items():
                _move(table, meter, shift)


def _find_shifts(table: AlignedReadings, channels: Ints) -> dict[str, Shift]:
    """By meter ID, the shift of each wrong clock among the meters of these channels."""
    meters, first_channel = np.unique(table.meter_of[channels], return_index=True)
    voltage = table.voltage[:, channels]
    own = robust.filled(robust.winsorised(table.steps(voltage) / voltage))
    if len(meters) < len(channels):
        own = np.add.reduceat(own, first_channel, axis=1)
    own = robust.unit_columns(own).astype(np.float32, order="F")
    if own.any(axis=0).sum() < MIN_METERS:
        return {}

    @cache
    def earlier(lag: int) -> Ints:
        return table.sample_at(table.stamps - lag * table.interval_us)

    shifts, max_lag = {}, min(table.samples_in(MAX_SHIFT_US), len(own) // 4)
    for reference in _references(own):
        for m, lag in enumerate(_likeliest_lags(own, reference, table.slots, max_lag).tolist()):
            lagged, mirrored = (
                np.where(rows >= 0, reference[rows, m], 0) for rows in map(earlier, (lag, -lag))
            )
            if shift := _best_stretch(own[:, m], reference[:, m], lagged, mirrored, lag):
                shifts[meters[m]] = shift
    return shifts


def _references(own: Floats) -> list[Floats]:
    """Two series to compare each meter's steps with: the sum of all others, and of similar ones.

    The first exposes a group that shares one wrong clock. The second is sharper where the phases
    move apart, and is zero for a meter that has too few like it to outvote a wrong one.
    """
    similarity = own.T @ own
    np.fill_diagonal(similarity, 0)
    alike = similarity > ALIKE_CORRELATION
    weights = similarity**2 * alike * (alike.sum(axis=0) >= MIN_METERS - 1)
    references = own.sum(axis=1, keepdims=True) - own, (weights.T @ own.T).T
    return [robust.unit_columns(r) for r in references]


def _likeliest_lags(own: Floats, reference: Floats, slots: Ints, max_lag: int) -> Ints:
    """(meters,): the lag at which the reference best explains what it does not at lag 0."""
    rest = own - robust.column_dot(own, reference) * reference
    position = np.cumsum(np.minimum(np.diff(slots, prepend=0), LONGEST_GAP))
    size = fft.next_fast_len(position[-1] + max_lag + 1, real=True)
    padded = np.zeros((2, own.shape[1], size), dtype=np.float32)
    padded[0][:, position], padded[1][:, position] = rest.T, reference.T
    spectra = fft.rfft(padded)
    lags = np.concatenate([np.arange(-max_lag, 0), np.arange(1, max_lag + 1)])
    match = fft.irfft(spectra[0] * spectra[1].conj(), size)[:, lags]
    return lags[match.argmax(axis=1)]


def _best_stretch(
    own: Floats, reference: Floats, lagged: Floats, mirrored: Floats, lag: int
) -> Shift | None:
    """The stretch that the lagged reference fits best, if clearly better than it does as it is.

    mirrored: the reference at the opposite lag. A mere daily rhythm fits there too.
    """
    gain = np.concatenate([[0], np.cumsum(own * (lagged - reference))])
    stop = int(np.argmax(gain - np.minimum.accumulate(gain)))
    start = int(np.argmin(gain[: stop + 1]))

    def is_clear(start: int, stop: int) -> bool:
        at_lag = robust.correlation(own[start:stop], lagged[start:stop])
        evidence = math.atanh(min(abs(at_lag), 0.999)) * math.sqrt(stop - start)
        if stop - start < MIN_STRETCH or at_lag < MIN_CORRELATION or evidence < MIN_EVIDENCE:
            return False
        others = (robust.correlation(own[start:stop], r[start:stop]) for r in (reference, mirrored))
        return at_lag >= TIMES_BETTER * max(others)

    if not is_clear(start, stop):
        return None
    # An end is left as stamped only if it clearly fits so: the gain there is well above its noise.
    noise = np.std(own * (lagged - reference))
    ends = np.array([start, len(own) - stop])
    loss = np.array([-gain[start], gain[stop] - gain[-1]])
    sound = (ends >= abs(lag) + MIN_STRETCH / 2) & (loss > 2 * noise * np.sqrt(ends))
    start, stop = start if sound[0] else 0, stop if sound[1] else len(own)
    return Shift(lag, start, stop) if is_clear(start, stop) else None


def _move(table: AlignedReadings, meter: str, shift: Shift) -> None:
    """Restamp the stretch. Readings that land on no sample, or on a sound one, are set aside."""
    channels = np.flatnonzero(table.meter_of == meter)
    source = np.arange(shift.start, shift.stop)
    target = table.sample_at(table.stamps[source] - shift.lag * table.interval_us)
    fits = (target >= shift.start) & (target < shift.stop)
    lost = np.zeros(len(table.channels), dtype=np.int64)
    lost[channels] = table.rows[np.ix_(source[~fits], channels)].sum(axis=0)
    table.close(lost, "clock shift")
    for channel in channels:
        layers = (table.values, np.nan), (table.unbalance, 0), (table.rows, 0), (table.marks, 0)
        for layer, nothing in layers:
            moved = layer[..., source[fits], channel]
            layer[..., source, channel] = nothing
            layer[..., target[fits], channel] = moved
        table.mark((target[fits][table.marks[target[fits], channel] == 0], channel), "clock shift")
    whole = shift.stop - shift.start == len(table.stamps)
    period = "" if whole else f" from {table.when(shift.start)} to {table.when(shift.stop - 1)}"
    table.flag(
        meter,
        "clock_shift",
        f"Its stamps are {duration(abs(shift.lag) * table.interval_us)} "
        f"{'late' if shift.lag > 0 else 'early'}{period}, and were moved.",
    )
