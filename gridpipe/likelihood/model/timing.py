"""Voltage snapshots beside powers that are averages over an interval."""

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.model.linearised import Linearised
from gridpipe.likelihood.model.spectrum import to_rows
from gridpipe.network.loads import POWER_LAGS, shifted

# The chi-square, on four degrees of freedom, past which voltages are taken to lag the powers.
LAG_EVIDENCE = 40.0
# Smaller weights than this come from a tree that is not yet right, not from the meters.
LEAST_LAG_WEIGHT = 0.03


def lag_step(linear: Linearised) -> Floats:
    """The change to `Observations.lag_weights` that the residuals call for, or zeros.

    Where power is an interval's average and voltage a snapshot at its edge, the voltage follows
    the neighbouring interval as much as its own. The weights sum to one with that of no lag.
    """
    observed = linear.estimate.observed
    drop, steps = observed.loads @ linear.estimate.response.T, observed.steps[observed.rows]
    series = [drop] + [shifted(drop, steps, lag) - drop for lag in POWER_LAGS]
    *regressors, residual = (
        np.hstack([t.loads.weighting.whiten(rows @ t.whitening) for t in linear.terms]).ravel()
        for rows in [*map(to_rows, series), linear.rows]
    )
    covariance = np.linalg.pinv(np.inner(regressors, regressors), hermitian=True)
    step = (covariance @ np.inner(regressors, residual))[1:]
    evidence = step @ np.linalg.pinv(covariance[1:, 1:], hermitian=True) @ step
    return step * (evidence > LAG_EVIDENCE and np.abs(step).max() > LEAST_LAG_WEIGHT)
