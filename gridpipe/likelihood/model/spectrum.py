"""How the noise is correlated in time.

Load without a meter is taken to behave like the metered load. It has that load's spectrum, and it
follows the patterns that customers have in common, such as sunshine. Series are worked as rows, one
for each frequency of the cosine transform.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import block_diag

from gridpipe.arrays import Floats

# A frequency's load power is averaged with its neighbours', which count as this many loads.
SMOOTHING_LOADS = 8
# Unseen customers follow a common pattern together, so their effects add up instead of averaging
# out. This many are allowed for.
UNSEEN_CUSTOMERS = 6
# A frequency with this many times its neighbours' load power belongs to a rhythm, such as the
# day's, which is another such pattern. Independent loads together seldom reach it.
RHYTHM_CONTRAST = 1.5
# The noise is judged on what the loads cannot explain. At least this share of the rows is kept for
# that, if need be by leaving out the weakest combinations of loads.
NOISE_ROWS_SHARE = 2 / 3
# Customers share slow patterns far more than fast ones, so each band of frequencies has its own.
BAND_EDGES = (1 / 32, 1 / 8, 1 / 2)
DRIFT_SAMPLES = 48  # half a day of quarter hours
ROUNDING = 1e-10  # a variance under this share of the largest is rounding error


def to_rows(series: Floats) -> Floats:
    """(rows, columns) from (samples, columns), without the columns' means."""
    return fft.dct(series - series.mean(axis=0), axis=0, norm="ortho", overwrite_x=True)[1:]


def drift_power(rows: int) -> Floats:
    """(rows,), 1 on average: the spectrum of a random walk that forgets after DRIFT_SAMPLES."""
    power = 1 / (4 * np.sin(np.pi / 2 * np.arange(1, rows + 1) / rows) ** 2 + DRIFT_SAMPLES**-2.0)
    return power / power.mean()


def to_samples(rows: Floats) -> Floats:
    return fft.idct(np.pad(rows, ((1, 0), (0, 0))), axis=0, norm="ortho")


@dataclass(frozen=True)
class Weighting:
    """The root of a precision over the rows: `(I - patterns diag(removed) patterns^T) diag(scale)`.

    scale: (rows, 1). patterns: (rows, patterns), orthonormal. removed: (patterns, 1).
    """

    scale: Floats
    patterns: Floats
    removed: Floats

    def whiten(self, rows: Floats) -> Floats:
        return self._without(rows * self.scale, self.removed)

    def weigh(self, rows: Floats) -> Floats:
        """The precision times the rows."""
        return self._without(rows * self.scale, self.removed * (2 - self.removed)) * self.scale

    def _without(self, rows: Floats, share: Floats) -> Floats:
        if share.any():
            rows -= self.patterns @ (share * (self.patterns.T @ rows))
        return rows


@dataclass(frozen=True)
class LoadSpectrum:
    """Unseen load's covariance over the rows: `diag(power) + common common^T`.

    power: (rows,), about 1 on average. common: (rows, patterns).
    """

    common: Floats
    power: Floats

    def weighting(self, colour: float, drift: float = 0) -> Weighting:
        """For noise of variance 1, with so many parts of such load and of drift to one of white."""
        total = 1 + colour + drift
        scale = np.sqrt(total / (1 + colour * self.power + drift * drift_power(len(self.power))))
        scale = scale[:, None]
        patterns, size, _ = np.linalg.svd(scale * self.common, full_matrices=False)
        kept = (1 + size**2 * colour / total) ** -0.5
        return Weighting(scale, patterns, 1 - kept[:, None])

    @classmethod
    def of(cls, active_rows: Floats) -> "LoadSpectrum":
        """active_rows: (rows, channels), of the metered loads."""
        loads = _unit_columns(active_rows)
        if not loads.size:
            return cls(loads, np.ones(len(loads)))
        whitened = loads / np.sqrt(running_mean(_load_power(loads)))[:, None]
        length = np.linalg.norm(whitened, axis=0)
        correlation, even = whitened.T @ whitened / np.outer(length, length), np.ones(len(length))
        # The mean of all loads is always one pattern, even where it is too weak to find.
        with_mean = correlation @ even
        strength, vectors = np.linalg.eigh(
            correlation - np.outer(with_mean, with_mean) / with_mean.sum()
        )
        by_chance = (1 + np.sqrt(len(strength) / len(loads))) ** 2  # Marchenko and Pastur
        mix = np.column_stack([even, vectors[:, strength > by_chance][:, ::-1]]) / length[:, None]
        edges = [
            edge for share in BAND_EDGES if (edge := int(share * len(loads))) > 4 * mix.shape[1]
        ]
        common, own = zip(*(_split(band, mix) for band in np.split(loads, edges)), strict=True)
        own_power = _load_power(np.vstack(own))
        rhythm = np.maximum(own_power - RHYTHM_CONTRAST * running_mean(own_power), 0)
        return cls(
            block_diag(*common) * np.sqrt(UNSEEN_CUSTOMERS / own_power.mean()),
            (own_power + UNSEEN_CUSTOMERS * rhythm) / own_power.mean(),
        )


