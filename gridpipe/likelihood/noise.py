"""The residuals' structure, estimated from the residuals themselves.

Real residuals are correlated between neighbours and in time, and in different ways at different
time scales: unmetered loads are slow and shared, while a meter's own noise is fast and its own.
So the spectrum is cut into bands, each with a precision matrix over the channels, and within a
band every frequency has a scalar weight. This is the Whittle approximation of the likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gridpipe.arrays import Bools, Floats

BAND_EDGES = (0.1, 0.35)  # as shares of the spectrum; loads put most of their variance in the first
MIN_BAND_ROWS = 150  # fewer frequencies than this do not pin down a band's covariance
FOLDS = 3
# The weakest direction of the noise is given at least this share of the strongest one's variance.
# More contrast than that only spoils the conditioning of the normal equations.
MAX_CONTRAST = 1e-6
# Residuals count as coloured when some direction's slow and fast variances differ by this many
# standard errors. The largest of a thousand white ones stays below it.
COLOURED_Z = 4.5
# Squared residuals pooled for one frequency weight: enough for an error of a tenth.
VALUES_PER_WEIGHT = 200
# No meter's relative noise is this low. Such residuals are what an iteration has yet to remove.
EXACT = 3e-7


@dataclass(frozen=True)
class Noise:
    """The noise of log voltages, with the source voltage projected out.

    bands: slices of the spectrum's rows.
    precision: (bands, channels, channels).
    weight: (rows,), each frequency's precision relative to its band's.
    overall: (channels, channels), the precision of one sample.
    scale: (channels,), the standard deviation of what a channel shares with no other.
    """

    bands: tuple[slice, ...]
    precision: Floats
    weight: Floats
    overall: Floats
    scale: Floats

    @property
    def exact(self) -> bool:
        return bool(np.median(self.scale) < EXACT)

    @property
    def coloured(self) -> bool:
        return bool((self.weight != 1).any())


def independent_noise(residual: Floats, sight: Floats, live: Bools, floor: float) -> Noise:
    """White noise of each channel's own size: the model to start from.

    While the residuals still hold the feeder's drops, a fitted covariance would take those for
    shared noise, and the fit would never learn them.
    """
    scale = np.maximum(residual.std(axis=0), floor)
    scale = np.maximum(scale, np.median(scale[live]))
    basis = np.zeros((len(scale), live.sum() - np.linalg.matrix_rank(sight[live])))
    basis[live] = _contrasts(sight[live], scale[live])
    precision, rows = basis @ basis.T, len(residual)
    return Noise((slice(0, rows),), precision[None], np.ones(rows), precision, scale)


def estimate_noise(
    residual: Floats,
    load_power: Floats,
    sight: Floats,
    live: Bools,
    floor: float,
    scale: Floats,
) -> Noise:
    """residual: (rows, channels), a spectrum. load_power: (rows,), the regressors' spectrum.

    sight: (channels, phases), how each channel sees the source voltages.
    live: (channels,), those that have voltages.
    floor: no channel's noise is taken to be below this.
    scale: the previous estimate's, to start from.
    """
    rows, channels = residual.shape
    residual, sight = residual[:, live], sight[live]
    scale = scale[live]
    basis = _contrasts(sight, scale)
    folds = _fold_moments(residual @ basis)
    precision = _precision(folds, basis, floor / np.median(scale))
    scale = _own_scale(residual, precision, sight, scale, floor)

    basis = _contrasts(sight, scale)
    contrasts, lowest = residual @ basis, floor / np.median(scale)
    folds = _fold_moments(contrasts)
    overall = _precision(folds, basis, lowest)
    bands: tuple[slice, ...] = (slice(0, rows),)
    weight, precisions = np.ones(rows), [overall]
    z = _slow_excess(contrasts, folds.mean(axis=0))[1]
    if max(np.abs(z).max(), abs(z.sum()) / np.sqrt(len(z))) > COLOURED_Z:
        bands = _bands(rows)
        pooled = max(4, VALUES_PER_WEIGHT // basis.shape[1])
        power = np.einsum("kc,kc->k", residual @ overall, residual) / basis.shape[1]
        weight = 1 / _smooth(power + 1e-3, pooled)
        # Frequencies count as they inform the fit, so that the band's covariance is the one that
        # the estimates feel even where the noise is not flat inside the band.
        influence = _smooth(load_power, 8) * weight + 1e-300
        precisions = []
        for band in bands:
            emphasis = np.sqrt(weight[band] * influence[band] / influence[band].mean())
            band_folds = _fold_moments(contrasts[band] * emphasis[:, None])
            precisions.append(_precision(band_folds, basis, lowest))

    def widened(matrix: Floats) -> Floats:
        wide = np.zeros((channels, channels))
        wide[np.ix_(live, live)] = matrix
        return wide

    full_scale = np.full(channels, np.median(scale))
    full_scale[live] = scale
    return Noise(
        bands, np.array([widened(p) for p in precisions]), weight, widened(overall), full_scale
    )


def drift_ratio(residual: Floats, sight: Floats, scale: Floats) -> float:
    """The largest clear excess of slow variance in any direction of a spectrum; 1 if none."""
    contrasts = residual @ _contrasts(sight, scale)
    ratio, z = _slow_excess(contrasts, contrasts.T @ contrasts)
    return float(ratio[z > COLOURED_Z].max(initial=1))


def sharing_ratio(residual: Floats, sight: Floats, scale: Floats) -> float:
    """The variance in the noisiest direction over the usual one; about 1 if none is shared.

    Also 1 if that noise is mostly fast, as what averaged power misses is, and consumption is not.
    """
    contrasts = residual @ _contrasts(sight, scale)
    variance, vectors = np.linalg.eigh(contrasts.T @ contrasts)
    slow, fast = (np.mean(half**2) for half in np.array_split(contrasts @ vectors[:, -1], 2))
    return float(variance[-1] / (np.median(variance) + 1e-300)) if slow > fast else 1.0


def principal_directions(precision: Floats, least_share: float = 1e-12) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors of a precision, without those of the source and dead channels."""
    strength, vectors = np.linalg.eigh(precision)
    seen = strength > least_share * strength[-1]
    return strength[seen], vectors[:, seen]


