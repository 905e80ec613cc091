"""Residuals altered so that plain least squares on them is right despite gaps and outliers."""

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.noise import Noise, principal_directions
from gridpipe.likelihood.observations import Observations


def allow_for_gaps(
    observed: Observations, residual: Floats, response: Floats, precision: Floats
) -> Floats:
    """Take out of each sample what its missing voltages and missing loads could account for.

    That is generalised least squares with the extra uncertainty of just that sample, and it keeps
    the filled-in loads, which are the regressors, free of voltage noise. What is left is
    scaled up by what was taken on average, so that it looks as noisy as the gaps make the fit.
    """
    missing = np.hstack([~observed.seen, observed.power_gap, observed.power_gap])
    missing[:, : len(precision)] &= observed.seen.any(axis=0)
    unknowns = np.flatnonzero(missing.any(axis=0))
    if not len(unknowns):
        return residual
    free_voltage = 1e3 * np.sqrt(np.mean(residual**2)) * np.eye(len(precision))
    load_error = response * np.sqrt(np.mean(observed.loads**2, axis=0))
    effect, missing = np.hstack([free_voltage, load_error])[:, unknowns], missing[:, unknowns]
    weighted = precision @ effect
    normal, score = effect.T @ weighted + np.eye(len(unknowns)), residual @ weighted
    amount, counts = np.zeros(missing.shape), missing.sum(axis=1)
    mean_inverse = np.zeros(normal.size)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, 1 + len(alike) * count**2 // 10**7):
            which = np.nonzero(missing[rows])[1].reshape(len(rows), count)
            cells = which[:, :, None] * len(normal) + which[:, None, :]
            inverse = np.linalg.inv(normal.ravel()[cells])
            amount[rows[:, None], which] = (inverse @ score[rows[:, None], which, None])[..., 0]
            np.add.at(mean_inverse, cells.ravel(), inverse.ravel() / len(residual))
    kept = np.eye(len(precision)) - effect @ mean_inverse.reshape(normal.shape) @ weighted.T
    return np.linalg.solve(kept, (residual - amount @ effect.T).T).T


def clip_outliers(residual: Floats, noise: Noise, limit: float) -> Floats:
    """Huber's pseudo-residuals, clipped after whitening so that shared noise hides no spike."""
    scaled = noise.overall * noise.scale * noise.scale[:, None]
    strength, vectors = principal_directions(scaled, 1e-10)
    root = np.sqrt(strength)
    white = residual @ ((vectors * root / noise.scale[:, None]) @ vectors.T)
    bound = limit * np.sqrt(np.mean(white**2, axis=0))
    inside = np.mean(np.abs(white) <= bound)
    return np.clip(white, -bound, bound) @ ((vectors / root) @ vectors.T * noise.scale / inside)
