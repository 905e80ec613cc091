"""How the voltages respond to the loads, by a regression that needs no tree.

It is fitted to the steps between samples, which slow drifts and unmetered loads disturb least.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.cleaning import robust
from gridpipe.cleaning.panel import Panel

MIN_SAMPLES = 48
# At most one regressor for this many samples; the weakest combinations of loads are left out.
SAMPLES_PER_REGRESSOR = 2
# Combinations of loads with under this share of the strongest one's variance are rounding error.
RANK_TOLERANCE = 1e-9
# Missing voltages are filled with the fit's own values, this many times over.
FILL_ROUNDS = 3


@dataclass(frozen=True)
class Response:
    """All arrays are zero where nothing was read.

    voltage: (samples, channels) per-unit steps, less each sample's mean, `common`.
    read: (samples, channels), where the voltage's step is known.
    current: (samples, channels) steps of active power over per-unit voltage.
    basis: (samples, rank), orthonormal, spanning the active and reactive currents' steps.
    weights: (channels, rank): `basis @ weights[j]` picks out the coefficient of `current[:, j]`.
    residual: (samples, channels), what the loads leave unexplained.
    """

    voltage: Floats
    common: Floats
    read: Bools
    current: Floats
    basis: Floats
    weights: Floats
    residual: Floats

    @property
    def noise(self) -> Floats:
        """(channels,): the residuals' RMS, corrected for the number of regressors."""
        free = self.read.sum(axis=0) * (1 - self.basis.shape[1] / len(self.basis))
        return np.sqrt(robust.ratio(robust.column_dot(self.residual, self.residual), free))


def fit_response(panel: Panel) -> Response | None:
    """None if there are too few samples or voltages, or no load varies."""
    level = robust.per_unit(panel.voltage)
    if len(level) < MIN_SAMPLES or (~np.isnan(level)).any(axis=0).sum() < 2:
        return None
    relative = 1 + np.where(np.isnan(level), robust.filled(robust.mean(level, 1))[:, None], level)
    current, reactive = (robust.filled(robust.steps(p / relative)) for p in panel.values[1:])
    varies = np.fmax.reduce(panel.values[1:], axis=1) > np.fmin.reduce(panel.values[1:], axis=1)
    if not varies[0].any():
        return None
    basis, weights = _orthonormal(np.hstack([current, reactive]), np.flatnonzero(varies))

    changes = robust.steps(level)
    read = ~np.isnan(changes)
    fitted = np.zeros(changes.shape)
    for _ in range(FILL_ROUNDS if (~read[1:] & read.any(axis=0)).any() else 1):
        common = robust.filled(robust.mean(changes - fitted, axis=1))
        voltage = np.where(read, changes - common[:, None], fitted)
        fitted = basis @ (basis.T @ voltage)
    weights = weights[: current.shape[1]]
    return Response(
        voltage * read, common, read, current, basis, weights, (voltage - fitted) * read
    )


def _orthonormal(loads: Floats, used: Ints) -> tuple[Floats, Floats]:
    """A basis of the used columns, and the weights for which basis = loads @ weights."""
    gram = (loads.T @ loads)[np.ix_(used, used)]
    variance, directions = np.linalg.eigh(gram)
    rank = min(
        int((variance > RANK_TOLERANCE * variance[-1]).sum()), len(loads) // SAMPLES_PER_REGRESSOR
    )
    weights = np.zeros((loads.shape[1], rank))
    if rank:
        weights[used] = directions[:, -rank:] / np.sqrt(variance[-rank:])
    return loads @ weights, weights
