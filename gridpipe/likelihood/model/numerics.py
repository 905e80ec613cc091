"""Numerical tools that know nothing of feeders."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from gridpipe.arrays import Floats

TINY = 1e-300  # keeps 0 / 0 at 0
TAIL_FREEDOM = 4.0  # of Student's t, the prior under which one odd branch or meter is let go


def invert(normal: Floats, ridge: float = 1e-11) -> Floats:
    """The inverse of a normal matrix. The relative ridge makes identical columns share a value."""
    scale = 1 / np.sqrt(np.maximum(np.diag(normal), TINY))
    scaled = normal * scale
    scaled *= scale[:, None]
    scaled[np.diag_indices_from(scaled)] = 1 + ridge
    factor, indefinite = lapack.dpotrf(scaled.T)  # as rounding can make it
    if indefinite or not len(scale):
        half = np.linalg.inv(scaled) / 2
    else:
        half = lapack.dpotri(factor, overwrite_c=True)[0]
        half[np.diag_indices_from(half)] /= 2
    half *= scale
    half *= scale[:, None]
    return np.add(half, half.T, out=scaled)


def for_ranking(merit: Floats) -> NDArray[np.float32]:
    """In single precision, where merits that differ only by rounding are equal.

    Meters with one load, or with none, make moves that are exactly as good as each other. The
    first of them is then chosen, whatever the processor.
    """
    with np.errstate(over="ignore"):
        return merit.astype(np.float32)


def student_cost(deviation: Floats) -> Floats:
    """Minus twice the log density, of deviations in spreads. Near zero it is their square."""
    return (TAIL_FREEDOM + 1) * np.log1p(deviation**2 / (TAIL_FREEDOM + 1))


def student_widening(deviation: Floats) -> Floats:
    """The factor on the variance of the normal prior that pulls as hard at this deviation."""
    return 1 + deviation**2 / (TAIL_FREEDOM + 1)