def tempered(precision: Floats) -> Floats:
    """Halfway, in the logarithm, to that of noise which channels do not share."""
    strength, vectors = principal_directions(precision)
    return vectors * np.sqrt(strength * np.median(strength)) @ vectors.T


def _contrasts(sight: Floats, scale: Floats) -> Floats:
    """(channels, contrasts): combinations blind to the source, of unit variance at this scale."""
    return linalg.null_space((sight / scale[:, None]).T) / scale[:, None]


def _fold_moments(values: Floats) -> Floats:
    """(folds, contrasts, contrasts): second moments of interleaved shares of the rows."""
    parts = [values[fold::FOLDS] for fold in range(FOLDS)]
    return np.array([part.T @ part / len(part) for part in parts])


def _precision(folds: Floats, basis: Floats, lowest_std: float) -> Floats:
    """The inverse covariance, its eigenvalues measured on rows that did not choose the vectors.

    Sample eigenvalues spread far wider than the true ones. Cross-validation flattens what is only
    chance and keeps real shared noise, without assuming how many sources there are.
    """
    total = folds.sum(axis=0)
    variance = np.zeros(len(total))
    for fold in folds:
        vectors = np.linalg.eigh(total - fold)[1]
        variance += np.einsum("ij,ij->j", vectors, fold @ vectors) / len(folds)
    variance = made_increasing(variance)
    variance = np.maximum(variance, max(MAX_CONTRAST * variance[-1], lowest_std**2))
    root = basis @ np.linalg.eigh(total)[1] / np.sqrt(variance)
    return root @ root.T


def made_increasing(values: Floats) -> Floats:
    """Isotonic regression. Importing SciPy's would take a tenth of a small feeder's time."""
    totals: list[float] = []
    counts: list[int] = []
    for value in values.tolist():
        total, count = value, 1
        while totals and totals[-1] * count > total * counts[-1]:
            total, count = total + totals.pop(), count + counts.pop()
        totals.append(total)
        counts.append(count)
    return np.repeat(np.divide(totals, counts), counts)


def _own_scale(
    residual: Floats, precision: Floats, sight: Floats, scale: Floats, floor: float
) -> Floats:
    """Each channel's noise given all the others, less the part that is the others' own noise."""
    diagonal = np.diag(precision)
    source = linalg.orth(sight / scale[:, None])
    alone = 1 - (source**2).sum(axis=1)
    usable = alone > 1e-6  # the only channel on a phase is indistinguishable from its source
    given_others = np.sqrt(((residual @ precision) ** 2).mean(axis=0))
    own = given_others[usable] / diagonal[usable] * np.sqrt(alone[usable])
    updated = np.full(len(scale), np.median(own))
    updated[usable] = own
    # A channel that looks far better than the rest would take over the source estimate.
    return np.maximum(updated, max(floor, np.median(own) / 10))


def _slow_excess(contrasts: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """By principal direction: the slowest tenth's variance over the whole's, and its z-score."""
    slow = max(len(contrasts) // 10, 2)
    power = (contrasts @ np.linalg.eigh(covariance)[1]) ** 2 + 1e-300
    ratio = power[:slow].mean(axis=0) / power.mean(axis=0)
    # The cube root of a variance ratio is close to normal (Wilson and Hilferty).
    return ratio, (np.cbrt(ratio) - 1 + 2 / (9 * slow)) / np.sqrt(2 / (9 * slow))


def _bands(rows: int) -> tuple[slice, ...]:
    edges = [0]
    for share in BAND_EDGES:
        edge = max(int(share * rows), edges[-1] + MIN_BAND_ROWS)
        if rows - edge >= MIN_BAND_ROWS:
            edges.append(edge)
    return tuple(slice(a, b) for a, b in zip(edges, [*edges[1:], rows], strict=True))


def _smooth(power: Floats, least: int) -> Floats:
    """A running mean whose window widens with frequency, from `least` rows."""
    row = np.arange(len(power))
    reach = np.maximum(least // 2, row // 8)
    low, high = np.maximum(row - reach, 0), np.minimum(row + reach + 1, len(power))
    total = np.concatenate([[0], np.cumsum(power)])
    return np.maximum(total[high] - total[low], 0) / (high - low)