@dataclass(frozen=True)
class LoadSpan:
    """The part of the rows that a regression on the loads could explain, whatever the network.

    basis: (rows, rank), orthonormal. load_power: `LoadSpectrum.power`.
    """

    basis: Floats
    load_power: Floats

    @classmethod
    def of(cls, loads: Floats, load_power: Floats) -> "LoadSpan":
        """loads: (rows, regressors)."""
        unit = _unit_columns(loads)
        strength, vectors = np.linalg.eigh(unit.T @ unit)
        present = np.flatnonzero(strength > ROUNDING * strength.max(initial=0))
        kept = present[::-1][: int((1 - NOISE_ROWS_SHARE) * len(loads))]
        return cls(unit @ (vectors[:, kept] / np.sqrt(strength[kept])), load_power)

    def remove(self, rows: Floats) -> Floats:
        return rows - self.basis @ (self.basis.T @ rows)

    @cached_property
    def white_left(self) -> Floats:
        """(rows,): the variance that `remove` leaves of white noise of variance 1."""
        return np.maximum(1 - np.einsum("kr,kr->k", self.basis, self.basis), ROUNDING)

    @cached_property
    def load_left(self) -> Floats:
        """(rows,): the same of noise with the variance `load_power`."""
        return self._left(self.load_power)

    @cached_property
    def drift_left(self) -> Floats:
        return self._left(drift_power(len(self.basis)))

    def _left(self, power: Floats) -> Floats:
        mixed = self.basis @ (self.basis.T * power @ self.basis)
        left = power * (2 * self.white_left - 1) + (mixed * self.basis).sum(axis=1)
        return np.maximum(left, 0)


def _split(loads: Floats, mix: Floats) -> tuple[Floats, Floats]:
    """The patterns `loads @ mix`, each as large as it is in a typical load, and what they leave."""
    patterns, triangle = np.linalg.qr(loads @ mix)
    followed = patterns.T @ loads
    # An unseen customer had no part in making a pattern, and so follows it less closely.
    own_part = np.linalg.lstsq(triangle.T, mix.T)[0] * (loads**2).sum(axis=0)
    size = np.sqrt(((followed - own_part) ** 2).mean(axis=1))
    return patterns * size, loads - patterns @ followed


def _unit_columns(columns: Floats) -> Floats:
    """At length 1, and without those that are nothing beside the largest."""
    length = np.linalg.norm(columns, axis=0)
    live = length**2 > ROUNDING**2 * length.max(initial=0) ** 2
    return columns[:, live] / length[live]


def _load_power(loads: Floats) -> Floats:
    """(frequencies,): the columns' mean square, in which the daily rhythm stands out."""
    power, count = (loads**2).mean(axis=1) + ROUNDING / len(loads), loads.shape[1]
    return (count * power + SMOOTHING_LOADS * running_mean(power)) / (count + SMOOTHING_LOADS)


def running_mean(power: Floats) -> Floats:
    """Over a third of an octave, and at least nine frequencies."""
    row = np.arange(len(power))
    reach = np.maximum(4, row // 8)
    low, high = np.maximum(row - reach, 0), np.minimum(row + reach + 1, len(power))
    total = np.concatenate([[0], np.cumsum(power)])
    return np.maximum(total[high] - total[low], 0) / (high - low)
