"""Voltage snapshots beside powers that are averages over an interval."""

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.linearise import Linearised
from gridpipe.likelihood.observations import LAGS, Observations, shifted, to_spectrum

# The chi-square, on four degrees of freedom, past which voltages are taken to lag the powers.
LAG_EVIDENCE = 40.0
# Smaller weights than this come from a tree that is not yet right, not from the meters.
LEAST_TAP = 0.03


def lag_step(observed: Observations, linear: Linearised) -> Floats:
    """The change to `Observations.taps` that the residuals call for; zero without clear evidence.

    Where power is an interval's average and voltage a snapshot at its edge, the voltage follows
    the neighbouring interval as much as its own. The taps sum to one with that of no lag.
    """
    drop = observed.loads @ linear.moments.response.T
    series = [drop] + [shifted(drop, lag) - drop for lag in LAGS]
    spectra = np.array([linear.weighting(to_spectrum(values)) for values in series])
    weighted = np.array([linear.times_precision(spectrum) for spectrum in spectra])
    weighted, spectra = weighted.reshape(len(series), -1), spectra.reshape(len(series), -1)
    covariance = np.linalg.pinv(weighted @ spectra.T, hermitian=True)
    step = (covariance @ (weighted @ linear.spectrum.ravel()))[1:]
    evidence = step @ np.linalg.pinv(covariance[1:, 1:], hermitian=True) @ step
    return step * (evidence > LAG_EVIDENCE and np.abs(step).max() > LEAST_TAP)
