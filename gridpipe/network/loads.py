"""Complete load series from readings with gaps. A power flow needs every load at every sample."""

import numpy as np

from gridpipe.arrays import Complexes, Floats, Ints
from gridpipe.results import MeterSamples

# Reactive over active power where no meter reports it: a power factor of 0.95.
ASSUMED_Q_OVER_P = 0.33


def fill_gaps(samples: MeterSamples) -> Complexes:
    """(samples, channels) in VA, with every missing power replaced by its expected value.

    A channel that never reports power draws none. One that never reports reactive power gets the
    other channels' power factor.
    """
    hour = samples.times.hour.to_numpy().astype(np.int64)
    p_w, q_var = samples.p_w.copy(), samples.q_var.copy()
    for power in (p_w, q_var):
        missing = np.isnan(power)
        for channel in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
            power[:, channel] = _fill_series(power[:, channel], hour)
    p_w = np.nan_to_num(p_w)
    without_q = np.isnan(q_var[0])
    q_var[:, without_q] = _q_over_p(p_w[:, ~without_q], q_var[:, ~without_q]) * np.maximum(
        p_w[:, without_q], 0
    )
    return p_w + 1j * q_var


def _fill_series(series: Floats, hour: Ints) -> Floats:
    """The daily profile, plus the neighbouring readings' departures from it as an AR(1) process."""
    known, gap = np.flatnonzero(~np.isnan(series)), np.flatnonzero(np.isnan(series))
    values = series[known]
    profile = (np.bincount(hour[known], values, 24) + values.mean()) / (
        np.bincount(hour[known], minlength=24) + 1
    )
    departure = np.nan_to_num(series - profile[hour])
    memory = np.clip(departure[1:] @ departure[:-1] / (departure @ departure + 1e-300), 0, 0.999)
    following = np.searchsorted(known, gap)
    before, after = (
        known[np.maximum(following - 1, 0)],
        known[np.minimum(following, len(known) - 1)],
    )
    back = np.where(before < gap, memory ** np.abs(gap - before), 0)
    ahead = np.where(after > gap, memory ** np.abs(after - gap), 0)
    filled = series.copy()
    filled[gap] = profile[hour[gap]] + (
        back * (1 - ahead**2) * departure[before] + ahead * (1 - back**2) * departure[after]
    ) / (1 - (back * ahead) ** 2)
    return filled


def _q_over_p(p_w: Floats, q_var: Floats) -> float:
    consumed = np.maximum(p_w, 0).sum()
    return float(q_var.sum() / consumed) if consumed > 0 else ASSUMED_Q_OVER_P
