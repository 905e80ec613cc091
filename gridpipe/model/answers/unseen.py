"""What the model leaves of the voltages, as far as the loads and the head foretell it.

Customers without a meter keep the same hours as those with one, and their load shows at the head.
So each channel's error is regressed on the metered load and the root's voltage, by phase. A load
counts only as far as the window has seen it go, so that a new one brings no neighbours with it.
"""

import numpy as np

from gridpipe.arrays import Complexes, Floats
from gridpipe.network.feeder import Feeder

# The regression is used if, fitted to each half of the window, it removes this share of the other's
# squared error. It is then scaled by what the halves bear out of each other.
LEAST_GAIN = 0.05
RIDGE = 0.01  # of each regressor's own sum of squares


def unseen_change_v(feeder: Feeder, power_va: Complexes, root_v: Floats) -> Floats:
    """(times, channels), to add to the model's voltages."""
    return _regressors(feeder, power_va, root_v) @ feeder.channels.unseen_response.T


def with_unseen_response(
    feeder: Feeder, power_va: Complexes, root_v: Floats, error_v: Floats
) -> Feeder:
    """error_v: (times, channels), measured less modelled, and NaN where either is missing."""
    feeder = feeder.with_channels(
        lowest_w=power_va.real.min(axis=0), highest_w=power_va.real.max(axis=0)
    )
    regressors = _regressors(feeder, power_va, root_v)
    read = ~np.isnan(error_v) & feeder.channels.is_customer
    error_v = np.where(read, error_v, 0)
    error_v -= read * error_v.sum(axis=0) / read.sum(axis=0).clip(min=1)

    def response(rows: slice) -> Floats:
        normal = regressors[rows].T @ regressors[rows]
        normal += np.diag(RIDGE * np.diag(normal) + 1e-6)
        share_read = read.mean(axis=0).clip(min=0.1)
        return np.linalg.solve(normal, regressors[rows].T @ error_v[rows]) / share_read

    early, late = slice(len(error_v) // 2), slice(len(error_v) // 2, None)
    foretold_v = read * np.vstack(
        [regressors[early] @ response(late), regressors[late] @ response(early)]
    )
    shared, own = np.vdot(foretold_v, error_v), np.vdot(foretold_v, foretold_v)
    if shared <= np.sqrt(LEAST_GAIN * own * np.vdot(error_v, error_v)):
        return feeder
    return feeder.with_channels(
        unseen_response=np.minimum(shared / own, 1) * response(slice(None)).T
    )


def _regressors(feeder: Feeder, power_va: Complexes, root_v: Floats) -> Floats:
    """(times, 9), about their means in the window: kW, kvar and volts."""
    channels = feeder.channels
    usual_w = power_va.real.clip(channels.lowest_w, channels.highest_w)
    usual_va = usual_w + 1j * power_va.imag * (usual_w == power_va.real)
    change_kva = (usual_va - channels.mean_power_va / channels.power_gain) / 1e3
    by_phase = change_kva @ feeder.network.phase_shares
    return np.c_[by_phase.real, by_phase.imag, root_v - feeder.supply.mean_v]
